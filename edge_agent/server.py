"""The agent's I/O loop. It owns the sockets and the state of every task, and never waits for work.

Tasks run on the worker thread; hashing, the disk and opening sessions belong to the loader thread.
"""

import logging
import math
import secrets
import signal
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import onnxruntime as ort
import zmq

from edge_agent import __version__, limits, protocol
from edge_agent.address import endpoint, format_address
from edge_agent.config import ConfigError
from edge_agent.connection import GatewayConnection, HeldTask
from edge_agent.curve import Authenticator, KeyPair, secure_server, sender_key
from edge_agent.health import HealthMonitor
from edge_agent.loader import Loader, describe_error
from edge_agent.notify import Notifier
from edge_agent.protocol import (
    Array,
    Bye,
    Cancel,
    Chunk,
    Envelope,
    Failed,
    FailureCause,
    Hello,
    Load,
    Refused,
    Reply,
    Result,
    Task,
)
from edge_agent.store import Store
from edge_agent.subgraphs import LoadedSubgraph, SubgraphCache
from edge_agent.watchdog import Watchdog
from edge_agent.workers import CallbackQueue, WorkerThread

_CURVE_OVERHEAD_BYTES = 64
_SWEEP_SECONDS = 1.0
_STOP_SECONDS = 1.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    ip: str
    port: int  # 0 for any free one
    state_dir: Path
    threads: int
    memory_budget: int
    store_bytes: int
    keys: KeyPair | None
    gateways: tuple[str, ...]


