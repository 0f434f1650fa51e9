"""Frames in strips on real agents, each checked against plain ONNX Runtime."""

from contextlib import contextmanager
from unittest import mock

from edge_master.execution.deadlines import StragglerPolicy
from edge_master.planning.costs import AgentCosts, Costs, GatewayCosts, LinkCosts, Speed
from edge_master.planning.plan import StripStep
from edge_master.planning.tiled import Tiler
from edge_master.sim.cluster import SimulatedCluster
from tests.support.agent_client import wait_for
from tests.support.models import Net
from tests.support.streams import Stream, wait_until_ready


class SlowDevices:
    """A profiler that reports slow devices on a fast link, on which strips beat tiles. The links are the real ones."""

    measuring = False

    def __init__(self, fleet):
        self._fleet = fleet

    def cache_key(self):
        return None

    def measure(self, agent_indices, *_, **__):
        speed, free = Speed(1e9, 1e12), {"f32": 1e-13, "i16": 1e-13}
        agents = dict.fromkeys(agent_indices, AgentCosts(speed, 1e11, 1 << 30))
        gateway, link = GatewayCosts(speed, speed, free, free, 1e-8), LinkCosts(1e11, 1e11, False, 1e-8)
        return Costs(gateway, link, agents, linked=frozenset(self._fleet.link_agents(agents)))


@contextmanager
def slow_devices(agents):
    """A simulated cluster whose profiler is SlowDevices."""
    with SimulatedCluster(agents) as cluster:
        wait_until_ready(cluster.fleet, range(agents))
        cluster.profiler = SlowDevices(cluster.fleet)
        yield cluster


class KeepThePlan(StragglerPolicy):
    replans = False


class Patient(KeepThePlan):
    """For tests of healthy agents, which on a busy machine can be later than the product allows."""

    def deadline(self, deadline):
        return deadline + 10


def deep_model():
    """(model, feed): six convolutions with pooling among them, so that neighbours exchange several borders."""
    net = Net()
    x = net.input((1, 8, 48, 32))
    for layer in range(6):
        x = net.op("Relu", net.conv(x, 8, 8, pads=[1] * 4))
        if layer == 2:
            x = net.op("MaxPool", x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    return net.done(x)


@contextmanager
def strip_stream(cluster, model=None, seed=0):
    """A Stream whose one plan has strips on every agent."""
    fleet, everyone = cluster.fleet, list(range(len(cluster.fleet.addresses)))
    wait_until_ready(fleet, everyone)
    wait_for(lambda: fleet.link_agents(everyone) == everyone)
    cluster.profiler = SlowDevices(fleet)
    with mock.patch.object(Tiler, "candidates", return_value=[]):
        stream = Stream(cluster, model=model or deep_model(), seed=seed, plan="tiled", policy=KeepThePlan())
    with stream:
        step = stream.session.plan.steps[0]
        assert isinstance(step, StripStep) and len(step.agent_indices) == len(everyone) + 1, stream.session.plan
        yield stream


def in_strips(stream, *agent_indices):
    """Run frames until one is shared among just these agents, or among all, at the first attempt. Return its report."""
    addresses = stream.fleet.addresses
    team = {addresses[index] for index in agent_indices} or set(addresses)
    return stream.until(lambda report: report.wins.keys() == team and not blamed(report))


def blamed(report):
    """The addresses of the agents that were found to hold up a round of this frame."""
    return {span.device for span in report.spans if span.outcome == "late"}
