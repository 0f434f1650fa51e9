"""The logic of one round, with no I/O: events and the time go in, instructions come out.

A *share* is work for an agent. A *piece* is work that the gateway can do in its place: a true block of a coded layer,
or a tile. An agent is known by its *seat*, its place in the cluster.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from edge_master.cluster.agent import Room


@dataclass(frozen=True)
class Offer:
    room: Room
    shares: frozenset[int]  # those whose subgraph it holds
    trusted: bool = True  # False after it was late: it gets work, but nobody waits for it


@dataclass(frozen=True)
class Goal:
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
    seat: int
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

    goal: Goal
    held: frozenset[int] = frozenset()
    pieces: frozenset[int] = frozenset()
    computing: int | None = None
    flying: dict[tuple[int, int], float] = field(default_factory=dict)  # (seat, share) → when it is due
    asked: set[int] = field(default_factory=set)  # seats that were sent something
    failed: set[int] = field(default_factory=set)  # seats that let this round down
    unread: set[tuple[int, int]] = field(default_factory=set)  # of `flying`, those whose result awaits its check

    def sent(self, seat: int, share: int, due: float) -> None:
        self.asked.add(seat)
        self.flying[seat, share] = due

    def arrived(self, seat: int, share: int) -> None:
        self.unread.add((seat, share))

    def wants(self, seat: int, share: int) -> bool:
        """Whether a result is one that was asked for and is still news."""
        done = self.held | self.pieces if self.goal.resend else self.held
        return (seat, share) in self.flying and share not in done

    def answered(self, seat: int, share: int, *, used: bool) -> None:
        if self.flying.pop((seat, share), None) is not None and used:
            self.held |= {share}

    def lost(self, seat: int, share: int) -> None:
        """The task or its result was lost, or the result was refused."""
        if self.flying.pop((seat, share), None) is not None:
            self.failed.add(seat)

    def computed(self, piece: int) -> None:
        self.computing = None
        self.pieces |= {piece}

    def decide(self, now: float, offers: Mapping[int, Offer]) -> Instruction:
        """The next thing to do. `offers` leaves out agents that are down or overdue."""
        goal = self.goal
        if (self.pieces or len(self.held) >= goal.fewest) and not goal.missing(self.held, self.pieces):
            return Finish()
        expected = {
            share
            for (seat, share), due in self.flying.items()
            if not goal.help or (seat, share) in self.unread or (due > now and seat in offers and offers[seat].trusted)
        }
        send, promised = self._deal(expected, offers)
        if send:
            return send
        if self.computing is None:
            own = [piece for piece in goal.own if piece not in self.pieces]
            needed = own or goal.missing(self.held | expected | promised, self.pieces)
            if needed:
                self.computing = needed[0]
                return Compute(needed[0])
        return Wait(min((due for due in self.flying.values() if due > now), default=math.inf))

    def _deal(self, expected: set[int], offers: Mapping[int, Offer]) -> tuple[Send | None, set[int]]:
        """A share to send now, or else the shares that a trusted agent will take as soon as it has room."""
        goal = self.goal
        in_the_air = {share for _, share in self.flying}
        settled = self.held | ({*expected, *self.pieces, self.computing} if goal.resend else in_the_air)
        taken = self.asked | self.failed
        promised: set[int] = set()
        unplaced = []
        for share, takers in goal.takers.items():
            if share in settled:
                continue
            # A tile's first try is its owner's: another's would leave that agent's own tile waiting.
            seats = takers[:1] if goal.resend else takers
            seats = tuple(seat for seat in seats if seat not in taken and _holds(offers, seat, share))
            if not seats:
                unplaced.append(share)
                continue
            seat = min(seats, key=lambda seat: (not offers[seat].trusted, offers[seat].room))
            if offers[seat].room is not Room.FULL:
                return Send(seat, share), promised
            taken.add(seat)
            if offers[seat].trusted or not goal.help:
                promised.add(share)
        for share in unplaced if goal.resend else ():
            fit = (seat for seat in goal.takers[share] if seat not in self.failed and (seat, share) not in self.flying)
            able = [seat for seat in fit if _holds(offers, seat, share) and offers[seat].trusted]
            if idle := [seat for seat in able if offers[seat].room is Room.IDLE]:
                return Send(idle[0], share), promised
            if able:
                promised.add(share)
        return None, promised


def _holds(offers: Mapping[int, Offer], seat: int, share: int) -> bool:
    return seat in offers and share in offers[seat].shares
