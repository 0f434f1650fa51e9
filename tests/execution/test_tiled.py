"""Tiled and whole-frame steps on real agent processes.

On loopback the planner rightly keeps everything on the gateway, so these plans are made for a cluster with a fast link.
Its agents are not linked to each other, so it gets no strips.
"""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest

from edge_master.cluster.local import whole_model
from edge_master.execution.context import SessionContext
from edge_master.execution.program import Program
from edge_master.execution.report import FrameReport
from edge_master.graph.load import load_model
from edge_master.pipeline.concurrency import in_order
from edge_master.planning.costs import AgentCosts, Costs, GatewayCosts, LinkCosts, Speed
from edge_master.planning.options import make_options
from edge_master.planning.plan import GATEWAY, TiledStep, WholeStep
from edge_master.planning.planner import measured_plan
from edge_master.sim.cluster import SimulatedCluster
from tests.support.agent_client import wait_for
from tests.support.models import plain_session, reference, relative_error
from tests.support.random_graphs import random_graph, yolo_like
from tests.support.sessions import CONTRACT, kill

AGENTS = 4
SPEED = Speed(1e9, 1e9)
FREE = {"f32": 1e-13, "i16": 1e-13}
COSTS = Costs(
    GatewayCosts(SPEED, SPEED, FREE, FREE, 1e-7),
    LinkCosts(1e12, 1e12, False, 1e-6),
    dict.fromkeys(range(AGENTS), AgentCosts(SPEED, 1e12, 1 << 30)),
)
GRAPHS = [*range(8), "yolo"]


def build(graph):
    return yolo_like() if graph == "yolo" else random_graph(graph)


@pytest.fixture(scope="module", params=["healthy", "one late and one dead"])
def cluster(request):
    healthy = request.param == "healthy"
    with SimulatedCluster(AGENTS, faults=[] if healthy else ["0:delay=600"]) as cluster:
        cluster.fleet.wait_for_agents()
        if not healthy:
            kill(cluster, 2)
        yield cluster


@functools.cache
def planned(source, input_shapes, chosen):
    """(model, shapes, plan). Both clusters run the same plans, and making one takes longer than running it."""
    model = load_model(source)
    shapes = model.shapes(dict(input_shapes))
    return model, shapes, measured_plan(model, shapes, chosen, COSTS, alone=0.05)


@contextmanager
def deployed(cluster, proto, feed, **options):
    """The plan, and a function from a feed to its outputs and its report."""
    fleet, chosen = cluster.fleet, make_options(AGENTS, tolerate=2, **options)
    input_shapes = tuple((name, array.shape) for name, array in feed.items())
    model, shapes, plan = planned(proto.SerializeToString(), input_shapes, chosen)

    def run(feed):
        report = FrameReport(fleet.clock.now(), macs=1)
        values = program.run(feed, report)
        return [values[spec.name] for spec in model.outputs], report

    with closing(SessionContext(fleet, chosen)) as context:
        program = Program(model, shapes, plan, context, whole_model(model, fleet.clock))
        program.deploy()
        try:
            yield plan, run
        finally:
            program.withdraw()


@pytest.mark.parametrize("wire", CONTRACT)
@pytest.mark.parametrize("graph", GRAPHS)
def test_tiles_hold_the_contract(cluster, graph, wire):
    proto, feed = build(graph)
    want = reference(proto, feed)
    with deployed(cluster, proto, feed, wire=wire) as (plan, run):
        tiled = [step for step in plan.steps if isinstance(step, TiledStep)]
        remote_tiles = sum(agent_index != GATEWAY for step in tiled for agent_index in step.agent_indices)
        assert remote_tiles

        def agents_did_every_tile_of_theirs():
            got, report = run(feed)
            assert relative_error(got, want) <= CONTRACT[wire]
            assert report.tiled == len(tiled)
            return not report.fallback and sum(report.wins.values()) >= remote_tiles

        wait_for(agents_did_every_tile_of_theirs)


def feeds(feed):
    for seed in itertools.count():
        yield {"x": np.random.default_rng(seed).standard_normal(feed["x"].shape, np.float32)}


@pytest.mark.parametrize(("graph", "wire"), [(0, "f32"), (1, "i16"), (2, "f32"), ("yolo", "i16")])
def test_whole_frames_hold_the_contract(cluster, graph, wire):
    proto, feed = build(graph)
    plain, frames = plain_session(proto), list(itertools.islice(feeds(feed), 20))
    with deployed(cluster, proto, feed, wire=wire, objective="throughput") as (plan, run):
        assert [type(step) for step in plan.steps] == [WholeStep]

        def agents_did_some():
            outcomes = list(in_order(run, frames, 6))
            for frame, (got, _) in zip(frames, outcomes, strict=True):
                assert relative_error(got, plain.run(None, frame)) <= CONTRACT["f32"]
            return any(report.wins for _, report in outcomes)

        wait_for(agents_did_some)


def test_a_stream_loses_no_frame_to_an_agent_that_is_killed_while_it_holds_one():
    proto, feed = yolo_like()
    plain, frames = plain_session(proto), list(itertools.islice(feeds(feed), 40))
    with SimulatedCluster(AGENTS, faults=["0:delay=600"]) as cluster, ThreadPoolExecutor(1) as pool:
        cluster.fleet.wait_for_agents()
        victim = cluster.fleet.snapshot()[0]
        with deployed(cluster, proto, feed, objective="throughput") as (_, run):
            streaming = pool.submit(list, in_order(run, frames, 2 * AGENTS))
            wait_for(lambda: cluster.fleet.snapshot()[0].pending_tasks)
            cluster.simulation.kill(0)
            outcomes = streaming.result()
    for frame, (got, _) in zip(frames, outcomes, strict=True):
        assert relative_error(got, plain.run(None, frame)) <= CONTRACT["f32"]
    asked = [report for _, report in outcomes if any(span.device == victim.address for span in report.spans)]
    assert asked
    assert not any(victim.address in report.wins for report in asked)
