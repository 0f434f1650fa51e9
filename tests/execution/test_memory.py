"""The gateway's memory limit. How much it really takes is for `benchmarks.memory` to show."""

import json
import mmap
import resource
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import psutil
import pytest
from PIL import Image

from edge_master import memory
from edge_master.cluster import local
from edge_master.cluster.clock import Clock
from edge_master.errors import ModelError, TooLarge
from edge_master.execution.footprint import frame_bytes
from edge_master.execution.plan_manager import IDLE_FRAMES
from edge_master.execution.session import Session
from edge_master.graph.load import load_model
from edge_master.graph.subgraph import cut
from edge_master.planning.plan import LocalStep
from edge_master.sim.cluster import SimulatedCluster
from tests.support.agent_client import wait_for
from tests.support.command import COMMAND, edge_master, forked, records
from tests.support.costs import conv_stack, made_up_costs, plan_for, with_agents
from tests.support.models import one_conv, reference, small_cnn, widening_model
from tests.support.serving import Server, binary_request
from tests.support.sessions import checked_frame, open_session, remote_frame

MB = 1_000_000


def frame(side):
    return {"x": np.ones((1, 3, side, side), np.float32)}


@pytest.fixture
def folder(tmp_path):
    onnx.save(widening_model(), tmp_path / "net.onnx")
    for name, side in ("large", 2000), ("small", 8):
        np.save(tmp_path / name, frame(side)["x"])
    return tmp_path


@pytest.fixture
def set_room(monkeypatch):
    return lambda free: monkeypatch.setattr(memory.budget, "room", lambda: memory.Room(free, 1000 * MB, "the limit"))


@pytest.mark.parametrize("plan", ["--plan local", "--sim 1"])
def test_a_frame_that_cannot_fit_is_an_error_record_with_both_sizes_and_the_next_runs(folder, plan):
    words = f"run large.npy small.npy --model net.onnx {plan} --memory-limit 600MB --json"
    refused, answered = records(edge_master(words, cwd=folder, status=1))
    need = memory.megabytes(frame_bytes(load_model(folder / "net.onnx"), {"x": (1, 3, 2000, 2000)}))
    assert f"a frame of 1×3×2000×2000 needs {need}" in refused["error"]
    assert refused["error"].endswith("of its 600 MB; send a smaller frame, or raise --memory-limit")
    assert "error" not in answered


def test_the_rlimit_is_the_default_limit(folder):
    done = subprocess.run(
        [*COMMAND, *["run", "large.npy", "small.npy", "--model", "net.onnx", "--plan", "local", "--json"]],
        cwd=folder,
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (6000 * MB, 6000 * MB)),
        timeout=120,
    )
    refused, answered = map(json.loads, done.stdout.splitlines())
    assert refused["error"].endswith("of its 6,000 MB; send a smaller frame, or raise the rlimit")
    assert "error" not in answered


def test_files_that_would_unpack_past_the_limit_are_refused_by_their_headers(folder):
    Image.new("1", (8900, 8900)).save(folder / "wide.png")
    np.lib.format.open_memmap(folder / "sparse.npy", "w+", np.float32, (1, 3, 8000, 8000))
    words = "run wide.png sparse.npy small.npy --model net.onnx --plan local --memory-limit 500MB --json"
    picture, array, answered = records(edge_master(words, cwd=folder, status=1))
    assert "a picture of 8900×8900 needs 634 MB" in picture["error"]
    assert "an array of 1×3×8000×8000 needs 768 MB" in array["error"]
    assert "error" not in answered


def test_serve_answers_413_and_goes_on(folder):
    with Server("--model", folder / "net.onnx", "--plan", "local", "--memory-limit", "600M") as server:
        refused, answered = (server.post("/v2/models/net/infer", *binary_request(frame(n))) for n in (1000, 8))
    assert (refused.status, answered.status) == (413, 200)
    assert "of its 629 MB" in refused.json()["error"]


@pytest.mark.parametrize(("limit", "message"), [("lots", "such as 350MB"), ("600", "before it has loaded a model")])
def test_an_impossible_limit_is_refused(folder, limit, message):
    status, _, stderr = forked(f"run small.npy --model net.onnx --plan local --memory-limit {limit}", folder)
    assert status == 2 and message in stderr and stderr.count("\n") == 1


def test_a_model_that_cannot_fit_is_refused_and_an_emulated_board_is_warned_of(set_room, caplog):
    proto, _ = one_conv((1, 4, 3000, 3000), 16)
    with SimulatedCluster(1, device="zero2w") as cluster:
        cluster.warn_about(load_model(proto.SerializeToString()))
        assert "and a zero2w has 537 MB" in caplog.text
        set_room(100 * MB)
        with pytest.raises(ModelError, match=r"needs 9\d\d MB, and the gateway has 100 MB left .* a smaller model"):
            open_session(cluster, proto)


def test_a_frame_with_no_room_for_its_shares_runs_on_the_gateway(set_room):
    proto, feed = widening_model(), frame(64)
    with SimulatedCluster(2) as cluster, open_session(cluster, proto) as session:
        remote_frame(session, feed, want := reference(proto, feed))
        set_room(frame_bytes(session.model, {"x": feed["x"].shape}))
        assert not checked_frame(session, feed, want).bytes_sent


