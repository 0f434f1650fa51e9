"""The other agents that one gateway has introduced, and the borders of theirs that came ahead of their task."""

import logging
from collections import deque
from typing import Any

import zmq

from edge_agent import limits
from edge_agent.address import endpoint
from edge_agent.borders import GREETING, Border, pack_border
from edge_agent.curve import KeyPair, secure_client
from edge_agent.protocol import Buffer, Introduce, Introduced, Neighbour

_NOW = int(zmq.DONTWAIT)
_TRACKING_BYTES = 4 * limits.MIB

_log = logging.getLogger(__name__)


class BorderQueue:
    """Sends borders on a PUSH socket without blocking, and bounds the bytes that wait there.

    ZeroMQ bounds only the number of messages. Tracking each border would slow an exchange, so one in every few
    megabytes is tracked, and stands for those before it.
    """

    def __init__(self, socket: zmq.Socket[bytes], most_bytes: int = limits.QUEUED_BORDER_BYTES) -> None:
        self.socket = socket
        self._most_bytes = min(most_bytes, limits.QUEUED_BORDER_BYTES)
        self._untracked_bytes = 0
        self._tracked: list[tuple[zmq.MessageTracker, int]] = []

    def send(self, frame: Buffer) -> bool:
        """Return False if the queue is full, and the border lost."""
        size = self._untracked_bytes + len(frame)
        try:
            if size < _TRACKING_BYTES:
                self.socket.send(frame, _NOW, copy=len(frame) < zmq.COPY_THRESHOLD)
                self._untracked_bytes = size
                return True
            self._tracked = [entry for entry in self._tracked if not entry[0].done]
            if sum(queued for _, queued in self._tracked) >= self._most_bytes:
                return False
            tracked = zmq.Frame(frame, track=True, copy=False)
            self.socket.send(tracked, _NOW, copy=False)
        except zmq.Again:
            return False
        assert tracked.tracker is not None
        self._tracked.append((tracked.tracker, size))
        self._untracked_bytes = 0
        return True


class Neighbours:
    """An introduced key may deliver borders for this gateway's frames, as the seat that it was introduced with."""

    def __init__(
        self, context: zmq.Context[Any], keys: KeyPair | None, gateway_tag: bytes, seat: int, queue_bytes: int
    ) -> None:
        self.gateway_tag, self.seat = gateway_tag, seat
        self._queue_bytes = queue_bytes
        self._context, self._keys = context, keys
        self._serial = 0
        self._own: list[Neighbour] = []  # How the others know this agent. When that changes, every link is made anew.
        self._known: dict[int, Neighbour] = {}
        self._queues: dict[int, BorderQueue] = {}
        self._heard: set[int] = set()

    @property
    def public_keys(self) -> set[str]:
        return {neighbour.key for neighbour in self._known.values() if neighbour.key}

    def admits(self, seat: int, key: str) -> bool:
        """Return whether the holder of this key was introduced as this seat. Without CURVE, keys are empty."""
        return seat in self._known and self._known[seat].key == key

    def introduce(self, message: Introduce) -> None:
        """Replace the list of neighbours, and greet each one in `message.connect` over a new connection."""
        before, self._known = self._known, {each.seat: each for each in message.neighbours if each.seat != self.seat}
        own = [each for each in message.neighbours if each.seat == self.seat]
        afresh, self._own, self._serial = own != self._own, own, message.serial
        for seat in before:
            if afresh or self._known.get(seat) != before[seat]:
                self._disconnect(seat)
                self._heard.discard(seat)
        for seat in self._known.keys() & message.connect:
            self._disconnect(seat)
            try:
                self._connect(self._known[seat])
            except zmq.ZMQError as error:
                self._disconnect(seat)
                _log.warning("cannot connect to the agent at %s: %s", self._known[seat].ip, error)
            self.send(seat, pack_border(self.seat, seat, GREETING, self.gateway_tag, self._serial, ()))

    def on_greeting(self, border: Border) -> None:
        if border.round == self._serial:
            self._heard.add(border.sender)

    def report(self) -> Introduced:
        return Introduced(self._serial, tuple(sorted(self._heard)))

    def send(self, seat: int, frame: Buffer) -> None:
        """Queue a border. If it cannot be sent it is lost, and the gateway learns that from the band that waits."""
        if (queue := self._queues.get(seat)) and not queue.send(frame):
            _log.warning("the agent at %s takes no borders", self._known[seat].ip)

    def close(self) -> None:
        for seat in list(self._queues):
            self._disconnect(seat)
        self._known = {}

    def _connect(self, neighbour: Neighbour) -> None:
        socket = self._context.socket(zmq.PUSH)
        self._queues[neighbour.seat] = BorderQueue(socket, self._queue_bytes)
        socket.linger = 0
        socket.sndhwm = limits.QUEUED_BORDERS
        socket.maxmsgsize = limits.HEADER_BYTES  # It receives nothing but the handshake.
        socket.reconnect_ivl_max = 5000
        target = endpoint(neighbour.ip, neighbour.port)
        socket.ipv6 = "[" in target
        if self._keys:
            secure_client(socket, self._keys, neighbour.key)
        socket.connect(target)

    def _disconnect(self, seat: int) -> None:
        if queue := self._queues.pop(seat, None):
            queue.socket.close()


class EarlyBorders:
    """Borders whose task has not arrived yet, as a neighbour may get its own sooner. The oldest are dropped first."""

    def __init__(self, most_bytes: int = limits.EARLY_BORDER_BYTES) -> None:
        self._most_bytes = min(most_bytes, limits.EARLY_BORDER_BYTES)
        self._kept: deque[tuple[float, Border]] = deque()
        self._bytes = 0
        self._begun: deque[int] = deque(maxlen=64)  # The latest rounds that are no longer to come.

    def add(self, border: Border, now: float) -> None:
        if border.round not in self._begun:
            self._kept.append((now, border))
            self._bytes += len(border.rows)
            self.expire(now)

    def take(self, round_: int) -> list[Border]:
        """Remove and return a round's borders. Any that come for it later are stale, and `add` drops them."""
        self._begun.append(round_)
        taken = [border for _, border in self._kept if border.round == round_]
        if taken:
            self._kept = deque(entry for entry in self._kept if entry[1].round != round_)
            self._bytes -= sum(len(border.rows) for border in taken)
        return taken

    def expire(self, now: float) -> None:
        while self._kept and (
            now - self._kept[0][0] > limits.EARLY_BORDER_SECONDS
            or self._bytes > self._most_bytes
            or len(self._kept) > limits.QUEUED_BORDERS
        ):
            self._bytes -= len(self._kept.popleft()[1].rows)
