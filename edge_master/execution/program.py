"""A plan made ready to run: its steps' subgraphs built, and placed on the agents."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from edge_master.cluster.local import LocalGraph, local_nodes
from edge_master.cluster.upload import RETRY_SECONDS
from edge_master.coding.terms import Shape
from edge_master.execution.driver import SessionContext
from edge_master.execution.report import FrameReport, Span
from edge_master.execution.steps.coded import CodedExecutor, make_codec, share_graphs
from edge_master.execution.steps.tiled import TiledExecutor, step_tiles
from edge_master.execution.steps.whole import WholeExecutor, whole_graphs
from edge_master.graph.model import Model
from edge_master.graph.subgraph import Subgraph
from edge_master.planning.plan import CodedStep, LocalStep, Plan, Step, TiledStep, WholeStep, title

log = logging.getLogger(__name__)

PROGRESS_SECONDS = 2.0


class StepExecutor(Protocol):
    @property
    def graphs(self) -> Mapping[int, Sequence[Subgraph]]:
        """What each seat must hold."""

    @property
    def reads(self) -> Sequence[str]: ...

    def run(self, values: dict[str, Any], report: FrameReport) -> None:
        """Add the step's outputs to `values`."""


class LocalExecutor:
    def __init__(self, graph: LocalGraph) -> None:
        graph.open()
        self._graph = graph
        self.graphs: dict[int, list[Subgraph]] = {}
        self.reads = graph.inputs

    def run(self, values: dict[str, Any], report: FrameReport) -> None:
        values.update(zip(self._graph.outputs, self._graph.run([values[name] for name in self.reads]), strict=True))


class Program:
    """`whole` is the entire model on the gateway, which all of a session's programs share."""

    def __init__(
        self, model: Model, shapes: Mapping[str, Shape], plan: Plan, context: SessionContext, whole: LocalGraph
    ) -> None:
        self.plan = plan
        self.agent_indices = plan.agent_indices
        self._context = context
        self._runs = [_prepare(model, shapes, step, context, whole) for step in plan.steps if step.nodes]
        self._names = [title(model, step) for step in plan.steps if step.nodes]
        last_read = {name: index for index, run in enumerate(self._runs) for name in run.reads}
        kept = {spec.name for spec in model.outputs}
        self._spent = [
            [name for name in dict.fromkeys(run.reads) if last_read[name] == index and name not in kept]
            for index, run in enumerate(self._runs)
        ]
        self._graphs: defaultdict[int, dict[str, Subgraph]] = defaultdict(dict)
        for run in self._runs:
            for agent_index, graphs in run.graphs.items():
                self._graphs[agent_index].update((graph.digest, graph) for graph in graphs)

    def run(self, feed: Mapping[str, Any], report: FrameReport) -> dict[str, Any]:
        clock, values = self._context.clock, dict(feed)
        for run, name, spent in zip(self._runs, self._names, self._spent, strict=True):
            start = clock.now()
            run.run(values, report)
            for value in spent:
                del values[value]
            report.spans.append(Span("gateway", name, start, clock.now()))
        return values

    def deploy(self) -> None:
        """Returns when the agents that are up hold their subgraphs. It waits only so long for the slowest."""
        fleet, clock = self._context.fleet, self._context.clock
        fleet.want(self, {agent_index: list(graphs.values()) for agent_index, graphs in self._graphs.items()})
        started = reported = clock.now()
        deadline = reported_left = math.inf
        while (now := clock.now()) < deadline and not fleet.closed:
            with fleet.changed:
                agents = [fleet.agents[agent_index] for agent_index in self._graphs if fleet.agents[agent_index].usable]
                waiting = {
                    agent: [
                        graph for graph in agent.upload.pending() if graph.digest in self._graphs[agent.agent_index]
                    ]
                    for agent in agents
                    if now - max(started, agent.upload.progressed) < 3 * RETRY_SECONDS
                }
            behind = sum(map(bool, waiting.values()))
            if not behind:
                break
            if len(agents) > behind and behind <= self._context.options.tolerate:
                deadline = min(deadline, now + max(5.0, now - started))
            left = sum(map(len, waiting.values()))
            if now - reported > PROGRESS_SECONDS and left != reported_left:
                reported, reported_left = now, left
                held = [
                    (self._graphs[agent.agent_index], {graph.digest for graph in waiting.get(agent, ())})
                    for agent in agents
                ]
                total = sum(_blob_bytes(graphs.values()) for graphs, _ in held)
                done = sum(_blob_bytes(graphs[key] for key in graphs.keys() - lacking) for graphs, lacking in held)
                # A warning, as a download's progress is: Python shows nothing less unless it is asked to.
                log.warning("deploying to %d agents: %.0f of %.0f MB", len(agents), done / 1e6, total / 1e6)
            time.sleep(0.02)

    def withdraw(self) -> None:
        self._context.fleet.want(self, {})

    def available(self) -> int:
        """How many of its agents could take a task now."""
        fleet, now = self._context.fleet, self._context.clock.now()
        with fleet.changed:
            agents = (fleet.agents[agent_index] for agent_index in self.agent_indices)
            patient = not self._context.options.help
            return sum(
                agent.usable and bool(agent.upload.ready) and (patient or not agent.overdue(now)) for agent in agents
            )


def _blob_bytes(graphs: Iterable[Subgraph]) -> int:
    """The tiles of one step share their weights, which travel once."""
    return sum({name: blob.nbytes for graph in graphs for name, blob in graph.blobs.items()}.values())


def _prepare(
    model: Model, shapes: Mapping[str, Shape], step: Step, context: SessionContext, whole: LocalGraph
) -> StepExecutor:
    match step:
        case LocalStep(nodes) if len(nodes) == len(model.nodes):
            return LocalExecutor(whole)
        case LocalStep(nodes):
            return LocalExecutor(local_nodes(model, nodes, context.clock))
        case CodedStep():
            return CodedExecutor(step, context)
        case TiledStep():
            return TiledExecutor(model, shapes, step, context)
        case WholeStep():
            return WholeExecutor(model, shapes, step, context, whole)


def agent_graphs(model: Model, shapes: Mapping[str, Shape], step: Step) -> dict[int, Subgraph]:
    """Each agent's own subgraph for a step, by seat."""
    match step:
        case LocalStep():
            return {}
        case CodedStep(agent_indices=agent_indices):
            return {agent_indices[share]: graph for share, graph in share_graphs(step, make_codec(step)).items()}
        case TiledStep(agent_indices=agent_indices):
            return {agent_indices[index]: tile.subgraph for index, tile in step_tiles(model, shapes, step).items()}
        case WholeStep():
            return whole_graphs(model, step)
