"""Times one convolution on a simulated cluster, round by round."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from edge_master.cluster.clock import Clock
from edge_master.cluster.fleet import Fleet
from edge_master.cluster.local import LocalGraph
from edge_master.cluster.snapshots import AgentSnapshot
from edge_master.coding.codes import Code
from edge_master.coding.types import Array
from edge_master.errors import ClusterError
from edge_master.execution.context import SessionContext
from edge_master.execution.deadlines import StragglerPolicy
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.report import FrameReport
from edge_master.execution.steps.coded import CodedExecutor, make_codec
from edge_master.experiments.baselines import WaitForStragglers
from edge_master.experiments.networks import Layer
from edge_master.experiments.paper_codec import PaperCodec
from edge_master.graph.linear import Linear
from edge_master.graph.shares import share_graph
from edge_master.graph.subgraph import Subgraph
from edge_master.planning.options import Options
from edge_master.planning.plan import CodedStep
from edge_master.sim.cluster import SimulatedCluster

log = logging.getLogger(__name__)

# Slow devices on the fastest link: of all that can be emulated, about the nearest to the paper's slow convolution.
DEVICE, LINK = "pi3", "gbe"
MOST_TRIES = 3
ENOUGH_SECONDS = 0.5  # of the cluster's time; work that has taken this long is not tried again
_WAIT_SECONDS = 120.0


@dataclass(frozen=True, eq=False)
class Timed:
    """Times are in the cluster's clock."""

    output: Array
    seconds: float
    decode_seconds: float = 0.0  # a part of `seconds`
    bytes_moved: int = 0
    gateway_blocks: int = 0


@contextmanager
def simulated(agents: int, *, emulated: bool) -> Iterator[SimulatedCluster]:
    log.info("starting %d agents", agents)
    with SimulatedCluster(agents, device=DEVICE if emulated else None, link=LINK if emulated else None) as cluster:
        log.info("times are %s", cluster.label)
        yield cluster
        for line in cluster.caveats():
            log.warning("%s", line)


class LayerRun:
    """A layer under a code, on the cluster's first agents until it is closed.

    As in the paper, a round takes the first `needed` results, whichever they are and however long they take. With
    `fallback` it is the product's round: the gateway guards the conditioning, and computes what is late.
    `dtype` is "float32", or without `fallback` also "float64".
    """

    def __init__(self, cluster: ClusterHandle, layer: Layer, code: Code, dtype: str, *, fallback: bool = False) -> None:
        fleet = self._fleet = cluster.fleet
        self._x, weight = layer.operands(dtype)
        linear = Linear(0, layer.name, "x", "y", False, weight, None, layer.window)
        step = CodedStep(linear.nodes, "", linear, code, 2, "f32", tuple(range(code.agents)))
        options = Options(code.agents - code.needed, "every-conv")
        self._context = SessionContext(fleet, options, StragglerPolicy() if fallback else WaitForStragglers())
        self._codec = make_codec(step) if fallback else PaperCodec(weight, layer.window, code)
        self._executor = CodedExecutor(step, self._context, self._codec)
        fleet.deploy(self, self._executor.graphs)
        digests = {index: graph.digest for index, (graph,) in self._executor.graphs.items()}
        _wait(
            fleet,
            lambda agents: all(agents[i].state.usable and digest in agents[i].loaded for i, digest in digests.items()),
            "take their filters",
        )

    def round(self) -> Timed:
        """Time one round, from the input tensor to the output tensor."""
        clock = self._fleet.clock
        with clock.working():
            report = FrameReport(clock.now())
            round_codec = self._codec.start(self._x)
            done = self._executor.run_round(round_codec, self._x, report)
            gathered = clock.now()
            output = round_codec.finish()
            end = clock.now()
        moved = report.bytes_sent + report.bytes_received
        return Timed(output, end - report.started, end - gathered, moved, len(done.computed))

    def settle(self) -> None:
        """Wait until the agents have let go of the last round, so that it cannot slow the next."""
        _wait(self._fleet, lambda agents: not any(agent.pending_tasks for agent in agents), "finish their tasks")

    def fastest_round(self) -> Timed:
        def settled_round() -> Timed:
            timed = self.round()
            self.settle()
            return timed

        return _fastest(settled_round)

    def one_share(self) -> Timed:
        """Time one agent's convolutions with no traffic, on the gateway, which is a device of the same kind."""
        (x,) = self._codec.start(self._x).share(0)
        return _alone(self._executor.graphs[0][0], x, self._fleet.clock)

    def close(self) -> None:
        self._fleet.withdraw(self)
        self._context.close()


def one_node(layer: Layer, dtype: str, clock: Clock) -> Timed:
    """Time the whole layer on the gateway, uncut."""
    x, weight = layer.operands(dtype)
    return _alone(share_graph(weight, layer.window, dense=False, wire="f32"), x, clock)


def _alone(subgraph: Subgraph, x: Array, clock: Clock) -> Timed:
    graph = LocalGraph(lambda: subgraph, clock)
    graph.open()

    def once() -> Timed:
        with clock.working():
            start = clock.now()
            return Timed(graph.run([x])[0], clock.now() - start)

    return _fastest(once)


def _fastest(attempt: Callable[[], Timed]) -> Timed:
    tries = [attempt()]
    while len(tries) < MOST_TRIES and sum(each.seconds for each in tries) < ENOUGH_SECONDS:
        tries.append(attempt())
    return min(tries, key=lambda each: each.seconds)


def _wait(fleet: Fleet, done: Callable[[Sequence[AgentSnapshot]], bool], what: str) -> None:
    if not fleet.wait_until(done, _WAIT_SECONDS / fleet.clock.slowdown):
        raise ClusterError(f"the simulated agents did not {what} in {_WAIT_SECONDS:.0f} s; free some memory and cores")