@pytest.mark.parametrize(("free", "together"), [(50 * MB, False), (60 * MB, True)])
def test_work_that_fits_only_one_at_a_time_waits_its_turn(set_room, free, together):
    set_room(free)
    both, met = threading.Barrier(2), []

    def work(_):
        with memory.budget.reserve(30 * MB, "it", "do less"), suppress(threading.BrokenBarrierError):
            met.append(both.wait(30 if together else 0.2))

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, range(2)))
    assert bool(met) == together
    with pytest.raises(TooLarge), memory.budget.reserve(free + 1, "it", "do less"):
        pass


def test_memory_is_given_back_after_large_work(monkeypatch):
    given = []
    monkeypatch.setattr(memory, "give_back", lambda: given.append(True))
    monkeypatch.setattr(memory, "LINGER_SECONDS", 0)
    with memory.budget.reserve(memory.LARGE_BYTES + 1, "it", "do less"):
        assert not given
    wait_for(lambda: given)


def test_work_ends_well_when_no_thread_can_be_started_to_give_its_memory_back(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    given = []
    monkeypatch.setattr(memory, "give_back", lambda: given.append(True))
    monkeypatch.setattr(threading.Timer, "start", refuse)
    with memory.MemoryBudget().reserve(memory.LARGE_BYTES + 1, "it", "do less"):
        pass
    assert given


def test_pages_of_files_that_the_program_has_read_take_none_of_the_devices_room(monkeypatch):
    monkeypatch.setattr(memory, "usable_memory", lambda: 100_000 * MB)
    monkeypatch.setattr(memory, "address_space_limit", lambda: None)
    budget = memory.MemoryBudget()
    largest = max(Path(onnx.__file__).parent.glob("*.so"), key=lambda path: path.stat().st_size)
    with largest.open("rb") as file, ExitStack() as stack:
        before, resident = budget.room().free, psutil.Process().memory_info().rss
        for _ in range(20):
            stack.enter_context(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))[:: mmap.PAGESIZE]
        assert before - budget.room().free < (psutil.Process().memory_info().rss - resident) / 2


def test_frames_that_were_let_in_for_the_agents_run_on_the_gateway_one_at_a_time(monkeypatch):
    both, met, real = threading.Barrier(2), [], local.LocalGraph.run

    def run(*arguments):
        with suppress(threading.BrokenBarrierError):
            met.append(both.wait(0.5))
        return real(*arguments)

    with (
        SimulatedCluster(1) as cluster,
        open_session(cluster, widening_model(), objective="throughput", plan="auto") as session,
    ):
        session.run(frame(8))
        monkeypatch.setattr(Session, "plan", SimpleNamespace(pipelined=True))
        monkeypatch.setattr(local.LocalGraph, "run", run)
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(session.run, [frame(64)] * 2))  # This size has no plan yet.
    assert not met


@pytest.mark.parametrize("plan", ["local", "every-conv", "auto"])
def test_a_closed_session_holds_no_copy_of_the_weights(plan):
    proto, feed = small_cnn(seed=151)
    with SimulatedCluster(2) as cluster:
        before = set(local._OPENED)
        with open_session(cluster, proto, plan=plan) as session:
            session.run(feed)
            session.wait_for_plan()
            assert set(local._OPENED) - before
        wait_for(lambda: not set(local._OPENED) - before)


def test_a_fixed_plan_closes_the_whole_model_again_after_a_frame_that_needed_it(set_room):
    proto, feed = widening_model(), frame(64)
    with SimulatedCluster(2) as cluster, open_session(cluster, proto) as session:
        set_room(frame_bytes(session.model, {"x": feed["x"].shape}))
        checked_frame(session, feed, want := reference(proto, feed))
        opened = weakref.ref(session._whole_model.open())
        set_room(1000 * MB)
        for _ in range(IDLE_FRAMES):
            remote_frame(session, feed, want)
        wait_for(lambda: remote_frame(session, feed, want) and opened() is None)


def test_a_large_first_frame_leaves_nothing_in_the_arena(folder):
    """The frame's one large tensor takes 330 MB. A new process has a new arena."""
    program = """
import numpy as np, psutil
from edge_master import memory
from edge_master.cluster.local import Clock, whole_model
from edge_master.graph.load import load_model
graph, process = whole_model(load_model("net.onnx"), Clock()), psutil.Process()
graph.run([np.ones((1, 3, 400, 400), np.float32)])
held = process.memory_info().rss
memory.give_back()
print(held - process.memory_info().rss)
"""
    assert int(subprocess.check_output([sys.executable, "-c", program], cwd=folder)) > 300 * MB


def test_only_the_latest_spare_graphs_stay_open(monkeypatch):
    model = load_model(conv_stack(32, 8)[0].SerializeToString())
    parts = [cut(model, [index]) for index in (0, 2, 4)]
    monkeypatch.setattr(local, "SPARE_BYTES", 2 * parts[0].weight_bytes)
    graphs = [local.LocalGraph(lambda part=part: part, Clock(), spare=True) for part in parts]
    sessions = [graph.open().session for graph in graphs]
    assert [graph.open().session is sessions[i] for i, graph in reversed(list(enumerate(graphs)))] == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize("options", [{}, {"plan": "coded"}, {"objective": "throughput"}])
def test_agents_get_no_step_whose_tensors_they_cannot_hold(options):
    model, costs = load_model(conv_stack()[0].SerializeToString()), made_up_costs()
    costs = replace(costs, linked=frozenset(costs.agents))
    assert plan_for(model, costs, **options).agent_indices
    (step,) = plan_for(model, with_agents(costs, costs.agents, work=MB // 2), **options).steps
    assert isinstance(step, LocalStep)
