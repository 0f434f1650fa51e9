"""Opens and monitors the gateway's connection to each agent, and finds out why one is down."""

import errno
import itertools
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from typing import TypeAlias

import zmq

from edge_agent import limits
from edge_agent.address import endpoint, parse_ip
from edge_agent.curve import KeyPair, secure_client
from edge_agent.waker import Waker
from edge_master.cluster.roster import Member
from edge_master.errors import one_line

QUEUE_MESSAGES = 256  # the most that may wait to be sent to one agent
Context: TypeAlias = zmq.Context[zmq.Socket[bytes]]
_LINGER_MS = 200
_REFUSAL_SECONDS = 1.0  # a refusal takes one round trip; an absent host takes seconds to give up on


class ProblemCause(Enum):
    """Why there is no connection to an agent."""

    NO_ANSWER = auto()  # nothing has come back from its address yet
    LOOKUP_PENDING = auto()  # the first lookup of its host name has not ended
    NAME_NOT_FOUND = auto()
    MIXED_IP_VERSIONS = auto()  # one of its address and the reply address is IPv4, and the other IPv6
    SOCKET_ERROR = auto()  # the gateway cannot open a socket
    NO_ROUTE = auto()
    CONNECTION_REFUSED = auto()
    CONNECTION_LOST = auto()
    KEY_REFUSED = auto()  # the agent does not admit the gateway's key
    KEYS_ON_ONE_SIDE = auto()
    HANDSHAKE_FAILED = auto()
    CLOSED = auto()  # the transport has been closed

    @property
    def undecided(self) -> bool:
        """Whether this means only that neither the agent nor the resolver has answered yet."""
        return self in (ProblemCause.NO_ANSWER, ProblemCause.LOOKUP_PENDING)


@dataclass(frozen=True)
class ConnectionProblem:
    """Why an agent is not connected. Code branches on `cause`; `str()` gives a sentence for people, with the cure."""

    cause: ProblemCause
    message: str

    def __str__(self) -> str:
        return self.message


NO_ANSWER = ConnectionProblem(
    ProblemCause.NO_ANSWER, "no answer: check that the device is on, and that no firewall blocks the agent's port"
)
_CLOSED = ConnectionProblem(ProblemCause.CLOSED, "the gateway has closed the connection")


@dataclass(eq=False)
class AgentConnection:
    """The gateway's outgoing connection to one agent, shared by the connector and by threads that send.

    `lock` guards `push` and every use of it, `reconnecting`, and writes to `problem`.
    """

    member: Member
    lock: threading.Lock = field(default_factory=threading.Lock)
    push: zmq.Socket[bytes] | None = None  # None while there is no socket to send on
    reconnecting: bool = False  # a new socket has been asked for, and is not open yet
    problem: ConnectionProblem | None = NO_ANSWER  # None while it is connected
    ip: str = ""  # of the latest attempt
    attempts: int = 0  # how many have been started; it picks the next of a name's addresses


@dataclass(eq=False)
class _Attempt:
    """One PUSH socket and its event monitor. ZeroMQ keeps retrying the socket's address until it is closed."""

    connection: AgentConnection
    push: zmq.Socket[bytes]
    monitor: zmq.Socket[bytes]
    connect_started: float | None = None  # when the TCP connection now under way was begun
    refusals: int = 0  # TCP connections in a row that failed at once
    has_reported: bool = False  # whether it has set the connection's problem


