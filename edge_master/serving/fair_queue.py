"""One model's waiting frames and the threads that run them. Each camera, and the clients together, take turns."""

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")

CLIENTS = ""  # the owner of every frame that is not a camera's


class _Frame(NamedTuple):
    owner: str
    work: Callable[[], Any]
    heavy: bool


class FairQueue:
    """A free thread takes the oldest frame of the owner that was served longest ago.

    `on_result` is called with each result before its future has it. An executor would not take turns, and would keep a
    cancelled frame's tensors until it reached the front. At most `most_heavy` heavy frames run at once, and the
    others hold no thread while they wait.
    """

    def __init__(self, threads: int, on_result: Callable[[Any], None], most_heavy: int = 1) -> None:
        self._on_result, self._most_heavy = on_result, most_heavy
        self._changed = threading.Condition()
        self._waiting: dict[Future[Any], _Frame] = {}
        self._running: dict[Future[Any], _Frame] = {}
        self._last_turns: dict[str, int] = {}
        self._turns = itertools.count(1)
        self._closed = False
        self._threads = [threading.Thread(target=self._work, name="fcdcc-frame") for _ in range(threads)]
        for thread in self._threads:
            thread.start()

    def put(self, work: Callable[[], Result], owner: str = CLIENTS, *, heavy: bool = False) -> Future[Result]:
        future: Future[Result] = Future()
        future.add_done_callback(self._withdraw)
        with self._changed:
            self._waiting[future] = _Frame(owner, work, heavy)
            self._changed.notify()
        return future

    def pending(self, owner: str | None = None) -> int:
        """Return the number of frames that wait or run, of one owner or of all."""
        with self._changed:
            owners = [each.owner for each in self._waiting.values()] + [each.owner for each in self._running.values()]
        return len(owners) if owner is None else owners.count(owner)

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

    def _ready(self) -> list[Future[Any]]:
        has_room = sum(each.heavy for each in self._running.values()) < self._most_heavy
        return [future for future, each in self._waiting.items() if has_room or not each.heavy]

    def _run_next(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._ready() or self._closed)
            if not (ready := self._ready()):  # The threads that run heavy frames will take any that are left.
                return False
            future = min(ready, key=lambda each: self._last_turns.get(self._waiting[each].owner, 0))
            frame = self._waiting.pop(future)
            if not future.set_running_or_notify_cancel():
                return True
            self._running[future], self._last_turns[frame.owner] = frame, next(self._turns)
        try:
            try:
                self._on_result(result := frame.work())
            finally:
                with self._changed:  # before the answer, on which a client may send its next frame
                    del self._running[future]
                    if frame.heavy:  # This thread may well take another kind of frame next.
                        self._changed.notify()
        except Exception as error:
            future.set_exception(error)
        else:
            future.set_result(result)
        return True
