import os
from dataclasses import replace

import pytest

from edge_master.profiling import cache
from edge_master.profiling.profiler import Survey
from edge_master.sim.cluster import Site
from tests.support.costs import cluster


@pytest.fixture(scope="module")
def site():
    with Site.simulate(2, faults=["1:deaf=1"]) as site:
        with site.fleet.changed:
            assert site.fleet.changed.wait_for(lambda: all(peer.usable for peer in site.fleet.peers), 60)
        yield site


@pytest.fixture
def stored(site, tmp_path, monkeypatch):
    monkeypatch.setenv("FCDCC_CACHE", str(tmp_path))
    cache.write_costs(site.fleet, cluster(1))
    return next(tmp_path.glob("measurements/*.json"))


def test_stored_measurements_are_used_though_an_agent_is_deaf(site, stored):
    assert Survey(site.fleet, lasting=True).measure([0, 1]) == replace(cluster(1), absent=1)


def test_measuring_afresh_leaves_out_a_deaf_agent_and_replaces_the_file(site, stored):
    costs = Survey(site.fleet, lasting=True).measure([0, 1], afresh=True)
    assert (list(costs.agents), costs.absent) == ([0], 1)
    assert cache.read_costs(site.fleet).agents == costs.agents != cluster(1).agents


@pytest.mark.parametrize("shift", [-86400, 86400])
def test_a_stale_file_is_ignored(site, stored, shift):
    os.utime(stored, (0, stored.stat().st_mtime + shift))
    assert cache.read_costs(site.fleet) is None


@pytest.mark.parametrize(
    ("old", "new"),
    [('"format": 1', '"format": 2'), ("}", ""), ('"link"', '"x"'), *(("0.001", n) for n in ("0", "NaN", "9" * 400))],
    ids=range(6),
)
def test_a_damaged_file_or_another_format_is_ignored(site, stored, old, new):
    assert cache.read_costs(site.fleet) == cluster(1)
    stored.write_text(stored.read_text().replace(old, new))
    assert cache.read_costs(site.fleet) is None
