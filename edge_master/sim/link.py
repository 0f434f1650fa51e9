"""A transport that passes every message of a simulated cluster through the emulated network."""

import math
import threading
from collections import deque
from collections.abc import Mapping, Sequence

from edge_agent import protocol
from edge_agent.borders import unpack_border
from edge_agent.protocol import GATEWAY_SEAT, Buffer
from edge_master.cluster.clock import Clock
from edge_master.cluster.connector import resolve_host
from edge_master.cluster.roster import Roster
from edge_master.cluster.transport import Delivery, Transport
from edge_master.sim.devices import Link
from edge_master.sim.network import Network, Route, SocketCost
from edge_master.sim.stamps import pack_stamp, unpack_stamp

_CHUNK = b"\xa4type\xa5chunk"  # marks a Chunk's msgpack header; parsing each header would slow the sender


class PacedTransport(Transport):
    """Sends real bytes on real sockets, but holds each message back until the network would have carried it.

    It also stands for the switch: agents are told to find their neighbours at its reply port, and it passes their
    borders on. `costs` are the devices' by seat. Agents that stamp their messages get stamped ones.

    Weights count as empty messages: they cross once, before the frames that are measured.
    """

    def __init__(self, roster: Roster, link: Link, clock: Clock, costs: Mapping[int, SocketCost] | None = None) -> None:
        super().__init__(roster)
        self._clock, self._agents = clock, range(len(roster.members))
        self._reply_ip = resolve_host(roster.reply[0])[0] if roster.reply else "127.0.0.1"
        self._network: Network[Sequence[Buffer] | Delivery] = Network(link, costs or {})
        self._stamping: set[int] = set()
        self._changed = threading.Condition()
        self._forward_at = math.inf  # When the forwarding thread will wake by itself.
        self._arrived: deque[Delivery] = deque()
        self._wakeup = threading.Event()
        self._stopped = False
        self._threads = [threading.Thread(target=job, name="link", daemon=True) for job in (self._read, self._forward)]
        for thread in self._threads:
            thread.start()

    def address_for_neighbours(self, agent_index: int) -> tuple[str, int]:
        return self._reply_ip, self.port

    def reconnect(self, agent_index: int) -> None:
        with self._changed:
            self._network.discard(Route(GATEWAY_SEAT, agent_index))
        super().reconnect(agent_index)

    def send(self, agent_index: int, frames: Sequence[Buffer]) -> bool:
        if self.problem(agent_index):
            return False
        size = 0 if _CHUNK in bytes(frames[0][:24]) else sum(map(len, frames))
        self._enter(Route(GATEWAY_SEAT, agent_index), size, frames, self._clock.now())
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

    def _enter(self, route: Route, size: int, payload: Sequence[Buffer] | Delivery, at: float) -> None:
        with self._changed:
            self._network.send(route, size, payload, at)
            if at < self._forward_at:
                self._changed.notify()

    def _read(self) -> None:
        """Move the agents' messages from the real socket onto the emulated network. This runs on its own thread."""
        while not self._stopped:
            for delivery in super().receive(1.0):
                frames = delivery.frames
                if (sent_at := unpack_stamp(frames[0])) is not None:
                    del frames[0]
                if (route := self._route_of(frames)) is None:
                    continue
                if sent_at is None:
                    sent_at = self._clock.now()
                else:
                    self._stamping.add(route.sender)
                payload = delivery if route.receiver == GATEWAY_SEAT else frames
                self._enter(route, sum(map(len, frames)), payload, sent_at)

    def _route_of(self, frames: Sequence[Buffer]) -> Route | None:
        """Return the route of an agent's message, or None if it is malformed or is for nobody."""
        if border := unpack_border(frames):
            known = border.receiver == GATEWAY_SEAT or border.receiver in self._agents
            return Route(border.sender, border.receiver) if known else None
        try:
            return Route(protocol.unpack(frames)[0].seat, GATEWAY_SEAT)
        except protocol.ProtocolError:
            return None

    def _forward(self) -> None:
        """Pass on each message, to its agent or to `receive`, when it arrives. This runs on its own thread."""
        with self._changed:
            while not self._stopped:
                now = self._clock.now()
                for at, (_, receiver), payload in self._network.take(now):
                    if isinstance(payload, Delivery):
                        self._arrived.append(payload)
                        self._wakeup.set()
                    else:
                        super().send(receiver, [pack_stamp(at), *payload] if receiver in self._stamping else payload)
                self._forward_at = min(self._network.next_event(), now + 1)
                self._changed.wait(self._clock.seconds_until(self._forward_at))
