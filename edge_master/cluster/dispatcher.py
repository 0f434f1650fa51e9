"""The gateway's side of the protocol: heartbeats, tasks, uploads and every reply.

It has no thread and no lock. The fleet calls it under its own lock, and passes the time in.
"""

import logging
import math
import secrets

from edge_agent import limits, protocol
from edge_agent.borders import Border, gateway_tag, unpack_border
from edge_agent.protocol import (
    GATEWAY_SEAT,
    BandTask,
    Buffer,
    Bye,
    Cancel,
    Chunk,
    Envelope,
    Failed,
    FailureCause,
    Hello,
    Introduced,
    Progress,
    Refused,
    Result,
    Status,
    Task,
)
from edge_master.cluster.agent import RemoteAgent
from edge_master.cluster.agent_state import SILENCE_SECONDS, AgentEvent, Liveness
from edge_master.cluster.mesh import Mesh
from edge_master.cluster.roster import Roster
from edge_master.cluster.snapshots import Arrival, Capacity
from edge_master.cluster.tasks import PendingTask, RoundHandle, SendQueue
from edge_master.cluster.transport import Delivery, Transport
from edge_master.errors import printable

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 0.5
OVERDUE_HEARTBEAT_SECONDS = 0.05  # The answer tells whether an overdue task was lost.
# A gateway that has had no work for its agents for this long rests: it wakes only for heartbeats, this far apart.
# Ticking on would take a twentieth of a small board's core from the frames that it runs alone.
REST_SECONDS = 1.0
GRACE_SECONDS = 0.1  # An agent has at least this long to end a cancelled task.
TICK_SECONDS = 0.05
UPLOAD_FRACTION = 0.25  # Uploads take this much of the link while frames are running.
WARNING_SECONDS = 60.0  # The least time between two warnings about one agent.


