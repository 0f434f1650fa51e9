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
from edge_master.cluster.agent import SILENCE_SECONDS, Arrival, Capacity, PendingTask, RemoteAgent, RoundHandle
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
UPLOAD_FRACTION = 0.25  # of the link, while frames are running


class Fleet:
    """Shared by every session on a cluster. `changed` guards all state, and is notified whenever it changes."""

    def __init__(self, roster: Roster, transport: Transport, clock: Clock) -> None:
        self.roster = roster
        self.clock = clock
        self.agents = tuple(
            RemoteAgent(agent_index, member.address) for agent_index, member in enumerate(roster.members)
        )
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
        self._outbox: deque[tuple[RemoteAgent, PendingTask, list[Buffer]]] = deque()
        self._link_free = self._upload_free = self._last_task = self._touched = -math.inf
        self._turn = 0
        self._thread = threading.Thread(target=self._serve, name="fcdcc-fleet", daemon=True)
        self._thread.start()

    def close(self) -> None:
        with self.changed:
            if self.closed:
                return
            self.closed = True
            for agent in self.agents:
                self._transport.send(agent.agent_index, self._pack(agent, Bye()))
                self._drop(agent, self.clock.now())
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
                if all(agent.up or agent.problem for agent in self.agents):
                    break
                self.wait(self.started + GATHER_SECONDS)
            absent = [agent for agent in self.agents if not agent.usable]
            for agent in absent:
                log.warning("agent %s: %s", agent.address, self.problem(agent))
            if len(absent) == len(self.agents):
                log.warning("no agent answered; the gateway works alone until one does")

    def problem(self, agent: RemoteAgent) -> str:
        """Why an agent is not usable, in plain words."""
        return (
            agent.aside
            or agent.problem
            or str(self._transport.problem(agent.agent_index) or "")
            or f"connected but silent; is port {self._transport.port} of the gateway open to it?"
        )

    def want(self, owner: object, graphs: Mapping[int, Sequence[Subgraph]]) -> None:
        """Keep these subgraphs on these seats, in place of the owner's earlier wish, whenever the agents are up."""
        with self.changed:
            self._wishes[owner] = graphs
            if not graphs:
                del self._wishes[owner]
            for agent in self.agents:
                wished = (graph for wish in self._wishes.values() for graph in wish.get(agent.agent_index, ()))
                agent.upload.wanted = {graph.digest: graph for graph in wished}
                agent.upload.ready &= agent.upload.wanted.keys()
        self._transport.wake()

    def open(self) -> RoundHandle:
        return RoundHandle(next(self._rounds), self.clock.now())

    def submit(self, handle: RoundHandle, agent_index: int, task: Task, patience: float) -> float | None:
        """Queue a task, and return when it is due; None if the agent has no room after all."""
        frames = self._pack(self.agents[agent_index], task)
        with self.changed:
            agent, now = self.agents[agent_index], self.clock.now()
            if not agent.usable or agent.room() is Capacity.FULL:
                return None
            start = max([now, *(flight.due for flight in agent.flights.values() if not flight.cancelled)])
            due, stalled = start + patience, start + 2 * patience + GRACE_SECONDS
            flight = PendingTask(handle, task.share, task.graph, sum(map(len, frames)), now, due, stalled)
            agent.flights[handle.number, task.share] = flight
            self._outbox.append((agent, flight, frames))
            self._release(now)
            if len(self._outbox) == 1:
                self._transport.wake()
            return due

    def settle(self, handle: RoundHandle) -> None:
        """The round is over: call back whatever is left of it."""
        with self.changed:
            now = self.clock.now()
            grace = max(GRACE_SECONDS, now - handle.opened)
            for agent in self.agents:
                left = [flight for flight in agent.flights.values() if flight.handle is handle]
                for flight in left:
                    flight.cancelled = True
                    flight.due = min(flight.due, now + grace)
                    flight.stalled = min(flight.stalled, now + 2 * grace)
                    if flight.hello is None:
                        del agent.flights[handle.number, flight.share]
                if any(flight.hello is not None for flight in left):
                    self._send(agent, self._pack(agent, Cancel(handle.number)), now)
            self._outbox = deque(entry for entry in self._outbox if entry[1].handle is not handle)
            self.changed.notify_all()

    def distrust(self, agent_index: int, reason: str, *, set_aside: bool) -> None:
        with self.changed:
            agent = self.agents[agent_index]
            agent.trusted = False
            if set_aside and not agent.aside:
                agent.aside = f"set aside until it restarts: {reason}"
                log.warning("agent %s is %s", agent.address, agent.aside)
            elif not set_aside:
                self._complain(agent, f"a result was refused: {reason}")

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
                for agent in self.agents:
                    self._drop(agent, self.clock.now())

    def _tick(self, now: float) -> float:
        """Send what is due, and return when to look again."""
        if self.closed:
            return 0.0
        if now - self._touched >= PROD_SECONDS / 2 or not all(agent.up for agent in self.agents):
            # While this thread was held up it sent no heartbeat, so that time is no agent's silence.
            paused, self._touched = now - self._touched > 2 * HEARTBEAT_SECONDS, now
            for agent in self.agents:
                if paused and agent.up:
                    agent.heard = now
                self._keep_in_touch(agent, now)
        self._release(now)
        if self._outbox:
            return min(now + TICK_SECONDS, self._next_release())
        self._upload(now)
        return min(now + TICK_SECONDS, self._upload_free if self._upload_free > now else math.inf)

    def _keep_in_touch(self, agent: RemoteAgent, now: float) -> None:
        if agent.up and agent.silent(now):
            self._lose(agent, now, f"silent for {now - agent.heard:.0f} s")
        if not agent.up and now - agent.dialled > SILENCE_SECONDS:
            # A power cut sends no FIN, so the old connection would look healthy for minutes.
            self._transport.reconnect(agent.agent_index)
            agent.dialled, agent.fresh = now, True
        answered = agent.heard >= agent.greeted
        stuck = agent.overdue(now)
        if agent.fresh or now - agent.greeted >= (PROD_SECONDS if stuck and answered else HEARTBEAT_SECONDS):
            agent.serial += 1
            if self._send(agent, self._pack(agent, Hello(0 if agent.fresh else agent.serial)), now):
                agent.greeted, agent.fresh = now, False

    def _next_release(self) -> float:
        return max(self._link_free - LEAD_SECONDS, self._outbox[0][1].queued)

    def _release(self, now: float) -> None:
        while self._outbox and self._next_release() <= now:
            agent, flight, frames = self._outbox.popleft()
            if agent.flights.get((flight.handle.number, flight.share)) is flight and self._send(agent, frames, now):
                flight.hello = agent.serial
                flight.handle.bytes_sent += flight.size
                self._link_free = max(now, self._link_free) + flight.size / self.link_rate
                self._last_task = now

    def _upload(self, now: float) -> None:
        running = now - self._last_task < 1.0
        self._turn += 1
        for index in range(len(self.agents)):
            agent = self.agents[(self._turn + index) % len(self.agents)]
            while (
                agent.usable and self._upload_free <= now and (message := agent.upload.next(now, 1 if running else 4))
            ):
                self._send(agent, self._pack(agent, message), now)
                if running and isinstance(message, Chunk):
                    self._upload_free = now + message.arrays[0].size / (UPLOAD_FRACTION * self.link_rate)

    def _hear(self, delivery: Delivery, now: float) -> None:
        try:
            envelope, message = protocol.unpack(delivery.frames)
        except protocol.VersionError as error:
            if agent := self._sender(error.envelope, delivery):
                agent.problem = f"{error}; install the same release on both"
            return
        except protocol.ProtocolError:
            return
        agent = self._sender(envelope, delivery)
        if agent is None or not envelope.agent or self.closed:
            return
        if envelope.agent != agent.run:
            # The former run's replies are stale while its successor is up. Later, it may have its address back.
            if envelope.agent == agent.former_run and agent.up:
                return
            self._drop(agent, now)
            agent.upload.forget()
            agent.former_run, agent.run, agent.aside, agent.trusted = agent.run, envelope.agent, "", True
            agent.greeted, agent.dialled = -math.inf, now
        agent.heard = now
        match message:
            case Status():
                self._hear_status(agent, message, now)
            case Result() | Failed():
                self._hear_answer(agent, message, sum(map(len, delivery.frames)), now)
            case Refused(subject=""):
                agent.problem = printable(message.reason)
            case Refused() | protocol.Ready() | protocol.Need() | protocol.Stored():
                agent.upload.hear(message, now)
                if isinstance(message, Refused):
                    self._complain(agent, f"it refused a subgraph: {printable(message.reason)}")

    def _sender(self, envelope: Envelope, delivery: Delivery) -> RemoteAgent | None:
        if envelope.gateway != self._id or envelope.seat >= len(self.agents):
            return None
        # One agent's key must not speak for another's seat.
        pinned = self.roster.members[envelope.seat].public_key or ""
        return self.agents[envelope.seat] if delivery.key == pinned else None

    def _hear_status(self, agent: RemoteAgent, status: Status, now: float) -> None:
        if agent.fresh:  # it answers a heartbeat of the old connection; the new one may not be made yet
            return
        if twin := next(
            (other for other in self.agents if other is not agent and other.up and other.run == agent.run), None
        ):
            agent.problem = f"it is the same agent as {twin.address}"
            return
        if not agent.up and agent.status is not None:
            log.info("agent %s is back", agent.address)
        agent.status, agent.up, agent.problem = status, True, ""
        for flight in list(agent.flights.values()):
            if flight.hello is not None and flight.hello < status.serial and flight.handle.number not in status.holding:
                self._land(agent, flight, None, now)

    def _hear_answer(self, agent: RemoteAgent, answer: Result | Failed, size: int, now: float) -> None:
        flight = agent.flights.get((answer.round, answer.share))
        if flight is None or flight.hello is None:
            return
        flight.handle.bytes_received += size
        if isinstance(answer, Result):
            self._land(agent, flight, answer, now)
        elif answer.cause is protocol.FailureCause.CANCELLED and flight.cancelled:
            agent.land(flight, now, well=True)
        else:
            if answer.cause is protocol.FailureCause.MISSING:
                agent.upload.ready.discard(flight.graph)
            elif answer.cause is protocol.FailureCause.ERROR:
                self._complain(agent, f"a task failed: {printable(answer.reason)}")
            self._land(agent, flight, None, now)

    def _land(self, agent: RemoteAgent, flight: PendingTask, result: Result | None, now: float) -> None:
        agent.land(flight, now, well=result is not None)
        if not flight.cancelled:
            flight.handle.arrivals.append(Arrival(agent.agent_index, flight.share, result, now))

    def _send(self, agent: RemoteAgent, frames: list[Buffer], now: float) -> bool:
        sent = not self.closed and self._transport.send(agent.agent_index, frames)
        if not sent and agent.up:
            self._lose(agent, now, "its connection closed")
        return sent

    def _lose(self, agent: RemoteAgent, now: float, reason: str) -> None:
        log.warning("agent %s is gone: %s", agent.address, reason)
        agent.dialled = -math.inf
        self._drop(agent, now)

    def _drop(self, agent: RemoteAgent, now: float) -> None:
        agent.up = False
        agent.upload.interrupt()
        for flight in list(agent.flights.values()):
            self._land(agent, flight, None, now)
        self.changed.notify_all()

    def _complain(self, agent: RemoteAgent, text: str) -> None:
        now = self.clock.now()
        if now - agent.complained > 60:
            agent.complained = now
            log.warning("agent %s: %s", agent.address, text)

    def _pack(self, agent: RemoteAgent, message: protocol.Request) -> list[Buffer]:
        return protocol.pack(Envelope(self._id, agent.agent_index, self._transport.port), message)
