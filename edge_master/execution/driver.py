"""Carries out a Round's instructions on the fleet and on the gateway's second thread."""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Protocol

import onnxruntime as ort

from edge_agent.protocol import Array, OversizeError, Task
from edge_master.cluster.agent import Arrival
from edge_master.cluster.clock import Clock
from edge_master.cluster.fleet import Fleet
from edge_master.coding.wire import NotFinite, WrongResult
from edge_master.execution.report import FrameReport, Span
from edge_master.execution.round import Compute, Finish, Goal, Instruction, Offer, Round, Send, Wait
from edge_master.planning.options import Options


class Unsuitable(Exception):
    """This frame cannot go through this plan. The whole model, on the gateway, gives its answer or its error."""


class Work(Protocol):
    """The arithmetic of one round. Only what `piece` returns runs on another thread."""

    def share(self, share: int) -> tuple[Array, ...]: ...
    def accept(self, share: int, arrays: tuple[Array, ...]) -> None: ...
    def piece(self, piece: int) -> Callable[[ort.RunOptions], Sequence[Array]]: ...
    def accept_piece(self, piece: int, arrays: Sequence[Array]) -> None: ...
    def input_is_finite(self) -> bool: ...


class Patience:
    """How long a step's results are waited for, from how long they have taken."""

    def __init__(self, first: float, factor: float, slack: float) -> None:
        self._first, self._factor, self._slack = first, factor, slack
        self._seen: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=9))

    def seconds(self, share: int) -> float:
        seen = tuple(self._seen[share])
        return statistics.median(seen) * self._factor + self._slack if seen else self._first

    def learn(self, share: int, seconds: float) -> None:
        self._seen[share].append(seconds)


@dataclass(frozen=True)
class Setting:
    """What all the steps of one session share."""

    fleet: Fleet
    options: Options
    helper: Executor  # one thread, as a run of ONNX Runtime takes every core

    @property
    def clock(self) -> Clock:
        return self.fleet.clock


@dataclass(frozen=True)
class Errand:
    """What stays the same from one round of a step to the next."""

    name: str
    graphs: Mapping[int, str]  # share → digest of its subgraph