class Agent:
    """One to a process. `admit`, `compute` and `deliver` are the three stages of a task, for subclasses to wrap."""

    def __init__(self, settings: Settings) -> None:
        """Takes the port and the state folder, or raises ConfigError."""
        self._settings = settings
        with ExitStack() as resources:
            self._context: zmq.Context[Any] = resources.enter_context(zmq.Context())
            if settings.keys:
                resources.callback(Authenticator(self._context, settings.gateways).close)
            self._request_socket = resources.enter_context(self._context.socket(zmq.PULL))
            self.port = _listen(self._request_socket, settings)
            self._store = Store(settings.state_dir, settings.store_bytes)
            resources.callback(self._store.close)
            self._resources = resources.pop_all()
        self._run_id = secrets.token_hex(8)
        self._subgraphs = SubgraphCache(settings.threads, settings.memory_budget)
        self._loader = Loader(self._store, self._subgraphs)
        self._monitor = HealthMonitor()
        self._callbacks = CallbackQueue()
        self._worker_thread = WorkerThread("worker", self._callbacks)
        self._loader_thread = WorkerThread("loader", self._callbacks)
        self._connections: dict[tuple[str, int], GatewayConnection] = {}  # by gateway id and seat
        self._running: HeldTask | None = None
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
        self.announce()
        notifier.ready()
        swept_at = time.monotonic()
        while not self._stopping:
            seconds = min(watchdog.check(), _SWEEP_SECONDS if self._connections else math.inf)
            ready = dict(poller.poll(math.ceil(1000 * seconds) if seconds < math.inf else None))
            if self._callbacks.waker.read_fd in ready:
                self._callbacks.drain()
            if self._request_socket in ready:
                self._receive(self._request_socket.recv_multipart(copy=False))
            self._dispatch()
            if (now := time.monotonic()) - swept_at >= _SWEEP_SECONDS:
                swept_at = now
                for name, connection in list(self._connections.items()):
                    if now - connection.last_request_at > limits.GATEWAY_IDLE_SECONDS:
                        self._drop_connection(name)
        notifier.stopping()

    def close(self) -> bool:
        """Returns False if a thread is still inside work that cannot be interrupted."""
        for name in list(self._connections):
            self._drop_connection(name)
        stopped = [thread.stop(_STOP_SECONDS) for thread in (self._worker_thread, self._loader_thread)]
        self._resources.close()
        return all(stopped)

    def announce(self) -> None:
        """Say that the agent is up."""
        security = "with keys" if self._settings.keys else "without keys"
        _log.info("listening on %s %s", format_address(self._settings.ip, self.port), security)

    def admit(self, connection: GatewayConnection, task: Task) -> None:
        """Queue a task that has arrived."""
        if len(connection.tasks) >= limits.TASKS_PER_GATEWAY:
            connection.send(Failed(task.round, task.share, FailureCause.BUSY))
            return
        connection.tasks.append(held := HeldTask(task, self._subgraphs.get(task.graph)))
        if held.subgraph is None:
            self._reload(connection, task.graph)

    def compute(self, subgraph: LoadedSubgraph, task: Task, options: ort.RunOptions) -> tuple[Array, ...]:
        """A task's outputs, on the worker thread. The time it takes is the time that the Result reports."""
        return self._subgraphs.run(subgraph, task.arrays, options)

    def deliver(self, connection: GatewayConnection, result: Result) -> None:
        """Send the result of a task that is no longer held."""
        try:
            connection.send(result)
        except protocol.OversizeError as error:
            connection.send(Failed(result.round, result.share, FailureCause.ERROR, describe_error(error)))

    def health(self) -> protocol.Health:
        return {
            **self._monitor.read(),
            "loaded_bytes": self._subgraphs.loaded_bytes,
            "gateways": len(self._connections),
        }

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _receive(self, frames: list[zmq.Frame]) -> None:
        try:
            ip = str(frames[0].get("Peer-Address"))
        except zmq.ZMQError:  # no ZeroMQ handshake, so no gateway
            return
        key = sender_key(frames[0]) if self._settings.keys else ""
        try:
            envelope, message = protocol.unpack([frame.buffer for frame in frames])
        except protocol.VersionError as error:
            _log.warning("refused %s: %s", ip, error)
            # Two sides that both refused refusals would never stop.
            if not error.envelope.agent and (
                connection := self._connection_for(error.envelope, ip, key, new_socket=False)
            ):
                reason = f"the agent speaks protocol version {protocol.VERSION} and the gateway version {error.version}"
                connection.send(Refused("", f"{reason}: install the same release on both"))
            return
        except protocol.ProtocolError as error:
            _log.warning("dropped a message from %s: %s", ip, error)
            return
        if isinstance(message, Bye):
            if (
                connection := self._connections.get(name := (envelope.gateway, envelope.seat))
            ) and connection.key == key:
                self._drop_connection(name)
        elif not isinstance(message, Hello | Load | Chunk | Task | Cancel):
            _log.warning("dropped a message from %s: it is a reply", ip)
        elif connection := self._connection_for(
            envelope, ip, key, new_socket=isinstance(message, Hello) and message.serial == 0
        ):
            match message:
                case Task():
                    self.admit(connection, message)
                case Cancel():
                    self._cancel(connection, message.round)
                case Hello():
                    connection.send(self._make_status(connection, message.serial))
                case Load() | Chunk():
                    self._queue_load(connection, message)

    def _connection_for(self, envelope: Envelope, ip: str, key: str, *, new_socket: bool) -> GatewayConnection | None:
        """The sender, ready to be answered; None if it cannot be served."""
        name = (envelope.gateway, envelope.seat)
        connection = self._connections.get(name)
        seats = (
            [connection]
            if connection
            else [other for (gateway, _), other in self._connections.items() if gateway == name[0]]
        )
        if any(seat.key != key for seat in seats):
            _log.warning("dropped a message from %s: its gateway id belongs to another key", ip)
            return None
        if connection is None:
            if not self._make_room_for_gateway():
                _log.warning("dropped a message from %s: %d gateways are connected already", ip, limits.GATEWAYS)
                return None
            connection = self._connections[name] = GatewayConnection(self._context, self._settings.keys, key)
        connection.last_request_at = time.monotonic()
        try:
            connection.set_reply_address(ip, Envelope(*name, envelope.port, self._run_id), new_socket=new_socket)
        except zmq.ZMQError as error:
            _log.warning("cannot answer %s: %s", ip, error)
            self._drop_connection(name)
            return None
        return connection

    def _make_room_for_gateway(self) -> bool:
        if len(self._connections) >= limits.GATEWAYS:
            idlest = min(self._connections, key=lambda name: self._connections[name].last_request_at)
            if time.monotonic() - self._connections[idlest].last_request_at < limits.GATEWAY_DISPLACE_SECONDS:
                return False
            self._drop_connection(idlest)
        return True

    def _drop_connection(self, name: tuple[str, int]) -> None:
        connection = self._connections.pop(name)
        connection.close()
        self._loader_thread.submit(partial(self._loader.forget, connection))

    def _make_status(self, connection: GatewayConnection, serial: int) -> protocol.Status:
        return protocol.Status(
            serial=serial,
            holding=tuple(held.task.round for held in connection.tasks),
            version=__version__,
            identity=self._store.identity,
            threads=self._settings.threads,
            memory_budget=self._settings.memory_budget,
            health=self.health(),
        )

    def _queue_load(self, connection: GatewayConnection, request: Load | Chunk) -> None:
        size = request.arrays[0].size
        if (
            connection.pending_loads >= limits.LOADS_PER_GATEWAY
            or connection.pending_load_bytes >= limits.LOAD_BYTES_PER_GATEWAY
        ):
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

    def _reload(self, connection: GatewayConnection, graph: str) -> None:
        """Bring a subgraph back from disk, once for all the gateway's tasks that come to wait for it.

        It goes on if they are cancelled: else an agent that is late because it loads would stay late for ever.
        """
        if graph in connection.reloading:
            return
        connection.reloading.add(graph)

        def reloaded(subgraph: LoadedSubgraph | None) -> None:
            connection.reloading.remove(graph)
            for held in [held for held in connection.tasks if held.task.graph == graph and held.subgraph is None]:
                held.subgraph = subgraph
                if subgraph is None:
                    connection.tasks.remove(held)
                    connection.send(Failed(held.task.round, held.task.share, FailureCause.MISSING))

        self._loader_thread.submit(lambda: None if connection.closed else self._loader.reload(graph), reloaded)

    def _cancel(self, connection: GatewayConnection, round_: int) -> None:
        for held in [held for held in connection.tasks if held.task.round == round_]:
            held.options.terminate = True
            if held is not self._running:
                connection.tasks.remove(held)
                connection.send(Failed(round_, held.task.share, FailureCause.CANCELLED))

    def _dispatch(self) -> None:
        """Give an idle worker the oldest runnable task of the gateway that has waited longest."""
        if self._running:
            return
        runnable = [
            (connection, held, held.subgraph)
            for connection in self._connections.values()
            for held in connection.tasks
            if held.subgraph
        ]
        if runnable:
            connection, held, subgraph = min(runnable, key=lambda choice: choice[0].last_served)
            connection.last_served = self._tasks_started = self._tasks_started + 1
            self._running = held
            self._worker_thread.submit(
                partial(self._run_task, subgraph, held), partial(self._finish_task, connection, held)
            )

    def _run_task(self, subgraph: LoadedSubgraph, held: HeldTask) -> Result | Failed:
        task, start = held.task, time.perf_counter()
        try:
            arrays = self.compute(subgraph, task, held.options)
        except Exception as error:  # ONNX Runtime's errors have no common base
            return Failed(task.round, task.share, FailureCause.ERROR, describe_error(error))
        return Result(task.round, task.share, time.perf_counter() - start, arrays)

    def _finish_task(self, connection: GatewayConnection, held: HeldTask, outcome: Result | Failed) -> None:
        self._running = None
        if connection.closed:
            return
        connection.tasks.remove(held)
        if held.options.terminate:
            connection.send(Failed(outcome.round, outcome.share, FailureCause.CANCELLED))
        elif isinstance(outcome, Result):
            self.deliver(connection, outcome)
        else:
            _log.warning("a task failed: %s", outcome.reason)
            connection.send(outcome)


def _listen(socket: zmq.Socket[bytes], settings: Settings) -> int:
    """Bind, and return the port."""
    socket.linger = 0
    socket.maxmsgsize = limits.MESSAGE_BYTES + _CURVE_OVERHEAD_BYTES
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
