"""Iterators that overlap work on threads, keep the order of their items, and use bounded memory."""

import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")


def in_order(work: Callable[[Item], Output], items: Iterable[Item], concurrency: int) -> Iterator[Output]:
    """Apply `work` to `concurrency` items at once, and yield the results in the order of the items.

    An item is taken only when a thread is free, so a live source gives its newest. Up to twice `concurrency` finished
    results may wait for an earlier one.
    """
    if concurrency == 1:
        yield from map(work, items)
        return
    pending: queue.Queue[Future[Output] | None] = queue.Queue(2 * concurrency)
    free, stop = threading.Semaphore(concurrency), threading.Event()
    pool = ThreadPoolExecutor(concurrency, "fcdcc-frame")

    def hand_over(future: Future[Output] | None) -> None:
        while not stop.is_set():
            with suppress(queue.Full):
                return pending.put(future, timeout=0.1)

    def feed() -> None:
        try:
            source = iter(items)
            while free.acquire() and not stop.is_set():
                future = pool.submit(work, next(source))
                future.add_done_callback(lambda _: free.release())
                hand_over(future)
        except StopIteration:
            hand_over(None)
        except BaseException as error:
            failed: Future[Output] = Future()
            failed.set_exception(error)
            hand_over(failed)

    threading.Thread(target=feed, name="fcdcc-feeder", daemon=True).start()
    try:
        while (future := pending.get()) is not None:
            yield future.result()
    finally:
        stop.set()
        free.release()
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
