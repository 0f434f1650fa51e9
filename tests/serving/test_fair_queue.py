"""Cameras and clients take turns."""

import threading
from contextlib import closing

from edge_master.serving.fair_queue import CLIENTS, FairQueue


def test_a_camera_waits_for_one_frame_of_a_client_and_not_for_all():
    order, started, go = [], threading.Event(), threading.Event()
    with closing(FairQueue(1, order.append)) as queue:
        queue.put(lambda: (started.set(), go.wait(60)) and "first")
        assert started.wait(60)
        for owner, name in [
            (CLIENTS, "a"),
            (CLIENTS, "b"),
            (CLIENTS, "c"),
            ("door", "d"),
            ("door", "e"),
            ("yard", "y"),
        ]:
            queue.put(lambda name=name: name, owner)
        assert (queue.pending(), queue.pending(CLIENTS)) == (7, 4)
        go.set()
    assert order == ["first", "d", "y", "a", "e", "b", "c"]


def test_a_heavy_frame_that_waits_holds_no_thread_and_can_be_withdrawn():
    order, go = [], threading.Event()
    with closing(FairQueue(2, order.append, most_heavy=1)) as queue:
        queue.put(lambda: go.wait(60) and "first", heavy=True)
        abandoned, _ = (queue.put(lambda name=name: name, heavy=True) for name in ("abandoned", "last"))
        assert queue.put(lambda: "light").result(30) and abandoned.cancel()
        go.set()
    assert order == ["light", "first", "last"]
