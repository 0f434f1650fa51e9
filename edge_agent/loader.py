"""Answers Load and Chunk, and reloads subgraphs from disk. All of it runs on the loader thread."""

import hashlib
import logging
from collections.abc import Hashable

import psutil

from edge_agent import limits
from edge_agent.inspection import Manifest, RefusalError, inspect_graph
from edge_agent.memory import MemoryShares, resident_memory, return_free_memory
from edge_agent.protocol import Chunk, Load, Need, Ready, Refused, Stored
from edge_agent.store import Store
from edge_agent.subgraphs import SESSION_BYTES, LoadedSubgraph, SubgraphCache

_LOADING_COPIES = 3  # of the weights: the blobs, ONNX Runtime's copy, and its packed form

_log = logging.getLogger(__name__)


def describe_error(error: BaseException) -> str:
    """Return an error's text as one short line that can be encoded as UTF-8."""
    return " ".join(str(error)[:500].split()).encode(errors="replace").decode() or type(error).__name__


class Loader:
    """Moves subgraphs and their weight blobs from messages into the store, and from the store into memory."""

    def __init__(self, store: Store, subgraphs: SubgraphCache, memory: MemoryShares) -> None:
        self._memory = memory
        self._store = store
        self._subgraphs = subgraphs
        # For each gateway, the subgraphs that it was told Need about, with their blobs. The store evicts none of them.
        self._pending: dict[Hashable, dict[str, tuple[str, ...]]] = {}

    def answer(self, gateway: Hashable, request: Load | Chunk) -> Ready | Need | Stored | Refused:
        """Return the reply to a request, which is Refused on any error. `gateway` only identifies the sender."""
        try:
            return self._load(gateway, request) if isinstance(request, Load) else self._chunk(request)
        except Exception as error:  # ONNX Runtime's errors have no common base
            subject = request.graph if isinstance(request, Load) else request.blob
            pending = self._pending.get(gateway, {})
            for graph in [graph for graph, blobs in pending.items() if subject == graph or subject in blobs]:
                del pending[graph]
            _log.warning("refused %s: %s", subject[:12], describe_error(error))
            return Refused(subject, describe_error(error))

    def reload(self, graph: str) -> LoadedSubgraph | None:
        """Return a subgraph from memory or from disk, or None if the gateway has to send its Load again."""
        if subgraph := self._subgraphs.get(graph):
            return subgraph
        if (self._store.size(graph) or 0) > limits.GRAPH_BYTES:
            return None
        try:
            data = self._store.read(graph)
            return None if data is None else self._open(graph, data, inspect_graph(data))
        except Exception:  # the Load will be refused with the reason
            return None

    def forget(self, gateway: Hashable) -> None:
        """Drop a gateway's unfinished loads, so that the store may evict their files."""
        self._pending.pop(gateway, None)

    def _load(self, gateway: Hashable, load: Load) -> Ready | Need:
        view = load.arrays[0].data
        if hashlib.sha256(view).hexdigest() != load.graph:
            raise RefusalError("the subgraph that arrived does not have this hash")
        manifest = inspect_graph(view)
        data = bytes(view)
        if (cost := _cost(data, manifest)) > self._subgraphs.budget:
            raise RefusalError(
                f"the subgraph takes {cost / limits.MIB:.1f} MiB and the agent's memory budget is "
                f"{self._subgraphs.budget / limits.MIB:.1f} MiB"
            )
        pending = self._pending.setdefault(gateway, {})
        pending[load.graph] = manifest.blobs
        if len(pending) > limits.LOADS_PER_GATEWAY:
            raise RefusalError(f"more than {limits.LOADS_PER_GATEWAY} subgraphs are waiting for their blobs")
        if self._store.read(load.graph) is None:
            self._store.write(load.graph, 0, len(data), data, self._pending_hashes())
        for blob in manifest.blobs:
            self._store.touch(blob)
        if not (self._subgraphs.get(load.graph) or self._open(load.graph, data, manifest)):
            return Need(load.graph, tuple(blob for blob in manifest.blobs if self._store.size(blob) is None))
        del pending[load.graph]
        return Ready(load.graph)

    def _chunk(self, chunk: Chunk) -> Stored:
        data = chunk.arrays[0].data
        if chunk.size > limits.BLOB_BYTES:
            raise RefusalError(f"the blob is past the limit of {limits.BLOB_BYTES // limits.MIB} MiB")
        if len(data) > limits.CHUNK_BYTES:
            raise RefusalError(f"a chunk is past the limit of {limits.CHUNK_BYTES // limits.MIB} MiB")
        keep = self._pending_hashes() if chunk.offset == 0 else ()  # only a first chunk makes room
        return Stored(chunk.blob, self._store.write(chunk.blob, chunk.offset, chunk.size, data, keep))

    def _pending_hashes(self) -> set[str]:
        """Return the hashes of the subgraphs and blobs of unfinished loads, which the store must keep."""
        pending = (item for graphs in self._pending.values() for item in graphs.items())
        return {name for graph, blobs in pending for name in (graph, *blobs)}

    def _open(self, graph: str, data: bytes, manifest: Manifest) -> LoadedSubgraph | None:
        """Load a subgraph into memory. Return None if it exceeds the budget, or a blob is missing or damaged."""
        cost = _cost(data, manifest)
        if cost > self._subgraphs.budget or any(self._store.size(blob) is None for blob in manifest.blobs):
            return None
        self._subgraphs.make_room(cost)
        try:
            if (peak := _LOADING_COPIES * cost) > (available := psutil.virtual_memory().available):
                raise RefusalError(
                    f"loading the subgraph takes {peak // limits.MIB} MiB for a moment "
                    f"and the device has {available // limits.MIB} MiB free"
                )
            self._check_limit(limits.LOADING_PEAK * cost)
            return self._read_and_load(graph, data, manifest, cost)
        finally:
            return_free_memory()

    def _check_limit(self, peak: int) -> None:
        """Raise RefusalError unless the process can grow by `peak` bytes and keep to its limit."""
        limit = self._memory.limit
        if resident_memory() + peak > limit - self._memory.work:
            self._subgraphs.shrink_arena()
            return_free_memory()
        if peak > (left := limit - self._memory.queues // 2 - resident_memory()):
            raise RefusalError(
                f"loading the subgraph takes {peak // limits.MIB} MiB for a moment and {max(left, 0) // limits.MIB} "
                f"MiB are left of the agent's memory limit of {limit // limits.MIB} MiB: raise its --memory-limit"
            )

    def _read_and_load(self, graph: str, data: bytes, manifest: Manifest, cost: int) -> LoadedSubgraph | None:
        blobs = {name: blob for name in manifest.blobs if (blob := self._store.read(name)) is not None}
        if len(blobs) < len(manifest.blobs):
            return None
        return self._subgraphs.load(graph, data, blobs, cost, lowered=manifest.lowered)


def _cost(data: bytes, manifest: Manifest) -> int:
    """Return the bytes that a subgraph counts against the memory budget."""
    return SESSION_BYTES + len(data) + manifest.weight_bytes
