import os
from dataclasses import replace

import pytest

from edge_master.profiling import cache
from edge_master.profiling.profiler import Profiler
from edge_master.sim.cluster import SimulatedCluster
from tests.support.costs import made_up_costs
from tests.support.streams import wait_until_ready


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
    assert Profiler(cluster.fleet, cached=True).measure([0, 1]) == replace(made_up_costs(1), absent=1)


def test_measuring_afresh_leaves_out_a_deaf_agent_and_replaces_the_file(cluster, stored):
    costs = Profiler(cluster.fleet, cached=True).measure([0, 1], afresh=True)
    assert (list(costs.agents), costs.absent) == ([0], 1)
    assert cache.read_costs(cluster.fleet).agents == costs.agents != made_up_costs(1).agents


@pytest.mark.parametrize("shift", [-86400, 86400])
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
