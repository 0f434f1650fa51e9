"""The gateway's sockets: one PUSH to each agent, and one PULL for all replies.

The transport carries each message as a list of ZeroMQ frames (byte buffers), and does not parse them. An agent is named
by its index in the roster.

ZeroMQ sockets are not thread-safe, so each has an owner. The PULL socket belongs to the caller of `receive`. The
connector's thread opens and closes each PUSH socket, and in between senders use it under its connection's lock.
"""

import errno
import logging
import math
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import zmq

from edge_agent import limits
from edge_agent.address import endpoint, format_address, is_loopback
from edge_agent.curve import Authenticator, secure_server, sender_key
from edge_agent.intake import IntakeGuard, receive_frames
from edge_agent.protocol import Buffer
from edge_agent.waker import Waker
from edge_master.cleanup import finish_collected
from edge_master.cluster.connector import (
    NO_ANSWER,
    AgentConnection,
    ConnectionProblem,
    Connector,
    Context,
    resolve_host,
)
from edge_master.cluster.roster import MOST_AGENTS, Roster
from edge_master.errors import ClusterError, one_line

log = logging.getLogger(__name__)

BATCH_MESSAGES = 64
_INTAKE_SECONDS = 0.04  # between two checks for a reply that has no end
_CURVE_THREADS = 4  # a connection is encrypted on its I/O thread
# Plain ints, because combining enum flags costs about as much as sending a small frame.
_NOW, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)


class PortTakenError(ClusterError):
    """Another process holds the reply port."""


@dataclass(frozen=True)
class Delivery:
    """One message that arrived on the reply socket, not yet parsed."""

    frames: list[memoryview]
    key: str  # the sender's proven public key; empty without keys


class Transport:
    """Sends messages to the roster's agents, and receives their replies on `port`.

    An agent is not connected until `reconnect` is called for it. Only one thread should call `receive`; any thread may
    call the other methods.
    """

    def __init__(self, roster: Roster) -> None:
        """Bind the reply socket. Raises PortTakenError if its port is in use, and ClusterError for other failures."""
        finish_collected()  # A cluster that the program has just dropped may still hold the reply port.
        self._has_keys = roster.keys is not None
        self._connections = [AgentConnection(member) for member in roster.members]
        self._receive_lock = threading.Lock()
        self._closed = False
        try:
            with ExitStack() as stack:
                self._open(roster, stack)
                self._resources = stack.pop_all()
        except (zmq.ZMQError, OSError) as error:
            where = f" at {format_address(*roster.reply)}" if roster.reply else ""
            cure = ": give --reply an address of this machine and a free port" if roster.reply else ""
            kind = PortTakenError if error.errno == errno.EADDRINUSE else ClusterError
            raise kind(f"cannot take replies{where} ({one_line(error)}){cure}") from None

    def _open(self, roster: Roster, stack: ExitStack) -> None:
        context: Context = zmq.Context(_CURVE_THREADS if roster.keys else 1)
        stack.callback(context.term)
        # Each agent takes three sockets, and closed ones count until ZeroMQ has reaped them.
        context.set(zmq.MAX_SOCKETS, 16 * MOST_AGENTS)
        self._waker = Waker()
        stack.callback(self._waker.close)
        self._pull = stack.enter_context(context.socket(zmq.PULL))
        if roster.keys:
            stack.callback(Authenticator(context, [member.public_key or "" for member in roster.members]).close)
            secure_server(self._pull, roster.keys)
        source_ip = resolve_host(roster.reply[0])[0] if roster.reply else None
        self.port = _bind_reply_socket(self._pull, roster, source_ip)
        self._intake, self._intake_due = IntakeGuard(self.port, limits.MESSAGE_BYTES), 0.0
        self._poller = zmq.Poller()
        self._poller.register(self._pull, zmq.POLLIN)
        self._poller.register(self._waker.read_fd, zmq.POLLIN)
        self._connector = Connector(context, roster.keys, source_ip, self.wake)
        stack.callback(self._connector.close)

    @property
    def alive(self) -> bool:
        """Whether the thread that makes connections is still running."""
        return self._connector.alive

    def reconnect(self, agent_index: int) -> None:
        """Drop the agent's connection with whatever is queued on it, and start a new one. This never blocks."""
        connection = self._connections[agent_index]
        with connection.lock:
            if connection.reconnecting or self._closed:
                return
            connection.push, connection.reconnecting, connection.problem = None, True, connection.problem or NO_ANSWER
        self._connector.reconnect(connection)

    def send(self, agent_index: int, frames: Sequence[Buffer]) -> bool:
        """Queue one message without blocking. Return False if the agent is not connected or its queue is full.

        Large frames are not copied, so the caller must not change them afterwards.
        """
        connection = self._connections[agent_index]
        with connection.lock:
            if (push := connection.push) is None:
                return False
            # ZeroMQ's send refreshes the socket's state only once a millisecond. Reading EVENTS forces a refresh.
            return _try_send(push, frames) or (push.get(zmq.EVENTS) == zmq.POLLOUT and _try_send(push, frames))

    def receive(self, timeout_seconds: float) -> list[Delivery]:
        """Wait for replies, and return up to BATCH_MESSAGES of them.

        It returns early, perhaps with an empty list, on `wake` and when an agent becomes connected.
        """
        deliveries: list[Delivery] = []
        with self._receive_lock:
            if self._closed:
                return deliveries
            for ready, _ in self._poller.poll(math.ceil(1000 * min(max(timeout_seconds, 0), 86400))):
                if ready is not self._pull:
                    self._waker.clear()
            with suppress(zmq.Again):
                while len(deliveries) < BATCH_MESSAGES:
                    frames = receive_frames(self._pull)
                    self._intake.note(frames[0])
                    key = sender_key(frames[0]) if self._has_keys else ""
                    deliveries.append(Delivery([frame.buffer for frame in frames], key))
            if (now := time.monotonic()) >= self._intake_due:
                self._intake_due = now + _INTAKE_SECONDS
                for address in self._intake.check():
                    log.warning("dropped the connection from %s: its reply is past the limits, or has no end", address)
        return deliveries

    def wake(self) -> None:
        """Make the current `receive`, or else the next one, return at once."""
        self._waker.wake()

    def address_for_neighbours(self, agent_index: int) -> tuple[str, int]:
        """Return the IP address and the port at which other agents should reach a connected agent."""
        connection = self._connections[agent_index]
        return connection.ip, connection.member.port

    def problem(self, agent_index: int) -> ConnectionProblem | None:
        """Return the best known reason why the agent cannot be reached, or None while it is connected."""
        return self._connections[agent_index].problem

    def close(self) -> None:
        """Close all sockets, giving queued messages a moment to leave.

        A name lookup that is under way cannot be interrupted, so its answer is ignored.
        """
        self._closed = True
        self.wake()
        with self._receive_lock:
            self._resources.close()


