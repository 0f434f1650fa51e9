"""Real agents run the frames. The measurements are made up, so that the plans are the same on any machine."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from edge_master.execution import plan_manager, replanning
from edge_master.execution.session import Session
from edge_master.graph.load import load_model
from edge_master.planning.options import make_options
from edge_master.profiling.profiler import Profiler
from edge_master.sim.cluster import SimulatedCluster
from tests.support.costs import eager_costs
from tests.support.models import reference, relative_error, small_cnn
from tests.support.streams import wait_until_ready

MODEL, FEED = small_cnn()


@pytest.fixture(scope="module")
def cluster():
    with SimulatedCluster(2) as cluster:
        yield cluster


class MadeUpProfiler(Profiler):
    def __init__(self, cluster):
        super().__init__(cluster.fleet, cached=False)
        self.count, self.too_slow, self.broken = 0, set(), False

    def _responsive(self, agent_indices):
        return [agent_index for agent_index in agent_indices if agent_index not in self.too_slow]

    def _measure(self, agent_indices):
        self.count += 1
        if self.broken:
            raise ZeroDivisionError("broken")
        costs = eager_costs(2)
        return replace(
            costs, agents={agent_index: costs.agents[agent_index] for agent_index in self._responsive(agent_indices)}
        )


@pytest.fixture
def profiler(cluster, monkeypatch):
    monkeypatch.setattr(plan_manager, "time_graph", lambda *_: 1000.0)
    monkeypatch.setattr(replanning, "SETTLE_SECONDS", 0.2)
    monkeypatch.setattr(replanning, "UNSTEADY", 2)
    wait_until_ready(cluster.fleet, [0, 1])
    return MadeUpProfiler(cluster)


def start(cluster, profiler):
    cluster.profiler = profiler
    return Session(load_model(MODEL.SerializeToString()), cluster, make_options(2, tolerate=0))


def run_until(session, done, more=0):
    wanted, deadline = reference(MODEL, FEED), time.monotonic() + 60
    while not done() or (more := more - 1) >= 0:
        assert time.monotonic() < deadline
        assert relative_error(list(session.run(FEED)[0].values()), wanted) <= 1e-4
        time.sleep(0.01)


def test_it_plans_again_when_an_agent_leaves_and_returns(cluster, profiler):
    with start(cluster, profiler) as session:
        assert session.plan.agent_indices == {0, 1}
        cluster.simulation.kill(0)
        run_until(session, lambda: session.plan.agent_indices == {1})
        cluster.simulation.restart(0)
        run_until(session, lambda: session.plan.agent_indices == {0, 1})
    assert profiler.count == 1
    assert not any(agent.loaded | agent.uploading for agent in cluster.fleet.snapshot())


def test_an_agent_that_was_too_slow_to_measure_joins_when_it_recovers(cluster, profiler, monkeypatch):
    monkeypatch.setattr(replanning, "RETRY_SECONDS", 0.01)
    profiler.too_slow = {0}
    with start(cluster, profiler) as session:
        plan = session.plan
        run_until(session, lambda: True, more=10)
        assert session.plan is plan and plan.agent_indices == {1} and profiler.count == 1
        profiler.too_slow = set()
        run_until(session, lambda: session.plan.agent_indices == {0, 1})


def test_a_cluster_that_never_helps_is_not_measured_for_ever(cluster, profiler, monkeypatch):
    monkeypatch.setattr(replanning, "RETRY_SECONDS", 0.0)
    monkeypatch.setattr(plan_manager, "time_graph", lambda *_: 1e-6)
    with start(cluster, profiler) as session:
        run_until(session, lambda: profiler.count > replanning.SECOND_OPINIONS, more=20)
        assert profiler.count == 1 + replanning.SECOND_OPINIONS and not session.plan.agent_indices


def test_a_failure_in_planning_is_told_once_and_loses_no_frame(cluster, profiler, caplog):
    profiler.broken = True
    with start(cluster, profiler) as session:
        run_until(session, lambda: True, more=10)
    assert profiler.count == caplog.text.count("planning failed") == 1


def test_frames_keep_off_agents_that_are_being_measured(cluster, profiler):
    with start(cluster, profiler) as session:
        assert session.run(FEED)[1].bytes_sent
        profiler.measuring = True
        assert not session.run(FEED)[1].bytes_sent


def test_a_slow_plan_is_noticed_although_every_frame_overlaps_another(monkeypatch, caplog):
    monkeypatch.setattr(plan_manager, "time_graph", lambda *_: 0.05)
    monkeypatch.setattr(replanning, "UNSTEADY", 2)
    with SimulatedCluster(2, faults=["0:delay=0.2", "1:delay=0.2"]) as slow:
        wait_until_ready(slow.fleet, [0, 1])
        with start(slow, MadeUpProfiler(slow)) as session, ThreadPoolExecutor(4) as clients:
            assert session.plan.agent_indices
            reports = [report for _, report in clients.map(session.run, [FEED] * 16)]
            while session.plan is not None and len(reports) < 160:  # Each of the other plans gets its chance first.
                reports += [report for _, report in clients.map(session.run, [FEED] * 16)]
            reports.append(session.run(FEED)[1])
            assert session.plan is None
    assert "the gateway works alone for now" in caplog.text
    assert reports[0].bytes_sent and not reports[-1].bytes_sent
