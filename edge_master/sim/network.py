"""A model of the network between emulated devices, with no I/O.

A message takes its turn on the sender's I/O core, crosses the link, and takes its turn on the receiver's I/O core.
These do not overlap for one message, because CURVE seals and opens it whole.
"""

import heapq
import itertools
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from edge_agent.protocol import GATEWAY_SEAT
from edge_master.sim.devices import Link

Payload = TypeVar("Payload")


class Route(NamedTuple):
    """One direction of a connection, between two seats."""

    sender: int
    receiver: int


@dataclass(frozen=True)
class SocketCost:
    """The seconds that CURVE, ZeroMQ and the kernel take on one device to send a message, or to receive one."""

    per_message: float = 0.0
    per_byte: float = 0.0

    def seconds(self, size: int) -> float:
        return self.per_message + self.per_byte * size

    def scaled(self, factor: float) -> "SocketCost":
        return SocketCost(factor * self.per_message, factor * self.per_byte)


@dataclass
class _Message(Generic[Payload]):
    route: Route
    size: int
    payload: Payload
    left: float  # The bytes that the link has yet to carry.


class Network(Generic[Payload]):
    """Every device has this `link` to one switch or access point. A seat that is not in `costs` pays none.

    On a cable, the routes that are busy share each direction of each device's port evenly, as TCP's connections do. On
    a half-duplex link they all share one medium. The gateway is wired to the access point, so its messages cross the
    medium once, and those between agents twice. Each route keeps its own order.
    """

    def __init__(self, link: Link, costs: Mapping[int, SocketCost]) -> None:
        self._link, self._costs = link, costs
        self._now = 0.0
        self._events: list[tuple[float, int, Callable[[], None]]] = []  # a heap, by time and then by sequence
        self._sequence = itertools.count()
        self._last_sent: defaultdict[Route, float] = defaultdict(float)
        self._core_free: defaultdict[int, float] = defaultdict(float)
        self._queues: dict[Route, deque[_Message[Payload]]] = {}  # on the link; none is empty
        self._rates: dict[Route, float] = {}  # bytes/s for each of those
        self._arrived: list[tuple[float, Route, Payload]] = []

    def send(self, route: Route, size: int, payload: Payload, at: float) -> None:
        """Send `size` bytes at a time that may lie ahead. One before the last event taken counts as that."""
        at = self._last_sent[route] = max(at, self._now, self._last_sent[route])
        message = _Message(route, size, payload, size * self._crossings(route))
        self._schedule(at, partial(self._use_core, route.sender, message, self._enter_link))

    def discard(self, route: Route) -> None:
        """Drop what a route has on the link, which is free of it from the last event on."""
        self._queues.pop(route, None)
        self._share_link()

    def take(self, now: float) -> list[tuple[float, Route, Payload]]:
        """Remove and return what has arrived by `now`, each with the time of its arrival."""
        while (moment := self.next_event()) <= now:
            self._carry_until(moment)
            while self._events and self._events[0][0] <= moment:
                heapq.heappop(self._events)[2]()
        arrived, self._arrived = self._arrived, []
        return arrived

    def next_event(self) -> float:
        """Return the time before which nothing that has been sent can arrive, or infinity if there is nothing."""
        return min([self._events[0][0] if self._events else math.inf, *map(self._departure, self._queues)])

    def _crossings(self, route: Route) -> int:
        return 2 if self._link.half_duplex and GATEWAY_SEAT not in route else 1

    def _schedule(self, moment: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (moment, next(self._sequence), action))

    def _use_core(self, seat: int, message: _Message[Payload], then: Callable[[_Message[Payload]], None]) -> None:
        seconds = self._costs[seat].seconds(message.size) if seat in self._costs else 0.0
        self._core_free[seat] = max(self._now, self._core_free[seat]) + seconds
        self._schedule(self._core_free[seat], partial(then, message))

    def _enter_link(self, message: _Message[Payload]) -> None:
        self._queues.setdefault(message.route, deque()).append(message)
        self._share_link()

    def _arrive(self, message: _Message[Payload]) -> None:
        self._arrived.append((self._now, message.route, message.payload))

    def _share_link(self) -> None:
        routes, rate = self._queues, self._link.rate
        if self._link.half_duplex:
            self._rates = {route: rate / len(routes) for route in routes}
        else:
            sending, receiving = Counter(r.sender for r in routes), Counter(r.receiver for r in routes)
            self._rates = {route: rate / max(sending[route.sender], receiving[route.receiver]) for route in routes}

    def _departure(self, route: Route) -> float:
        return self._now + self._queues[route][0].left / self._rates[route]

    def _carry_until(self, moment: float) -> None:
        """Move the link's bytes up to `moment`, which is no later than the next departure."""
        for route, queue in list(self._queues.items()):
            if self._departure(route) > moment:
                queue[0].left = max(0.0, queue[0].left - (moment - self._now) * self._rates[route])
                continue
            delay = self._link.round_trip / 2 * self._crossings(route)
            self._schedule(moment + delay, partial(self._use_core, route.receiver, queue.popleft(), self._arrive))
            if not queue:
                del self._queues[route]
        self._now = moment
        if len(self._rates) != len(self._queues):
            self._share_link()