class Connector:
    """Runs the thread that opens, monitors and closes the PUSH sockets.

    The monitors have a thread of their own because ZeroMQ's I/O stalls if one of them is left unread.
    """

    def __init__(
        self, context: Context, keys: KeyPair | None, source_ip: str | None, on_connected: Callable[[], None]
    ) -> None:
        """Start the thread, which calls `on_connected` after each successful handshake.

        `source_ip` is the local address to connect from. None or a wildcard leaves that choice to the system.
        """
        self._context, self._keys, self._source_ip, self._on_connected = context, keys, source_ip, on_connected
        self._attempts: dict[AgentConnection, _Attempt] = {}
        self._monitor_ids = itertools.count()
        self._jobs: deque[Callable[[], None]] = deque()
        self._closed = False
        self._waker = Waker()
        self._poller = zmq.Poller()
        self._poller.register(self._waker.read_fd, zmq.POLLIN)
        self._thread = threading.Thread(target=self._run, name="connector", daemon=True)
        self._thread.start()

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

    def reconnect(self, connection: AgentConnection) -> None:
        """Have the thread replace the connection's socket. The caller has already set `push` to None."""
        self._post(partial(self._restart, connection))

    def close(self) -> None:
        """Close every socket, giving queued messages a moment to leave, and end the thread."""
        self._closed = True
        self._waker.wake()
        self._thread.join()
        self._waker.close()

    def _post(self, job: Callable[[], None]) -> None:
        """Queue a call for the connector's thread."""
        self._jobs.append(job)
        self._waker.wake()

    def _run(self) -> None:
        try:
            while not self._closed:
                ready = dict(self._poller.poll())
                for attempt in self._attempts.values():
                    if attempt.monitor in ready:
                        self._read_events(attempt)
                if self._waker.read_fd in ready:
                    self._waker.clear()
                    for _ in range(len(self._jobs)):
                        self._jobs.popleft()()
        finally:
            for connection in list(self._attempts):
                with connection.lock:
                    linger = 0 if connection.push is None else _LINGER_MS
                    connection.push, connection.problem = None, _CLOSED
                self._close_attempt(self._attempts.pop(connection), linger)

    def _restart(self, connection: AgentConnection) -> None:
        """Close the current attempt and start the next, after looking up the host if it is a name."""
        if attempt := self._attempts.pop(connection, None):
            self._close_attempt(attempt, 0)
            if not attempt.has_reported:
                with connection.lock:
                    connection.problem = NO_ANSWER
        if parse_ip(connection.member.host) is not None:
            self._start_attempt(connection, [connection.member.host])
            return
        if connection.attempts == 0:
            with connection.lock:
                if connection.problem == NO_ANSWER:
                    message = f"no answer yet to the lookup of {connection.member.host}: try its IP address"
                    connection.problem = ConnectionProblem(ProblemCause.LOOKUP_PENDING, message)
        # Given a name, ZeroMQ would look it up on an I/O thread, and stall other agents' traffic meanwhile.
        threading.Thread(target=self._resolve_name, args=(connection,), name="lookup", daemon=True).start()

    def _resolve_name(self, connection: AgentConnection) -> None:
        """Look up the host on a thread of its own, and hand its addresses to the connector's thread."""
        try:
            self._post(partial(self._start_attempt, connection, resolve_host(connection.member.host)))
        except OSError:
            message = f"name not found: check the spelling of {connection.member.host}, or give its IP address"
            _end_reconnect(connection, None, ConnectionProblem(ProblemCause.NAME_NOT_FOUND, message))

    def _start_attempt(self, connection: AgentConnection, addresses: list[str]) -> None:
        """Connect to the next of the host's IP addresses, which successive attempts take in turn."""
        if self._source_ip not in (None, "::"):
            addresses = [ip for ip in addresses if (":" in ip) == (":" in str(self._source_ip))]
        if not addresses:
            message = f"its address and the reply address {self._source_ip} must both be IPv4 or both IPv6"
            _end_reconnect(connection, None, ConnectionProblem(ProblemCause.MIXED_IP_VERSIONS, message))
            return
        ip = addresses[connection.attempts % len(addresses)]
        connection.attempts, connection.ip = connection.attempts + 1, ip
        try:
            attempt = self._open_sockets(connection, ip)
        except zmq.ZMQError as error:
            cure = ": raise the limit with ulimit -n" if error.errno == errno.EMFILE else ""
            message = f"cannot open a socket to {ip} ({one_line(error)}){cure}"
            _end_reconnect(connection, None, ConnectionProblem(ProblemCause.SOCKET_ERROR, message))
            return
        self._attempts[connection] = attempt
        self._poller.register(attempt.monitor, zmq.POLLIN)
        # The last attempt's problem stands until this one finds its own, unless it was about the lookup.
        problem = connection.problem
        if problem is None or problem.cause in (ProblemCause.LOOKUP_PENDING, ProblemCause.NAME_NOT_FOUND):
            problem = NO_ANSWER
        _end_reconnect(connection, attempt.push, problem)

    def _open_sockets(self, connection: AgentConnection, ip: str) -> _Attempt:
        target = endpoint(ip, connection.member.port)
        if self._source_ip is not None and self._source_ip not in ("0.0.0.0", "::"):
            target = f"{endpoint(self._source_ip, 0)};{target.removeprefix('tcp://')}"
        with ExitStack() as undo:
            monitor = undo.enter_context(self._context.socket(zmq.PAIR))
            push = undo.enter_context(self._context.socket(zmq.PUSH))
            push.linger = monitor.linger = 0
            push.immediate = True
            push.sndhwm = QUEUE_MESSAGES
            push.maxmsgsize = limits.HEADER_BYTES  # it receives nothing but the handshake
            push.reconnect_ivl, push.reconnect_ivl_max = 50, 500
            push.ipv6 = ":" in ip
            if self._keys:
                secure_client(push, self._keys, connection.member.public_key or "")
            events = f"inproc://monitor-{next(self._monitor_ids)}"
            push.monitor(events, zmq.EVENT_ALL & ~zmq.EVENT_MONITOR_STOPPED)
            monitor.connect(events)
            push.connect(target)
            undo.pop_all()
        return _Attempt(connection, push, monitor)

    def _close_attempt(self, attempt: _Attempt, linger_ms: int) -> None:
        self._poller.unregister(attempt.monitor)
        # Monitoring stops first: an event that nobody can read blocks the I/O thread for good.
        attempt.push.disable_monitor()
        attempt.monitor.close()
        attempt.push.close(linger_ms)

    def _read_events(self, attempt: _Attempt) -> None:
        """Update the connection's `problem` from the events that its monitor has queued."""
        connection = attempt.connection
        while attempt.monitor.poll(0):
            event, value = struct.unpack("=HI", attempt.monitor.recv_multipart()[0])
            if event == zmq.EVENT_CONNECT_DELAYED:
                attempt.connect_started = time.monotonic()
            elif event == zmq.EVENT_CLOSED and attempt.connect_started is not None:
                refused = time.monotonic() - attempt.connect_started < _REFUSAL_SECONDS
                attempt.refusals = attempt.refusals + 1 if refused else 0
            connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            problem = _problem_for_event(attempt, event, value, self._keys is not None)
            if event == zmq.EVENT_CONNECT_RETRIED:
                attempt.connect_started = None
            with connection.lock:
                if not (connected or problem) or connection.push is not attempt.push:
                    continue
                connection.problem, attempt.has_reported = problem, True
            if connected:
                self._on_connected()


