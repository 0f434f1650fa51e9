"""The logic of one round, with no I/O: events and the time go in, instructions come out.

A *share* is work for an agent. A *piece* is work that the gateway can do in its place: a true block of a coded layer,
or a tile. An agent is known by its *seat*, its place in the cluster.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from edge_master.cluster.agent import Capacity


@dataclass(frozen=True)
class Offer:
    room: Capacity
    shares: frozenset[int]  # those whose subgraph it holds
    trusted: bool = True  # False after it was late: it gets work, but nobody waits for it


@dataclass(frozen=True)
class RoundSpec:
    # Share → the seats that may take it, best first. Shares are sent in this order.
    takers: Mapping[int, tuple[int, ...]]
    # (shares, pieces) at hand → the further pieces that would finish the round.
    missing: Callable[[frozenset[int], frozenset[int]], tuple[int, ...]]
    own: tuple[int, ...] = ()  # pieces that are the gateway's from the start
    resend: bool = False  # a late share goes to an agent that has finished; share i and piece i are the same work
    help: bool = True  # False only for baselines: the gateway waits for late agents, and steps in for dead ones
    fewest: int = 0  # fewer shares never finish a round by themselves; it spares `missing`, which can be costly


@dataclass(frozen=True)
class Send:
    agent_index: int
    share: int


@dataclass(frozen=True)
class Compute:
    piece: int


@dataclass(frozen=True)
class Wait:
    """Until an event, or this time."""

    until: float


@dataclass(frozen=True)
class Finish:
    pass


Instruction: TypeAlias = Send | Compute | Wait | Finish


@dataclass
class Round:
    """Call `decide` until it says Finish. Answer a Send with `sent`, and a Compute, in time, with `computed`."""

    spec: RoundSpec
    held: frozenset[int] = frozenset()
    pieces: frozenset[int] = frozenset()
    computing: int | None = None
    flying: dict[tuple[int, int], float] = field(default_factory=dict)  # (seat, share) → when it is due
    asked: set[int] = field(default_factory=set)  # seats that were sent something
    failed: set[int] = field(default_factory=set)  # seats that let this round down
    unread: set[tuple[int, int]] = field(default_factory=set)  # of `flying`, those whose result awaits its check

    def sent(self, agent_index: int, share: int, due: float) -> None:
        self.asked.add(agent_index)
        self.flying[agent_index, share] = due

    def arrived(self, agent_index: int, share: int) -> None:
        self.unread.add((agent_index, share))

    def wants(self, agent_index: int, share: int) -> bool:
        """Whether a result is one that was asked for and is still news."""
        done = self.held | self.pieces if self.spec.resend else self.held
        return (agent_index, share) in self.flying and share not in done

    def answered(self, agent_index: int, share: int, *, used: bool) -> None:
        if self.flying.pop((agent_index, share), None) is not None and used:
            self.held |= {share}

    def lost(self, agent_index: int, share: int) -> None:
        """The task or its result was lost, or the result was refused."""
        if self.flying.pop((agent_index, share), None) is not None:
            self.failed.add(agent_index)

    def computed(self, piece: int) -> None:
        self.computing = None
        self.pieces |= {piece}

    def decide(self, now: float, offers: Mapping[int, Offer]) -> Instruction:
        """The next thing to do. `offers` leaves out agents that are down or overdue."""
        spec = self.spec
        if (self.pieces or len(self.held) >= spec.fewest) and not spec.missing(self.held, self.pieces):
            return Finish()
        expected = {
            share
            for (agent_index, share), due in self.flying.items()
            if not spec.help
            or (agent_index, share) in self.unread
            or (due > now and agent_index in offers and offers[agent_index].trusted)
        }
        send, promised = self._deal(expected, offers)
        if send:
            return send
        if self.computing is None:
            own = [piece for piece in spec.own if piece not in self.pieces]
            needed = own or spec.missing(self.held | expected | promised, self.pieces)
            if needed:
                self.computing = needed[0]
                return Compute(needed[0])
        return Wait(min((due for due in self.flying.values() if due > now), default=math.inf))

    def _deal(self, expected: set[int], offers: Mapping[int, Offer]) -> tuple[Send | None, set[int]]:
        """A share to send now, or else the shares that a trusted agent will take as soon as it has room."""
        spec = self.spec
        in_the_air = {share for _, share in self.flying}
        settled = self.held | ({*expected, *self.pieces, self.computing} if spec.resend else in_the_air)
        taken = self.asked | self.failed
        promised: set[int] = set()
        unplaced = []
        for share, takers in spec.takers.items():
            if share in settled:
                continue
            # A tile's first try is its owner's: another's would leave that agent's own tile waiting.
            agent_indices = takers[:1] if spec.resend else takers
            agent_indices = tuple(
                agent_index
                for agent_index in agent_indices
                if agent_index not in taken and _holds(offers, agent_index, share)
            )
            if not agent_indices:
                unplaced.append(share)
                continue
            agent_index = min(
                agent_indices, key=lambda agent_index: (not offers[agent_index].trusted, offers[agent_index].room)
            )
            if offers[agent_index].room is not Capacity.FULL:
                return Send(agent_index, share), promised
            taken.add(agent_index)
            if offers[agent_index].trusted or not spec.help:
                promised.add(share)
        for share in unplaced if spec.resend else ():
            fit = (
                agent_index
                for agent_index in spec.takers[share]
                if agent_index not in self.failed and (agent_index, share) not in self.flying
            )
            able = [
                agent_index for agent_index in fit if _holds(offers, agent_index, share) and offers[agent_index].trusted
            ]
            if idle := [agent_index for agent_index in able if offers[agent_index].room is Capacity.IDLE]:
                return Send(idle[0], share), promised
            if able:
                promised.add(share)
        return None, promised


def _holds(offers: Mapping[int, Offer], agent_index: int, share: int) -> bool:
    return agent_index in offers and share in offers[agent_index].shares
