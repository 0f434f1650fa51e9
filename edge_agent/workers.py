"""Threads that do slow work for the I/O loop, and the queue through which they hand back what came of it."""

import socket
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

_T = TypeVar("_T")


class CallbackQueue:
    """Calls for the I/O loop to make. `bell` is readable while there are any; a byte written to `ringer` rings it."""

    def __init__(self) -> None:
        self.bell, self.ringer = socket.socketpair()
        self.ringer.setblocking(False)
        self._calls: deque[Callable[[], None]] = deque()

    def post(self, call: Callable[[], None]) -> None:
        self._calls.append(call)
        with suppress(BlockingIOError):  # it is ringing already
            self.ringer.send(b"\0")

    def drain(self) -> None:
        self.bell.recv(4096)
        while self._calls:
            self._calls.popleft()()


class WorkerThread:
    """One thread that does its jobs in order."""

    def __init__(self, name: str, callbacks: CallbackQueue) -> None:
        self._callbacks = callbacks
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Callable[[Any], None]] | None] = SimpleQueue()
        self._stopping = False
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    def submit(self, work: Callable[[], _T], on_done: Callable[[_T], None] = lambda _: None) -> None:
        """Call `work` on this thread, and `on_done` on the I/O loop with its result."""
        self._jobs.put((work, on_done))

    def stop(self, timeout: float) -> bool:
        """Drop the waiting jobs. Returns whether the current one ended in time."""
        self._stopping = True
        self._jobs.put(None)
        self._thread.join(timeout)
        return not self._thread.is_alive()

    def _serve(self) -> None:
        while (job := self._jobs.get()) and not self._stopping:
            try:
                self._callbacks.post(partial(job[1], job[0]()))
            except BaseException as error:
                # A bug. An agent that ends gets restarted; one with a dead thread would look healthy for ever.
                self._callbacks.post(partial(_raise, error))
            del job  # its arrays would otherwise live until the next job comes


def _raise(error: BaseException) -> None:
    raise error
