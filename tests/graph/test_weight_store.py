"""Large weights are mapped from the cache, whatever happens to the model's file or to the cache."""

import gc
import logging
import os
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import onnx
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_master.cluster.clock import Clock
from edge_master.cluster.local import LocalGraph, whole_model
from edge_master.errors import ModelError
from edge_master.graph import parsing, weight_store
from edge_master.graph.load import load_model
from edge_master.graph.mapping import mapping_of
from edge_master.graph.subgraph import cut
from tests.support.models import Net, reference, relative_error, small_cnn


def wide_model(seed=101):
    net = Net(seed)
    x = net.norm(net.conv(net.input((1, 64, 6, 6)), 64, 64), 64)
    return net.done(net.dense(net.op("Flatten", net.conv(x, 64, 48)), 48 * 4, 100))


PROTO, FEED = wide_model()
WANT = reference(PROTO, FEED)


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("FCDCC_CACHE", str(tmp_path / "cache"))
    gc.collect()  # An earlier test's model would still have its files mapped.
    return tmp_path / "cache/weights/v1"


def check(model, want=WANT):
    assert relative_error(whole_model(model, Clock()).run(list(FEED.values())), want) <= 1e-5


def mappings(model):
    return [mapping for array in model.weights.values() if (mapping := mapping_of(array))]


@pytest.mark.parametrize("external", [False, True])
def test_a_new_export_over_the_file_changes_no_answer(tmp_path, store, external):
    path = tmp_path / "net.onnx"
    onnx.save(wide_model()[0], path, save_as_external_data=external, location="net.data")
    model = load_model(path)
    for file in tmp_path.glob("net.*"):
        with file.open("r+b") as opened:
            opened.write(bytes(file.stat().st_size))
    assert len(mappings(model)) == len(list(store.iterdir())) == 3
    check(model)


def test_two_models_and_their_sessions_share_one_copy_and_hold_no_file_open():
    files = psutil.Process().num_fds()
    first, second = (load_model(PROTO.SerializeToString()) for _ in range(2))
    assert mappings(first) == mappings(second) != []
    one, other = whole_model(first, Clock()), whole_model(second, Clock())
    assert one.open() is other.open()
    assert psutil.Process().num_fds() <= files


def test_a_graph_whose_every_bit_counts_shares_no_session_with_one_that_may_sum_in_another_order():
    graph = cut(model := load_model(PROTO.SerializeToString()), range(len(model.nodes)))
    plain, exact = (LocalGraph(lambda r=rounds: replace(graph, rounds=r), Clock()) for rounds in (False, True))
    assert plain.open() is not exact.open()


def test_a_session_outlives_the_copy_that_a_strided_weight_needs():
    net = Net()
    proto, feed = net.done(net.op("Mul", net.input((32, 32)), net.normal(32, 32)))
    model = load_model(proto.SerializeToString())
    model = replace(model, weights={name: np.asfortranarray(array) for name, array in model.weights.items()})
    (graph := whole_model(model, Clock())).open()
    litter = [np.full((32, 32), np.nan, np.float32) for _ in range(1000)]
    assert relative_error(graph.run(list(feed.values())), reference(proto, feed)) == 0 and litter


@pytest.mark.parametrize("damage", [lambda data: data[:-1] + b"?", lambda data: data[:100], lambda data: b""])
def test_a_damaged_file_is_written_again(store, damage):
    load_model(PROTO.SerializeToString())
    gc.collect()
    intact = {file: file.read_bytes() for file in store.iterdir()}
    for file, data in intact.items():
        file.write_bytes(damage(data))
    check(load_model(PROTO.SerializeToString()))
    assert {file: file.read_bytes() for file in store.iterdir()} == intact != {}


def test_the_files_used_longest_ago_give_way_and_their_model_still_runs(store, monkeypatch):
    first = load_model(PROTO.SerializeToString())
    old = set(store.iterdir())
    for file in old:
        os.utime(file, (0, 0))
    monkeypatch.setattr(weight_store, "MOST_BYTES", sum(file.stat().st_size for file in old))
    monkeypatch.setattr(weight_store, "_PRUNE_EVERY_BYTES", 0)
    load_model(wide_model(102)[0].SerializeToString())
    assert len(list(store.iterdir())) == 3 and old.isdisjoint(store.iterdir())
    check(first)


@pytest.mark.parametrize("cause", ["Not a directory", "the disk is full"])
def test_with_no_cache_it_runs_and_names_the_folder_and_the_cure(tmp_path, caplog, monkeypatch, cause):
    if cause == "Not a directory":
        (tmp_path / "cache").touch()
    else:
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1 << 20))
    onnx.save(PROTO, path := tmp_path / "net.onnx")
    with caplog.at_level(logging.WARNING):
        model = load_model(path)
    path.write_bytes(b"")
    (line,) = caplog.messages
    assert str(tmp_path / "cache") in line and cause in line and "set FCDCC_CACHE" in line
    assert not mappings(model)
    check(model)


SMALL = small_cnn()[0].SerializeToString()


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.integers(0, len(SMALL)), st.integers(0, 40), st.binary(max_size=6))
def test_the_parser_reads_what_protobuf_reads_or_refuses(at, removed, inserted):
    data = SMALL[:at] + inserted + SMALL[at + removed :]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parsing, "MAPPED_BYTES", 64)
        try:
            proto, left_out = parsing.parse_model(np.frombuffer(data, np.uint8))
        except Exception:
            with pytest.raises(ModelError, match="not an ONNX model"):
                load_model(data)
            return
    for position, raw in left_out.items():
        proto.graph.initializer[position].raw_data = raw.tobytes()
    assert proto == onnx.ModelProto.FromString(data)
