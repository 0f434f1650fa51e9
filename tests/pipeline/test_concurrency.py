import itertools
import threading
import time

import pytest

from edge_master.pipeline.concurrency import in_order
from tests.support.agent_client import PATIENCE, wait_for


def counted(taken):
    for number in itertools.count():
        taken.append(number)
        yield number


def test_results_keep_their_order_when_they_finish_in_reverse():
    finished = [threading.Event() for _ in range(4)]

    def work(number):
        assert number == 3 or finished[number + 1].wait(PATIENCE)
        finished[number].set()
        return -number

    assert list(in_order(work, range(4), 4)) == [0, -1, -2, -3]


@pytest.mark.parametrize(("stuck", "most"), [(range(100), 3), ([0], 8)], ids=["every thread", "the first frame"])
def test_read_ahead_is_bounded_while_work_is_stuck(stuck, most):
    taken, release, first = [], threading.Event(), []
    stream = in_order(lambda number: number not in stuck or release.wait(PATIENCE), counted(taken), 3)
    reader = threading.Thread(target=lambda: first.append(next(stream)))
    reader.start()
    wait_for(lambda: len(taken) >= most)
    time.sleep(0.2)
    count = len(taken)
    release.set()
    reader.join()
    stream.close()
    assert (count, first) == (most, [True])


@pytest.mark.parametrize("concurrency", [1, 3])
@pytest.mark.parametrize("failing", ["work", "source"])
def test_an_error_comes_after_the_results_before_it(concurrency, failing):
    def share(number):
        return 6 // (2 - number)

    stream = (
        in_order(share, range(5), concurrency)
        if failing == "work"
        else in_order(int, map(share, range(5)), concurrency)
    )
    assert [next(stream), next(stream)] == [3, 6]
    with pytest.raises(ZeroDivisionError):
        next(stream)


def test_leaving_an_endless_stream_ends_its_threads():
    before = set(threading.enumerate())
    stream = in_order(str, itertools.count(), 3)
    assert next(stream) == "0"
    stream.close()
    wait_for(lambda: set(threading.enumerate()) <= before)


def test_one_streams_slow_item_holds_up_only_its_own_stream():
    release = threading.Event()
    items = [("a", 0), ("b", 0), ("a", 1), ("b", 1)]
    results = in_order(lambda item: (item != ("a", 0) or release.wait(60)) and item, items, 2, lambda item: item[0])
    assert [next(results), next(results)] == [("b", 0), ("b", 1)]
    release.set()
    assert list(results) == [("a", 0), ("a", 1)]
