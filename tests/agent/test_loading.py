"""Loads, chunks and the store, through a real agent."""

import json
import shutil
import subprocess

import numpy as np
import psutil
import pytest
from onnx import helper

from edge_agent import limits, store
from edge_agent.protocol import Bye, Chunk, Failed, Load, Need, Ready, Refused, Stored
from tests.support.agent_client import (
    Client,
    Graph,
    as_bytes,
    conv,
    dense,
    external,
    make_model,
    noise,
    sha256,
    wait_for,
)

ROW = noise(1, 256)


def chunk(data, start, stop):
    return Chunk(sha256(data), start, len(data), as_bytes(data[start:stop]))


def only_blob(graph):
    (data,) = graph.blobs.values()
    return data


def stored(process):
    return {path.name for path in (process.state / "objects").iterdir()}


def test_weights_cross_once_whichever_subgraph_names_them(client):
    weights = noise(256, 3, seed=20)
    first = Graph.of([helper.make_node("MatMul", ["x", "w"], ["y"])], w=weights)
    second = Graph.of([helper.make_node("Gemm", ["x", "w"], ["y"], alpha=2.0)], w=weights)
    assert client.ask(first.load) == Need(first.name, tuple(first.blobs))
    client.deploy(first)
    assert client.ask(second.load) == Ready(second.name)
    client.check(second, ROW)


def test_a_constant_node_may_name_a_blob(client):
    weights = noise(256, 300, seed=21)
    product = helper.make_node("MatMul", ["x", "w"], ["y"])
    plain = Graph.of([product], w=weights)
    model = make_model([helper.make_node("Constant", [], ["w"], value=external("w", weights)), product])
    client.check(client.deploy(Graph(model.SerializeToString(), plain.blobs, plain.inline)), ROW)


def test_chunks_are_answered_with_the_true_count(client):
    data = noise(75, seed=22).tobytes()
    name = sha256(data)
    client.send(*(chunk(data, start, start + 100) for start in (100, 0, 0, 200, 100, 200, 0)))
    assert [client.receive() for _ in range(7)] == [Stored(name, n) for n in (0, 100, 100, 100, 200, 300, 300)]


def test_two_gateways_send_one_blob_at_once(agent, client):
    graph = dense(0.25, seed=23)
    data, step = only_blob(graph), 10_000
    with Client(agent.address) as second:
        for start in range(0, len(data), step):
            for sender in (client, second):
                sender.send(chunk(data, start, start + step))
        for sender in (client, second):
            assert [sender.receive() for _ in range(0, len(data), step)][-1] == Stored(sha256(data), len(data))
            assert sender.ask(graph.load) == Ready(graph.name)
            sender.check(graph, ROW)


@pytest.mark.parametrize("sent", [b"wrong", b"longer than stated"])
def test_a_blob_with_the_wrong_bytes_is_refused_and_can_be_sent_again(client, sent):
    right = bytes([len(sent)]) * 5
    refused = client.ask(Chunk(sha256(right), 0, 5, as_bytes(sent)))
    assert refused.subject == sha256(right) and "hash" in refused.reason
    assert client.upload(right) == Stored(sha256(right), 5)


def test_what_is_past_a_limit_is_refused_at_once(client):
    graph = bytes(limits.GRAPH_BYTES + 1)
    for request in (
        Chunk("2" * 64, 0, limits.BLOB_BYTES + 1, as_bytes(b"x")),
        Chunk("2" * 64, 0, limits.BLOB_BYTES, as_bytes(bytes(limits.CHUNK_BYTES + 1))),
        Load(sha256(graph), as_bytes(graph)),
    ):
        assert "past the limit" in client.ask(request).reason


def test_bad_subgraphs_are_refused_with_the_reason(client):
    def reason(nodes, initializers=()):
        graph = Graph(make_model(nodes, initializers).SerializeToString(), {})
        refused = client.ask(graph.load)
        assert refused.subject == graph.name
        assert client.ask(graph.task(1, ROW)) == Failed(1, 0, "missing")
        return refused.reason

    add = helper.make_node("Add", ["x", "w"], ["y"])
    assert "location" in reason([add], [external("w", noise(4), "pyproject.toml")])
    assert "com.microsoft" in reason([helper.make_node("Gelu", ["x"], ["y"], domain="com.microsoft")])
    assert "FusedConv" in reason([helper.make_node("FusedConv", ["x"], ["y"], domain="com.microsoft")])
    assert "nchwc" in reason([helper.make_node("QLinearAdd", ["x"], ["y"], domain="com.microsoft.nchwc")])
    assert "Unheard" in reason([helper.make_node("Unheard", ["x"], ["y"])])
    client.upload(b"short")
    assert reason([add], [external("w", noise(4000), sha256(b"short"))])
    assert "hash" in client.ask(Load("3" * 64, conv().load.arrays)).reason


