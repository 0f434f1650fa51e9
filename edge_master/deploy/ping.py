"""Pings agents: asks for their status, times the link to each, and tests the links between them.

The pinger acts as a separate gateway that sends only Hello and Introduce, and Bye at the end. These never wait for an
agent's worker and leave its memory and disk alone, so other gateways lose only a moment of the link.
"""

import math
import secrets
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

from edge_agent import protocol
from edge_agent.protocol import Bye, Envelope, Hello, Introduced, Status
from edge_master.cluster.agent_state import SILENCE_SECONDS
from edge_master.cluster.connector import ConnectionProblem, ProblemCause
from edge_master.cluster.mesh import MOST_LINKED, Mesh
from edge_master.cluster.roster import Member, Roster
from edge_master.cluster.transport import Delivery, Transport

_PINGS = 5
_PADDING_BYTES = 240_000  # a header takes 256 KiB
_BURSTS = ((1, _PADDING_BYTES // 4), (1, _PADDING_BYTES), (4, _PADDING_BYTES), (4, _PADDING_BYTES))  # count, size
_LONG_BURST_SECONDS = 0.02  # a burst this long is accurate enough, and a larger one would delay frames
_BURST_TIMEOUT_SECONDS = 1.0
_HELLO_SECONDS = 0.5
_POLL_SECONDS = 0.05
_LINKING_SECONDS = 5.0  # enough for a second attempt at each link between agents
_MOST_HANDSHAKES = 64  # each takes five file descriptors
_PERMANENT_CAUSES = (ProblemCause.KEY_REFUSED, ProblemCause.KEYS_ON_ONE_SIDE)  # waiting does not mend these
# An agent may hang up before its greeting is read. ZeroMQ's next tries then find the better reason.
_HANDSHAKE_SECONDS = 0.5


@dataclass(eq=False)
class PingResult:
    """What is known so far of one agent. Times are seconds, on the monotonic clock."""

    agent_index: int
    status: Status | None = None
    run_id: str = ""  # the id of this run_id of the agent
    protocol: int | None = None  # its protocol version, if that is not ours
    problem: ConnectionProblem | None = None  # why the transport has no connection
    problem_since: float = 0.0  # when that problem was first seen
    round_trips: list[float] = field(default_factory=list)
    rate: float | None = None  # bytes/s from the gateway to the agent
    serial: int = 0  # of the last Hello sent
    answered_at: float = 0.0
    unreached: tuple[int, ...] | None = None  # the agents to which it could not connect; None if that was not tested

    @property
    def cause(self) -> ProblemCause | None:
        return self.problem.cause if self.problem else None

    @property
    def round_trip(self) -> float | None:
        return statistics.median_low(self.round_trips) if self.round_trips else None

    @property
    def caught_up(self) -> bool:
        """Whether the agent has answered the last Hello that was sent to it."""
        return self.status is not None and self.status.serial == self.serial


def ping_agents(roster: Roster, transport: Transport, seconds: float, *, links: bool) -> list[PingResult]:
    """Wait for the agents to answer, time those that did, and with `links` have them connect to each other.

    Each of the three takes at most `seconds`.
    """
    pinger = _Pinger(roster, transport)
    try:
        pinger.wait_for_answers(time.monotonic() + seconds)
        start = time.monotonic()
        pinger.time_round_trips(start + seconds / 2)
        for result in pinger.results:  # in turn, as they may share one link
            pinger.time_link(result, start + seconds)
        if links:
            pinger.test_links(time.monotonic() + min(seconds, _LINKING_SECONDS))
    finally:
        pinger.say_bye()
    return pinger.results


def find_key_owners(roster: Roster, mismatched: Sequence[Member], seconds: float) -> dict[Member, Member]:
    """Map each mismatched agent, which lacks the key listed for it, to the member whose key it does hold.

    An agent that holds none of the roster's keys is left out. The other keys are tried by handshakes alone.
    """
    candidates = [
        (each, owner) for each in mismatched for owner in roster.members if owner.public_key != each.public_key
    ]
    if not (candidates := candidates[:_MOST_HANDSHAKES]):
        return {}
    members = tuple(replace(each, public_key=owner.public_key) for each, owner in candidates)
    agent_indices = range(len(members))
    with closing(Transport(Roster(members, roster.keys, roster.reply and (roster.reply[0], 0)))) as transport:
        for agent_index in agent_indices:
            transport.reconnect(agent_index)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and any(
            problem and problem.cause.undecided for problem in map(transport.problem, agent_indices)
        ):
            transport.receive(_POLL_SECONDS)
        return dict(candidates[agent_index] for agent_index in agent_indices if not transport.problem(agent_index))


class _Pinger:
    def __init__(self, roster: Roster, transport: Transport) -> None:
        self.results = [PingResult(agent_index) for agent_index in range(len(roster.members))]
        self._roster, self._transport = roster, transport
        self._id = secrets.token_hex(16)
        self._mesh = Mesh()

    def wait_for_answers(self, deadline: float) -> None:
        """Connect and send Hellos until every agent has answered or has a problem that waiting will not mend."""
        for result in self.results:
            self._transport.reconnect(result.agent_index)
        reconnected_at, hello_sent_at = time.monotonic(), dict.fromkeys(self.results, -math.inf)
        while (waiting := list(self._undecided())) and (now := time.monotonic()) < deadline:
            # Reconnecting tries a name's next address. Near the deadline, it would only erase the known problem.
            if now - reconnected_at >= SILENCE_SECONDS and deadline - now > 1:
                reconnected_at = now
                for result in waiting:
                    if result.problem:
                        self._transport.reconnect(result.agent_index)
            for result in waiting:
                if now - hello_sent_at[result] >= _HELLO_SECONDS and self._send_hello(result):
                    hello_sent_at[result] = now
            self._receive(now + _POLL_SECONDS)

    def time_round_trips(self, deadline: float) -> None:
        """Time up to _PINGS Hellos to each agent. Each goes at its own pace, so a slow one holds up no other."""
        sent: dict[PingResult, float] = {}
        waiting = [result for result in self.results if result.status]
        while waiting and time.monotonic() < deadline:
            for result in list(waiting):
                if result in sent and result.caught_up:
                    result.round_trips.append(result.answered_at - sent.pop(result))
                if result not in sent:
                    sent[result] = time.monotonic()
                    if len(result.round_trips) == _PINGS or not self._send_hello(result):
                        waiting.remove(result)
            if waiting:
                self._receive(deadline)

    def time_link(self, result: PingResult, deadline: float) -> None:
        """Measure the link rate with bursts of padded Hellos, of growing size.

        The best rate counts, because other traffic and TCP's slow start can only add time.
        """
        best = 0.0
        for count, size in _BURSTS if result.round_trips else ():
            start = time.monotonic()
            if start >= deadline or not all(self._send_hello(result, size) for _ in range(count)):
                return
            if not self._receive_until(lambda: result.caught_up, min(deadline, start + _BURST_TIMEOUT_SECONDS)):
                return
            seconds = max(result.answered_at - start - min(result.round_trips), (result.answered_at - start) / 2)
            result.rate = max(best, count * size / seconds)
            if size == _PADDING_BYTES:  # a smaller burst is too coarse, and counts only on a link too slow for more
                best = result.rate
                if seconds > _LONG_BURST_SECONDS:
                    return

    def test_links(self, deadline: float) -> None:
        """Introduce the agents to each other as a gateway does for strips, and note which greetings do not arrive."""
        able = [each.agent_index for each in self.results if each.status and each.status.health.get(protocol.STRIPS)]
        team, mesh, transport = able[:MOST_LINKED], self._mesh, self._transport
        mesh.set_members(
            {i: (*transport.address_for_neighbours(i), self._roster.members[i].public_key or "") for i in team}
        )
        while len(mesh.links) < len(team) * (len(team) - 1) and (now := time.monotonic()) < deadline:
            for index, message in mesh.due(now):
                transport.send(index, protocol.pack(self._envelope(self.results[index]), message))
            self._receive(now + _POLL_SECONDS)
        for index in team:
            self.results[index].unreached = tuple(i for i in team if i != index and (index, i) not in mesh.links)

    def say_bye(self) -> None:
        for result in self.results:
            self._transport.send(result.agent_index, protocol.pack(self._envelope(result), Bye()))

    def _undecided(self) -> Iterator[PingResult]:
        """Record each silent agent's connection problem, and yield those that are still worth waiting for."""
        for result in self.results:
            if result.status or result.protocol is not None or result.cause in _PERMANENT_CAUSES:
                continue
            if (problem := self._transport.problem(result.agent_index)) != result.problem:
                result.problem, result.problem_since = problem, time.monotonic()
            if (
                result.cause is not ProblemCause.HANDSHAKE_FAILED
                or time.monotonic() - result.problem_since < _HANDSHAKE_SECONDS
            ):
                yield result

    def _envelope(self, result: PingResult) -> Envelope:
        return Envelope(self._id, result.agent_index, self._transport.port)

    def _send_hello(self, result: PingResult, padding: int = 0) -> bool:
        sent = self._transport.send(
            result.agent_index, protocol.pack(self._envelope(result), Hello(result.serial + 1), padding)
        )
        result.serial += sent
        return sent

    def _receive_until(self, done: Callable[[], bool], deadline: float) -> bool:
        while not done() and time.monotonic() < deadline:
            self._receive(deadline)
        return done()

    def _receive(self, deadline: float) -> None:
        deliveries = self._transport.receive(deadline - time.monotonic())
        now = time.monotonic()
        for delivery in deliveries:
            try:
                envelope, message = protocol.unpack(delivery.frames)
            except protocol.VersionError as error:
                if result := self._sender(error.envelope, delivery):
                    result.protocol = error.version
            except protocol.ProtocolError:
                continue
            else:
                if isinstance(message, Status) and (result := self._sender(envelope, delivery)):
                    result.status, result.run_id, result.answered_at = message, envelope.agent, now
                elif isinstance(message, Introduced) and self._sender(envelope, delivery):
                    self._mesh.on_reply(envelope.seat, message)

    def _sender(self, envelope: Envelope, delivery: Delivery) -> PingResult | None:
        """Return the result of the agent that sent a reply, or None if its gateway id, index or key is wrong."""
        if envelope.gateway != self._id or envelope.seat >= len(self.results):
            return None
        pinned = self._roster.members[envelope.seat].public_key or ""
        return self.results[envelope.seat] if delivery.key == pinned else None