def _try_send(push: zmq.Socket[bytes], frames: Sequence[Buffer]) -> bool:
    """Queue all the frames of one message, and return whether the socket took them."""
    last = len(frames) - 1
    for index, frame in enumerate(frames):
        try:
            push.send(frame, _MORE if index < last else _NOW, copy=len(frame) < zmq.COPY_THRESHOLD)
        except zmq.Again:
            if 0 < index < last:
                # The link broke mid-message. ZeroMQ now discards up to a last frame, which must not be the next one's.
                with suppress(zmq.Again):
                    push.send(b"", _NOW)
            return False
    return True


def _bind_reply_socket(pull: zmq.Socket[bytes], roster: Roster, source_ip: str | None) -> int:
    """Bind the reply socket as narrowly as the roster allows, and return its port."""
    pull.linger = 0
    pull.maxmsgsize = limits.MESSAGE_BYTES
    pull.backlog = MOST_AGENTS
    # This side never writes, so only keep-alives free the connection of an agent that lost power.
    pull.tcp_keepalive, pull.tcp_keepalive_idle, pull.tcp_keepalive_intvl, pull.tcp_keepalive_cnt = 1, 60, 10, 6
    hosts = {member.host for member in roster.members}
    if roster.reply and source_ip:
        return _bind(pull, source_ip, roster.reply[1])
    if not all(map(is_loopback, hosts)):
        return _bind(pull, "*", 0)
    port = _bind(pull, "127.0.0.1", 0)
    for _ in range(20 if hosts & {"::1", "localhost"} else 0):
        try:
            return _bind(pull, "::1", port)
        except zmq.ZMQError as error:
            if error.errno != errno.EADDRINUSE:  # this machine has no IPv6
                break
            pull.unbind(endpoint("127.0.0.1", port))
            port = _bind(pull, "127.0.0.1", 0)
    return port


def _bind(pull: zmq.Socket[bytes], ip: str, port: int) -> int:
    pull.ipv6 = ":" in ip or ip == "*"  # "*" then takes both families, or IPv4 where there is no other
    pull.bind(endpoint(ip, port))
    return int(pull.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
