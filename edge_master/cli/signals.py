"""Ctrl-C and SIGTERM, which end a run at once but never in the middle of a file."""

import os
import select
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self


def discard_stdout() -> None:
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


class Signals:
    """The first signal raises SystemExit in the main thread. Later ones do not, so that files can be closed."""

    def __init__(self) -> None:
        self.received = 0
        self._deferring = False
        self._undo = ExitStack()

    def __enter__(self) -> Self:
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:
                self._undo.callback(signal.signal, number, signal.signal(number, self._receive))
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """A signal takes effect only after this block."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        if self.received:
            raise SystemExit(128 + self.received)

    def defer_from_now(self) -> None:
        """The run is ending anyway: from here on a signal is only noted."""
        self._deferring = True

    def _receive(self, number: int, _: object) -> None:
        if not self.received:
            self.received = number
            if not self._deferring:
                raise SystemExit(128 + number)
        elif not select.select([], [sys.stdout], [], 0)[1]:
            # A long line is stuck with a reader who has stopped reading. The write goes on to nowhere.
            discard_stdout()
