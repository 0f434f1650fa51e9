"""Handles Ctrl-C and SIGTERM, which end a run at once but never in the middle of a file."""

import atexit
import os
import select
import signal
import sys
import threading
import time
from _thread import start_new_thread
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any, NoReturn, Self

CLOSING_SECONDS = 20.0  # A command that takes longer to close after a signal is cut short.
# An exception in the midst of these can leave a lock held or a child unknown, except where they are only waiting.
DELICATE_MODULES = {__name__, "contextlib", "logging", "subprocess", "tempfile", "threading", "weakref"}
_WAITS = {"wait", "join", "_wait_for_tstate_lock", "_wait", "_try_wait", "_communicate", "communicate"}
_RETRY_SECONDS = 0.01


class _Interrupted(SystemExit):
    """What a signal raises in the main thread."""


def exit_after(command: Callable[[], int]) -> NoReturn:
    """Run the program's command and exit with its status, or quietly with 128 plus a signal that interrupts it."""
    status = 0
    signals = Signals()
    try:
        try:
            signals.__enter__()
            status = command()
        finally:
            signals.defer_from_now()
    except BaseException:
        # Libraries turn the signal's exception into others, and half-made objects may fail to close.
        if not Signals.interrupted_by:
            raise
    if number := Signals.interrupted_by or signals.received:
        status = 128 + number
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_IGN)  # Python drops any other handler as it exits
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except Exception:  # Python would try again as it exits, and print the error
            _discard(stream.fileno())
    if number or any(thread.name == "fcdcc-planner" for thread in threading.enumerate()):
        # Threads may be left in ONNX Runtime, which aborts if the interpreter shuts down around them. Nor is a plan
        # worth waiting for, now that no frame will use it.
        atexit._run_exitfuncs()
        os._exit(status)
    sys.exit(status)


def discard_stdout() -> None:
    """Redirect standard output to /dev/null, so that writes to it neither block nor fail."""
    _discard(sys.stdout.fileno())


def _discard(descriptor: int) -> None:
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), descriptor)


class Signals:
    """The first signal raises SystemExit in the main thread. Later ones do not, so that files can be closed.

    The exception waits a moment if the thread is where it would do harm, and is raised again if a finalizer swallows
    it. An inner `Signals` takes over from an outer one.
    """

    interrupted_by = 0  # The signal for which any of them has raised.

    def __init__(self) -> None:
        self.received = 0
        self._deferring = self._owed = False
        self._undo = ExitStack()

    def __enter__(self) -> Self:
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:
                self._undo.callback(signal.signal, number, signal.signal(number, self._receive))
        self._undo.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
        self._other_hook, sys.unraisablehook = sys.unraisablehook, self._on_unraisable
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
            self._interrupt()

    def defer_from_now(self) -> None:
        """Only note signals from here on, because the run is ending anyway."""
        self._deferring = True

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if Signals.interrupted_by and not self.received:
            self.received = Signals.interrupted_by
        elif self._owed or not self.received:
            self.received, self._owed = self.received or number, False
            if self._deferring:
                return
            if not _is_delicate(frame):
                self._interrupt()
            self._retry()
        elif sys.stdout and not select.select([], [sys.stdout], [], 0)[1]:
            # The reader of stdout has stopped in the middle of a long line. Discarding the rest ends the write.
            discard_stdout()

    def _interrupt(self) -> NoReturn:
        Signals.interrupted_by, self._owed = self.received, False
        start_new_thread(_later, (CLOSING_SECONDS, os._exit, 128 + self.received))
        raise _Interrupted(128 + self.received)

    def _retry(self) -> None:
        self._owed = True
        # `threading` takes locks that the interrupted code may hold.
        start_new_thread(_later, (_RETRY_SECONDS, signal.pthread_kill, threading.get_ident(), self.received))

    def _on_unraisable(self, unraisable: "sys.UnraisableHookArgs") -> None:
        if isinstance(unraisable.exc_value, _Interrupted):
            self._retry()
        elif not self.received:
            self._other_hook(unraisable)


def _later(seconds: float, function: Callable[..., object], *arguments: Any) -> None:
    time.sleep(seconds)
    function(*arguments)


def _is_delicate(frame: FrameType | None) -> bool:
    """Return whether the frame is in a delicate module, or in an import: extension modules crash if that fails."""
    if frame and frame.f_globals.get("__name__") in DELICATE_MODULES and frame.f_code.co_name not in _WAITS:
        return True
    while frame and frame.f_code.co_name != "_find_and_load":
        frame = frame.f_back
    return frame is not None