class Driver:
    """One round, from its first send to its last cancel."""

    def __init__(
        self, setting: Setting, errand: Errand, patience: Patience, goal: Goal, work: Work, report: FrameReport
    ) -> None:
        fleet = self._fleet = setting.fleet
        self._helper, self._clock = setting.helper, setting.clock
        self._errand, self._patience, self._work, self._report = errand, patience, work, report
        self._round = Round(goal)
        self._ticket = fleet.open()
        self._peers = [fleet.peers[seat] for seat in set().union(*goal.takers.values())]
        self._holds = {
            peer.seat: frozenset(share for share, digest in errand.graphs.items() if digest in peer.upload.ready)
            for peer in self._peers
        }
        self._sent: dict[tuple[int, int], float] = {}
        self._piece: Future[tuple[Sequence[Array], float, float]] | None = None
        self._stop = ort.RunOptions()

    def run(self) -> Round:
        try:
            while True:
                match self._next():
                    case Arrival() as arrival:
                        self._take(arrival)
                    case Future() as done:
                        self._take_piece(*done.result())
                    case Send(seat, share):
                        self._send(seat, share)
                    case Compute(piece):
                        self._compute(piece)
                    case Finish():
                        self._note_the_rest()
                        return self._round
        finally:
            self._stop.terminate = True
            if self._piece:
                self._piece.cancel()
            self._fleet.settle(self._ticket)
            self._report.bytes_sent += self._ticket.bytes_sent
            self._report.bytes_received += self._ticket.bytes_received

    def _next(self) -> Arrival | Instruction | Future[tuple[Sequence[Array], float, float]]:
        """Sends come before arrivals, so that no agent idles while the gateway decodes."""
        with self._fleet.changed:
            while True:
                now = self._clock.now()
                landed = self._piece if self._piece and self._piece.done() else None
                # An answer in the mailbox is not late, however long the gateway took to get to it.
                for arrival in self._ticket.arrivals:
                    if arrival.result is not None:
                        self._round.arrived(arrival.seat, arrival.share)
                instruction = self._round.decide(now, self._offers(now))
                if not isinstance(instruction, Wait):
                    return instruction
                if self._ticket.arrivals:
                    return self._ticket.arrivals.popleft()
                if landed:
                    return landed
                dues = (flight.due for peer in self._peers for flight in peer.flights.values() if flight.due > now)
                self._fleet.wait(min(instruction.until, min(dues, default=math.inf)))

    def _offers(self, now: float) -> dict[int, Offer]:
        offers = {}
        for peer in self._peers:
            if peer.usable and not (self._round.goal.help and peer.overdue(now)):
                offers[peer.seat] = Offer(peer.room(), self._holds[peer.seat], peer.trusted)
            else:
                self._report.late.add(peer.address)
        return offers

    def _send(self, seat: int, share: int) -> None:
        task = Task(self._ticket.number, share, self._errand.graphs[share], self._work.share(share))
        try:
            due = self._fleet.submit(self._ticket, seat, task, self._patience.seconds(share))
        except OversizeError as error:
            raise Unsuitable(f"{self._errand.name} is too large to send: {error}") from error
        if due is not None:
            self._round.sent(seat, share, due)
            self._sent[seat, share] = self._clock.now()

    def _take(self, arrival: Arrival) -> None:
        seat, share, result, at = arrival
        self._clock.resume(at)
        address, start = self._fleet.peers[seat].address, self._sent.pop((seat, share))
        span = Span(address, self._errand.name, start, at)
        if result is None:
            span = span._replace(outcome="lost")
        elif not self._round.wants(seat, share):
            span = span._replace(outcome="spare")
        else:
            try:
                self._work.accept(share, result.arrays)
            except WrongResult as error:
                if isinstance(error, NotFinite) and not self._work.input_is_finite():
                    raise Unsuitable from error
                # An overflow can make an honest agent's result infinite.
                self._fleet.distrust(seat, str(error), set_aside=not isinstance(error, NotFinite))
                span = span._replace(outcome="refused")
        if span.outcome in ("lost", "refused"):
            self._round.lost(seat, share)
            self._report.late.add(address)
        else:
            self._round.answered(seat, share, used=span.outcome == "done")
        if span.outcome == "done":
            self._patience.learn(share, max(0.0, at - start))
            self._report.wins[address] = self._report.wins.get(address, 0) + 1
        self._report.spans.append(span)

    def _compute(self, piece: int) -> None:
        job, asked = self._work.piece(piece), self._clock.now()

        def timed() -> tuple[Sequence[Array], float, float]:
            with self._clock.working(asked):
                start = self._clock.now()
                return job(self._stop), start, self._clock.now()

        try:
            self._piece = self._helper.submit(timed)
        except RuntimeError as error:  # the session was closed under this frame
            raise Unsuitable from error
        self._piece.add_done_callback(self._wake)

    def _wake(self, _: object) -> None:
        with self._fleet.changed:
            self._fleet.changed.notify_all()

    def _take_piece(self, arrays: Sequence[Array], start: float, end: float) -> None:
        piece, self._piece = self._round.computing, None
        assert piece is not None
        self._work.accept_piece(piece, arrays)
        self._round.computed(piece)
        self._report.spans.append(Span("gateway's own share", self._errand.name, start, end))

    def _note_the_rest(self) -> None:
        now = self._clock.now()
        for (seat, share), due in self._round.flying.items():
            address = self._fleet.peers[seat].address
            span = Span(address, self._errand.name, self._sent[seat, share], now, "late" if due <= now else "spare")
            self._report.spans.append(span)
        if len(self._round.goal.takers) > 1:
            self._report.passed_over.update(peer.address for peer in self._peers if peer.seat not in self._round.asked)
