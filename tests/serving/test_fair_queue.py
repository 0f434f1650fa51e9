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
