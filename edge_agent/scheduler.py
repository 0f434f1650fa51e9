"""Queues the gateways' tasks, and runs them one at a time and each gateway in turn.

`queue` puts a task on its gateway's connection. `start_next` hands it to the worker thread, which calls `compute`. Back
on the I/O loop, `_finish` passes the result to `deliver`.

A band goes through `compute` once for each stage. A stage that is known to be short runs on the loop itself, as handing
dozens of them to another thread and back would take a tenth of a frame.
"""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Protocol

from edge_agent import limits, protocol
from edge_agent.connection import GatewayConnection
from edge_agent.gateways import ConnectionId
from edge_agent.loader import describe_error
from edge_agent.loads import LoadQueue
from edge_agent.memory import MemoryShares
from edge_agent.protocol import Array, BandTask, Failed, FailureCause, Result, Task, total_bytes
from edge_agent.subgraphs import LoadedSubgraph, SubgraphCache
from edge_agent.tasks import HeldTask, OverrunGuard
from edge_agent.workers import WorkerThread

_log = logging.getLogger(__name__)


class TaskHandler(Protocol):
    """What is done with a task when its turn has come. `Agent` documents each method."""

    def is_short(self, subgraph: LoadedSubgraph, size: int) -> bool: ...

    def compute(self, subgraph: LoadedSubgraph, arrays: Sequence[Array], held: HeldTask) -> tuple[Array, ...]: ...

    def deliver(self, connection: GatewayConnection, result: Result) -> None: ...


class Scheduler:
    """Only the I/O loop calls it."""

    def __init__(
        self,
        handler: TaskHandler,
        connections: Mapping[ConnectionId, GatewayConnection],
        subgraphs: SubgraphCache,
        loads: LoadQueue,
        worker: WorkerThread,
        memory: MemoryShares,
    ) -> None:
        self._handler, self._connections, self._subgraphs = handler, connections, subgraphs
        self._loads, self._worker, self._memory = loads, worker, memory
        self._overrun_guard = OverrunGuard()
        self._running: HeldTask | None = None  # the task that the worker thread has
        self._started = 0

    def queue(self, connection: GatewayConnection, task: Task | BandTask) -> None:
        """Queue a task that has arrived, or answer that the agent is busy if its gateway's queue is full."""
        if len(connection.tasks) >= limits.TASKS_PER_GATEWAY or len(connection.reloading) > limits.LOADS_PER_GATEWAY:
            connection.send(Failed(task.round, task.share, FailureCause.BUSY))
            return
        memory = self._memory
        # One task's arrays count as work, whatever their size. Those of the others must fit in the queues.
        sizes = [total_bytes(held.task.arrays) for each in self._connections.values() for held in each.tasks]
        if sizes and sum(sizes) + (size := total_bytes(task.arrays)) - max(size, *sizes) > memory.queues:
            connection.send(Failed(task.round, task.share, FailureCause.BUSY, "waiting tasks fill its memory"))
            return
        try:
            if isinstance(task, BandTask) and connection.neighbours.seat >= protocol.GATEWAY_SEAT:
                raise ValueError(f"a band needs a seat below {protocol.GATEWAY_SEAT}")
            connection.tasks.append(held := HeldTask.of(task, memory.work))
        except (protocol.ProtocolError, ValueError) as error:
            connection.send(Failed(task.round, task.share, FailureCause.ERROR, describe_error(error)))
            return
        for graph in list(held.missing):
            if subgraph := self._subgraphs.get(graph):
                held.set_loaded(graph, subgraph)
            else:
                self._loads.reload(connection, graph)
        if held.band:
            for border in connection.early_borders.take(task.round):
                held.band.deliver(border.sender, border.stage, border.rows)

    def cancel(self, connection: GatewayConnection, round_: int) -> None:
        """Answer the round's waiting tasks at once. A running one is told to stop, and `_finish` answers it."""
        connection.early_borders.take(round_)
        for held in [held for held in connection.tasks if held.task.round == round_]:
            held.options.terminate = True
            if held is not self._running:
                connection.tasks.remove(held)
                connection.send(Failed(round_, held.task.share, FailureCause.CANCELLED))

    def start_next(self) -> bool:
        """If nothing is running, run the oldest runnable task of the gateway that was served longest ago.

        Return whether it has already ended or moved on, so that something more may be runnable.
        """
        if self._running:
            return False
        if (choice := self._next_in_turn()) is None:
            return False
        connection, held = choice
        connection.last_served = self._started = self._started + 1
        try:
            arrays = held.band.stage_inputs() if held.band else held.task.arrays
            subgraph = held.subgraphs[held.next_graph]
        except (ValueError, MemoryError) as error:
            self._finish(connection, held, error)
            return True
        size = total_bytes(arrays) or 1
        if held.band and self._handler.is_short(subgraph, size):
            self._overrun_guard.stage = held, self._started
            outcome = self._run(subgraph, arrays, size, held)
            self._overrun_guard.stage = None
            self._finish(connection, held, outcome)
            return True
        self._running = held
        self._worker.submit(partial(self._run, subgraph, arrays, size, held), partial(self._finish, connection, held))
        return False

    def _next_in_turn(self) -> tuple[GatewayConnection, HeldTask] | None:
        choice = None
        for connection in self._connections.values():
            for held in connection.tasks:
                if held.runnable and (choice is None or connection.last_served < choice[0].last_served):
                    choice = connection, held
        return choice

    def _run(
        self, subgraph: LoadedSubgraph, arrays: Sequence[Array], size: int, held: HeldTask
    ) -> tuple[Array, ...] | Exception:
        """Compute and time a task, or one stage of it."""
        start = time.perf_counter()
        try:
            outputs = self._handler.compute(subgraph, arrays, held)
        except Exception as error:  # ONNX Runtime's errors have no common base
            if time.perf_counter() - start > limits.SHORT_STAGE_SECONDS:
                subgraph.seconds_per_byte = math.inf
            return error.with_traceback(None)
        held.seconds += (seconds := time.perf_counter() - start)
        subgraph.seconds_per_byte = seconds / size
        return outputs

    def _finish(self, connection: GatewayConnection, held: HeldTask, outcome: tuple[Array, ...] | Exception) -> None:
        """Send a stage's borders, and answer the task if it has ended. This runs on the I/O loop."""
        self._running = None
        if connection.closed:
            return
        task, band = held.task, held.band
        if band and not held.options.terminate and not isinstance(outcome, Exception):
            try:
                for seat, arrays in band.finish_stage(outcome):
                    connection.send_border(seat, task.round, band.position - 1, arrays)
            except (ValueError, MemoryError) as error:
                outcome = error
            else:
                if not band.done:
                    return
                outcome = outcome if band.schedule.returns else ()
        connection.tasks.remove(held)
        if held.options.terminate:
            connection.send(Failed(task.round, task.share, FailureCause.CANCELLED))
        elif isinstance(outcome, Exception):
            _log.warning("a task failed: %s", describe_error(outcome))
            connection.send(Failed(task.round, task.share, FailureCause.ERROR, describe_error(outcome)))
        else:
            self._handler.deliver(connection, Result(task.round, task.share, held.seconds, outcome))
