"""Handles Ctrl-C and SIGTERM, which end a run at once but never in the middle of a file."""

import os
import select
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self


def discard_stdout() -> None:
    """Redirect standard output to /dev/null, so that writes to it neither block nor fail."""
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
        """Put off a signal's effect until the end of this block."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        if self.received:
            raise SystemExit(128 + self.received)

    def defer_from_now(self) -> None:
        """Only note signals from here on, because the run is ending anyway."""
        self._deferring = True

    def _receive(self, number: int, _: object) -> None:
        if not self.received:
            self.received = number
            if not self._deferring:
                raise SystemExit(128 + number)
        elif not select.select([], [sys.stdout], [], 0)[1]:
            # The reader of stdout has stopped in the middle of a long line. Discarding the rest ends the write.
            discard_stdout()
