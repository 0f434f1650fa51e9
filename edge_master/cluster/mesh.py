"""Introduces agents to each other, and keeps track of which links between them work. It does no I/O.

An agent refuses a key that it does not know, and a refused client does not try again. So every agent first
acknowledges the list of its neighbours, and only then are the others told to connect to it and greet it. A link works
once its receiver has reported the greeting.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from edge_agent import limits
from edge_agent.protocol import Introduce, Introduced, Neighbour

MOST_LINKED = limits.NEIGHBOURS + 1
RESEND_SECONDS = 1.0  # An introduction that is not acknowledged is sent again.
FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 2.0, 60.0  # Between attempts at a link that does not work. It doubles.


@dataclass
class _Member:
    acknowledged: bool = False
    sent_at: float = -math.inf
    heard: frozenset[int] = frozenset()
    connect_at: dict[int, float] = field(default_factory=dict)  # When to try again, for each seat that was tried.
    attempts: Counter[int] = field(default_factory=Counter)


class Mesh:
    def __init__(self) -> None:
        self._serial = 0
        self._neighbours: dict[int, Neighbour] = {}
        self._members: dict[int, _Member] = {}
        self._epochs: Counter[int] = Counter()
        self.links: frozenset[tuple[int, int]] = frozenset()  # (sender, receiver)

    def set_members(self, addresses: Mapping[int, tuple[str, int, str]]) -> None:
        """Link these agents, each given by its index with its IP address, port and key. Any past the limit are not."""
        chosen = sorted(addresses)[:MOST_LINKED] if len(addresses) > 1 else []
        neighbours = {index: Neighbour(index, *addresses[index], self._epochs[index]) for index in chosen}
        if neighbours == self._neighbours:
            return
        kept = {index for index in neighbours if neighbours[index] == self._neighbours.get(index)}
        # An agent that leaves may come back with what it knew before. A new epoch makes its neighbours start afresh.
        self._epochs.update(self._neighbours.keys() - neighbours.keys())
        self._members = {
            index: _Member(heard=self._members[index].heard & kept) if index in kept else _Member()
            for index in neighbours
        }
        self._neighbours, self._serial = neighbours, self._serial + 1
        self._update_links()

    def retest(self, index: int) -> None:
        """Have all of an agent's links made and tested again, at the next `set_members`."""
        self._epochs[index] += 1

    def due(self, now: float) -> Iterator[tuple[int, Introduce]]:
        """Yield each agent that must be sent an introduction now, with the message."""
        if len(self.links) == len(self._members) * (len(self._members) - 1) and self._all_acknowledged():
            return
        for index, member in self._members.items():
            connect = [
                other
                for other, receiver in self._members.items()
                if other != index and member.acknowledged and receiver.acknowledged and index not in receiver.heard
                if now >= member.connect_at.get(other, -math.inf)
            ]
            for other in connect:
                member.connect_at[other] = now + min(
                    FIRST_RETRY_SECONDS * 2 ** min(member.attempts[other], 9), LAST_RETRY_SECONDS
                )
                member.attempts[other] += 1
            if connect or (not member.acknowledged and now - member.sent_at > RESEND_SECONDS):
                member.sent_at = now
                yield index, Introduce(self._serial, tuple(self._neighbours.values()), tuple(connect))

    def on_reply(self, index: int, reply: Introduced) -> None:
        if reply.serial == self._serial and (member := self._members.get(index)):
            member.acknowledged, member.heard = True, frozenset(reply.heard).intersection(self._members) - {index}
            self._update_links()

    def _all_acknowledged(self) -> bool:
        return all(member.acknowledged for member in self._members.values())

    def _update_links(self) -> None:
        self.links = frozenset((sender, index) for index, member in self._members.items() for sender in member.heard)


def linked_team(candidates: list[int], links: frozenset[tuple[int, int]]) -> list[int]:
    """Return candidates that all reach each other, in their order. Those with the most broken links are dropped."""
    # Frames call this, and most agents of a large cluster have no link at all.
    senders = {sender for sender, _ in links}
    team = [index for index in candidates if index in senders]
    while broken := Counter(i for a in team for b in team if a != b and (a, b) not in links for i in (a, b)):
        team.remove(max(reversed(team), key=broken.__getitem__))
    return team or candidates[:1]
