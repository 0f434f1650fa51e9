"""Runs a strip step: each device keeps its band of rows through many layers, and exchanges only borders."""

import logging
import math
import threading
from collections import OrderedDict
from collections.abc import Sequence
from functools import partial

import numpy as np

from edge_master.cluster.local import LocalGraph
from edge_master.cluster.mesh import linked_team
from edge_master.execution.context import SessionContext, UnsuitableFrame
from edge_master.execution.report import FrameReport
from edge_master.execution.steps.local import LocalExecutor
from edge_master.execution.strip_round import DealtBands, StripRound
from edge_master.execution.values import Values
from edge_master.graph.subgraph import Subgraph, cut
from edge_master.planning.bands import Deal
from edge_master.planning.plan import GATEWAY, StripStep

log = logging.getLogger(__name__)

MOST_ROUNDS = 2  # With agents, for one frame. After that the gateway computes every row.
FIRST_REST_SECONDS, LONGEST_REST_SECONDS = 1.0, 60.0
_KEPT_DEALS = 16


class StripExecutor:
    """Deals the rows among the agents that can work now. If one holds up a round, the rest start again without it.

    Every device holds the same subgraphs, so dealing the rows anew sends no weights.
    """

    def __init__(self, step: StripStep, context: SessionContext, name: str) -> None:
        self._step, self._context, self._name = step, context, name
        staged, model = step.staged, step.staged.model
        graphs = staged.subgraphs()
        self._agent_indices = [index for index in step.agent_indices if index != GATEWAY]
        self.graphs = dict.fromkeys(self._agent_indices, graphs)
        self._digests = [graph.digest for graph in graphs]
        self._local_graphs = {
            graph.digest: LocalGraph(partial(_same, graph), context.clock, one_thread=staged.one_thread)
            for graph in graphs
        }
        for graph in self._local_graphs.values():
            graph.open()
        self._prologue, self._epilogue = (self._local(nodes) for nodes in (staged.prologue, staged.epilogue))
        self.inputs = tuple(spec.name for spec in model.inputs if model.index.readers(spec.name))
        self._outputs = [spec.name for spec in model.outputs]
        self._banded_macs = sum(
            model.macs(index, staged.shapes) for index in (*staged.windows, *(staged.tail.nodes if staged.tail else ()))
        )
        self._lock = threading.Lock()
        self._deals: OrderedDict[tuple[int, ...], DealtBands] = OrderedDict()
        # For each agent that has held up a round: when it may be tried again, and how long it was left out.
        self._resting: dict[int, tuple[float, float]] = {}

    def run(self, values: Values, report: FrameReport) -> None:
        staged, inner = self._step.staged, {name: values[name] for name in self.inputs}
        if self._prologue:
            self._prologue.run(inner, report)
        outputs = self._run_bands([inner[name] for name in staged.inputs], report)
        inner.update(zip((*staged.outputs, *(staged.tail.outputs if staged.tail else ())), outputs, strict=True))
        if self._epilogue:
            self._epilogue.run(inner, report)
        weights = staged.model.weights
        values.update((name, inner[name] if name in inner else weights[name].copy()) for name in self._outputs)
        report.tiled += 1

    def _run_bands(self, inputs: Sequence[np.ndarray], report: FrameReport) -> Sequence[np.ndarray]:
        # What ONNX Runtime makes of a NaN depends on which nodes it fuses, and so on where the stages are cut.
        if not _all_finite(inputs):
            raise UnsuitableFrame
        blamed: set[int] = set()
        for attempt in range(MOST_ROUNDS + 1):
            able = self._team(blamed)
            report.late.update(self._context.fleet.addresses[i] for i in self._agent_indices if i not in able)
            team = able if attempt < MOST_ROUNDS else ()
            bands = self._dealt(team)
            round_ = StripRound(self._context, self._name, bands, self._local_graphs, report)
            outputs = round_.run(inputs)
            if outputs is not None:
                break
            blamed |= round_.culprits
            self._rest(round_.culprits)
        assert outputs is not None, "a round with no agents always ends"
        # No agent can be named for an infinity, which may be the model's own. The whole model here gives the truth.
        if team and not _all_finite(outputs):
            raise UnsuitableFrame
        report.fallback += not team
        report.remote_macs += self._banded_macs * bands.remote_fraction
        return outputs

    def _team(self, blamed: set[int]) -> tuple[int, ...]:
        fleet, policy, now = self._context.fleet, self._context.policy, self._context.clock.now()
        able = [
            index
            for index, agent in fleet.availability(self._agent_indices).items()
            if index not in blamed and policy.admit(agent) and agent.loaded.issuperset(self._digests)
            if now >= self._resting.get(index, (-math.inf, 0))[0]
        ]
        return tuple(linked_team(able, fleet.links))

    def _rest(self, culprits: set[int]) -> None:
        """Leave these agents out for a while, and for twice as long each time that they fail again soon after."""
        now = self._context.clock.now()
        for index in culprits:
            until, seconds = self._resting.get(index, (-math.inf, 0))
            if now < until:  # Another frame has just met the same fault.
                continue
            again = now - until < LONGEST_REST_SECONDS
            seconds = min(2 * seconds, LONGEST_REST_SECONDS) if again else FIRST_REST_SECONDS
            self._resting[index] = now + seconds, seconds
            log.debug(
                "agent %s held up the strips, and is left out for %.0f s", self._context.fleet.addresses[index], seconds
            )

    def _dealt(self, team: tuple[int, ...]) -> DealtBands:
        with self._lock:
            if team not in self._deals:
                step = self._step
                seconds = step.estimate.seconds * len(step.agent_indices) / (len(team) + 1)
                self._deals[team] = DealtBands(Deal(step.staged, step.layout.among(team)), self._digests, seconds)
            self._deals.move_to_end(team)
            if len(self._deals) > _KEPT_DEALS:
                self._deals.popitem(last=False)
            return self._deals[team]

    def _local(self, nodes: Sequence[int]) -> LocalExecutor | None:
        model = self._step.staged.model
        build = partial(cut, model, nodes, sized=True)
        convolves = any("Conv" in model.nodes[index].op_type for index in nodes)
        return LocalExecutor(LocalGraph(build, self._context.clock, convolves=convolves)) if nodes else None


def _all_finite(arrays: Sequence[np.ndarray]) -> bool:
    return all(np.isfinite(array).all() for array in arrays if array.dtype.kind == "f")


def _same(graph: Subgraph) -> Subgraph:
    return graph
