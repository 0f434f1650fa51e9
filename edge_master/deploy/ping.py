"""Asks agents how they are, and times the answers.

It sends only Hello, as a gateway of its own. That never waits for an agent's worker, and leaves its memory and disk
alone, so other gateways lose nothing but a moment of the link.
"""

import math
import secrets
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

from edge_agent import protocol
from edge_agent.protocol import Bye, Envelope, Hello, Status
from edge_master.cluster.agent import SILENCE_SECONDS
from edge_master.cluster.connector import ConnectionProblem, ProblemCause
from edge_master.cluster.roster import Member, Roster
from edge_master.cluster.transport import Delivery, Transport

_PINGS = 5
_PADDING_BYTES = 240_000  # a header takes 256 KiB
_BURSTS = ((1, _PADDING_BYTES // 4), (1, _PADDING_BYTES), (4, _PADDING_BYTES), (4, _PADDING_BYTES))  # count, size
_LONG_BURST_SECONDS = 0.02  # one that takes this long is measure enough, and a larger would hold up frames
_BURST_PATIENCE_SECONDS = 1.0
_GREETING_SECONDS = 0.5
_TICK_SECONDS = 0.05
_KEY_TRIALS = 64  # each takes five file descriptors
_FINAL = (ProblemCause.KEY_REFUSED, ProblemCause.KEYS_ON_ONE_SIDE)  # waiting does not mend these
# An agent may hang up before its greeting is read. ZeroMQ's next tries then find the better reason.
_HANDSHAKE_SECONDS = 0.5


@dataclass(eq=False)
class PingResult:
    """What came back from one agent."""

    agent_index: int
    status: Status | None = None
    run: str = ""  # the id of this run of the agent
    protocol: int | None = None  # its protocol version, if that is not ours
    obstacle: ConnectionProblem | None = None  # the transport's reason why there is no connection
    since: float = 0.0  # when that reason was first seen
    trips: list[float] = field(default_factory=list)
    rate: float | None = None  # bytes/s from the gateway to the agent
    serial: int = 0  # of the last Hello sent
    heard: float = 0.0

    @property
    def cause(self) -> ProblemCause | None:
        return self.obstacle.cause if self.obstacle else None

    @property
    def round_trip(self) -> float | None:
        return statistics.median_low(self.trips) if self.trips else None

    @property
    def caught_up(self) -> bool:
        return self.status is not None and self.status.serial == self.serial


def sound(roster: Roster, transport: Transport, seconds: float) -> list[PingResult]:
    """Wait up to `seconds` for the agents to answer, then time those that did for at most as long again."""
    sounding = _Sounding(roster, transport)
    try:
        sounding.gather(time.monotonic() + seconds)
        start = time.monotonic()
        sounding.time_trips(start + seconds / 2)
        for echo in sounding.echoes:  # in turn, as they may share one link
            sounding.time_link(echo, start + seconds)
    finally:
        sounding.leave()
    return sounding.echoes


def key_owners(roster: Roster, strangers: Sequence[Member], seconds: float) -> dict[Member, Member]:
    """For each agent that lacks its own key, the member whose key it holds, if any. Only handshakes are made."""
    trials = [(each, owner) for each in strangers for owner in roster.members if owner.public_key != each.public_key]
    if not (trials := trials[:_KEY_TRIALS]):
        return {}
    members = tuple(replace(each, public_key=owner.public_key) for each, owner in trials)
    agent_indices = range(len(members))
    with closing(Transport(Roster(members, roster.keys, roster.reply and (roster.reply[0], 0)))) as transport:
        for agent_index in agent_indices:
            transport.reconnect(agent_index)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and any(
            problem and problem.cause.undecided for problem in map(transport.problem, agent_indices)
        ):
            transport.receive(_TICK_SECONDS)
        return dict(trials[agent_index] for agent_index in agent_indices if not transport.problem(agent_index))


class _Sounding:
    def __init__(self, roster: Roster, transport: Transport) -> None:
        self.echoes = [PingResult(agent_index) for agent_index in range(len(roster.members))]
        self._roster, self._transport = roster, transport
        self._id = secrets.token_hex(16)

    def gather(self, deadline: float) -> None:
        for echo in self.echoes:
            self._transport.reconnect(echo.agent_index)
        dialled, greeted = time.monotonic(), dict.fromkeys(self.echoes, -math.inf)
        while (waiting := list(self._undecided())) and (now := time.monotonic()) < deadline:
            # Dialling again tries a name's next address. Too near the end, it would only wipe out the reason.
            if now - dialled >= SILENCE_SECONDS and deadline - now > 1:
                dialled = now
                for echo in waiting:
                    if echo.obstacle:
                        self._transport.reconnect(echo.agent_index)
            for echo in waiting:
                if now - greeted[echo] >= _GREETING_SECONDS and self._greet(echo):
                    greeted[echo] = now
            self._listen(now + _TICK_SECONDS)

    def time_trips(self, deadline: float) -> None:
        """Each agent goes at its own pace, so that a slow one does not hold up the rest."""
        sent: dict[PingResult, float] = {}
        waiting = [echo for echo in self.echoes if echo.status]
        while waiting and time.monotonic() < deadline:
            for echo in list(waiting):
                if echo in sent and echo.caught_up:
                    echo.trips.append(echo.heard - sent.pop(echo))
                if echo not in sent:
                    sent[echo] = time.monotonic()
                    if len(echo.trips) == _PINGS or not self._greet(echo):
                        waiting.remove(echo)
            if waiting:
                self._listen(deadline)

    def time_link(self, echo: PingResult, deadline: float) -> None:
        """Bursts of growing size. Other traffic and TCP's slow start only add time, so the best counts."""
        best = 0.0
        for count, size in _BURSTS if echo.trips else ():
            start = time.monotonic()
            if start >= deadline or not all(self._greet(echo, size) for _ in range(count)):
                return
            if not self._until(lambda: echo.caught_up, min(deadline, start + _BURST_PATIENCE_SECONDS)):
                return
            seconds = max(echo.heard - start - min(echo.trips), (echo.heard - start) / 2)
            echo.rate = max(best, count * size / seconds)
            if size == _PADDING_BYTES:  # a smaller burst is too coarse, and counts only on a link too slow for more
                best = echo.rate
                if seconds > _LONG_BURST_SECONDS:
                    return

    def leave(self) -> None:
        for echo in self.echoes:
            self._transport.send(echo.agent_index, protocol.pack(self._envelope(echo), Bye()))

    def _undecided(self) -> Iterator[PingResult]:
        for echo in self.echoes:
            if echo.status or echo.protocol is not None or echo.cause in _FINAL:
                continue
            if (obstacle := self._transport.problem(echo.agent_index)) != echo.obstacle:
                echo.obstacle, echo.since = obstacle, time.monotonic()
            if echo.cause is not ProblemCause.HANDSHAKE_FAILED or time.monotonic() - echo.since < _HANDSHAKE_SECONDS:
                yield echo

    def _envelope(self, echo: PingResult) -> Envelope:
        return Envelope(self._id, echo.agent_index, self._transport.port)

    def _greet(self, echo: PingResult, padding: int = 0) -> bool:
        sent = self._transport.send(
            echo.agent_index, protocol.pack(self._envelope(echo), Hello(echo.serial + 1), padding)
        )
        echo.serial += sent
        return sent

    def _until(self, done: Callable[[], bool], deadline: float) -> bool:
        while not done() and time.monotonic() < deadline:
            self._listen(deadline)
        return done()

    def _listen(self, deadline: float) -> None:
        deliveries = self._transport.receive(deadline - time.monotonic())
        now = time.monotonic()
        for delivery in deliveries:
            try:
                envelope, message = protocol.unpack(delivery.frames)
            except protocol.VersionError as error:
                if echo := self._sender(error.envelope, delivery):
                    echo.protocol = error.version
            except protocol.ProtocolError:
                continue
            else:
                if isinstance(message, Status) and (echo := self._sender(envelope, delivery)):
                    echo.status, echo.run, echo.heard = message, envelope.agent, now

    def _sender(self, envelope: Envelope, delivery: Delivery) -> PingResult | None:
        if envelope.gateway != self._id or envelope.seat >= len(self.echoes):
            return None
        pinned = self._roster.members[envelope.seat].public_key or ""
        return self.echoes[envelope.seat] if delivery.key == pinned else None
