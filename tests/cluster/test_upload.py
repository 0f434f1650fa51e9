"""Getting subgraphs onto an agent, against a model of the agent's side."""

import random
from collections import deque

import numpy as np

from edge_agent.protocol import Chunk, Load, Need, Ready, Refused, Stored
from edge_master.cluster.upload import CHUNK_BYTES, REFUSAL_SECONDS, RETRY_SECONDS, Upload
from edge_master.graph.subgraph import Subgraph

BLOBS = {
    name: np.random.default_rng(size).integers(0, 256, size, np.uint8)
    for name, size in {"small": 10, "even": 2 * CHUNK_BYTES, "large": 5 * CHUNK_BYTES + 1}.items()
}
FIRST, SECOND, BARE = GRAPHS = [
    Subgraph(repr(names).encode(), {name: BLOBS[name] for name in names}, (), (), 0)
    for names in (("large", "small"), ("small", "even"), ())
]


def wanting(*graphs):
    return Upload({graph.digest: graph for graph in graphs})


def begun(*graphs):
    """An upload whose agent has asked for the large blob."""
    upload = wanting(*graphs)
    assert upload.next(0, 1) == Load(FIRST.digest, ())
    upload.on_reply(Need(FIRST.digest, ("large",)), 0)
    return upload


def answer(disk, message):
    if isinstance(message, Load):
        [graph] = (graph for graph in GRAPHS if graph.digest == message.graph)
        lacking = tuple(name for name, blob in graph.blobs.items() if disk.get(name) != blob.tobytes())
        return Need(graph.digest, lacking) if lacking else Ready(graph.digest)
    if message.offset == len(held := disk.get(message.blob, b"")):
        held = disk[message.blob] = held + message.arrays[0].tobytes()
    return Stored(message.blob, len(held))


def test_no_more_than_the_window_is_unacknowledged():
    upload = begun(FIRST)
    assert [upload.next(0, 2).offset for _ in range(2)] == [0, CHUNK_BYTES]
    assert upload.next(0, 2) is None
    upload.on_reply(Stored("large", CHUNK_BYTES), 0)
    assert upload.next(0, 2).offset == 2 * CHUNK_BYTES


def test_it_resumes_where_the_agent_has_got_to():
    upload = begun(FIRST)
    upload.next(0, 1)
    upload.on_reply(Stored("large", 4 * CHUNK_BYTES), 0)
    assert upload.next(0, 1).offset == 4 * CHUNK_BYTES


def test_an_unanswered_message_is_sent_again():
    upload = wanting(BARE)
    load = upload.next(0, 1)
    assert upload.next(RETRY_SECONDS, 1) is None
    assert upload.next(RETRY_SECONDS + 1, 1) == load


def test_a_refused_subgraph_makes_way_and_is_tried_again_later():
    upload = begun(FIRST, BARE)
    upload.on_reply(Refused("large", "the disk is full"), 0)
    assert upload.next(0, 1) == Load(BARE.digest, ())
    upload.on_reply(Ready(BARE.digest), 0)
    assert upload.next(1, 1) is None
    assert upload.next(REFUSAL_SECONDS, 1) == Load(FIRST.digest, ())


def test_an_agent_that_keeps_nothing_is_not_fed_for_ever():
    upload, chunks = wanting(SECOND), 0
    while message := upload.next(0, 1):
        chunks += isinstance(message, Chunk)
        assert chunks <= 3
        upload.on_reply(Need(SECOND.digest, ("small",)) if isinstance(message, Load) else Stored("small", 10), 0)
    assert SECOND.digest in upload.refused


def test_the_weights_of_a_subgraph_that_is_no_longer_wanted_stop():
    upload = begun(FIRST)
    upload.next(0, 1)
    upload.wanted = {SECOND.digest: SECOND}
    upload.on_reply(Stored("large", CHUNK_BYTES), 0)
    assert upload.next(0, 1) == Load(SECOND.digest, ())


def test_everything_arrives_whatever_is_lost_on_the_way():
    for seed in range(150):
        dice, upload, disk, replies = random.Random(seed), wanting(*GRAPHS), {}, deque()
        for step in range(1000):
            troubled, now = step < 100, float(step)
            while message := upload.next(now, dice.choice([1, 4])):
                if not (troubled and dice.random() < 0.1):
                    replies.append(answer(disk, message))
            if replies and (reply := replies.popleft()) and not (troubled and dice.random() < 0.1):
                upload.on_reply(reply, now)
            if troubled and dice.random() < 0.03:
                upload.interrupt()
            if troubled and dice.random() < 0.02:
                upload.reset()
                disk, replies = {}, deque()
            if not troubled and len(upload.ready) == len(GRAPHS):
                break
        assert upload.ready == upload.wanted.keys(), seed
        assert disk == {name: blob.tobytes() for name, blob in BLOBS.items()}, seed


def test_a_refusals_reason_stands_while_its_subgraph_is_wanted_and_not_ready():
    upload = begun(FIRST)
    upload.on_reply(Refused("large", "disk \x1b full"), 0)
    assert upload.next(REFUSAL_SECONDS, 1) == Load(FIRST.digest, ())
    assert upload.refusal == r"disk \x1b full"
    upload.on_reply(Ready(FIRST.digest), REFUSAL_SECONDS)
    assert upload.refusal == ""

    upload = begun(FIRST)
    upload.on_reply(Refused(FIRST.digest, "no"), 0)
    upload.set_wanted([SECOND])
    assert upload.refusal == ""
