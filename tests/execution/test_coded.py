"""Coded convolutions from end to end, on real agent processes."""

import itertools
from contextlib import closing

import pytest

from edge_master.cluster.local import whole_model
from edge_master.cluster.roster import make_roster
from edge_master.execution.context import SessionContext
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.program import Program
from edge_master.execution.report import GATEWAY_WORKER, FrameReport
from edge_master.graph.load import load_model
from edge_master.planning.options import make_options
from edge_master.planning.plan import CodedStep
from edge_master.sim.cluster import SimulatedCluster
from tests.support.agent_client import wait_for
from tests.support.costs import eager_costs, plan_for
from tests.support.models import AWKWARD, LIGHT_MODELS, Net, light_model, reference, relative_error, small_cnn
from tests.support.sessions import CONTRACT, checked_frame, kill, open_session, remote_frame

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


@pytest.mark.parametrize(("name", "code"), list(zip(LIGHT_MODELS, itertools.cycle(CODES))))
def test_real_architectures_with_one_agent_late_and_one_dead(four_of_six, name, code):
    """The codes take turns, so that each gets deep networks and wide ones."""
    proto, feed = light_model(name)
    source, convolutions = proto.SerializeToString(), sum(node.op_type == "Conv" for node in proto.graph.node)
    del proto
    want = reference(source, feed)
    addresses = four_of_six.simulation.addresses
    with open_session(four_of_six, source, code=code) as session:
        report = remote_frame(session, feed, want)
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


@pytest.mark.parametrize("options", [{}, {"wire": "i16", "verify": True}, {"code": "crme"}], ids=str)
def test_the_gateway_computes_the_remainders_and_two_losses_still_need_no_fallback(four_of_six, options):
    net = Net()
    x = net.op("Relu", net.conv(net.input((1, 3, 30, 30)), 3, 6, pads=[1] * 4))
    proto, feed = net.done(net.dense(net.op("Flatten", x), 6 * 30 * 30, 40))
    model, fleet, want = load_model(proto.SerializeToString()), four_of_six.fleet, reference(proto, feed)
    plan, chosen = plan_for(model, eager_costs(6), plan="coded", **options), make_options(6, plan="coded", **options)
    convolution, dense = (step for step in plan.steps if isinstance(step, CodedStep))
    assert any(convolution.remainder) and dense.remainder.filters
    macs = sum(model.macs(index, model.shapes(model.nominal_shapes())) for index in range(len(model.nodes)))

    def frame_without_fallback():
        report = FrameReport(fleet.clock.now(), macs=macs)
        values = program.run(feed, report)
        assert relative_error([values[model.outputs[0].name]], want) <= CONTRACT[chosen.wire]
        return not report.fallback and report

    with closing(SessionContext(fleet, chosen)) as context:
        program = Program(model, {}, plan, context, whole_model(model, fleet.clock))
        program.deploy()
        try:
            report = wait_for(frame_without_fallback, 30)
        finally:
            program.withdraw()
    assert sum(span.device == GATEWAY_WORKER for span in report.spans) == 2
    assert sum(report.wins.values()) == 8
    assert 0.7 < report.remote_fraction < 0.95
