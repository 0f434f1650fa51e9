"""The agent's I/O loop. It owns the sockets and the state of every task, and never waits for slow work.

A task arrives in `_receive`, and `admit` queues it on its gateway's connection. `_start_next_task` hands it to the
worker thread, which calls `compute`. Back on the loop, `_finish_task` passes the result to `deliver`, which sends it.

A band task goes through `compute` once for each stage. A stage that is known to be short runs on the loop itself, as
handing dozens of them to another thread and back would take a tenth of a frame.

The loader thread does the other slow work: hashing, reading and writing the disk, and opening ONNX Runtime sessions.
"""

import logging
import math
import signal
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import zmq

from edge_agent import __version__, limits, protocol
from edge_agent.address import endpoint, format_address
from edge_agent.borders import unpack_border
from edge_agent.config import ConfigError
from edge_agent.connection import GatewayConnection
from edge_agent.curve import KeyPair, secure_server, sender_key
from edge_agent.gateways import GatewayTable
from edge_agent.health import HealthMonitor
from edge_agent.intake import IntakeGuard, receive_frames
from edge_agent.loader import Loader, describe_error
from edge_agent.memory import MemoryShares, use_one_heap
from edge_agent.memory_guard import guard_memory
from edge_agent.notify import Notifier
from edge_agent.protocol import (
    Array,
    BandTask,
    Bye,
    Cancel,
    Chunk,
    Failed,
    FailureCause,
    Hello,
    Introduce,
    Load,
    Query,
    Refused,
    Reply,
    Result,
    Task,
)
from edge_agent.store import Store
from edge_agent.subgraphs import LoadedSubgraph, SubgraphCache
from edge_agent.tasks import HeldTask, OverrunGuard
from edge_agent.watchdog import Watchdog
from edge_agent.workers import CallbackQueue, WorkerThread

_BATCH_MESSAGES = 64
_CURVE_OVERHEAD_BYTES = 64
_IDLE_CHECK_SECONDS = 1.0
_STOP_SECONDS = 1.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """What an agent runs with, once the command line, the configuration file and the defaults are combined."""

    ip: str
    port: int  # 0 for any free one
    state_dir: Path
    threads: int
    memory: MemoryShares
    store_bytes: int  # bytes that the store may take on disk
    keys: KeyPair | None
    gateways: tuple[str, ...]  # public keys of the gateways that may connect


