"""Frozen views of the fleet, which are all that other packages see of it. Times are in the fleet's clock."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from edge_agent.borders import Border
from edge_agent.protocol import Result, Status
from edge_master.cluster.agent_state import AgentState


class Capacity(IntEnum):
    """How much more work an agent can take now."""

    IDLE = 0
    BUSY = 1  # One more task can queue.
    FULL = 2  # It will have room, or be overdue, within a bounded time.


@dataclass(frozen=True)
class AgentSnapshot:
    """All that is known of one agent at one moment."""

    index: int
    address: str
    state: AgentState
    problem: str  # Why it is not usable, in plain words; empty if it is.
    incompatible: bool  # It answers, but cannot be used: it speaks another protocol version, or is listed twice.
    status: Status | None  # Its latest answer to a heartbeat.
    run_id: str  # Changes whenever its process restarts.
    pending_tasks: int
    overdue: bool  # One of those tasks is past its deadline.
    stall_rate: float
    runs_strips: bool  # Agents of the first release do not.
    loaded: frozenset[str]  # Digests of the subgraphs that it has ready.
    uploading: frozenset[str]  # Digests of those that it has yet to load.
    upload_progressed_at: float
    refusal: str = ""  # Its own printable reason for refusing a subgraph that is still wanted.


class Availability(NamedTuple):
    """The little that a round needs to know of a usable agent. It is cheap enough to take for every decision."""

    capacity: Capacity
    loaded: frozenset[str]  # Digests of the subgraphs that it has ready.
    trusted: bool = True
    overdue: bool = False


class Arrival(NamedTuple):
    """The end of one task. `result` is None if the task or its result was lost, or the agent failed."""

    agent_index: int
    share: int
    result: Result | None
    at: float


# What a round of strips hears: a border, or the end of a band that failed, was lost or returned arrays.
BandEvent: TypeAlias = Arrival | Border


class RoundView(NamedTuple):
    """The fleet as one round sees it."""

    version: int  # For `Fleet.wait`, which returns at once if the fleet has changed since.
    now: float
    arrivals: list[Arrival]  # Those of this round since its last view.
    available: Mapping[int, Availability]  # By agent index. Agents that are not usable are left out.
    next_deadline: float  # Of any task that these agents hold, other rounds' included.


class Traffic(NamedTuple):
    """Bytes of one round's tasks and results."""

    sent: int
    received: int
