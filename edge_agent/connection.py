"""What the agent keeps for one gateway: its tasks, and the socket that its replies go out on."""

import logging
import time
from collections.abc import Sequence
from typing import Any

import zmq

from edge_agent import limits
from edge_agent.address import endpoint
from edge_agent.band import Band
from edge_agent.borders import GREETING, Border, gateway_tag, pack_border
from edge_agent.curve import KeyPair, secure_client
from edge_agent.neighbours import BorderQueue, EarlyBorders, Neighbours
from edge_agent.protocol import (
    GATEWAY_SEAT,
    Array,
    Envelope,
    Failed,
    FailureCause,
    Need,
    Progress,
    Ready,
    Refused,
    Reply,
    Result,
    pack,
)
from edge_agent.tasks import HeldTask

_TRACKED_BYTES = 16 << 10  # smaller results are not tracked: the limit on queued replies bounds their memory

_log = logging.getLogger(__name__)


class GatewayConnection:
    """The agent's state for one gateway. Only the I/O loop changes it.

    There is one for each pair of `gateway` and `seat` in the envelopes that arrive: that is, for each run of a gateway
    and each index under which that run lists this agent.
    """

    def __init__(
        self, context: zmq.Context[Any], keys: KeyPair | None, key: str, envelope: Envelope, queue_bytes: int
    ) -> None:
        """`queue_bytes` lowers the protocol's limit on each of its queues, for an agent with little memory."""
        self.name = f"gateway {envelope.gateway[:8]}/{envelope.seat}"  # for the log
        self.neighbours = Neighbours(context, keys, gateway_tag(envelope.gateway), envelope.seat, queue_bytes)
        self.early_borders = EarlyBorders(queue_bytes)
        self._queue_bytes = queue_bytes
        self.key = key  # the gateway's public key; empty without CURVE
        self.last_request_at = time.monotonic()
        self.tasks: list[HeldTask] = []  # in order of arrival
        self.last_served = 0  # the agent's count of started tasks when it last started one of this gateway's
        self.pending_loads = 0  # Loads and Chunks that the loader thread has not answered yet
        self.pending_load_bytes = 0
        self.reloading: set[str] = set()  # subgraphs that the loader is fetching from disk for its tasks
        self.closed = False
        self._context = context
        self._keys = keys
        self._reply_to: tuple[str, Envelope] | None = None  # the gateway's IP address, and the replies' envelope
        self._socket: zmq.Socket[bytes] | None = None
        self._borders: BorderQueue | None = None  # on the same socket
        self._unsent: list[tuple[zmq.MessageTracker, int]] = []  # large results that may be queued, with their bytes

    @property
    def loads_are_backed_up(self) -> bool:
        most_bytes = min(limits.LOAD_BYTES_PER_GATEWAY, self._queue_bytes)
        return self.pending_loads >= limits.LOADS_PER_GATEWAY or self.pending_load_bytes >= most_bytes

    def set_reply_address(self, ip: str, envelope: Envelope, *, new_socket: bool) -> None:
        """Send replies to `ip` and the envelope's port from now on, with `envelope` in their headers.

        The socket is replaced if either has changed or `new_socket` is set. Replies queued on the old one are lost.
        """
        if self._reply_to == (ip, envelope) and not new_socket:
            return
        self._disconnect()
        # ZMQ_IMMEDIATE stays off, because the first replies have to wait in the queue while the connection is made.
        socket = self._socket = self._context.socket(zmq.PUSH)
        socket.linger = 0
        socket.sndhwm = limits.QUEUED_REPLIES
        socket.maxmsgsize = limits.HEADER_BYTES  # it receives nothing but the handshake
        socket.reconnect_ivl_max = 1000
        target = endpoint(ip, envelope.port)
        socket.ipv6 = "[" in target
        if self._keys:
            secure_client(socket, self._keys, self.key)
        socket.connect(target)
        self._reply_to, self._borders = (ip, envelope), BorderQueue(socket, self._queue_bytes)
        _log.debug("%s: replies go to %s", self.name, target)

    def send(self, reply: Reply) -> None:
        """Queue a reply without blocking. It is lost if the queue is full. Raises OversizeError if it is too large."""
        if self._socket is None or self._reply_to is None:
            return
        frames: list[Any] = pack(self._reply_to[1], reply)
        if isinstance(reply, Result) and (size := sum(map(len, frames[1:]))) > _TRACKED_BYTES:
            if self._results_are_backed_up():
                self.send(Failed(reply.round, reply.share, FailureCause.BUSY, "earlier results have not been taken"))
                return
            # ZeroMQ's tracker on the largest frame tells when the result has left the queue.
            largest = max(range(1, len(frames)), key=lambda index: len(frames[index]))
            frames[largest] = zmq.Frame(frames[largest], track=True, copy=False)
            self._unsent.append((frames[largest].tracker, size))
        try:
            self._socket.send_multipart(frames, zmq.NOBLOCK, copy=False)
        except zmq.Again:
            self._log_reply(reply, " (lost: the reply queue is full)")
            _log.warning(
                "the gateway at %s takes no replies: is its port %d open?", self._reply_to[0], self._reply_to[1].port
            )
        else:
            self._log_reply(reply)

    def send_border(self, seat: int, round_: int, stage: int, arrays: Sequence[Array]) -> None:
        """Queue rows for a neighbour or for the gateway, without blocking. They are lost if the queue is full."""
        frame = pack_border(self.neighbours.seat, seat, stage, self.neighbours.gateway_tag, round_, arrays)
        if seat != GATEWAY_SEAT:
            self.neighbours.send(seat, frame)
        elif self._borders and not self._borders.send(frame):
            _log.warning("%s takes no borders", self.name)

    def receive_border(self, border: Border, key: str) -> bool:
        """Give a border to its band, or keep it for a band to come. Return False if its sender has no right to it."""
        from_gateway = border.sender == GATEWAY_SEAT and key == self.key
        if not (from_gateway or self.neighbours.admits(border.sender, key)):
            return False
        if border.stage == GREETING:
            self.neighbours.on_greeting(border)
            self.send(self.neighbours.report())
        elif band := self.band_of(border.round):
            if not band.deliver(border.sender, border.stage, border.rows):
                _log.warning("%s: dropped a misshapen or repeated border from seat %d", self.name, border.sender)
        else:
            self.early_borders.add(border, time.monotonic())
        return True

    def band_of(self, round_: int) -> Band | None:
        for held in self.tasks:
            if held.band and held.task.round == round_:
                return held.band
        return None

    def progress(self, round_: int) -> Progress:
        if (band := self.band_of(round_)) is None:
            return Progress(round_, limits.STAGES, ())
        return Progress(round_, band.position, tuple(band.awaited()))

    def close(self) -> None:
        """Stop the gateway's tasks without answering them, and close the reply socket."""
        self.closed = True
        for held in self.tasks:
            held.options.terminate = True
            _log.debug("%s: round %d share %d dropped with no answer", self.name, held.task.round, held.task.share)
        self.tasks.clear()
        self.neighbours.close()
        self._disconnect()

    def _log_reply(self, reply: Reply, note: str = "") -> None:
        """Log the end of a task or a load. Status and Stored are left out, as they would drown the rest."""
        if not _log.isEnabledFor(logging.DEBUG):
            return
        match reply:
            case Result():
                text = f"round {reply.round} share {reply.share} computed in {1000 * reply.seconds:.1f} ms"
            case Failed():
                reason = f": {reply.reason}" if reply.reason else ""
                text = f"round {reply.round} share {reply.share} failed ({reply.cause}){reason}"
            case Ready():
                text = f"subgraph {reply.graph[:12]} is ready"
            case Need():
                text = f"subgraph {reply.graph[:12]} lacks {len(reply.blobs)} of its blobs"
            case Refused():
                text = f"refused {reply.subject[:12] or 'a message'}: {reply.reason}"
            case _:
                return
        _log.debug("%s: %s%s", self.name, text, note)

    def _results_are_backed_up(self) -> bool:
        """Return whether more results are queued than a gateway that reads them could have asked for."""
        self._unsent = [(tracker, size) for tracker, size in self._unsent if not tracker.done]
        queued = sum(size for _, size in self._unsent)
        return len(self._unsent) > limits.TASKS_PER_GATEWAY and queued > min(
            limits.QUEUED_RESULT_BYTES, self._queue_bytes
        )

    def _disconnect(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket = self._reply_to = self._borders = None
        self._unsent.clear()