def test_a_restarted_agent_keeps_its_identity_and_subgraphs_and_clears_leftovers(start):
    process, client = start()
    graph, unfinished = client.deploy(conv()), noise(50).tobytes()
    client.ask(chunk(unfinished, 0, 100))
    identity, run = client.status().identity, client.last_envelope.agent
    assert list((process.state / "partial").iterdir()) and sha256(unfinished) not in stored(process)

    process, client = start()
    client.check(graph, noise(1, 4, 5, 5))
    assert client.status().identity == identity and client.last_envelope.agent != run
    assert not list((process.state / "partial").iterdir())
    assert client.ask(chunk(unfinished, 100, 200)) == Stored(sha256(unfinished), 0)


def test_damaged_files_are_dropped_and_asked_for_again(start):
    process, client = start()
    flipped, cut, own = (client.deploy(dense(0.1, seed)) for seed in range(3))
    objects = process.state / "objects"
    (objects / sha256(only_blob(flipped))).write_bytes(b"\xff" + only_blob(flipped)[1:])
    (objects / sha256(only_blob(cut))).write_bytes(b"")
    (objects / own.name).write_bytes(flipped.data)
    (process.state / store.MARKER).write_bytes(b'{"form\0\xff')

    process, client = start()
    assert client.ask(cut.load) == Need(cut.name, tuple(cut.blobs))
    for graph in (flipped, cut, own):
        assert client.ask(graph.task(1, ROW)) == Failed(1, 0, "missing")
        client.check(client.deploy(graph), ROW)
    assert json.loads((process.state / store.MARKER).read_text())["identity"] == client.status().identity

    shutil.rmtree(process.state)
    client.check(client.deploy(dense(0.1, seed=3)), ROW)


def test_the_store_evicts_the_least_recently_used(start):
    process, client = start(config="store_mb = 3")
    first, second, third = (client.deploy(dense(0.9, seed)) for seed in range(3))
    client.deploy(first)
    fourth = client.deploy(dense(0.9, seed=3))
    assert not stored(process) & set(second.blobs)
    assert stored(process) >= {*first.blobs, *third.blobs, *fourth.blobs}
    assert sum(path.stat().st_size for path in process.state.rglob("*") if path.is_file()) <= 3 * limits.MIB


def test_the_store_never_evicts_what_a_pending_load_needs(start):
    process, client = start(config="store_mb = 3")
    waiting, newcomer = dense(2, seed=0), dense(2, seed=1)
    with Client(process.address) as second:
        assert isinstance(client.ask(waiting.load), Need)
        client.upload(only_blob(waiting))
        assert isinstance(second.ask(newcomer.load), Need)
        refused = second.upload(only_blob(newcomer))
        assert isinstance(refused, Refused) and "store of 3 MiB" in refused.reason
        assert stored(process) >= {waiting.name, *waiting.blobs}

        client.send(Bye())
        wait_for(lambda: second.status().health["gateways"] == 1)
        second.check(second.deploy(newcomer), ROW)


def test_a_write_that_fails_halfway_is_refused_and_leaves_nothing(start):
    process, client = start(prelude="import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000,) * 2)")
    assert "cannot write" in client.upload(only_blob(dense(2))).reason
    assert not list((process.state / "partial").iterdir()) and not stored(process)
    client.check(client.deploy(dense(1)), ROW)


def test_on_a_full_disk_old_blobs_make_room_or_the_blob_is_refused(start, tmp_path):
    (state := tmp_path / "state").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=3m", "tmpfs", str(state)]
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", *mount], capture_output=True).returncode:
        pytest.skip("a small disk needs a mount namespace, which cannot be made here")
    _, client = start(launcher=["unshare", "-rm", "sh", "-c", f'{" ".join(mount)} && exec "$@"', "sh"])
    assert "disk is full" in client.upload(only_blob(dense(4))).reason
    for seed in range(3):
        client.check(client.deploy(dense(2, seed)), ROW)


def test_a_subgraph_that_free_memory_cannot_load_is_refused(start):
    prelude = """
import psutil
real = psutil.virtual_memory
psutil.virtual_memory = lambda: real()._replace(available=5 << 20)
"""
    _, client = start(prelude=prelude)
    graph = dense(2)
    client.upload(only_blob(graph))
    assert "5 MiB free" in client.ask(graph.load).reason
    client.check(client.deploy(dense(1)), ROW)


def test_memory_taken_while_loading_goes_back(start):
    started, client = start()
    client.check(client.deploy(dense(0.1)), ROW)
    process = psutil.Process(started.process.pid)
    before = process.memory_info().rss
    for seed in range(2):
        client.check(client.deploy(dense(20, seed)), np.ones((1, 256), np.float32))
    assert process.memory_info().rss - before < (40 + 8) * limits.MIB
