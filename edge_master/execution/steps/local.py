"""Runs a local step: some of the model's nodes, as one graph on the gateway."""

from edge_master.cluster.local import LocalGraph
from edge_master.execution.report import FrameReport
from edge_master.execution.values import Values
from edge_master.graph.subgraph import Subgraph


class LocalExecutor:
    def __init__(self, graph: LocalGraph) -> None:
        graph.open()
        self._graph = graph
        self.graphs: dict[int, list[Subgraph]] = {}
        self.inputs = graph.inputs

    def run(self, values: Values, report: FrameReport) -> None:
        values.update(zip(self._graph.outputs, self._graph.run([values[name] for name in self.inputs]), strict=True))
