import math
import os
from dataclasses import replace

import numpy as np
import pytest

from edge_master.cluster.roster import make_roster
from edge_master.execution.handle import ClusterHandle
from edge_master.profiling import cache
from edge_master.profiling.microbenchmarks import link_probe, memory_probe
from edge_master.profiling.probes import deployed, probe_round
from edge_master.profiling.profiler import Profiler
from edge_master.sim.cluster import SimulatedCluster
from edge_master.sim.devices import LINKS
from edge_master.sim.processes import Simulation
from tests.support.costs import made_up_costs, with_agents
from tests.support.streams import Stream, wait_until_ready


@pytest.fixture(scope="module")
def cluster():
    with SimulatedCluster(2, faults=["1:deaf=1"]) as cluster:
        wait_until_ready(cluster.fleet, [0, 1])
        yield cluster


@pytest.fixture
def stored(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("FCDCC_CACHE", str(tmp_path))
    cache.write_costs(cluster.fleet, made_up_costs(1))
    return next(tmp_path.glob("measurements/*.json"))


def test_stored_measurements_are_used_though_an_agent_is_deaf(cluster, stored):
    wanted = replace(made_up_costs(1), absent=1, linked={0})
    gateway = replace(wanted.gateway, threads=cluster.fleet.clock.threads)
    costs = Profiler(cluster.fleet, cached=True).measure([0, 1])
    assert costs == with_agents(replace(wanted, gateway=gateway), [0], work=costs.agents[0].work)


def test_measuring_afresh_leaves_out_a_deaf_agent_and_replaces_the_file(cluster, stored):
    costs = Profiler(cluster.fleet, cached=True).measure([0, 1], afresh=True)
    assert (list(costs.agents), costs.absent) == ([0], 1)
    kept = with_agents(cache.read_costs(cluster.fleet), [0], work=costs.agents[0].work)
    assert kept.agents == costs.agents and kept.agents[0].speed != made_up_costs(1).agents[0].speed


def test_an_agent_too_small_for_the_memory_probe_is_measured_all_the_same():
    with (
        Simulation(1, extra=lambda _: ["--memory-limit=160MiB"]) as simulation,
        ClusterHandle.connect(make_roster(simulation.addresses), cache_measurements=False) as cluster,
    ):
        wait_until_ready(cluster.fleet, [0])
        (agent,) = cluster.profiler.measure([0]).agents.values()
    assert not agent.can_load(memory_probe().weight_bytes) and agent.speed.traffic > 0


@pytest.mark.parametrize("shift", [-cache.LIFETIME_SECONDS - 60, 86400])
def test_a_stale_file_is_ignored(cluster, stored, shift):
    os.utime(stored, (0, stored.stat().st_mtime + shift))
    assert cache.read_costs(cluster.fleet) is None


@pytest.mark.parametrize(
    ("old", "new"),
    [('"format": 1', '"format": 2'), ("}", ""), ('"link"', '"x"'), *(("0.001", n) for n in ("0", "NaN", "9" * 400))],
    ids=range(6),
)
def test_a_damaged_file_or_another_format_is_ignored(cluster, stored, old, new):
    assert cache.read_costs(cluster.fleet) == made_up_costs(1)
    stored.write_text(stored.read_text().replace(old, new))
    assert cache.read_costs(cluster.fleet) is None


def test_probes_that_take_long_are_no_stalls():
    with SimulatedCluster(1, faults=["0:delay=1"]) as slow:
        wait_until_ready(slow.fleet, [0])
        with deployed(slow.fleet, [0], graph := link_probe()):
            for _ in range(2):
                assert probe_round(slow.fleet, graph, {0: [np.ones(1, np.float32)]})[0].waited >= 1
        (agent,) = slow.fleet.snapshot()
    assert agent.stall_rate == 0 and agent.state.trusted


def test_a_plan_that_needs_no_measurements_still_paces_its_sends():
    with SimulatedCluster(3, faults=["2:delay=60"], link="100m") as paced:
        wait_until_ready(paced.fleet, range(3))
        with Stream(paced, plan="every-conv", tolerate=1) as stream:
            assert paced.fleet.link_rate < 2 * LINKS["100m"].rate
            stream.until(lambda report: report.remote_fraction == 1)


def test_sends_are_not_paced_at_a_guess_when_no_agent_could_be_measured():
    with SimulatedCluster(2, faults=["0:deaf", "1:deaf"]) as deaf, Stream(deaf, plan="every-conv"):
        assert deaf.fleet.link_rate == math.inf