class Dispatcher:
    """Turns the fleet's calls into messages, and replies into changes of its agents' records."""

    def __init__(self, roster: Roster, transport: Transport) -> None:
        self.agents = tuple(RemoteAgent(index, member.address) for index, member in enumerate(roster.members))
        self.gateway_id = secrets.token_hex(16)
        self.gateway_tag = gateway_tag(self.gateway_id)
        self.queue = SendQueue()
        self.mesh = Mesh()
        self.wants_mesh = False
        self.band_rounds: dict[int, RoundHandle] = {}  # The open ones, by number.
        self.version = 0  # Rises with each change that a waiting thread may care about.
        self.closed = False
        self.resting = False  # The fleet's thread must be woken for new work.
        self._roster, self._transport = roster, transport
        self._upload_free_at = self._heartbeats_checked_at = self._worked_at = -math.inf
        self._upload_turn = 0

    def pack(self, agent_index: int, message: protocol.Request) -> list[Buffer]:
        """Return a message's buffers. This alone may be called without the lock."""
        return protocol.pack(Envelope(self.gateway_id, agent_index, self._transport.port), message)

    def want_mesh(self, now: float) -> None:
        self.wants_mesh, self._worked_at = True, now

    def problem(self, agent: RemoteAgent) -> str:
        """Return why an agent is not usable, in plain words."""
        if agent.state.quarantined:
            return f"set aside until it restarts: {agent.quarantine_reason}"
        silent = f"connected but silent; is port {self._transport.port} of the gateway open to it?"
        return agent.incompatibility or str(self._transport.problem(agent.index) or silent)

    def submit(
        self,
        round_: RoundHandle,
        agent: RemoteAgent,
        task: Task | BandTask,
        buffers: list[Buffer],
        timeout: float,
        now: float,
    ) -> float | None:
        """Queue a task and return its deadline, or None if the agent cannot take it."""
        if not agent.state.usable or agent.capacity() is Capacity.FULL:
            return None
        # A task that queues behind another starts its time at that one's deadline.
        start = max([now, *(other.deadline for other in agent.tasks.values() if not other.cancelled)])
        deadline, stalled_at = start + timeout, start + 2 * timeout + GRACE_SECONDS
        size = sum(map(len, buffers))
        digest = task.graph if isinstance(task, Task) else ""
        pending = PendingTask(round_, agent.index, task.share, digest, size, now, deadline, stalled_at)
        agent.tasks[pending.key] = pending
        self.queue.add(pending, buffers)
        self._send_tasks(now)
        return deadline

    def cancel(self, round_: RoundHandle, now: float, *, tell: bool = True) -> None:
        """Drop the round's unsent tasks, and tell the agents to end the rest unless they are ending by themselves."""
        grace = max(GRACE_SECONDS, now - round_.opened_at)
        for agent in self.agents:
            left = [task for task in agent.tasks.values() if task.round is round_]
            for task in left:
                task.cancelled = True
                task.deadline = min(task.deadline, now + grace)
                task.stalled_at = min(task.stalled_at, now + 2 * grace)
                if not task.sent:
                    del agent.tasks[task.key]
            if tell and any(task.sent for task in left):
                self._send(agent, self.pack(agent.index, Cancel(round_.number)), now)
        self.queue.discard(round_)
        self.version += 1

    def send_now(self, agent: RemoteAgent, buffers: list[Buffer], now: float) -> None:
        """Send a border or a query. Neither waits its turn on the link."""
        if agent.state.up:
            self._send(agent, buffers, now)

    def blame(self, round_: RoundHandle, agent: RemoteAgent, now: float) -> None:
        """Count a band that held up its round as a stall, and have the agent's links tested again."""
        if task := agent.tasks.get((round_.number, 0)):
            task.deadline = task.stalled_at = now
        elif agent.state.trusted:  # Its band ended well, so one of its borders was lost on the way.
            agent.stalls.add(now, stalled=True)
        self.mesh.retest(agent.index)
        # Borders are lost while the links are made anew. Other rounds would blame their senders for that.
        for number, other in self.band_rounds.items():
            if other.events and (number, 0) in agent.tasks:
                other.events.put(Arrival(agent.index, 0, None, now))

    def reject_result(self, agent: RemoteAgent, reason: str, now: float, *, quarantine: bool) -> None:
        if not quarantine:
            agent.apply(AgentEvent.LATE)
            self._warn(agent, f"a result was refused: {reason}", now)
        elif not agent.state.quarantined:
            agent.quarantine_reason = reason
            agent.apply(AgentEvent.WRONG_RESULT)
            log.warning("agent %s is %s", agent.address, self.problem(agent))
        self.version += 1

    def close(self, now: float) -> None:
        """Say goodbye to every agent, and fail the tasks that they hold."""
        self.closed = True
        for agent in self.agents:
            self._transport.send(agent.index, self.pack(agent.index, Bye()))
        self.drop_all(now)

    def drop_all(self, now: float) -> None:
        for agent in self.agents:
            self._drop(agent, AgentEvent.LOST, now)

    def tick(self, now: float) -> float:
        """Send whatever is due, and return when to call again."""
        if self.closed:
            return 0.0
        since_check = now - self._heartbeats_checked_at
        held_up = since_check > HEARTBEAT_SECONDS + (REST_SECONDS if self.resting else HEARTBEAT_SECONDS)
        self.resting = self._is_idle(now)
        if since_check >= OVERDUE_HEARTBEAT_SECONDS / 2 or not all(agent.state.up for agent in self.agents):
            self._heartbeats_checked_at = now
            for agent in self.agents:
                # A gateway that was held up sent no heartbeats, so that time is no agent's silence.
                if held_up and agent.state.up:
                    agent.heard_at = now
                self._send_heartbeat(agent, now)
            if self.wants_mesh:
                self._send_introductions(now)
        self._send_tasks(now)
        if self.queue:
            return min(now + TICK_SECONDS, self.queue.next_release())
        self._send_uploads(now)
        if self.resting and self._is_idle(now):
            return min((agent.hello_sent_at for agent in self.agents), default=now) + REST_SECONDS
        return min(now + TICK_SECONDS, self._upload_free_at if self._upload_free_at > now else math.inf)

    def receive(self, delivery: Delivery, now: float) -> None:
        """Handle one message from the reply socket. Anything malformed, stale or foreign is dropped."""
        if border := unpack_border(delivery.frames):
            self._on_border(border, delivery.key, now)
            return
        self.version += 1
        try:
            envelope, message = protocol.unpack(delivery.frames)
        except protocol.VersionError as error:
            if agent := self._sender(error.envelope, delivery):
                agent.incompatibility = f"{error}; install the same release on both"
            return
        except protocol.ProtocolError:
            return
        agent = self._sender(envelope, delivery)
        if agent is None or not envelope.agent or self.closed:
            return
        if envelope.agent != agent.run_id:
            # The previous process's replies are stale while its successor is up. Later it may get its address back.
            if envelope.agent == agent.previous_run_id and agent.state.up:
                return
            self._on_restart(agent, envelope.agent, now)
        agent.heard_at = now
        match message:
            case Status():
                self._on_status(agent, message, now)
            case Result() | Failed():
                self._on_task_reply(agent, message, sum(map(len, delivery.frames)), now)
            case Progress() if round_ := self.band_rounds.get(message.round):
                round_.answers[agent.index] = message
            case Introduced():
                self.mesh.on_reply(agent.index, message)
            case Refused(subject=""):
                agent.incompatibility = printable(message.reason)
            case Refused() | protocol.Ready() | protocol.Need() | protocol.Stored():
                agent.upload.on_reply(message, now)
                if isinstance(message, Refused):
                    self._warn(agent, f"it refused a subgraph: {printable(message.reason)}", now)

    def _is_idle(self, now: float) -> bool:
        return now - max(self._worked_at, self.queue.last_sent_at) > REST_SECONDS and all(
            agent.state.up and not agent.tasks and len(agent.upload.ready) == len(agent.upload.wanted)
            for agent in self.agents
        )

    def _send_heartbeat(self, agent: RemoteAgent, now: float) -> None:
        if agent.state.up and agent.silent(now):
            self._lose(agent, f"silent for {now - agent.heard_at:.0f} s", now)
        if not agent.state.up and now - agent.reconnected_at > SILENCE_SECONDS:
            # A power cut sends no FIN, so the old connection would look healthy for minutes.
            self._transport.reconnect(agent.index)
            agent.reconnected_at = now
            agent.apply(AgentEvent.RECONNECTING)
        connecting = agent.state.liveness is Liveness.CONNECTING
        hurry = agent.overdue(now) and agent.heard_at >= agent.hello_sent_at
        if connecting or now - agent.hello_sent_at >= (OVERDUE_HEARTBEAT_SECONDS if hurry else HEARTBEAT_SECONDS):
            agent.hello_serial += 1
            # Serial 0 asks the agent for a new reply socket.
            if self._send(agent, self.pack(agent.index, Hello(0 if connecting else agent.hello_serial)), now):
                agent.hello_sent_at = now
                agent.apply(AgentEvent.HELLO_SENT)

    def _send_introductions(self, now: float) -> None:
        members = (agent for agent in self.agents if agent.state.usable and agent.runs_strips)
        self.mesh.set_members(
            {a.index: (*self._transport.address_for_neighbours(a.index), self._key_of(a.index)) for a in members}
        )
        for index, message in list(self.mesh.due(now)):
            self._worked_at = now
            self._send(self.agents[index], self.pack(index, message), now)

    def _send_tasks(self, now: float) -> None:
        for task, buffers in self.queue.release(now):
            agent = self.agents[task.agent_index]
            if agent.tasks.get(task.key) is task and self._send(agent, buffers, now):
                task.after_hello = agent.hello_serial
                task.round.bytes_sent += task.size
                self.queue.count_sent(task, now)

    def _send_uploads(self, now: float) -> None:
        frames_running = now - self.queue.last_sent_at < 1.0
        window = 1 if frames_running else 4
        self._upload_turn += 1
        for offset in range(len(self.agents)):
            agent = self.agents[(self._upload_turn + offset) % len(self.agents)]
            while agent.state.usable and self._upload_free_at <= now and (message := agent.upload.next(now, window)):
                self._send(agent, self.pack(agent.index, message), now)
                if frames_running and isinstance(message, Chunk):
                    self._upload_free_at = now + message.arrays[0].size / (UPLOAD_FRACTION * self.queue.link_rate)

    def _sender(self, envelope: Envelope, delivery: Delivery) -> RemoteAgent | None:
        if envelope.gateway != self.gateway_id or envelope.seat >= len(self.agents):
            return None
        # One agent's key must not speak for another agent.
        return self.agents[envelope.seat] if delivery.key == self._key_of(envelope.seat) else None

    def _key_of(self, agent_index: int) -> str:
        return self._roster.members[agent_index].public_key or ""

    def _on_border(self, border: Border, key: str, now: float) -> None:
        """Pass a border to its round, if the round expects just these bytes from the holder of this key."""
        if border.gateway != self.gateway_tag or border.receiver != GATEWAY_SEAT or border.sender >= len(self.agents):
            return
        agent, round_ = self.agents[border.sender], self.band_rounds.get(border.round)
        if round_ is None or round_.events is None or key != self._key_of(agent.index):
            return
        if round_.borders_due.get((agent.index, border.stage)) != len(border.rows):
            self._warn(agent, "dropped a misshapen or repeated border", now)
            return
        del round_.borders_due[agent.index, border.stage]
        agent.heard_at = now
        round_.bytes_received += len(border.rows)
        round_.events.put(border)

    def _on_restart(self, agent: RemoteAgent, run_id: str, now: float) -> None:
        self._drop(agent, AgentEvent.RESTARTED, now)
        agent.upload.reset()
        agent.previous_run_id, agent.run_id = agent.run_id, run_id
        agent.hello_sent_at, agent.reconnected_at = -math.inf, now

    def _on_status(self, agent: RemoteAgent, status: Status, now: float) -> None:
        if agent.state.liveness is Liveness.CONNECTING:
            return
        for other in self.agents:
            if other is not agent and other.state.up and other.run_id == agent.run_id:
                agent.incompatibility = f"it is the same agent as {other.address}"
                return
        if not agent.state.up and agent.status is not None:
            log.info("agent %s is back", agent.address)
        agent.status, agent.incompatibility = status, ""
        agent.apply(AgentEvent.STATUS)
        # A task that left before this heartbeat, and that the agent neither holds nor has answered, was lost.
        for task in list(agent.tasks.values()):
            sent_earlier = task.after_hello is not None and task.after_hello < status.serial
            if sent_earlier and task.round.number not in status.holding:
                self._end_task(agent, task, None, now)
        # A band that waits for a border never ends by itself. Its Cancel may have been lost, or never sent.
        wanted = {t.round.number for t in agent.tasks.values() if t.digest or not t.cancelled or now < t.deadline}
        for number in set(status.holding[: limits.TASKS_PER_GATEWAY]) - wanted:
            self._send(agent, self.pack(agent.index, Cancel(number)), now)

    def _on_task_reply(self, agent: RemoteAgent, reply: Result | Failed, size: int, now: float) -> None:
        task = agent.tasks.get((reply.round, reply.share))
        if task is None or not task.sent:
            return
        task.round.bytes_received += size
        if isinstance(reply, Result):
            self._end_task(agent, task, reply, now)
        elif reply.cause is FailureCause.CANCELLED and task.cancelled:
            agent.end_task(task, now, succeeded=True)
        else:
            if reply.cause is FailureCause.MISSING:
                # An agent does not say which of a band's subgraphs it lacks, so all are offered again.
                agent.upload.ready = agent.upload.ready - {task.digest} if task.digest else frozenset()
            elif reply.cause is FailureCause.ERROR:
                self._warn(agent, f"a task failed: {printable(reply.reason)}", now)
            self._end_task(agent, task, None, now)

    def _end_task(self, agent: RemoteAgent, task: PendingTask, result: Result | None, now: float) -> None:
        agent.end_task(task, now, succeeded=result is not None)
        if task.cancelled:
            return
        if task.round.events is None:
            task.round.arrivals.append(Arrival(agent.index, task.share, result, now))
        elif result is None or result.arrays:
            task.round.events.put(Arrival(agent.index, task.share, result, now))

    def _send(self, agent: RemoteAgent, buffers: list[Buffer], now: float) -> bool:
        sent = not self.closed and self._transport.send(agent.index, buffers)
        if not sent and agent.state.up:
            self._lose(agent, "its connection closed", now)
        return sent

    def _lose(self, agent: RemoteAgent, reason: str, now: float) -> None:
        log.warning("agent %s is gone: %s", agent.address, reason)
        agent.reconnected_at = -math.inf
        self._drop(agent, AgentEvent.LOST, now)

    def _drop(self, agent: RemoteAgent, event: AgentEvent, now: float) -> None:
        """Fail the agent's tasks and interrupt its upload. The event comes last, as a restart restores trust."""
        agent.upload.interrupt()
        self.mesh.retest(agent.index)
        for task in list(agent.tasks.values()):
            self._end_task(agent, task, None, now)
        agent.apply(event)
        self.version += 1

    def _warn(self, agent: RemoteAgent, text: str, now: float) -> None:
        if now - agent.warned_at > WARNING_SECONDS:
            agent.warned_at = now
            log.warning("agent %s: %s", agent.address, text)
