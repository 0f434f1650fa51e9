"""Threads that do slow work for the I/O loop, and the queue through which their results return to it."""

import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from edge_agent.waker import Waker

_T = TypeVar("_T")


class CallbackQueue:
    """Calls that other threads hand to the I/O loop. The loop polls `waker`, and calls `drain` when it is readable."""

    def __init__(self) -> None:
        self.waker = Waker()
        self._calls: deque[Callable[[], None]] = deque()

    def post(self, call: Callable[[], None]) -> None:
        self._calls.append(call)
        self.waker.wake()

    def drain(self) -> None:
        """Make every queued call, in order."""
        self.waker.clear()
        while self._calls:
            self._calls.popleft()()


class WorkerThread:
    """One thread that runs submitted jobs in order."""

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
        """Drop the waiting jobs and end the thread. Return whether the current job ended within `timeout` seconds."""
        self._stopping = True
        self._jobs.put(None)
        self._thread.join(timeout)
        return not self._thread.is_alive()

    def _serve(self) -> None:
        while (job := self._jobs.get()) and not self._stopping:
            work, on_done = job
            try:
                self._callbacks.post(partial(on_done, work()))
            except BaseException as error:
                # Jobs catch their own errors, so this is a bug. Raising it on the I/O loop ends the agent, which is
                # then restarted. An agent with a dead thread would go on looking healthy.
                self._callbacks.post(partial(_raise, error))
            del job, work, on_done  # the job's arrays would otherwise live until the next job comes


def _raise(error: BaseException) -> None:
    raise error
