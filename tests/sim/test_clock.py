import pytest

from edge_master.sim import agent_time
from edge_master.sim import clock as module
from edge_master.sim.agent_time import LEAD_SECONDS, AgentTime
from edge_master.sim.clock import Stretch, StretchedClock


class Machine:
    """In place of the time module."""

    wall = cpu = 0.0

    def monotonic(self):
        return self.wall

    def thread_time(self):
        return self.cpu

    def sleep(self, seconds):
        self.wall += seconds

    def work(self, seconds):
        self.wall += seconds
        self.cpu += seconds


@pytest.fixture
def machine(monkeypatch):
    monkeypatch.setattr(module, "time", Machine())
    monkeypatch.setattr(agent_time, "time", module.time)
    return module.time


def test_work_is_stretched_by_its_kind_and_slept_off(machine):
    clock = StretchedClock(Stretch(arithmetic=10, copying=3, slowdown=2))
    with clock.working():
        machine.work(1)
        with clock.arithmetic():
            machine.work(2)
        machine.work(1)
        assert clock.now() == 26
    assert (machine.wall, clock.now(), clock.lag, clock.seconds_until(27)) == (52, 26, 0, 2)


def test_waiting_for_a_core_is_free_until_the_wall_overtakes(machine):
    clock = StretchedClock(Stretch(4, 4, 1))
    with clock.working():
        machine.work(1)
        machine.sleep(2)
        assert (clock.now(), clock.lag) == (4, 0)
        machine.sleep(3)
        assert (clock.now(), clock.lag, clock.charged) == (6, 2, 4)


def test_waiting_for_a_result_is_no_lag(machine):
    clock = StretchedClock(Stretch(4, 4, 1))
    with clock.working():
        machine.sleep(5)
        clock.resume()
        assert (clock.now(), clock.lag) == (5, 0)


def test_an_agent_pays_for_its_loop_and_its_arithmetic_and_sleeps_only_past_its_lead(machine):
    clock = AgentTime(Stretch(arithmetic=10, copying=3, slowdown=2))
    machine.work(1e-3)
    with clock.arithmetic():
        machine.work(1e-3)
    assert (clock.now(), machine.wall) == pytest.approx((13e-3, 2e-3))
    clock.pause(1)
    assert (clock.now(), machine.wall / 2) == pytest.approx((1.013, 1.013 - LEAD_SECONDS))


@pytest.mark.parametrize(("wait", "end", "lag"), [(2, 9, 0), (5, 11, 2)])
def test_an_agent_starts_at_a_message_s_arrival_however_late_it_gets_a_core(machine, wait, end, lag):
    clock = AgentTime(Stretch(4, 4, 1))
    machine.sleep(5 + wait)
    clock.reach(5)
    with clock.arithmetic():
        machine.work(1)
    assert (clock.now(), clock.lag, clock.charged) == (end, lag, 4)
