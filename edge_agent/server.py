"""The agent's I/O loop. It owns the sockets, acts on each message, and never waits for slow work.

Tasks go to the `Scheduler`, which computes on the worker thread. Loads go to the `LoadQueue`, whose thread does the
other slow work: hashing, reading and writing the disk, and opening ONNX Runtime sessions.
"""

import logging
import math
import signal
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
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
from edge_agent.loads import LoadQueue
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
    Result,
    Task,
)
from edge_agent.scheduler import Scheduler
from edge_agent.store import Store
from edge_agent.subgraphs import LoadedSubgraph, SubgraphCache
from edge_agent.tasks import HeldTask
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
                self._context, settings.keys, settings.gateways, self._forget, settings.memory.queues // 2
            )
            resources.callback(self._gateways.close)
            self._request_socket = resources.enter_context(self._context.socket(zmq.PULL))
            self.port = _listen(self._request_socket, settings)
            self._store = Store(settings.state_dir, settings.store_bytes)
            resources.callback(self._store.close)
            self._resources = resources.pop_all()
        self._subgraphs = SubgraphCache(settings.threads, settings.memory.budget, settings.memory.work)
        self._intake = IntakeGuard(self.port, settings.memory.message_bytes)
        self._monitor = HealthMonitor()
        self._callbacks = CallbackQueue()
        self._worker_thread = WorkerThread("worker", self._callbacks)
        self._loader_thread = WorkerThread("loader", self._callbacks)
        self._connections = self._gateways.connections
        loader = Loader(self._store, self._subgraphs, settings.memory)
        self._loads = LoadQueue(loader, self._loader_thread, settings.memory.budget)
        self._scheduler = Scheduler(
            self, self._connections, self._subgraphs, self._loads, self._worker_thread, settings.memory
        )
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
            if self._scheduler.start_next():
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
        self._scheduler.queue(connection, task)

    def compute(self, subgraph: LoadedSubgraph, arrays: Sequence[Array], held: HeldTask) -> tuple[Array, ...]:
        """Return the outputs of a task's subgraph, or of one stage of its band. The time goes into `Result.seconds`."""
        return self._subgraphs.run(subgraph, arrays, held.options)

    def is_short(self, subgraph: LoadedSubgraph, size: int) -> bool:
        """Return whether a stage on `size` bytes may run on the I/O loop, going by its subgraph's latest run."""
        return subgraph.seconds_per_byte * size < limits.SHORT_STAGE_SECONDS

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
                self._scheduler.cancel(connection, message.round)
            case Hello():
                connection.send(self._make_status(connection, message.serial))
            case Load() | Chunk():
                self._loads.add(connection, message)

    def _forget(self, connection: GatewayConnection) -> None:
        self._loads.forget(connection)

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
