"""The logic of one round, with no I/O: events and the time go in, and instructions come out.

A round is one step of one frame. Its work is divided in two ways. A *share* is what one agent is sent. A *local part*
is what the gateway can compute itself: a plain block or the remainder of a coded layer, or a tile. The round ends when
the shares that have come back and the local parts that are done make up the step's output.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from edge_master.cluster.snapshots import Availability, Capacity


@dataclass(frozen=True)
class RoundSpec:
    # For each share, the agents that may take it, best first. Shares are sent in this mapping's order.
    candidates: Mapping[int, tuple[int, ...]]
    # For each share, the digest of the subgraph that an agent must have loaded to take it.
    digests: Mapping[int, str]
    # Given the shares and the local parts at hand, it returns the further local parts that would finish the round.
    missing: Callable[[frozenset[int], frozenset[int]], tuple[int, ...]]
    # The local parts that the plan gives to the gateway, whether or not an agent is late.
    gateway_parts: tuple[int, ...] = ()
    # Whether a late share goes to an agent that has finished. Share i and local part i are then the same work.
    resend: bool = False
    # If set, the round has one share that any candidate may take. After this many have, the gateway computes it.
    attempts: int | None = None
    # Fewer shares than this cannot finish a round by themselves. It saves calls of `missing`, which can be costly.
    min_shares: int = 0


@dataclass(frozen=True)
class Send:
    agent_index: int
    share: int


@dataclass(frozen=True)
class ComputeLocally:
    part: int


@dataclass(frozen=True)
class Wait:
    """Wait for the next event, but no later than this time."""

    until: float


@dataclass(frozen=True)
class Finish:
    pass


Instruction: TypeAlias = Send | ComputeLocally | Wait | Finish


@dataclass
class Round:
    """Call `decide` until it says Finish, and report what happens through the `on_` methods."""

    spec: RoundSpec
    received: frozenset[int] = frozenset()  # Shares whose results were accepted.
    computed: frozenset[int] = frozenset()  # Local parts that are done.
    computing: int | None = None  # The local part that is under way.
    in_flight: dict[tuple[int, int], float] = field(default_factory=dict)  # (agent index, share) → deadline
    unchecked: set[tuple[int, int]] = field(default_factory=set)  # Of those, the ones whose results await their check.
    asked: set[int] = field(default_factory=set)  # Agents that were sent a share.
    failed: set[int] = field(default_factory=set)  # Agents whose result was lost or refused.

    def on_sent(self, agent_index: int, share: int, deadline: float) -> None:
        self.asked.add(agent_index)
        self.in_flight[agent_index, share] = deadline

    def on_arrived(self, agent_index: int, share: int) -> None:
        """A result has arrived. It cannot be late now, however long the gateway takes to check it."""
        self.unchecked.add((agent_index, share))

    def on_result(self, agent_index: int, share: int, *, used: bool) -> None:
        if self.in_flight.pop((agent_index, share), None) is not None and used:
            self.received |= {share}

    def on_lost(self, agent_index: int, share: int) -> None:
        """The task or its result was lost, or the result was refused."""
        if self.in_flight.pop((agent_index, share), None) is not None:
            self.failed.add(agent_index)

    def on_computed(self, part: int) -> None:
        self.computing = None
        self.computed |= {part}

    def needs(self, agent_index: int, share: int) -> bool:
        """Return whether this result was asked for, and is not yet at hand from elsewhere."""
        done = self.received | self.computed if self.spec.resend else self.received
        return (agent_index, share) in self.in_flight and share not in done

    def decide(self, now: float, available: Mapping[int, Availability]) -> Instruction:
        """Return the next thing to do. `available` leaves out the agents that are down or overdue."""
        spec = self.spec
        if (self.computed or len(self.received) >= spec.min_shares) and not spec.missing(self.received, self.computed):
            return Finish()
        expected = self._expected(now, available)
        send, reserved = self._assign(expected, available)
        if send:
            return send
        if self.computing is None:
            planned = [part for part in spec.gateway_parts if part not in self.computed]
            if parts := planned or spec.missing(self.received | expected | reserved, self.computed):
                self.computing = parts[0]
                return ComputeLocally(parts[0])
        return Wait(min((deadline for deadline in self.in_flight.values() if deadline > now), default=math.inf))

    def next_send(self, now: float, available: Mapping[int, Availability]) -> Send | None:
        """Return a share that can be sent now, if there is one. Unlike `decide`, it never starts a local part."""
        return self._assign(self._expected(now, available), available)[0]

    def _expected(self, now: float, available: Mapping[int, Availability]) -> set[int]:
        """Return the shares whose results have arrived unchecked, or are still due from trusted agents."""
        return {
            share
            for (index, share), deadline in self.in_flight.items()
            if (index, share) in self.unchecked or (deadline > now and index in available and available[index].trusted)
        }

    def _assign(self, expected: set[int], available: Mapping[int, Availability]) -> tuple[Send | None, set[int]]:
        """Return a share to send now, and the shares that a trusted agent will take as soon as it has room."""
        spec = self.spec
        if spec.attempts is not None and len(self.asked) >= spec.attempts:
            return None, set()

        def can_run(index: int, share: int) -> bool:
            return index in available and spec.digests[share] in available[index].loaded

        sent = {share for _, share in self.in_flight}
        covered = self.received | ({*expected, *self.computed, self.computing} if spec.resend else sent)
        taken = self.asked | self.failed
        reserved: set[int] = set()
        unassigned = []
        for share, candidates in spec.candidates.items():
            if share in covered:
                continue
            # A tile goes first to its owner. Another agent would have to put off its own tile.
            first_choices = candidates[:1] if spec.resend and spec.attempts is None else candidates
            able = [index for index in first_choices if index not in taken and can_run(index, share)]
            if not able:
                unassigned.append(share)
                continue
            best = min(able, key=lambda index: _preference(available[index]))
            if available[best].capacity is not Capacity.FULL:
                return Send(best, share), reserved
            taken.add(best)
            if available[best].trusted:
                reserved.add(share)
        for share in unassigned if spec.resend else ():
            untried = (i for i in spec.candidates[share] if i not in self.failed and (i, share) not in self.in_flight)
            able = [index for index in untried if can_run(index, share) and available[index].trusted]
            if idle := [index for index in able if available[index].capacity is Capacity.IDLE]:
                return Send(idle[0], share), reserved
            if able:
                reserved.add(share)
        return None, reserved


def _preference(agent: Availability) -> tuple[bool, bool, Capacity]:
    """A suspect agent with room comes before a trusted one with none, as only a task can win its trust back."""
    return agent.capacity is Capacity.FULL, not agent.trusted, agent.capacity
