"""ONNX Runtime on the gateway itself.

Sessions read their weights from the mapped files, and copy only those that they rearrange. Equal subgraphs share one
session, whichever plans and models they are in.
"""

import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary, ref

import numpy as np
import onnxruntime as ort

from edge_agent.engine import OrtSession, open_session
from edge_agent.memory import return_free_memory
from edge_master.arena import arena_options
from edge_master.cluster.clock import Clock
from edge_master.coding.types import Array
from edge_master.errors import InputError, ModelError, TooLarge, one_line
from edge_master.graph.mapping import read_once
from edge_master.graph.model import Model
from edge_master.graph.subgraph import Subgraph, cut

SPARE_BYTES = 32 << 20  # Of the weights of spare graphs that stay open. The latest always does.
# Packing a matrix copies it, and pays only where many rows are multiplied by it. A matrix that is this large, or is a
# graph's one weight, belongs to a classifier, which has one row for each picture.
UNPACKED_BYTES = 32 << 20
_OUT_OF_MEMORY = re.compile("bad_alloc|Failed to allocate|MemoryError")


@dataclass(frozen=True, eq=False)
class _Opened:
    session: OrtSession
    graph: Subgraph  # The session reads its blobs for as long as it lives.
    copied_bytes: int


_OPENED: WeakValueDictionary[tuple[str, bool, int, bool], _Opened] = WeakValueDictionary()
_SPARES: OrderedDict[ref["LocalGraph"], int] = OrderedDict()  # With their bytes, least recently used first.
_SPARES_LOCK = threading.Lock()


class LocalGraph:
    """A subgraph that runs on the gateway. It is built and opened on first use, as most fallbacks are never used.

    A `spare` graph stands in for late agents. Only the latest few of those stay open.
    """

    def __init__(
        self,
        build: Callable[[], Subgraph],
        clock: Clock,
        *,
        convolves: bool = True,
        one_thread: bool = False,
        spare: bool = False,
    ) -> None:
        self._threads = 1 if one_thread else clock.threads
        self._build, self._convolves, self._clock, self._spare = build, convolves, clock, spare
        self._lock = threading.Lock()
        self._graph: Subgraph | None = None
        self._opened: _Opened | None = None
        self.inputs: Sequence[str] = ()
        self.outputs: Sequence[str] = ()

    def open(self) -> _Opened:
        with self._lock:
            if (opened := self._opened) is None:
                graph = self._graph = self._graph or self._build()
                self.inputs, self.outputs = graph.inputs, graph.outputs
                key = graph.digest, graph.rounds, self._threads, self._convolves
                opened = self._opened = _OPENED[key] = _OPENED.get(key) or _open(graph, *key[2:])
        if self._spare:
            _keep_spare(self, opened.copied_bytes)
        return opened

    def close(self) -> None:
        """Free the session once no run needs it. The next run opens it again."""
        self._opened = None

    def run(self, arrays: Sequence[Any], options: ort.RunOptions | None = None) -> list[Any]:
        """Return the outputs for these inputs. Both are in the subgraph's order."""
        opened = self.open()
        try:
            with self._clock.arithmetic():
                return list(opened.session.run(self.outputs, dict(zip(self.inputs, arrays, strict=True)), options))
        except Exception as error:
            if _OUT_OF_MEMORY.search(repr(error)):
                raise TooLarge("the gateway ran out of memory on this frame; send a smaller one") from error
            raise InputError(f"the model cannot run on this input: {one_line(error)}") from error


def whole_model(model: Model, clock: Clock) -> LocalGraph:
    return local_nodes(model, range(len(model.nodes)), clock)


def copied_bytes(model: Model) -> int:
    """Return the most that one more set of sessions for the model can take."""
    shares = not model.index.before_rounding
    return sum(
        array.nbytes for array in model.weights.values() if not (shares and _matrix_bytes(array) >= UNPACKED_BYTES)
    )


def local_nodes(model: Model, nodes: range, clock: Clock) -> LocalGraph:
    convolves = len(nodes) == len(model.nodes) or any("Conv" in model.nodes[index].op_type for index in nodes)
    return LocalGraph(lambda: cut(model, nodes, sized=True), clock, convolves=convolves)


def _open(graph: Subgraph, threads: int, convolves: bool) -> _Opened:
    options = arena_options(threads, lowered=graph.lowered)
    options.add_session_config_entry("session.use_external_initializer_file_buffers_directly", "1")
    # Changing to the blocked layout and back would double the time of pooling.
    if not convolves and not graph.lowered:
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    copied = list(graph.blobs.values())
    largest = max(map(_matrix_bytes, copied), default=0)
    # A product sums in another order without packing, which could flip a rounding.
    if largest and (largest >= UNPACKED_BYTES or len(copied) == 1) and not graph.rounds:
        options.add_session_config_entry("session.disable_prepacking", "1")
        copied = [blob for blob in copied if not _matrix_bytes(blob)]
    size = sum(blob.nbytes for blob in copied)
    try:
        with read_once(copied):
            return _Opened(open_session(graph.onnx, graph.blobs, options), graph, size)
    except Exception as error:  # ONNX Runtime's errors share no base class
        if _OUT_OF_MEMORY.search(repr(error)):
            raise ModelError("the gateway ran out of memory in loading the model; use a smaller one") from error
        raise ModelError(f"ONNX Runtime cannot load the model: {one_line(error)}") from error
    finally:
        if size > SPARE_BYTES:  # Rearranging leaves gaps of half as much in the heap.
            return_free_memory()


def _matrix_bytes(array: Array) -> int:
    return array.nbytes if array.ndim == 2 and array.dtype == np.float32 else 0


def _keep_spare(graph: LocalGraph, size: int) -> None:
    with _SPARES_LOCK:
        _SPARES.pop(ref(graph), None)
        while _SPARES and sum(_SPARES.values()) + size > SPARE_BYTES:
            if oldest := _SPARES.popitem(last=False)[0]():
                oldest.close()
        if size:
            _SPARES[ref(graph)] = size
