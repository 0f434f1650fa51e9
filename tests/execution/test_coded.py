"""Coded convolutions from end to end, on real agent processes."""

import itertools

import pytest

from edge_master.cluster.roster import make_roster
from edge_master.execution.handle import ClusterHandle
from edge_master.planning.plan import CodedStep
from edge_master.sim.cluster import SimulatedCluster
from tests.support.agent_client import wait_for
from tests.support.models import AWKWARD, LIGHT_MODELS, light_model, reference, small_cnn
from tests.support.sessions import checked_frame, kill, open_session, remote_frame

CODES = ("systematic", "crme")
NOTHING_TO_CODE = ("float16", "no_nodes", "strings_and_maps", "dynamically_quantised")


@pytest.fixture(scope="module")
def eight():
    with SimulatedCluster(8) as cluster:
        yield cluster


def first(agents, cluster):
    """Another gateway, to the first few of a simulation's agents."""
    return ClusterHandle.connect(make_roster(cluster.simulation.addresses[:agents]))


@pytest.fixture(scope="module")
def six(eight):
    with first(6, eight) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def four_of_six():
    """The two that are lost hold uncoded shares of the systematic code, so every round must decode."""
    with SimulatedCluster(6, faults=["0:delay=600"]) as cluster:
        kill(cluster, 2)
        yield cluster


@pytest.fixture(scope="module")
def cnn():
    proto, feed = small_cnn()
    return proto, feed, reference(proto, feed)


def coded_steps(session):
    return [step for step in session.plan.steps if isinstance(step, CodedStep)]


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models(four_of_six, name):
    proto, feed = AWKWARD[name]()
    want = reference(proto, feed)
    for options in ({"code": "systematic"}, {"code": "crme"}, {"wire": "i16"}):
        with open_session(four_of_six, proto, **options) as session:
            report = remote_frame(session, feed, want)
            assert report.coded == len(coded_steps(session))
            assert (report.remote_fraction > 0) != (name in NOTHING_TO_CODE or name.startswith(("gemm", "matmul")))


@pytest.mark.parametrize("name", LIGHT_MODELS)
def test_real_architectures_with_one_agent_late_and_one_dead(four_of_six, name):
    proto, feed = light_model(name)
    source, convolutions = proto.SerializeToString(), sum(node.op_type == "Conv" for node in proto.graph.node)
    del proto
    want = reference(source, feed)
    addresses = four_of_six.simulation.addresses
    for code in CODES:
        with open_session(four_of_six, source, code=code) as session:
            report = remote_frame(session, feed, want)
        del session
        assert report.coded == convolutions
        assert report.wins.keys() == {addresses[agent_index] for agent_index in (1, 3, 4, 5)}
        assert addresses[2] in report.stragglers


@pytest.mark.parametrize("lost", list(itertools.combinations(range(6), 2)), ids=str)
def test_every_set_of_four_survivors(eight, six, cnn, lost):
    proto, feed, want = cnn
    wait_for(lambda: all(agent.state.usable and not agent.pending_tasks for agent in six.fleet.snapshot()))
    with open_session(six, proto, code="systematic") as systematic, open_session(six, proto, code="crme") as crme:
        try:
            for agent_index in lost:
                eight.simulation.freeze(agent_index)
            reports = [remote_frame(session, feed, want) for session in (systematic, crme)]
        finally:
            for agent_index in lost:
                eight.simulation.thaw(agent_index)
    for report in reports:
        assert report.wins == {agent.address: 4 for agent in six.fleet.snapshot() if agent.index not in lost}


@pytest.mark.parametrize("agents", range(1, 9))
def test_every_tolerance_of_every_size(eight, cnn, agents):
    proto, feed, want = cnn
    with first(agents, eight) as cluster:
        for code, tolerate in itertools.product(CODES, range(agents)):
            with open_session(cluster, proto, code=code, tolerate=tolerate) as session:
                assert [step.code.needed for step in coded_steps(session)] == [agents - tolerate] * 4
                assert remote_frame(session, feed, want).remote_fraction > 0.99


@pytest.mark.parametrize(
    ("code", "split", "tolerate"),
    [
        *[("systematic", split, 2) for split in ("4x1", "2x2", "1x4")],
        *[("crme", split, 2) for split in ("4x4", "8x2", "8x1", "1x8")],
        *[("systematic", "2x3", 0), ("systematic", "1x1", 5), ("crme", "2x2", 5)],
    ],
)
def test_a_split_is_obeyed_and_fixes_the_tolerance(six, cnn, code, split, tolerate):
    proto, feed, want = cnn
    with open_session(six, proto, code=code, split=split) as session:
        assert session.options.tolerate == tolerate
        assert {step.code.split for step in coded_steps(session)} == {tuple(map(int, split.split("x")))}
        assert remote_frame(session, feed, want).coded == 4


@pytest.mark.parametrize("code", CODES)
def test_the_gateway_makes_up_for_more_losses_than_are_tolerated(four_of_six, cnn, code):
    proto, feed, want = cnn
    with open_session(four_of_six, proto, code=code, tolerate=1) as session:
        report = checked_frame(session, feed, want)
    assert report.fallback == report.coded == 4
    assert report.remote_fraction < 0.99