class Agent:
    """Serves gateways' requests. A process can hold only one, because it sets up ONNX Runtime globally.

    Subclasses may wrap `admit`, `compute` and `deliver`, the three stages of a task.
    """

    def __init__(self, settings: Settings) -> None:
        """Bind the port and lock the state folder, or raise ConfigError."""
        self._settings = settings
        use_one_heap()
        # The first uncopied frame starts a thread with seven files in pyzmq. Done in a task, that looks like a leak.
        zmq.Frame(b"\0", copy=False)
        with ExitStack() as resources:
            self._context: zmq.Context[Any] = resources.enter_context(self.make_context())
            self._gateways = GatewayTable(
                self._context, settings.keys, settings.gateways, self._forget_loads, settings.memory.queues // 2
            )
            resources.callback(self._gateways.close)
            self._request_socket = resources.enter_context(self._context.socket(zmq.PULL))
            self.port = _listen(self._request_socket, settings)
            self._store = Store(settings.state_dir, settings.store_bytes)
            resources.callback(self._store.close)
            self._resources = resources.pop_all()
        self._subgraphs = SubgraphCache(settings.threads, settings.memory.budget, settings.memory.work)
        self._loader = Loader(self._store, self._subgraphs, settings.memory)
        self._intake = IntakeGuard(self.port, settings.memory.message_bytes)
        self._monitor = HealthMonitor()
        self._callbacks = CallbackQueue()
        self._worker_thread = WorkerThread("worker", self._callbacks)
        self._loader_thread = WorkerThread("loader", self._callbacks)
        self._connections = self._gateways.connections
        self._overrun_guard = OverrunGuard()
        self._running: HeldTask | None = None  # the task that the worker thread has
        self._tasks_started = 0
        self._stopping = False

    def serve(self, notifier: Notifier) -> None:
        """Serve until SIGTERM or SIGINT. Call it on the main thread."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        signal.set_wakeup_fd(self._callbacks.waker.write_fd, warn_on_full_buffer=False)
        poller = zmq.Poller()
        poller.register(self._request_socket, zmq.POLLIN)
        poller.register(self._callbacks.waker.read_fd, zmq.POLLIN)
        watchdog = Watchdog(notifier, {"worker": self._worker_thread, "loader": self._loader_thread})
        guard_memory(self._settings.memory, self._intake)
        self.announce()
        notifier.ready()
        idle_checked_at = time.monotonic()
        while not self._stopping:
            seconds = min(watchdog.check(), _IDLE_CHECK_SECONDS if self._connections else math.inf)
            if self._start_next_task():
                seconds = 0
            ready = dict(poller.poll(math.ceil(1000 * seconds) if seconds < math.inf else None))
            if self._callbacks.waker.read_fd in ready:
                self._callbacks.drain()
            if self._request_socket in ready:
                self._receive_waiting()
            if (now := time.monotonic()) - idle_checked_at >= _IDLE_CHECK_SECONDS:
                idle_checked_at = now
                self._gateways.drop_idle(now)
        notifier.stopping()

    def close(self) -> bool:
        """Stop the threads and close the sockets. Return False if a thread is still in work that cannot be stopped."""
        for connection_id in list(self._connections):
            self._gateways.drop(connection_id, "the agent is stopping")
        stopped = [thread.stop(_STOP_SECONDS) for thread in (self._worker_thread, self._loader_thread)]
        self._resources.close()
        return all(stopped)

    def make_context(self) -> zmq.Context[Any]:
        """Return the ZeroMQ context for all of the agent's sockets."""
        return zmq.Context()

    def announce(self) -> None:
        """Log the address on which the agent is listening."""
        security = "with keys" if self._settings.keys else "without keys"
        _log.info("listening on %s %s", format_address(self._settings.ip, self.port), security)

    def admit(self, connection: GatewayConnection, task: Task | BandTask) -> None:
        """Queue a task that has arrived, or answer that the agent is busy if its gateway's queue is full."""
        if len(connection.tasks) >= limits.TASKS_PER_GATEWAY or len(connection.reloading) > limits.LOADS_PER_GATEWAY:
            connection.send(Failed(task.round, task.share, FailureCause.BUSY))
            return
        memory = self._settings.memory
        # One task's arrays count as work, whatever their size. Those of the others must fit in the queues.
        sizes = [_size(held.task.arrays) for each in self._connections.values() for held in each.tasks]
        if sizes and sum(sizes) + (size := _size(task.arrays)) - max(size, *sizes) > memory.queues:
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
                self._reload_subgraph(connection, graph)
        if held.band:
            for border in connection.early_borders.take(task.round):
                held.band.deliver(border.sender, border.stage, border.rows)

    def compute(self, subgraph: LoadedSubgraph, arrays: Sequence[Array], held: HeldTask) -> tuple[Array, ...]:
        """Return the outputs of a task's subgraph, or of one stage of its band. The time goes into `Result.seconds`."""
        return self._subgraphs.run(subgraph, arrays, held.options)

    def is_short(self, subgraph: LoadedSubgraph, arrays: Sequence[Array]) -> bool:
        """Return whether a stage may run on the I/O loop, going by its subgraph's latest run."""
        return subgraph.seconds_per_byte * _size(arrays) < limits.SHORT_STAGE_SECONDS

    def deliver(self, connection: GatewayConnection, result: Result) -> None:
        """Send a finished task's result, or a failure if the result is too large to send."""
        try:
            connection.send(result)
        except protocol.OversizeError as error:
            connection.send(Failed(result.round, result.share, FailureCause.ERROR, describe_error(error)))

    def health(self) -> protocol.Health:
        """Return the readings for `Status.health`. docs/protocol.md lists the keys."""
        return {
            **self._monitor.read(),
            **self._store.disk.health(),
            "loaded_bytes": self._subgraphs.loaded_bytes,
            "gateways": len(self._connections),
            protocol.STRIPS: 1,
            protocol.QUANTISED: 1,
            protocol.WORK_BYTES: self._settings.memory.work,
            "memory_limit": self._settings.memory.limit,
        }

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _receive_waiting(self) -> None:
        """Take what has arrived. With one message for each stage, a Cancel or a Query would wait for many stages."""
        for _ in range(_BATCH_MESSAGES):
            frames = receive_frames(self._request_socket)
            self._intake.note(frames[0])
            self._receive(frames)
            if not self._request_socket.get(zmq.EVENTS):
                return

    def _receive(self, frames: list[zmq.Frame]) -> None:
        """Parse one message and act on it. One that cannot be served is dropped with a warning."""
        key = sender_key(frames[0]) if self._settings.keys else ""
        buffers = [frame.buffer for frame in frames]
        if border := unpack_border(buffers):
            self._gateways.receive_border(border, key)
            return
        try:
            ip = str(frames[0].get("Peer-Address"))
        except zmq.ZMQError:  # the sender made no ZeroMQ handshake, so it is not a gateway
            return
        if self._settings.keys and key not in self._settings.gateways:
            _log.warning("dropped a message from %s: a neighbour's key may send only borders", ip)
            return
        try:
            envelope, message = protocol.unpack(buffers)
        except protocol.VersionError as error:
            self._refuse_version(error, ip, key)
            return
        except protocol.ProtocolError as error:
            _log.warning("dropped a message from %s: %s", ip, error)
            return
        if isinstance(message, Bye):
            connection_id = (envelope.gateway, envelope.seat)
            if (connection := self._connections.get(connection_id)) and connection.key == key:
                self._gateways.drop(connection_id, "it said Bye")
            return
        if not isinstance(message, Hello | Load | Chunk | Task | BandTask | Query | Introduce | Cancel):
            _log.warning("dropped a message from %s: it is a reply", ip)
            return
        # With serial 0 a gateway asks for a new reply socket, because the old one may be dead with no sign of it.
        new_socket = isinstance(message, Hello) and message.serial == 0
        if (connection := self._gateways.connection_for(envelope, ip, key, new_socket=new_socket)) is None:
            return
        match message:
            case Task(round_, share, graph):
                _log.debug("%s: round %d share %d arrived for subgraph %.12s", connection.name, round_, share, graph)
                self.admit(connection, message)
            case BandTask(round_, share):
                _log.debug("%s: round %d share %d arrived as a band", connection.name, round_, share)
                self.admit(connection, message)
            case Query():
                connection.send(connection.progress(message.round))
            case Introduce():
                self._gateways.introduce(connection, message)
            case Cancel():
                self._cancel(connection, message.round)
            case Hello():
                connection.send(self._make_status(connection, message.serial))
            case Load() | Chunk():
                self._queue_load(connection, message)

    def _forget_loads(self, connection: GatewayConnection) -> None:
        """Let the store evict what the loads of a gateway that has gone were waiting on."""
        self._loader_thread.submit(partial(self._loader.forget, connection))

    def _refuse_version(self, error: protocol.VersionError, ip: str, key: str) -> None:
        """Tell a gateway of another protocol version why it is not served."""
        _log.warning("refused %s: %s", ip, error)
        if error.envelope.agent:  # it is a reply, and two sides that refused each other's refusals would never stop
            return
        if connection := self._gateways.connection_for(error.envelope, ip, key, new_socket=False):
            reason = f"the agent speaks protocol version {protocol.VERSION} and the gateway version {error.version}"
            connection.send(Refused("", f"{reason}: install the same release on both"))

    def _make_status(self, connection: GatewayConnection, serial: int) -> protocol.Status:
        return protocol.Status(
            serial=serial,
            holding=tuple(held.task.round for held in connection.tasks),
            version=__version__,
            identity=self._store.identity,
            threads=self._settings.threads,
            memory_budget=self._settings.memory.budget,
            health=self.health(),
        )

    def _queue_load(self, connection: GatewayConnection, request: Load | Chunk) -> None:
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

        self._loader_thread.submit(
            lambda: None if connection.closed else self._loader.answer(connection, request), answered
        )

    def _reload_subgraph(self, connection: GatewayConnection, graph: str) -> None:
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
                elif subgraph.cost + sum(each.cost for each in held.subgraphs.values()) > self._subgraphs.budget:
                    cause, reason = FailureCause.ERROR, "the band's subgraphs together are past the memory budget"
                else:
                    held.set_loaded(graph, subgraph)
                    continue
                connection.tasks.remove(held)
                connection.send(Failed(held.task.round, held.task.share, cause, reason))

        self._loader_thread.submit(lambda: None if connection.closed else self._loader.reload(graph), reloaded)

    def _cancel(self, connection: GatewayConnection, round_: int) -> None:
        """Answer the round's waiting tasks at once. A running one is told to stop, and `_finish_task` answers it."""
        connection.early_borders.take(round_)
        for held in [held for held in connection.tasks if held.task.round == round_]:
            held.options.terminate = True
            if held is not self._running:
                connection.tasks.remove(held)
                connection.send(Failed(round_, held.task.share, FailureCause.CANCELLED))

    def _start_next_task(self) -> bool:
        """If nothing is running, run the oldest runnable task of the gateway that was served longest ago.

        Return whether it has already ended or moved on, so that something more may be runnable.
        """
        if self._running:
            return False
        runnable = [(each, held) for each in self._connections.values() for held in each.tasks if held.runnable]
        if not runnable:
            return False
        connection, held = min(runnable, key=lambda choice: choice[0].last_served)
        connection.last_served = self._tasks_started = self._tasks_started + 1
        try:
            arrays = held.band.stage_inputs() if held.band else held.task.arrays
            subgraph = held.subgraphs[held.next_graph]
        except (ValueError, MemoryError) as error:
            self._finish_task(connection, held, error)
            return True
        if held.band and self.is_short(subgraph, arrays):
            self._overrun_guard.stage = held, self._tasks_started
            outcome = self._run_task(subgraph, arrays, held)
            self._overrun_guard.stage = None
            self._finish_task(connection, held, outcome)
            return True
        self._running = held
        self._worker_thread.submit(
            partial(self._run_task, subgraph, arrays, held), partial(self._finish_task, connection, held)
        )
        return False

    def _run_task(
        self, subgraph: LoadedSubgraph, arrays: Sequence[Array], held: HeldTask
    ) -> tuple[Array, ...] | Exception:
        """Compute and time a task, or one stage of it."""
        start = time.perf_counter()
        try:
            outputs = self.compute(subgraph, arrays, held)
        except Exception as error:  # ONNX Runtime's errors have no common base
            if time.perf_counter() - start > limits.SHORT_STAGE_SECONDS:
                subgraph.seconds_per_byte = math.inf
            return error.with_traceback(None)
        held.seconds += (seconds := time.perf_counter() - start)
        subgraph.seconds_per_byte = seconds / _size(arrays)
        return outputs

    def _finish_task(
        self, connection: GatewayConnection, held: HeldTask, outcome: tuple[Array, ...] | Exception
    ) -> None:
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
            self.deliver(connection, Result(task.round, task.share, held.seconds, outcome))


def _size(arrays: Sequence[Array]) -> int:
    return max(1, sum(array.nbytes for array in arrays))


def _listen(socket: zmq.Socket[bytes], settings: Settings) -> int:
    """Bind the request socket and return its port, or raise ConfigError."""
    socket.linger = 0
    socket.maxmsgsize = settings.memory.message_bytes + _CURVE_OVERHEAD_BYTES
    socket.ipv6 = ":" in settings.ip
    # A gateway that loses power sends no FIN, and nothing is ever written to its connection that could fail.
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = int(limits.GATEWAY_IDLE_SECONDS)
    if settings.keys:
        secure_server(socket, settings.keys)
    try:
        socket.bind(endpoint(settings.ip, settings.port))
    except zmq.ZMQError as error:
        raise ConfigError(
            f"cannot listen on {format_address(settings.ip, settings.port)} ({zmq.strerror(error.errno or 0)}): "
            "choose another address with --listen"
        ) from None
    return int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
