"""What the gateway knows of one agent, with no I/O."""

import math
from collections import deque
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from edge_agent import limits
from edge_agent.protocol import Result, Status
from edge_master.cluster.upload import Upload

SILENCE_SECONDS = 3.0  # past the 2 s round trips of Wi-Fi power saving
SLOWEST_LINK = 1e6  # bytes/s; a heartbeat waits behind the tasks on its socket
MEMORY_SECONDS = 120.0  # straggling is forgotten with time,
MEMORY_TASKS = 33  # and with later tasks


class Capacity(IntEnum):
    """What an agent that is up and not overdue can take now."""

    IDLE = 0
    BUSY = 1  # one more task can queue
    FULL = 2  # it will have room, or be overdue, in a bounded time


class Arrival(NamedTuple):
    """How a task ended. With no result, it or its result was lost, or the agent failed."""

    agent_index: int
    share: int
    result: Result | None
    at: float


@dataclass(eq=False)
class RoundHandle:
    """A round's account with the fleet."""

    number: int
    opened: float
    arrivals: deque[Arrival] = field(default_factory=deque)
    bytes_sent: int = 0
    bytes_received: int = 0


@dataclass(eq=False)
class PendingTask:
    """A task that the agent may still hold. It outlives its round until the agent has let go."""

    handle: RoundHandle
    share: int
    graph: str
    size: int
    queued: float
    due: float  # past this the agent is overdue, and gets no more
    stalled: float  # past this the task counts as a stall in the agent's record
    hello: int | None = None  # the last heartbeat sent before it; None while it waits for the link
    cancelled: bool = False


@dataclass(eq=False)
class RemoteAgent:
    agent_index: int
    address: str
    status: Status | None = None
    run: str = ""  # the id of this run of the agent
    former_run: str = ""
    up: bool = False
    trusted: bool = True
    aside: str = ""  # why its results are no longer taken; a restart clears it
    problem: str = ""  # why it is down, when it said so itself
    heard: float = -math.inf
    greeted: float = -math.inf
    dialled: float = -math.inf
    complained: float = -math.inf
    serial: int = 0
    fresh: bool = True  # the next Hello asks for a new reply socket
    upload: Upload = field(default_factory=Upload)
    flights: dict[tuple[int, int], PendingTask] = field(default_factory=dict)  # by (round, share)
    _tasks: float = 0.0
    _stalls: float = 0.0
    _counted: float = 0.0

    @property
    def usable(self) -> bool:
        return self.up and not self.aside

    def overdue(self, now: float) -> bool:
        return any(flight.due <= now for flight in self.flights.values())

    def room(self) -> Capacity:
        if len(self.flights) >= limits.TASKS_PER_GATEWAY:
            return Capacity.FULL
        return Capacity.BUSY if self.flights else Capacity.IDLE

    def silent(self, now: float) -> bool:
        queued = sum(flight.size for flight in self.flights.values())
        return now - self.heard > SILENCE_SECONDS + queued / SLOWEST_LINK

    def land(self, flight: PendingTask, now: float, *, well: bool) -> None:
        """The agent no longer holds this task."""
        del self.flights[flight.handle.number, flight.share]
        self.trusted = well and now < flight.stalled and not self.overdue(now)
        fade = self._fade(now) * (1 - 1 / MEMORY_TASKS)
        self._tasks = self._tasks * fade + 1
        self._stalls = self._stalls * fade + (not well or now >= flight.stalled)
        self._counted = now

    def stall_rate(self, now: float) -> float:
        """The part of its recent tasks that stalled or were lost. It fades, so that an idle agent is tried again."""
        fade = self._fade(now)
        stalling = any(flight.stalled <= now for flight in self.flights.values())
        return (self._stalls * fade + stalling) / (self._tasks * fade + 4)

    def _fade(self, now: float) -> float:
        return math.exp(min(0.0, self._counted - now) / MEMORY_SECONDS)
