"""The gateway's record of one agent. It does no I/O, and only the fleet touches it, under the fleet's lock."""

import logging
import math
from dataclasses import dataclass, field

from edge_agent import limits
from edge_agent.protocol import STRIPS, Status
from edge_master.cluster.agent_state import SILENCE_SECONDS, AgentEvent, AgentState
from edge_master.cluster.snapshots import Availability, Capacity
from edge_master.cluster.tasks import PendingTask
from edge_master.cluster.upload import Upload

log = logging.getLogger(__name__)

SLOWEST_LINK = 1e6  # bytes/s; a heartbeat waits behind the tasks on its socket
STALL_MEMORY_SECONDS = 120.0  # A stall is forgotten with time,
STALL_MEMORY_TASKS = 33  # and with later tasks.


@dataclass
class StallHistory:
    """Counts of an agent's tasks and stalls. Both decay, so that an agent that was left idle is tried again."""

    _tasks: float = 0.0
    _stalls: float = 0.0
    _counted_at: float = 0.0

    def add(self, now: float, *, stalled: bool) -> None:
        decay = self._decay(now) * (1 - 1 / STALL_MEMORY_TASKS)
        self._tasks = self._tasks * decay + 1
        self._stalls = self._stalls * decay + stalled
        self._counted_at = now

    def rate(self, now: float, *, stalling: bool) -> float:
        decay = self._decay(now)
        return (self._stalls * decay + stalling) / (self._tasks * decay + 4)

    def _decay(self, now: float) -> float:
        return math.exp(min(0.0, self._counted_at - now) / STALL_MEMORY_SECONDS)


@dataclass(eq=False)
class RemoteAgent:
    index: int
    address: str
    state: AgentState = field(default_factory=AgentState)
    status: Status | None = None
    run_id: str = ""  # The random id of the agent's process.
    previous_run_id: str = ""
    quarantine_reason: str = ""
    incompatibility: str = ""  # Why it cannot be used although it answers.
    heard_at: float = -math.inf
    hello_sent_at: float = -math.inf
    reconnected_at: float = -math.inf
    warned_at: float = -math.inf
    hello_serial: int = 0
    upload: Upload = field(default_factory=Upload)
    tasks: dict[tuple[int, int], PendingTask] = field(default_factory=dict)  # by (round, share)
    stalls: StallHistory = field(default_factory=StallHistory)

    def apply(self, event: AgentEvent) -> None:
        """Advance the state machine. Nothing else changes `state`."""
        before, self.state = self.state, self.state.after(event)
        if self.state is not before:
            log.debug("agent %s: %s -> %s (%s)", self.address, before, self.state, event.name.lower())

    @property
    def runs_strips(self) -> bool:
        return self.status is not None and bool(self.status.health.get(STRIPS))

    def overdue(self, now: float) -> bool:
        return any(task.deadline <= now for task in self.tasks.values())

    def capacity(self) -> Capacity:
        if len(self.tasks) >= limits.TASKS_PER_GATEWAY:
            return Capacity.FULL
        return Capacity.BUSY if self.tasks else Capacity.IDLE

    def availability(self, now: float) -> Availability:
        return Availability(self.capacity(), self.upload.ready, self.state.trusted, self.overdue(now))

    def silent(self, now: float) -> bool:
        """Return whether it has gone unheard for longer than the tasks ahead of a heartbeat can explain."""
        queued = sum(task.size for task in self.tasks.values())
        return now - self.heard_at > SILENCE_SECONDS + queued / SLOWEST_LINK

    def end_task(self, task: PendingTask, now: float, *, succeeded: bool) -> None:
        """Record that the agent no longer holds this task."""
        del self.tasks[task.key]
        if task.round.probing:
            return
        stalled = not succeeded or now >= task.stalled_at
        overdue = any(other.deadline <= now and not other.round.probing for other in self.tasks.values())
        self.apply(AgentEvent.LATE if stalled or overdue else AgentEvent.ON_TIME)
        self.stalls.add(now, stalled=stalled)

    def stall_rate(self, now: float) -> float:
        """Return the fraction of its recent tasks that stalled or were lost. A stall counts while it lasts."""
        stalling = any(task.stalled_at <= now and not task.round.probing for task in self.tasks.values())
        return self.stalls.rate(now, stalling=stalling)
