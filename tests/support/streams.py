"""A small model, and frames through a Session that are each checked against plain ONNX Runtime."""

import time
from contextlib import contextmanager

import numpy as np

from edge_master.cluster.roster import make_roster
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.session import Session
from edge_master.graph.load import load_model
from edge_master.planning.options import make_options
from tests.support.agent_client import PATIENCE, wait_for
from tests.support.models import Net, plain_session, relative_error

CONTRACT = {"f32": 1e-4, "i16": 3e-3}


def small_model(side=32, filters=24):
    """(model, feed): two convolutions with an activation and pooling between them."""
    net = Net()
    x = net.op("Relu", net.conv(net.input((1, 8, side, side)), 8, filters, pads=[1] * 4))
    x = net.op("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2])
    return net.done(net.conv(x, filters, filters, pads=[1] * 4))


class Stream:
    """Every frame has an input of its own, so that a stale result is a wrong one."""

    def __init__(self, cluster, *, side=32, model=None, seed=0, plan="every-conv", policy=None, **options):
        """`model` is (model, feed) with one input, "x". It replaces the small model of this `side`."""
        proto, feed = model or small_model(side)
        self.fleet = cluster.fleet
        self._shape, self._seed, self._count = feed["x"].shape, seed, 0
        self._plain = plain_session(proto)
        chosen = make_options(len(cluster.fleet.addresses), plan=plan, **options)
        self.session = Session(load_model(proto.SerializeToString()), cluster, chosen, policy=policy)

    def agent(self, index):
        return self.fleet.snapshot()[index]

    def measure(self, number):
        """The error and the report of the frame with this number."""
        feed = {"x": np.random.default_rng([self._seed, number]).standard_normal(self._shape, np.float32)}
        outputs, report = self.session.run(feed)
        return relative_error(list(outputs.values()), self._plain.run(None, feed)), report

    def frame(self):
        self._count += 1
        error, report = self.measure(self._count)
        assert error <= CONTRACT[self.session.options.wire]
        return report

    def frames(self, count):
        return [self.frame() for _ in range(count)]

    def until(self, condition):
        """Run frames until one's report meets the condition, and return that report."""
        deadline = time.monotonic() + PATIENCE
        while not condition(report := self.frame()):
            assert time.monotonic() < deadline, "no frame met the condition"
            time.sleep(0.005)
        return report

    def until_used(self, *agent_indices):
        """Run frames until a result of each of these agents has gone into one."""
        for agent_index in agent_indices:
            address = self.fleet.addresses[agent_index]
            self.until(lambda report, address=address: address in report.wins)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.session.close()


@contextmanager
def stream_to(addresses, *, tolerate=0, **roster):
    """A gateway of its own on these agents."""
    with (
        ClusterHandle.connect(make_roster(addresses, **roster)) as cluster,
        Stream(cluster, tolerate=tolerate) as stream,
    ):
        yield stream


def wait_until_ready(fleet, agent_indices):
    """Until these agents are up, idle and hold their subgraphs."""

    def ready(agent):
        return agent.state.up and not agent.pending_tasks and (agent.state.quarantined or not agent.uploading)

    wait_for(lambda: all(ready(agent) for agent in fleet.snapshot() if agent.index in agent_indices))
