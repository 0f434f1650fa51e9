"""What a start does not wait for. How long it takes is for `benchmarks.start` to show."""

import logging
import subprocess
import sys
import threading

import numpy as np
import onnx
import pytest

from edge_master import progress
from edge_master.cli import logs
from edge_master.execution import plan_manager
from edge_master.execution.session import Session
from edge_master.graph.load import load_model
from edge_master.planning.options import make_options
from edge_master.profiling import turns
from edge_master.profiling.profiler import Profiler
from edge_master.sim.cluster import SimulatedCluster
from edge_master.sim.processes import Simulation
from tests.support.agent_client import wait_for
from tests.support.command import ROOT, edge_master, records
from tests.support.models import reference, small_cnn
from tests.support.serving import agent_flags
from tests.support.sessions import checked_frame, remote_frame

PROTO, FEED = small_cnn()
WANT = reference(PROTO, FEED)


@pytest.mark.parametrize(("plan", "slow_step"), [("tiled", "measure"), ("every-conv", "pace_sends")])
def test_frames_are_answered_while_the_cluster_is_measured_and_then_use_it(monkeypatch, plan, slow_step):
    begun, go_on, real = threading.Event(), threading.Event(), getattr(Profiler, slow_step)

    def held_up(*arguments, **options):
        begun.set()
        assert go_on.wait(60)
        return real(*arguments, **options)

    monkeypatch.setattr(Profiler, slow_step, held_up)
    model, options = load_model(PROTO.SerializeToString()), make_options(2, plan=plan)
    with SimulatedCluster(2) as cluster, Session(model, cluster, options, background=True) as session:
        try:
            assert not checked_frame(session, FEED, WANT).bytes_sent
            assert begun.wait(60)
            assert not checked_frame(session, FEED, WANT).bytes_sent and session.plan is None
        finally:
            go_on.set()
        session.wait_for_plan()
        assert remote_frame(session, FEED, WANT).bytes_sent


ENDLESS_PLANNING = """
import threading
from edge_master.cli.signals import exit_after
from tests.execution.test_start import PROTO, Profiler, Session, SimulatedCluster, load_model, make_options

def command():
    begun = threading.Event()
    Profiler.measure = lambda *_, **__: (begun.set(), threading.Event().wait())
    model = load_model(PROTO.SerializeToString())
    with SimulatedCluster(1) as cluster, Session(model, cluster, make_options(1), background=True):
        begun.wait()
    print("done")
    return 3

exit_after(command)
"""


def test_a_command_that_has_ended_does_not_wait_for_its_plan():
    done = subprocess.run([sys.executable, "-c", ENDLESS_PLANNING], cwd=ROOT, capture_output=True, timeout=60)
    assert (done.returncode, done.stdout) == (3, b"done\n")


def test_a_plan_that_is_found_after_its_session_has_closed_is_not_deployed(monkeypatch, caplog):
    begun, go_on, real = threading.Event(), threading.Event(), plan_manager.ranked_plans
    monkeypatch.setattr(plan_manager, "ranked_plans", lambda *given: (begun.set(), go_on.wait(60), real(*given))[-1])
    model, options = load_model(PROTO.SerializeToString()), make_options(1, plan="tiled")
    with SimulatedCluster(1) as cluster, caplog.at_level(logging.INFO, "edge_master"):
        with Session(model, cluster, options, background=True) as session:
            session.run(FEED)
            assert begun.wait(60)
        go_on.set()
        session.wait_for_plan()
    assert "frames now run" not in caplog.text


def test_a_second_start_neither_measures_nor_plans_and_a_damaged_plan_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("FCDCC_CACHE", str(tmp_path))
    onnx.save(PROTO, tmp_path / "net.onnx")
    np.save(tmp_path / "x.npy", FEED["x"])
    with Simulation(1) as simulation:
        words = f"run x.npy --model net.onnx --plan tiled --json --verbose {' '.join(agent_flags(simulation))}"

        def start():
            done = edge_master(words, cwd=tmp_path)
            assert records(done)[0]["rounds"]["tiled"]
            return "measuring the gateway" in done.stderr, "the plans came from the cache" in done.stderr

        assert [start(), start()] == [(True, False), (False, True)]
        (entry,) = tmp_path.glob("plans/*/*")
        entry.write_text(entry.read_text()[:50])
        assert [start(), start()] == [(False, False), (False, True)]


def test_a_measurement_waits_for_the_running_frame_and_holds_up_the_next_only_for_its_turn(monkeypatch):
    monkeypatch.setattr(turns, "SHORTEST_TURN_SECONDS", 60)
    shared, events = turns.Turns(), []

    def frame():
        with shared.frame():
            events.append("frame")

    measuring = threading.Thread(target=lambda: (shared.take(), events.append("turn")))
    with shared.frame():
        measuring.start()
        measuring.join(0.1)
        events.append("end of frame")
    measuring.join()
    (waiting := threading.Thread(target=frame)).start()
    waiting.join(0.1)
    events.append("end of turn")
    shared.give_back()
    waiting.join()
    assert events == ["end of frame", "turn", "end of turn", "frame"]
    monkeypatch.setattr(turns, "SHORTEST_TURN_SECONDS", 0.01)
    shared.take()  # It is never given back.
    frame()


def test_a_silent_step_is_named(monkeypatch, caplog):
    monkeypatch.setattr(logs, "SILENT_SECONDS", 0.01)
    with caplog.at_level(logging.INFO, "edge_master"):
        progress.doing("counting")
        done = logs.start_progress()
        try:
            wait_for(lambda: "still counting (" in caplog.text)
        finally:
            done.set()
