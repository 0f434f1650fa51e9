"""One model's waiting frames and the threads that run them. Each camera, and the clients together, take turns."""

import itertools
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")

CLIENTS = ""  # the owner of every frame that is not a camera's


class _Waiting(NamedTuple):
    owner: str
    work: Callable[[], Any]


class _Running(NamedTuple):
    owner: str
    started: float


class FairQueue:
    """A free thread takes the oldest frame of the owner that was served longest ago.

    `on_result` is called with each result before its future has it. An executor would not take turns, and would keep a
    cancelled frame's tensors until it reached the front.
    """

    def __init__(self, threads: int, on_result: Callable[[Any], None]) -> None:
        self._on_result = on_result
        self._changed = threading.Condition()
        self._waiting: dict[Future[Any], _Waiting] = {}
        self._running: dict[Future[Any], _Running] = {}
        self._last_turns: dict[str, int] = {}
        self._turns = itertools.count(1)
        self._closed = False
        self._threads = [threading.Thread(target=self._work, name="fcdcc-frame") for _ in range(threads)]
        for thread in self._threads:
            thread.start()

    def put(self, work: Callable[[], Result], owner: str = CLIENTS) -> Future[Result]:
        future: Future[Result] = Future()
        future.add_done_callback(self._withdraw)
        with self._changed:
            self._waiting[future] = _Waiting(owner, work)
            self._changed.notify()
        return future

    def pending(self, owner: str | None = None) -> int:
        """Return the number of frames that wait or run, of one owner or of all."""
        with self._changed:
            owners = [each.owner for each in self._waiting.values()] + [each.owner for each in self._running.values()]
        return len(owners) if owner is None else owners.count(owner)

    def started_before(self, moment: float) -> bool:
        with self._changed:
            return any(each.started < moment for each in self._running.values())

    def close(self) -> None:
        """Return when every frame has run."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def _withdraw(self, future: Future[Any]) -> None:
        with self._changed:
            if self._waiting.pop(future, None) is not None:
                future.set_running_or_notify_cancel()  # only this wakes a caller of concurrent.futures.wait

    def _work(self) -> None:
        while self._run_next():
            pass

    def _run_next(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            if not self._waiting:
                return False
            future = min(self._waiting, key=lambda each: self._last_turns.get(self._waiting[each].owner, 0))
            owner, work = self._waiting.pop(future)
            if not future.set_running_or_notify_cancel():
                return True
            self._running[future], self._last_turns[owner] = _Running(owner, time.monotonic()), next(self._turns)
        try:
            try:
                self._on_result(result := work())
            finally:
                with self._changed:  # before the answer, on which a client may send its next frame
                    del self._running[future]
        except Exception as error:
            future.set_exception(error)
        else:
            future.set_result(result)
        return True
