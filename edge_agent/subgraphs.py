"""The subgraphs that are in memory as ONNX Runtime sessions. They share a thread pool, an arena and a budget."""

import logging
import math
import threading
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import onnxruntime as ort

from edge_agent import arena, engine, limits
from edge_agent.protocol import Array, total_bytes

SESSION_BYTES = 128 << 10  # the estimated cost of a session, beside its graph and weights

_log = logging.getLogger(__name__)


@dataclass
class LoadedSubgraph:
    """A subgraph that is ready to run. `inputs` and `outputs` are in the order of a task's and a result's arrays."""

    session: engine.OrtSession
    inputs: list[str]
    outputs: list[str]
    cost: int  # bytes counted against the budget
    seconds_per_byte: float = math.inf  # of input, in its latest run


class SubgraphCache:
    """Loaded subgraphs by hash. The least recently used are unloaded to keep within `budget` bytes.

    It sets up ONNX Runtime for the whole process, so there can be only one. Any thread may call `get`. Only the loader
    thread calls `make_room`, `shrink_arena` and `load`, and only one thread at a time calls `run`.
    """

    def __init__(self, threads: int, budget: int, work: int = limits.WORK_BYTES) -> None:
        self.budget = budget
        self.loaded_bytes = 0
        self._loaded: OrderedDict[str, LoadedSubgraph] = OrderedDict()  # least recently used first
        self._lock = threading.Lock()
        self._shrink_arena = False
        ort.set_default_logger_severity(4)
        ort.set_global_thread_pool_sizes(threads, 1)
        # The ceiling turns a task that would exhaust the device into an error. Packed weights count towards it.
        arena.register_arena(budget + work)

    def get(self, graph: str) -> LoadedSubgraph | None:
        """Return the subgraph with this hash and mark it as recently used, or None if it is not in memory."""
        with self._lock:
            if subgraph := self._loaded.get(graph):
                self._loaded.move_to_end(graph)
            return subgraph

    def make_room(self, cost: int) -> None:
        """Unload subgraphs until `cost` more bytes fit. One that a task still holds is freed when that task ends."""
        while self._loaded and self.loaded_bytes + cost > self.budget:
            with self._lock:
                graph, unloaded = self._loaded.popitem(last=False)
            self.loaded_bytes -= unloaded.cost
            _log.debug("unloaded subgraph %.12s to keep to the memory budget", graph)

    def shrink_arena(self) -> None:
        """Give back the arena's regions that no task is using."""
        with suppress(Exception):  # the arena is at its ceiling, and ONNX Runtime's errors have no common base
            arena.shrink_with(engine.open_session(arena.IDENTITY, {}, _shared_options()))

    def load(
        self, graph: str, data: bytes, blobs: Mapping[str, bytes], cost: int, *, lowered: bool = False
    ) -> LoadedSubgraph:
        """Open and cache a session for the ONNX bytes `data`, whose hash is `graph`. `blobs` holds its weights."""
        options = _shared_options(lowered=lowered)
        # Folding would make tensors that neither the budget nor the arena's ceiling knows of.
        options.add_session_config_entry("optimization.disable_specified_optimizers", "ConstantFolding")
        session = engine.open_session(data, {name: np.frombuffer(b, np.uint8) for name, b in blobs.items()}, options)
        inputs, outputs = ([item.name for item in items] for items in (session.get_inputs(), session.get_outputs()))
        subgraph = LoadedSubgraph(session, inputs, outputs, cost)
        with self._lock:
            self._loaded[graph] = subgraph
        self.loaded_bytes += cost
        return subgraph

    def run(self, subgraph: LoadedSubgraph, arrays: Sequence[Array], options: ort.RunOptions) -> tuple[Array, ...]:
        """Return the subgraph's outputs for `arrays`. Setting `options.terminate` stops the run with an error."""
        if len(arrays) != len(subgraph.inputs):
            raise ValueError(f"the subgraph takes {len(subgraph.inputs)} inputs and {len(arrays)} came")
        if self._shrink_arena:
            arena.shrink_after(options)
            self._shrink_arena = False
        try:
            feed = dict(zip(subgraph.inputs, arrays, strict=True))
            outputs = tuple(subgraph.session.run(subgraph.outputs, feed, options))
            if not {np.ndarray}.issuperset(map(type, outputs)):
                raise ValueError("the subgraph has an output that is not a tensor")
            if total_bytes(outputs) > limits.MESSAGE_BYTES - limits.HEADER_BYTES:
                raise ValueError(f"the result is past the limit of {limits.MESSAGE_BYTES // limits.MIB} MiB")
        except Exception:
            # The arena keeps whatever a failed task made it take, and can be shrunk only as part of a run.
            self._shrink_arena = not options.terminate
            raise
        return outputs


def _shared_options(*, lowered: bool = False) -> ort.SessionOptions:
    """Return the options of a session that uses the process's thread pool and arena."""
    options = engine.session_options(0, lowered=lowered)
    options.use_per_session_threads = False
    arena.use_shared_arena(options)
    return options
