"""A transport that delays messages as one emulated network link would. All agents share the link."""

import heapq
import itertools
import math
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from edge_agent import protocol
from edge_agent.borders import unpack_border
from edge_agent.protocol import Buffer
from edge_master.cluster.clock import Clock
from edge_master.cluster.roster import Roster
from edge_master.cluster.transport import Delivery, Transport
from edge_master.sim.devices import Link

_CHUNK = b"\xa4type\xa5chunk"  # marks a Chunk's msgpack header; parsing each header would slow the sender

Payload = TypeVar("Payload")


@dataclass
class Channel(Generic[Payload]):
    """A model of one direction of a link, with no I/O. `rate` is in bytes/s, and `delay` in seconds one way.

    Connections with something to send share the rate evenly, as TCP's do. Each keeps its own order.
    """

    rate: float
    delay: float
    _now: float = 0.0
    _queues: dict[object, deque[tuple[float, Payload]]] = field(default_factory=dict)  # bytes left, and the payload
    _in_flight: deque[tuple[float, Payload]] = field(default_factory=deque)  # when it arrives, and the payload

    def put(self, connection: object, size: float, payload: Payload, now: float) -> None:
        """Queue a payload of `size` bytes on a connection, which may be any hashable name."""
        self._advance(now)
        self._queues.setdefault(connection, deque()).append((size, payload))

    def discard(self, connection: object) -> None:
        """Drop what a connection has not finished sending."""
        self._queues.pop(connection, None)

    def take(self, now: float) -> list[Payload]:
        """Remove and return the payloads that have arrived by `now`."""
        self._advance(now)
        arrived = []
        while self._in_flight and self._in_flight[0][0] <= now:
            arrived.append(self._in_flight.popleft()[1])
        return arrived

    def next_arrival(self) -> float:
        """Return when the next payload will arrive if no other is queued first, or infinity if there is none."""
        return self._in_flight[0][0] if self._in_flight else self._next_departure() + self.delay

    def _next_departure(self) -> float:
        least = min((queue[0][0] for queue in self._queues.values()), default=None)
        return math.inf if least is None else self._now + least * len(self._queues) / self.rate

    def _advance(self, now: float) -> None:
        """Send the queued bytes up to `now`, and put each payload that is wholly sent in flight."""
        while self._queues and self._now <= now:
            departure = self._next_departure()
            least = min(queue[0][0] for queue in self._queues.values())
            sent = least if departure <= now else (now - self._now) * self.rate / len(self._queues)
            for connection, queue in list(self._queues.items()):
                left, payload = queue.popleft()
                if left > sent:
                    queue.appendleft((left - sent, payload))
                    continue
                self._in_flight.append((min(departure, now) + self.delay, payload))
                if not queue:
                    del self._queues[connection]
            if departure > now:
                break
            self._now = departure
        self._now = max(self._now, now)


class PacedTransport(Transport):
    """Sends real bytes on real sockets, but holds each message back until the link would have carried it.

    Weights do not count against the link's rate: they cross once, before the frames that are measured.
    """

    def __init__(self, roster: Roster, link: Link, clock: Clock) -> None:
        super().__init__(roster)
        self._clock = clock
        self._up: Channel[tuple[int, Sequence[Buffer]] | Delivery] = Channel(link.rate, link.round_trip / 2)
        self._down = self._up if link.half_duplex else Channel(link.rate, link.round_trip / 2)
        # A heap of messages that wait for their sending time: that time, sequence number, bytes, agent index, frames.
        self._scheduled: list[tuple[float, int, int, int, Sequence[Buffer]]] = []
        self._last_send_time: dict[int, float] = {}
        self._sequence = itertools.count()
        self._changed = threading.Condition()
        self._arrived: deque[Delivery] = deque()
        self._wakeup = threading.Event()
        self._stopped = False
        self._threads = [threading.Thread(target=job, name="link", daemon=True) for job in (self._read, self._forward)]
        for thread in self._threads:
            thread.start()

    def reconnect(self, agent_index: int) -> None:
        with self._changed:
            self._up.discard(("up", agent_index))
        super().reconnect(agent_index)

    def send(self, agent_index: int, frames: Sequence[Buffer]) -> bool:
        if self.problem(agent_index):
            return False
        is_weights = _CHUNK in bytes(frames[0][:24])
        with self._changed:
            # The sender's time may be ahead of the wall's, and of another sender's on the same connection.
            self._last_send_time[agent_index] = at = max(self._clock.now(), self._last_send_time.get(agent_index, 0.0))
            heapq.heappush(
                self._scheduled,
                (at, next(self._sequence), 0 if is_weights else sum(map(len, frames)), agent_index, frames),
            )
            if self._scheduled[0][0] == at:
                self._changed.notify()
        return True

    def receive(self, timeout_seconds: float) -> list[Delivery]:
        self._wakeup.wait(timeout_seconds)
        self._wakeup.clear()
        return [self._arrived.popleft() for _ in range(len(self._arrived))]

    def wake(self) -> None:
        if hasattr(self, "_wakeup"):
            self._wakeup.set()

    def close(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify()
        super().wake()
        for thread in self._threads:
            thread.join()
        super().close()

    def _read(self) -> None:
        """Move replies from the real socket onto the emulated link. This runs on its own thread."""
        while not self._stopped:
            for delivery in super().receive(1.0):
                try:
                    border = unpack_border(delivery.frames)
                    agent_index = border.sender if border else protocol.unpack(delivery.frames)[0].seat
                except protocol.ProtocolError:
                    continue
                with self._changed:
                    self._down.put(("down", agent_index), sum(map(len, delivery.frames)), delivery, self._clock.now())
                    self._changed.notify()

    def _forward(self) -> None:
        """Pass on each message, to its agent or to `receive`, when it arrives. This runs on its own thread."""
        with self._changed:
            while not self._stopped:
                now = self._clock.now()
                while self._scheduled and self._scheduled[0][0] <= now:
                    at, _, size, agent_index, frames = heapq.heappop(self._scheduled)
                    self._up.put(("up", agent_index), size, (agent_index, frames), at)
                for payload in (*self._up.take(now), *self._down.take(now)):
                    if isinstance(payload, Delivery):
                        self._arrived.append(payload)
                        self._wakeup.set()
                    else:
                        super().send(*payload)
                soonest = min(self._up.next_arrival(), self._down.next_arrival(), now + 1)
                soonest = min(soonest, self._scheduled[0][0]) if self._scheduled else soonest
                self._changed.wait(self._clock.seconds_until(soonest))
