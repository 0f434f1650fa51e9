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
from edge_master.execution.driver import Setting
from edge_master.execution.report import FrameReport, Span
from edge_master.execution.steps.coded import CodedRun, make_codec, share_graphs
from edge_master.execution.steps.tiled import TiledRun, step_tiles
from edge_master.execution.steps.whole import WholeRun, whole_graphs
from edge_master.graph.model import Model
from edge_master.graph.subgraph import Subgraph
from edge_master.planning.plan import CodedStep, LocalStep, Plan, Step, TiledStep, WholeStep, title

log = logging.getLogger(__name__)

PROGRESS_SECONDS = 2.0


class StepRun(Protocol):
    @property
    def graphs(self) -> Mapping[int, Sequence[Subgraph]]:
        """What each seat must hold."""

    @property
    def reads(self) -> Sequence[str]: ...

    def run(self, values: dict[str, Any], report: FrameReport) -> None:
        """Add the step's outputs to `values`."""


class LocalRun:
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
        self, model: Model, shapes: Mapping[str, Shape], plan: Plan, setting: Setting, whole: LocalGraph
    ) -> None:
        self.plan = plan
        self.seats = plan.seats
        self._setting = setting
        self._runs = [_prepare(model, shapes, step, setting, whole) for step in plan.steps if step.nodes]
        self._names = [title(model, step) for step in plan.steps if step.nodes]
        last_read = {name: index for index, run in enumerate(self._runs) for name in run.reads}
        kept = {spec.name for spec in model.outputs}
        self._spent = [
            [name for name in dict.fromkeys(run.reads) if last_read[name] == index and name not in kept]
            for index, run in enumerate(self._runs)
        ]
        self._graphs: defaultdict[int, dict[str, Subgraph]] = defaultdict(dict)
        for run in self._runs:
            for seat, graphs in run.graphs.items():
                self._graphs[seat].update((graph.digest, graph) for graph in graphs)

    def run(self, feed: Mapping[str, Any], report: FrameReport) -> dict[str, Any]:
        clock, values = self._setting.clock, dict(feed)
        for run, name, spent in zip(self._runs, self._names, self._spent, strict=True):
            start = clock.now()
            run.run(values, report)
            for value in spent:
                del values[value]
            report.spans.append(Span("gateway", name, start, clock.now()))
        return values

    def deploy(self) -> None:
        """Returns when the agents that are up hold their subgraphs. It waits only so long for the slowest."""
        fleet, clock = self._setting.fleet, self._setting.clock
        fleet.want(self, {seat: list(graphs.values()) for seat, graphs in self._graphs.items()})
        started = reported = clock.now()
        deadline = reported_left = math.inf
        while (now := clock.now()) < deadline and not fleet.closed:
            with fleet.changed:
                peers = [fleet.peers[seat] for seat in self._graphs if fleet.peers[seat].usable]
                waiting = {
                    peer: [graph for graph in peer.upload.pending() if graph.digest in self._graphs[peer.seat]]
                    for peer in peers
                    if now - max(started, peer.upload.progressed) < 3 * RETRY_SECONDS
                }
            behind = sum(map(bool, waiting.values()))
            if not behind:
                break
            if len(peers) > behind and behind <= self._setting.options.tolerate:
                deadline = min(deadline, now + max(5.0, now - started))
            left = sum(map(len, waiting.values()))
            if now - reported > PROGRESS_SECONDS and left != reported_left:
                reported, reported_left = now, left
                held = [(self._graphs[peer.seat], {graph.digest for graph in waiting.get(peer, ())}) for peer in peers]
                total = sum(_blob_bytes(graphs.values()) for graphs, _ in held)
                done = sum(_blob_bytes(graphs[key] for key in graphs.keys() - lacking) for graphs, lacking in held)
                # A warning, as a download's progress is: Python shows nothing less unless it is asked to.
                log.warning("deploying to %d agents: %.0f of %.0f MB", len(peers), done / 1e6, total / 1e6)
            time.sleep(0.02)

    def withdraw(self) -> None:
        self._setting.fleet.want(self, {})

    def available(self) -> int:
        """How many of its agents could take a task now."""
        fleet, now = self._setting.fleet, self._setting.clock.now()
        with fleet.changed:
            peers = (fleet.peers[seat] for seat in self.seats)
            patient = not self._setting.options.help
            return sum(peer.usable and bool(peer.upload.ready) and (patient or not peer.overdue(now)) for peer in peers)


def _blob_bytes(graphs: Iterable[Subgraph]) -> int:
    """The tiles of one step share their weights, which travel once."""
    return sum({name: blob.nbytes for graph in graphs for name, blob in graph.blobs.items()}.values())


def _prepare(model: Model, shapes: Mapping[str, Shape], step: Step, setting: Setting, whole: LocalGraph) -> StepRun:
    match step:
        case LocalStep(nodes) if len(nodes) == len(model.nodes):
            return LocalRun(whole)
        case LocalStep(nodes):
            return LocalRun(local_nodes(model, nodes, setting.clock))
        case CodedStep():
            return CodedRun(step, setting)
        case TiledStep():
            return TiledRun(model, shapes, step, setting)
        case WholeStep():
            return WholeRun(model, shapes, step, setting, whole)


def agent_graphs(model: Model, shapes: Mapping[str, Shape], step: Step) -> dict[int, Subgraph]:
    """Each agent's own subgraph for a step, by seat."""
    match step:
        case LocalStep():
            return {}
        case CodedStep(seats=seats):
            return {seats[share]: graph for share, graph in share_graphs(step, make_codec(step)).items()}
        case TiledStep(seats=seats):
            return {seats[index]: tile.subgraph for index, tile in step_tiles(model, shapes, step).items()}
        case WholeStep():
            return whole_graphs(model, step)
