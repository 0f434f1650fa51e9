"""The I/O loop's side of loading: it gives the loader thread its work, and acts on each outcome."""

import logging
from functools import partial

from edge_agent.connection import GatewayConnection
from edge_agent.loader import Loader
from edge_agent.protocol import Chunk, Failed, FailureCause, Load, Refused, Reply
from edge_agent.subgraphs import LoadedSubgraph
from edge_agent.workers import WorkerThread

_log = logging.getLogger(__name__)


class LoadQueue:
    """Only the I/O loop calls it. `budget` is the bytes of subgraphs that may be in memory together."""

    def __init__(self, loader: Loader, thread: WorkerThread, budget: int) -> None:
        self._loader, self._thread, self._budget = loader, thread, budget

    def add(self, connection: GatewayConnection, request: Load | Chunk) -> None:
        """Hand a Load or a Chunk to the loader thread, and send the answer when it is ready."""
        size = request.arrays[0].size
        if isinstance(request, Load):
            _log.debug("%s: loading subgraph %.12s of %d bytes", connection.name, request.graph, size)
        elif request.offset == 0:
            _log.debug("%s: receiving blob %.12s of %d bytes", connection.name, request.blob, request.size)
        if connection.loads_are_backed_up:
            subject = request.graph if isinstance(request, Load) else request.blob
            connection.send(Refused(subject, "too many loads and chunks are waiting for their answers"))
            return
        connection.pending_loads += 1
        connection.pending_load_bytes += size

        def answered(reply: Reply | None) -> None:
            connection.pending_loads -= 1
            connection.pending_load_bytes -= size
            if reply:
                connection.send(reply)

        self._thread.submit(lambda: None if connection.closed else self._loader.answer(connection, request), answered)

    def reload(self, connection: GatewayConnection, graph: str) -> None:
        """Load a subgraph from disk, once for all of the gateway's tasks that wait for it.

        Loading goes on if those tasks are cancelled. Otherwise an agent that is late because it is loading would never
        finish, and would stay late.
        """
        if graph in connection.reloading:
            return
        connection.reloading.add(graph)
        _log.debug("%s: subgraph %.12s is not in memory, so it is sought on disk", connection.name, graph)

        def reloaded(subgraph: LoadedSubgraph | None) -> None:
            connection.reloading.remove(graph)
            for held in [held for held in connection.tasks if graph in held.missing]:
                if subgraph is None:
                    cause, reason = FailureCause.MISSING, ""
                # A band keeps its subgraphs in memory even after the cache has unloaded them.
                elif subgraph.cost + sum(each.cost for each in held.subgraphs.values()) > self._budget:
                    cause, reason = FailureCause.ERROR, "the band's subgraphs together are past the memory budget"
                else:
                    held.set_loaded(graph, subgraph)
                    continue
                connection.tasks.remove(held)
                connection.send(Failed(held.task.round, held.task.share, cause, reason))

        self._thread.submit(lambda: None if connection.closed else self._loader.reload(graph), reloaded)

    def forget(self, connection: GatewayConnection) -> None:
        """Let the store evict what the loads of a gateway that has gone were waiting on."""
        self._thread.submit(partial(self._loader.forget, connection))
