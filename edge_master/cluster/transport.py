"""The gateway's sockets: one PUSH to each agent, and one PULL for all replies. It knows nothing of messages.

ZeroMQ sockets are not thread-safe, so each has an owner. The PULL socket belongs to the caller of `receive`. A PUSH
socket is made and closed by the connector's thread, and in between is lent to senders under its connection's lock.
"""

import errno
import math
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import zmq

from edge_agent import limits
from edge_agent.address import endpoint, format_address, is_loopback
from edge_agent.curve import Authenticator, secure_server, sender_key
from edge_agent.protocol import Buffer
from edge_agent.waker import Waker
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

BATCH_MESSAGES = 64
_CURVE_THREADS = 4  # a connection is encrypted on its I/O thread
# Plain ints, because combining enum flags costs about as much as sending a small frame.
_NOW, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)


class PortTakenError(ClusterError):
    """Another process holds the reply port."""


@dataclass(frozen=True)
class Delivery:
    frames: list[memoryview]
    key: str  # the sender's proven public key; empty without keys


class Transport:
    """Nothing is connected until `reconnect`. Every method but `receive` may be called from any thread."""

    def __init__(self, roster: Roster) -> None:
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
        # Three sockets an agent, and closed ones count until ZeroMQ has reaped them.
        context.set(zmq.MAX_SOCKETS, 16 * MOST_AGENTS)
        self._waker = Waker()
        stack.callback(self._waker.close)
        self._pull = stack.enter_context(context.socket(zmq.PULL))
        if roster.keys:
            stack.callback(Authenticator(context, [member.public_key or "" for member in roster.members]).close)
            secure_server(self._pull, roster.keys)
        source_ip = resolve_host(roster.reply[0])[0] if roster.reply else None
        self.port = _bind_reply_socket(self._pull, roster, source_ip)
        self._poller = zmq.Poller()
        self._poller.register(self._pull, zmq.POLLIN)
        self._poller.register(self._waker.read_fd, zmq.POLLIN)
        self._connector = Connector(context, roster.keys, source_ip, self.wake)
        stack.callback(self._connector.close)

    def reconnect(self, agent_index: int) -> None:
        """Drop the agent's connection with whatever is queued, and start a new one. Never blocks."""
        connection = self._connections[agent_index]
        with connection.lock:
            if connection.reconnecting or self._closed:
                return
            connection.push, connection.reconnecting, connection.problem = None, True, connection.problem or NO_ANSWER
        self._connector.reconnect(connection)

    def send(self, agent_index: int, frames: Sequence[Buffer]) -> bool:
        """Queue one message, unless there is no connection or no room. Its frames must not change afterwards."""
        connection = self._connections[agent_index]
        with connection.lock:
            if (push := connection.push) is None:
                return False
            # A send looks for news of the connection only once a millisecond; asking for the events always does.
            return _try_send(push, frames) or (push.get(zmq.EVENTS) == zmq.POLLOUT and _try_send(push, frames))

    def receive(self, timeout_seconds: float) -> list[Delivery]:
        """What has arrived. Returns early, perhaps with nothing, on `wake` and when an agent becomes connected."""
        deliveries: list[Delivery] = []
        with self._receive_lock:
            if self._closed:
                return deliveries
            for ready, _ in self._poller.poll(math.ceil(1000 * min(max(timeout_seconds, 0), 86400))):
                if ready is not self._pull:
                    self._waker.clear()
            with suppress(zmq.Again):
                while len(deliveries) < BATCH_MESSAGES:
                    frame = self._pull.recv(_NOW, copy=False)
                    delivery = Delivery([frame.buffer], sender_key(frame) if self._has_keys else "")
                    while frame.more:
                        frame = self._pull.recv(_NOW, copy=False)
                        delivery.frames.append(frame.buffer)
                    deliveries.append(delivery)
        return deliveries

    def wake(self) -> None:
        """Make the current `receive`, or else the next one, return at once."""
        self._waker.wake()

    def problem(self, agent_index: int) -> ConnectionProblem | None:
        """Return the best known reason why the agent cannot be reached, or None while it is connected."""
        return self._connections[agent_index].problem

    def close(self) -> None:
        """Gives queued messages a moment to leave. A name lookup cannot be interrupted; its answer is ignored."""
        self._closed = True
        self.wake()
        with self._receive_lock:
            self._resources.close()


def _try_send(push: zmq.Socket[bytes], frames: Sequence[Buffer]) -> bool:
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
