"""The gateway's side of the protocol: heartbeats, flow control and uploads, over one thread that receives."""

import itertools
import logging
import math
import secrets
import threading
from collections import deque
from collections.abc import Mapping, Sequence

from edge_agent import protocol
from edge_agent.protocol import Buffer, Bye, Cancel, Chunk, Envelope, Failed, Hello, Refused, Result, Status, Task
from edge_master.cluster.agent import SILENCE_SECONDS, Arrival, Flight, Peer, Room, Ticket
from edge_master.cluster.clock import Clock
from edge_master.cluster.roster import Roster
from edge_master.cluster.transport import Delivery, Transport
from edge_master.errors import printable
from edge_master.graph.subgraph import Subgraph

log = logging.getLogger(__name__)

GATHER_SECONDS = 4.0
HEARTBEAT_SECONDS = 0.5
PROD_SECONDS = 0.05  # between heartbeats to an agent that may have lost a task
GRACE_SECONDS = 0.1  # the least time that an agent has to let go of a cancelled task
TICK_SECONDS = 0.05
LEAD_SECONDS = 0.0015  # a task is released this long before the link falls idle; timers are no finer
UPLOAD_SHARE = 0.25  # of the link, while frames are running


class Fleet:
    """Shared by every session on a cluster. `changed` guards all state, and is notified whenever it changes."""

    def __init__(self, roster: Roster, transport: Transport, clock: Clock) -> None:
        self.roster = roster
        self.clock = clock
        self.peers = tuple(Peer(seat, member.address) for seat, member in enumerate(roster.members))
        self.changed = threading.Condition()
        self.started = clock.now()
        self.closed = False
        # Bytes/s, once measured. Sockets would share the link evenly and finish together; in turn, the first agent
        # starts at once, and a share that is no longer needed never leaves.
        self.link_rate = math.inf
        self._transport = transport
        self._id = secrets.token_hex(16)
        self._rounds = itertools.count()
        self._wishes: dict[object, Mapping[int, Sequence[Subgraph]]] = {}
        self._outbox: deque[tuple[Peer, Flight, list[Buffer]]] = deque()
        self._link_free = self._upload_free = self._last_task = self._touched = -math.inf
        self._turn = 0
        self._thread = threading.Thread(target=self._serve, name="fcdcc-fleet", daemon=True)
        self._thread.start()

    def close(self) -> None:
        with self.changed:
            if self.closed:
                return
            self.closed = True
            for peer in self.peers:
                self._transport.send(peer.seat, self._pack(peer, Bye()))
                self._drop(peer, self.clock.now())
        self._transport.wake()
        self._thread.join()
        self._transport.close()

    def wait(self, until: float) -> None:
        """With `changed` held, sleep until something changes or the clock reads `until`."""
        self.changed.wait(min(self.clock.seconds_until(until), HEARTBEAT_SECONDS))
        self.clock.resume()

    def gather(self) -> None:
        """Give the agents a bounded time from the start to answer, and name those that have not."""
        with self.changed:
            while not self.closed and self.clock.now() < self.started + GATHER_SECONDS:
                if all(peer.up or peer.problem for peer in self.peers):
                    break
                self.wait(self.started + GATHER_SECONDS)
            absent = [peer for peer in self.peers if not peer.usable]
            for peer in absent:
                log.warning("agent %s: %s", peer.address, self.problem(peer))
            if len(absent) == len(self.peers):
                log.warning("no agent answered; the gateway works alone until one does")

    def problem(self, peer: Peer) -> str:
        """Why an agent is not usable, in plain words."""
        return (
            peer.aside
            or peer.problem
            or self._transport.problem(peer.seat)
            or f"connected but silent; is port {self._transport.port} of the gateway open to it?"
        )

    def want(self, owner: object, graphs: Mapping[int, Sequence[Subgraph]]) -> None:
        """Keep these subgraphs on these seats, in place of the owner's earlier wish, whenever the agents are up."""
        with self.changed:
            self._wishes[owner] = graphs
            if not graphs:
                del self._wishes[owner]
            for peer in self.peers:
                wished = (graph for wish in self._wishes.values() for graph in wish.get(peer.seat, ()))
                peer.upload.wanted = {graph.digest: graph for graph in wished}
                peer.upload.ready &= peer.upload.wanted.keys()
        self._transport.wake()

    def open(self) -> Ticket:
        return Ticket(next(self._rounds), self.clock.now())

    def submit(self, ticket: Ticket, seat: int, task: Task, patience: float) -> float | None:
        """Queue a task, and return when it is due; None if the agent has no room after all."""
        frames = self._pack(self.peers[seat], task)
        with self.changed:
            peer, now = self.peers[seat], self.clock.now()
            if not peer.usable or peer.room() is Room.FULL:
                return None
            start = max([now, *(flight.due for flight in peer.flights.values() if not flight.cancelled)])
            due, stalled = start + patience, start + 2 * patience + GRACE_SECONDS
            flight = Flight(ticket, task.share, task.graph, sum(map(len, frames)), now, due, stalled)
            peer.flights[ticket.number, task.share] = flight
            self._outbox.append((peer, flight, frames))
            self._release(now)
            if len(self._outbox) == 1:
                self._transport.wake()
            return due

    def settle(self, ticket: Ticket) -> None:
        """The round is over: call back whatever is left of it."""
        with self.changed:
            now = self.clock.now()
            grace = max(GRACE_SECONDS, now - ticket.opened)
            for peer in self.peers:
                left = [flight for flight in peer.flights.values() if flight.ticket is ticket]
                for flight in left:
                    flight.cancelled = True
                    flight.due = min(flight.due, now + grace)
                    flight.stalled = min(flight.stalled, now + 2 * grace)
                    if flight.hello is None:
                        del peer.flights[ticket.number, flight.share]
                if any(flight.hello is not None for flight in left):
                    self._send(peer, self._pack(peer, Cancel(ticket.number)), now)
            self._outbox = deque(entry for entry in self._outbox if entry[1].ticket is not ticket)
            self.changed.notify_all()

    def distrust(self, seat: int, reason: str, *, set_aside: bool) -> None:
        with self.changed:
            peer = self.peers[seat]
            peer.trusted = False
            if set_aside and not peer.aside:
                peer.aside = f"set aside until it restarts: {reason}"
                log.warning("agent %s is %s", peer.address, peer.aside)
            elif not set_aside:
                self._complain(peer, f"a result was refused: {reason}")

    def _serve(self) -> None:
        try:
            until = 0.0
            while not self.closed:
                deliveries = self._transport.receive(self.clock.seconds_until(until))
                with self.clock.working(), self.changed:
                    now = self.clock.now()
                    for delivery in deliveries:
                        self._hear(delivery, now)
                    if deliveries:
                        self.changed.notify_all()
                    until = self._tick(now)
        finally:
            # Even a bug here must not leave a frame waiting: with no agent up, the gateway computes.
            with self.changed:
                for peer in self.peers:
                    self._drop(peer, self.clock.now())

    def _tick(self, now: float) -> float:
        """Send what is due, and return when to look again."""
        if self.closed:
            return 0.0
        if now - self._touched >= PROD_SECONDS / 2 or not all(peer.up for peer in self.peers):
            # While this thread was held up it sent no heartbeat, so that time is no agent's silence.
            paused, self._touched = now - self._touched > 2 * HEARTBEAT_SECONDS, now
            for peer in self.peers:
                if paused and peer.up:
                    peer.heard = now
                self._keep_in_touch(peer, now)
        self._release(now)
        if self._outbox:
            return min(now + TICK_SECONDS, self._next_release())
        self._upload(now)
        return min(now + TICK_SECONDS, self._upload_free if self._upload_free > now else math.inf)

    def _keep_in_touch(self, peer: Peer, now: float) -> None:
        if peer.up and peer.silent(now):
            self._lose(peer, now, f"silent for {now - peer.heard:.0f} s")
        if not peer.up and now - peer.dialled > SILENCE_SECONDS:
            # A power cut sends no FIN, so the old connection would look healthy for minutes.
            self._transport.reconnect(peer.seat)
            peer.dialled, peer.fresh = now, True
        answered = peer.heard >= peer.greeted
        stuck = peer.overdue(now)
        if peer.fresh or now - peer.greeted >= (PROD_SECONDS if stuck and answered else HEARTBEAT_SECONDS):
            peer.serial += 1
            if self._send(peer, self._pack(peer, Hello(0 if peer.fresh else peer.serial)), now):
                peer.greeted, peer.fresh = now, False

    def _next_release(self) -> float:
        return max(self._link_free - LEAD_SECONDS, self._outbox[0][1].queued)

    def _release(self, now: float) -> None:
        while self._outbox and self._next_release() <= now:
            peer, flight, frames = self._outbox.popleft()
            if peer.flights.get((flight.ticket.number, flight.share)) is flight and self._send(peer, frames, now):
                flight.hello = peer.serial
                flight.ticket.bytes_sent += flight.size
                self._link_free = max(now, self._link_free) + flight.size / self.link_rate
                self._last_task = now

    def _upload(self, now: float) -> None:
        running = now - self._last_task < 1.0
        self._turn += 1
        for index in range(len(self.peers)):
            peer = self.peers[(self._turn + index) % len(self.peers)]
            while peer.usable and self._upload_free <= now and (message := peer.upload.next(now, 1 if running else 4)):
                self._send(peer, self._pack(peer, message), now)
                if running and isinstance(message, Chunk):
                    self._upload_free = now + message.arrays[0].size / (UPLOAD_SHARE * self.link_rate)

    def _hear(self, delivery: Delivery, now: float) -> None:
        try:
            envelope, message = protocol.unpack(delivery.frames)
        except protocol.VersionError as error:
            if peer := self._sender(error.envelope, delivery):
                peer.problem = f"{error}; install the same release on both"
            return
        except protocol.ProtocolError:
            return
        peer = self._sender(envelope, delivery)
        if peer is None or not envelope.agent or self.closed:
            return
        if envelope.agent != peer.run:
            # The former run's replies are stale while its successor is up. Later, it may have its address back.
            if envelope.agent == peer.former_run and peer.up:
                return
            self._drop(peer, now)
            peer.upload.forget()
            peer.former_run, peer.run, peer.aside, peer.trusted = peer.run, envelope.agent, "", True
            peer.greeted, peer.dialled = -math.inf, now
        peer.heard = now
        match message:
            case Status():
                self._hear_status(peer, message, now)
            case Result() | Failed():
                self._hear_answer(peer, message, sum(map(len, delivery.frames)), now)
            case Refused(subject=""):
                peer.problem = printable(message.reason)
            case Refused() | protocol.Ready() | protocol.Need() | protocol.Stored():
                peer.upload.hear(message, now)
                if isinstance(message, Refused):
                    self._complain(peer, f"it refused a subgraph: {printable(message.reason)}")

    def _sender(self, envelope: Envelope, delivery: Delivery) -> Peer | None:
        if envelope.gateway != self._id or envelope.seat >= len(self.peers):
            return None
        # One agent's key must not speak for another's seat.
        pinned = self.roster.members[envelope.seat].public_key or ""
        return self.peers[envelope.seat] if delivery.key == pinned else None

    def _hear_status(self, peer: Peer, status: Status, now: float) -> None:
        if peer.fresh:  # it answers a heartbeat of the old connection; the new one may not be made yet
            return
        if twin := next(
            (other for other in self.peers if other is not peer and other.up and other.run == peer.run), None
        ):
            peer.problem = f"it is the same agent as {twin.address}"
            return
        if not peer.up and peer.status is not None:
            log.info("agent %s is back", peer.address)
        peer.status, peer.up, peer.problem = status, True, ""
        for flight in list(peer.flights.values()):
            if flight.hello is not None and flight.hello < status.serial and flight.ticket.number not in status.holding:
                self._land(peer, flight, None, now)

    def _hear_answer(self, peer: Peer, answer: Result | Failed, size: int, now: float) -> None:
        flight = peer.flights.get((answer.round, answer.share))
        if flight is None or flight.hello is None:
            return
        flight.ticket.bytes_received += size
        if isinstance(answer, Result):
            self._land(peer, flight, answer, now)
        elif answer.cause == "cancelled" and flight.cancelled:
            peer.land(flight, now, well=True)
        else:
            if answer.cause == "missing":
                peer.upload.ready.discard(flight.graph)
            elif answer.cause == "error":
                self._complain(peer, f"a task failed: {printable(answer.reason)}")
            self._land(peer, flight, None, now)

    def _land(self, peer: Peer, flight: Flight, result: Result | None, now: float) -> None:
        peer.land(flight, now, well=result is not None)
        if not flight.cancelled:
            flight.ticket.arrivals.append(Arrival(peer.seat, flight.share, result, now))

    def _send(self, peer: Peer, frames: list[Buffer], now: float) -> bool:
        sent = not self.closed and self._transport.send(peer.seat, frames)
        if not sent and peer.up:
            self._lose(peer, now, "its connection closed")
        return sent

    def _lose(self, peer: Peer, now: float, reason: str) -> None:
        log.warning("agent %s is gone: %s", peer.address, reason)
        peer.dialled = -math.inf
        self._drop(peer, now)

    def _drop(self, peer: Peer, now: float) -> None:
        peer.up = False
        peer.upload.interrupt()
        for flight in list(peer.flights.values()):
            self._land(peer, flight, None, now)
        self.changed.notify_all()

    def _complain(self, peer: Peer, text: str) -> None:
        now = self.clock.now()
        if now - peer.complained > 60:
            peer.complained = now
            log.warning("agent %s: %s", peer.address, text)

    def _pack(self, peer: Peer, message: protocol.Request) -> list[Buffer]:
        return protocol.pack(Envelope(self._id, peer.seat, self._transport.port), message)