def _end_reconnect(connection: AgentConnection, push: zmq.Socket[bytes] | None, problem: ConnectionProblem) -> None:
    """Give senders the new socket, or None if none could be opened, and allow the next reconnect."""
    with connection.lock:
        connection.push, connection.reconnecting, connection.problem = push, False, problem


def _problem_for_event(attempt: _Attempt, event: int, value: int, has_keys: bool) -> ConnectionProblem | None:
    """Return the problem that a monitor event reveals, or None if it reveals none."""
    match event:
        case zmq.EVENT_DISCONNECTED if attempt.connection.problem is None:
            message = "connection lost: the agent stopped or the network dropped"
            return ConnectionProblem(ProblemCause.CONNECTION_LOST, message)
        case zmq.EVENT_CLOSED if attempt.connect_started is None:
            message = "no route: check this machine's network, and that the reply address can reach the agent"
            return ConnectionProblem(ProblemCause.NO_ROUTE, message)
        case zmq.EVENT_CLOSED if attempt.refusals == 1:
            # One quick failure proves nothing: the kernel's earlier search for an absent host may just have given up.
            return None
        case zmq.EVENT_CLOSED if attempt.refusals:
            message = "connection refused: check that edge-agent is running there, and listens on this address and port"
            return ConnectionProblem(ProblemCause.CONNECTION_REFUSED, message)
        case zmq.EVENT_CLOSED:
            return NO_ANSWER
        case zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            message = "key refused: add this gateway's public key to `gateways` in the agent's agent.toml"
            return ConnectionProblem(ProblemCause.KEY_REFUSED, message)
        case zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL if value == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
            if has_keys:
                message = "the agent has none, so start it with --config and its agent.toml"
            else:
                message = "the agent has keys, so give the gateway its cluster file with --cluster"
            return ConnectionProblem(ProblemCause.KEYS_ON_ONE_SIDE, f"keys on one side only: {message}")
        case zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            if has_keys:
                message = "what listens there does not hold the agent's public_key of the cluster file"
            else:
                message = "what listens there is not an agent, or is one that needs keys"
            return ConnectionProblem(ProblemCause.HANDSHAKE_FAILED, f"handshake failed: {message}")
    return None


def resolve_host(host: str) -> list[str]:
    """Return a host's IP addresses, sorted with IPv4 first. It may block, and raises OSError if there are none."""
    if parse_ip(host) is not None:
        return [host]
    if host == "localhost":  # trusted as loopback without keys, so no resolver may say otherwise
        return ["127.0.0.1", "::1"]
    found = set()
    for *_, address in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM):
        zone = f"%{address[3]}" if len(address) == 4 and address[3] else ""
        found.add(str(parse_ip(f"{address[0]}{zone}") or address[0]))
    return sorted(found, key=lambda ip: (":" in ip, ip))
