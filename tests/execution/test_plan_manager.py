"""Real agents run the frames. The measurements are made up, so that the plans are the same on any machine."""

import time
from contextlib import closing
from dataclasses import replace

import pytest

from edge_master.execution import plan_manager
from edge_master.execution.session import Runner
from edge_master.graph.load import load_model
from edge_master.planning.options import make_options
from edge_master.profiling.profiler import Survey
from edge_master.sim.cluster import Site
from tests.support.costs import eager_cluster
from tests.support.models import reference, relative_error, small_cnn

MODEL, FEED = small_cnn()


@pytest.fixture(scope="module")
def site():
    with Site.simulate(2) as site:
        yield site


class MadeUpSurvey(Survey):
    def __init__(self, site):
        super().__init__(site.fleet, lasting=False)
        self.count, self.too_slow, self.broken = 0, set(), False

    def _prompt(self, seats):
        return [seat for seat in seats if seat not in self.too_slow]

    def _measure(self, seats):
        self.count += 1
        if self.broken:
            raise ZeroDivisionError("broken")
        costs = eager_cluster(2)
        return replace(costs, agents={seat: costs.agents[seat] for seat in self._prompt(seats)})


@pytest.fixture
def survey(site, monkeypatch):
    monkeypatch.setattr(plan_manager, "time_graph", lambda *_: 1000.0)
    monkeypatch.setattr(plan_manager, "SETTLE_SECONDS", 0.2)
    monkeypatch.setattr(plan_manager, "UNSTEADY", 2)
    with site.fleet.changed:
        assert site.fleet.changed.wait_for(lambda: all(peer.usable for peer in site.fleet.peers), 60)
    return MadeUpSurvey(site)


def start(site, survey):
    return closing(Runner(load_model(MODEL.SerializeToString()), site.fleet, survey, make_options(2, tolerate=0)))


def run_until(runner, done, more=0):
    wanted, deadline = reference(MODEL, FEED), time.monotonic() + 60
    while not done() or (more := more - 1) >= 0:
        assert time.monotonic() < deadline
        assert relative_error(list(runner.run(FEED)[0].values()), wanted) <= 1e-4
        time.sleep(0.01)


def test_it_plans_again_when_an_agent_leaves_and_returns(site, survey):
    with start(site, survey) as runner:
        assert runner.strategy.plan.seats == {0, 1}
        site.simulation.kill(0)
        run_until(runner, lambda: runner.strategy.plan.seats == {1})
        site.simulation.restart(0)
        run_until(runner, lambda: runner.strategy.plan.seats == {0, 1})
    assert survey.count == 1
    assert not any(peer.upload.wanted for peer in site.fleet.peers)


def test_an_agent_that_was_too_slow_to_measure_joins_when_it_recovers(site, survey, monkeypatch):
    monkeypatch.setattr(plan_manager, "RETRY_SECONDS", 0.01)
    survey.too_slow = {0}
    with start(site, survey) as runner:
        plan = runner.strategy.plan
        run_until(runner, lambda: True, more=10)
        assert runner.strategy.plan is plan and plan.seats == {1} and survey.count == 1
        survey.too_slow = set()
        run_until(runner, lambda: runner.strategy.plan.seats == {0, 1})


def test_a_cluster_that_never_helps_is_not_measured_for_ever(site, survey, monkeypatch):
    monkeypatch.setattr(plan_manager, "RETRY_SECONDS", 0.0)
    monkeypatch.setattr(plan_manager, "time_graph", lambda *_: 1e-6)
    with start(site, survey) as runner:
        run_until(runner, lambda: survey.count > plan_manager.SECOND_OPINIONS, more=20)
        assert survey.count == 1 + plan_manager.SECOND_OPINIONS and not runner.strategy.plan.seats


def test_a_failure_in_planning_is_told_once_and_loses_no_frame(site, survey, caplog):
    survey.broken = True
    with start(site, survey) as runner:
        run_until(runner, lambda: True, more=10)
    assert survey.count == caplog.text.count("planning failed") == 1


def test_frames_keep_off_agents_that_are_being_measured(site, survey):
    with start(site, survey) as runner:
        assert runner.run(FEED)[1].bytes_sent
        survey.measuring = True
        assert not runner.run(FEED)[1].bytes_sent
