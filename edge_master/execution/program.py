"""A program is a plan that is ready to run: it has an executor for each step, and its subgraphs are on the agents."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from edge_master.cluster.local import LocalGraph, local_nodes
from edge_master.cluster.upload import RETRY_SECONDS
from edge_master.coding.types import Shape
from edge_master.execution.context import SessionContext
from edge_master.execution.report import GATEWAY_STEPS, FrameReport, Span
from edge_master.execution.steps.coded import CodedExecutor, make_codec, share_graphs
from edge_master.execution.steps.local import LocalExecutor
from edge_master.execution.steps.strips import StripExecutor
from edge_master.execution.steps.tiled import TiledExecutor, agent_tiles
from edge_master.execution.steps.whole import WholeExecutor, whole_graphs
from edge_master.execution.values import Values
from edge_master.graph.model import Model
from edge_master.graph.subgraph import Subgraph
from edge_master.planning.plan import (
    GATEWAY,
    CodedStep,
    LocalStep,
    Plan,
    Step,
    StripStep,
    TiledStep,
    WholeStep,
    planned_form,
    title,
)
from edge_master.progress import doing

log = logging.getLogger(__name__)

PROGRESS_SECONDS = 2.0


class StepExecutor(Protocol):
    """Runs one step of a plan. Several frames may call `run` at once."""

    @property
    def graphs(self) -> Mapping[int, Sequence[Subgraph]]:
        """The subgraphs that each agent must hold, by agent index."""

    @property
    def inputs(self) -> Sequence[str]:
        """The names of the values that the step reads."""

    def run(self, values: Values, report: FrameReport) -> None:
        """Add the step's outputs to `values`, or raise UnsuitableFrame."""


class Program:
    """The executors of a plan's steps. `whole_model` is the entire model on the gateway, which programs reuse."""

    def __init__(
        self, model: Model, shapes: Mapping[str, Shape], plan: Plan, context: SessionContext, whole_model: LocalGraph
    ) -> None:
        self.plan = plan
        model, shapes = planned_form(model, shapes, plan.lowered)
        self.agent_indices = plan.agent_indices
        self._context = context
        self._executors = [_executor(model, shapes, step, context, whole_model) for step in plan.steps if step.nodes]
        self._names = [title(model, step) for step in plan.steps if step.nodes]
        last_read = {name: index for index, executor in enumerate(self._executors) for name in executor.inputs}
        kept = {spec.name for spec in model.outputs}
        # Lowering may have folded an output into a weight.
        self._constant_outputs = {name: model.weights[name] for name in kept if name in model.weights}
        self._freed_after = [
            [name for name in dict.fromkeys(executor.inputs) if last_read[name] == index and name not in kept]
            for index, executor in enumerate(self._executors)
        ]
        self._graphs: defaultdict[int, dict[str, Subgraph]] = defaultdict(dict)  # by agent index, then digest
        for executor in self._executors:
            for agent_index, graphs in executor.graphs.items():
                self._graphs[agent_index].update((graph.digest, graph) for graph in graphs)

    def run(self, feed: Mapping[str, Any], report: FrameReport) -> Values:
        """Run the steps in order, and return values that include the model's outputs."""
        clock, values = self._context.clock, dict(feed)
        for executor, name, freed in zip(self._executors, self._names, self._freed_after, strict=True):
            start = clock.now()
            executor.run(values, report)
            for value in freed:
                del values[value]
            report.spans.append(Span(GATEWAY_STEPS, name, start, clock.now()))
        return values | {name: array.copy() for name, array in self._constant_outputs.items()}

    def deploy(self) -> None:
        """Upload the subgraphs, and return when the usable agents hold them.

        An agent whose upload has stopped is not waited for. Nor are the last few, if the plan tolerates that many, once
        they have had as long again as the others took.
        """
        fleet, clock = self._context.fleet, self._context.clock
        doing("deploying")
        fleet.deploy(self, {index: list(graphs.values()) for index, graphs in self._graphs.items()})
        started = reported_at = clock.now()
        deadline = reported_left = math.inf
        while (now := clock.now()) < deadline and not fleet.closed:
            agents = [agent for agent in fleet.snapshot() if agent.index in self._graphs and agent.state.usable]
            lacking = {agent.index: agent.uploading.intersection(self._graphs[agent.index]) for agent in agents}
            for agent in agents:
                if now - max(started, agent.upload_progressed_at) >= 3 * RETRY_SECONDS:
                    lacking[agent.index] = frozenset()
            behind = sum(map(bool, lacking.values()))
            if not behind:
                break
            if len(agents) > behind and behind <= self._context.options.tolerate:
                deadline = min(deadline, now + max(5.0, now - started))
            left = sum(map(len, lacking.values()))
            if now - reported_at > PROGRESS_SECONDS and left != reported_left:
                reported_at, reported_left = now, left
                self._log_progress(lacking)
            time.sleep(0.02)

    def withdraw(self) -> None:
        self._context.fleet.withdraw(self)

    def available_agents(self) -> int:
        """Return how many of the program's agents could take a task now."""
        agents = self._context.fleet.availability(self.agent_indices).values()
        return sum(bool(agent.loaded) and self._context.policy.admit(agent) is not None for agent in agents)

    def _log_progress(self, lacking: Mapping[int, frozenset[str]]) -> None:
        total = done = 0
        for index, digests in lacking.items():
            graphs = self._graphs[index]
            total += _blob_bytes(graphs.values())
            done += _blob_bytes(graphs[digest] for digest in graphs.keys() - digests)
        # This is a warning, as a download's progress is, because Python shows nothing less by default.
        log.warning("deploying to %d agents: %.0f of %.0f MB", len(lacking), done / 1e6, total / 1e6)


def _blob_bytes(graphs: Iterable[Subgraph]) -> int:
    """Count each blob once, as the tiles of one step have the same weights and those travel once."""
    return sum({name: blob.nbytes for graph in graphs for name, blob in graph.blobs.items()}.values())


def _executor(
    model: Model, shapes: Mapping[str, Shape], step: Step, context: SessionContext, whole_model: LocalGraph
) -> StepExecutor:
    match step:
        case LocalStep(nodes) if len(nodes) == len(model.nodes):
            return LocalExecutor(whole_model)
        case LocalStep(nodes):
            return LocalExecutor(local_nodes(model, nodes, context.clock))
        case CodedStep():
            return CodedExecutor(step, context)
        case TiledStep():
            return TiledExecutor(model, shapes, step, context)
        case StripStep():
            return StripExecutor(step, context, title(model, step))
        case WholeStep():
            return WholeExecutor(model, shapes, step, context, whole_model)


def agent_graphs(model: Model, shapes: Mapping[str, Shape], step: Step) -> dict[int, list[Subgraph]]:
    """Return each agent's own subgraphs for a step, by agent index. Only strips have several, one for each stage."""
    match step:
        case LocalStep():
            return {}
        case CodedStep(agent_indices=indices):
            return {indices[share]: [graph] for share, graph in share_graphs(step, make_codec(step)).items()}
        case TiledStep(agent_indices=indices):
            return {indices[share]: [tile.subgraph] for share, tile in agent_tiles(model, shapes, step).items()}
        case StripStep(agent_indices=indices):
            return dict.fromkeys((index for index in indices if index != GATEWAY), step.staged.subgraphs())
        case WholeStep():
            return {index: [graph] for index, graph in whole_graphs(model, step).items()}
