"""Iterators that overlap work on threads, keep the order of their items, and use bounded memory."""

import itertools
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")


def in_order(
    work: Callable[[Item], Output],
    items: Iterable[Item],
    concurrency: int,
    stream_of: Callable[[Item], Hashable] = lambda _: None,
) -> Iterator[Output]:
    """Apply `work` to `concurrency` items at once, and yield the results of each stream in the order of its items.

    An item is taken only when a thread is free, so a live source gives its newest. Up to twice `concurrency` finished
    results may wait for an earlier one. An error in taking an item is raised after the results before it.
    """
    pending: list[tuple[Hashable, Future[Output]]] = []
    changed, pool = threading.Condition(), ThreadPoolExecutor(concurrency, "fcdcc-frame")
    stopped, fed = threading.Event(), Future[None]()

    def notify(_: object = None) -> None:
        with changed:
            changed.notify_all()

    def has_room() -> bool:
        return len(pending) < 2 * concurrency + 2 and sum(not future.done() for _, future in pending) < concurrency

    def feed() -> None:
        try:
            for item in items:
                with changed:
                    pending.append((stream_of(item), future := pool.submit(work, item)))
                    future.add_done_callback(notify)
                    changed.wait_for(lambda: has_room() or stopped.is_set())
                if stopped.is_set():
                    break
            fed.set_result(None)
        except BaseException as error:
            fed.set_exception(error)

    def deliverable() -> list[tuple[Hashable, Future[Output]]]:
        oldest = {entry[0]: entry for entry in reversed(pending)}
        return [entry for entry in pending if entry[1].done() and oldest[entry[0]] is entry]

    fed.add_done_callback(notify)
    threading.Thread(target=feed, name="fcdcc-feeder", daemon=True).start()
    try:
        while True:
            with changed:
                changed.wait_for(lambda: deliverable() or (fed.done() and not pending))
                if not pending:
                    return fed.result()
                pending.remove(entry := deliverable()[0])
                changed.notify_all()
            yield entry[1].result()
    finally:
        stopped.set()
        notify()
        pool.shutdown(wait=False, cancel_futures=True)


def prefetch(items: Iterable[Item], *, just_in_time: bool) -> Iterator[Item]:
    """Yield the items, while another thread produces each one as the caller works on the one before.

    If `just_in_time`, the thread starts on an item as late as it can and still have it ready, judging by how long the
    last one took to produce and to use. That keeps a camera's frames fresh. If the caller stops early, the thread ends
    when `items` next yields or ends.
    """
    source, wanted = iter(items), threading.Event()

    def make(delay: float) -> tuple[list[Item], float]:
        wanted.wait(delay)
        started = time.monotonic()
        return list(itertools.islice(source, 1)), time.monotonic() - started

    pool = ThreadPoolExecutor(1, "fcdcc-ahead")
    try:
        (made, making), using = make(0.0), 0.0
        while made:
            wanted.clear()
            started, future = time.monotonic(), pool.submit(make, using - making if just_in_time else 0.0)
            yield made.pop()
            using = time.monotonic() - started
            wanted.set()
            made, making = future.result()
    finally:
        wanted.set()
        pool.shutdown(wait=False, cancel_futures=True)
