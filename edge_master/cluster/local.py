"""ONNX Runtime on the gateway itself."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import onnxruntime as ort

from edge_agent.engine import OrtSession, open_session, session_options
from edge_master.cluster.clock import Clock
from edge_master.errors import InputError, ModelError, one_line
from edge_master.graph.model import Model
from edge_master.graph.subgraph import Subgraph, cut


class LocalGraph:
    """A subgraph that runs on the gateway. It is built and opened on first use, as most fallbacks are never used."""

    def __init__(
        self, build: Callable[[], Subgraph], clock: Clock, *, convolves: bool = True, one_thread: bool = False
    ) -> None:
        self._threads = 1 if one_thread else clock.threads
        self._build = build
        self._convolves = convolves
        self._clock = clock
        self._lock = threading.Lock()
        self._session: OrtSession | None = None
        self.inputs: Sequence[str] = ()
        self.outputs: Sequence[str] = ()

    def open(self) -> OrtSession:
        with self._lock:
            if self._session is None:
                graph = self._build()
                self.inputs, self.outputs = graph.inputs, graph.outputs
                options = session_options(self._threads, lowered=graph.lowered)
                # Changing to the blocked layout and back would double the time of pooling.
                if not self._convolves and not graph.lowered:
                    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
                try:
                    self._session = open_session(graph.onnx, graph.blobs, options)
                except Exception as error:  # ONNX Runtime's errors share no base class
                    raise ModelError(f"ONNX Runtime cannot load the model: {one_line(error)}") from error
            return self._session

    def run(self, arrays: Sequence[Any], options: ort.RunOptions | None = None) -> list[Any]:
        """Return the outputs for these inputs. Both are in the subgraph's order."""
        session = self.open()
        try:
            with self._clock.arithmetic():
                return list(session.run(self.outputs, dict(zip(self.inputs, arrays, strict=True)), options))
        except Exception as error:
            raise InputError(f"the model cannot run on this input: {one_line(error)}") from error


def whole_model(model: Model, clock: Clock) -> LocalGraph:
    return local_nodes(model, range(len(model.nodes)), clock)


def local_nodes(model: Model, nodes: range, clock: Clock) -> LocalGraph:
    convolves = len(nodes) == len(model.nodes) or any("Conv" in model.nodes[index].op_type for index in nodes)
    return LocalGraph(lambda: cut(model, nodes, named=False, sized=True), clock, convolves=convolves)
