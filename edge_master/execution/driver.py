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
from edge_master.execution.round import Compute, Finish, Instruction, Offer, Round, RoundSpec, Send, Wait
from edge_master.planning.options import Options


class UnsuitableFrame(Exception):
    """This frame cannot go through this plan. The whole model, on the gateway, gives its answer or its error."""


class RoundWork(Protocol):
    """The arithmetic of one round. Only what `piece` returns runs on another thread."""

    def share(self, share: int) -> tuple[Array, ...]: ...
    def accept(self, share: int, arrays: tuple[Array, ...]) -> None: ...
    def piece(self, piece: int) -> Callable[[ort.RunOptions], Sequence[Array]]: ...
    def accept_piece(self, piece: int, arrays: Sequence[Array]) -> None: ...
    def input_is_finite(self) -> bool: ...


class DeadlineEstimator:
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
class SessionContext:
    """What all the steps of one session share."""

    fleet: Fleet
    options: Options
    helper: Executor  # one thread, as a run of ONNX Runtime takes every core

    @property
    def clock(self) -> Clock:
        return self.fleet.clock


@dataclass(frozen=True)
class StepSpec:
    """What stays the same from one round of a step to the next."""

    name: str
    graphs: Mapping[int, str]  # share → digest of its subgraph


class RoundDriver:
    """One round, from its first send to its last cancel."""

    def __init__(
        self,
        context: SessionContext,
        step_spec: StepSpec,
        patience: DeadlineEstimator,
        spec: RoundSpec,
        work: RoundWork,
        report: FrameReport,
    ) -> None:
        fleet = self._fleet = context.fleet
        self._helper, self._clock = context.helper, context.clock
        self._step_spec, self._patience, self._work, self._report = step_spec, patience, work, report
        self._round = Round(spec)
        self._handle = fleet.open()
        self._agents = [fleet.agents[agent_index] for agent_index in set().union(*spec.takers.values())]
        self._holds = {
            agent.agent_index: frozenset(
                share for share, digest in step_spec.graphs.items() if digest in agent.upload.ready
            )
            for agent in self._agents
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
                    case Send(agent_index, share):
                        self._send(agent_index, share)
                    case Compute(piece):
                        self._compute(piece)
                    case Finish():
                        self._note_the_rest()
                        return self._round
        finally:
            self._stop.terminate = True
            if self._piece:
                self._piece.cancel()
            self._fleet.settle(self._handle)
            self._report.bytes_sent += self._handle.bytes_sent
            self._report.bytes_received += self._handle.bytes_received

    def _next(self) -> Arrival | Instruction | Future[tuple[Sequence[Array], float, float]]:
        """Sends come before arrivals, so that no agent idles while the gateway decodes."""
        with self._fleet.changed:
            while True:
                now = self._clock.now()
                landed = self._piece if self._piece and self._piece.done() else None
                # An answer in the mailbox is not late, however long the gateway took to get to it.
                for arrival in self._handle.arrivals:
                    if arrival.result is not None:
                        self._round.arrived(arrival.agent_index, arrival.share)
                instruction = self._round.decide(now, self._offers(now))
                if not isinstance(instruction, Wait):
                    return instruction
                if self._handle.arrivals:
                    return self._handle.arrivals.popleft()
                if landed:
                    return landed
                dues = (flight.due for agent in self._agents for flight in agent.flights.values() if flight.due > now)
                self._fleet.wait(min(instruction.until, min(dues, default=math.inf)))

    def _offers(self, now: float) -> dict[int, Offer]:
        offers = {}
        for agent in self._agents:
            if agent.usable and not (self._round.spec.help and agent.overdue(now)):
                offers[agent.agent_index] = Offer(agent.room(), self._holds[agent.agent_index], agent.trusted)
            else:
                self._report.late.add(agent.address)
        return offers

    def _send(self, agent_index: int, share: int) -> None:
        task = Task(self._handle.number, share, self._step_spec.graphs[share], self._work.share(share))
        try:
            due = self._fleet.submit(self._handle, agent_index, task, self._patience.seconds(share))
        except OversizeError as error:
            raise UnsuitableFrame(f"{self._step_spec.name} is too large to send: {error}") from error
        if due is not None:
            self._round.sent(agent_index, share, due)
            self._sent[agent_index, share] = self._clock.now()

    def _take(self, arrival: Arrival) -> None:
        agent_index, share, result, at = arrival
        self._clock.resume(at)
        address, start = self._fleet.agents[agent_index].address, self._sent.pop((agent_index, share))
        span = Span(address, self._step_spec.name, start, at)
        if result is None:
            span = span._replace(outcome="lost")
        elif not self._round.wants(agent_index, share):
            span = span._replace(outcome="spare")
        else:
            try:
                self._work.accept(share, result.arrays)
            except WrongResult as error:
                if isinstance(error, NotFinite) and not self._work.input_is_finite():
                    raise UnsuitableFrame from error
                # An overflow can make an honest agent's result infinite.
                self._fleet.distrust(agent_index, str(error), set_aside=not isinstance(error, NotFinite))
                span = span._replace(outcome="refused")
        if span.outcome in ("lost", "refused"):
            self._round.lost(agent_index, share)
            self._report.late.add(address)
        else:
            self._round.answered(agent_index, share, used=span.outcome == "done")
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
            raise UnsuitableFrame from error
        self._piece.add_done_callback(self._wake)

    def _wake(self, _: object) -> None:
        with self._fleet.changed:
            self._fleet.changed.notify_all()

    def _take_piece(self, arrays: Sequence[Array], start: float, end: float) -> None:
        piece, self._piece = self._round.computing, None
        assert piece is not None
        self._work.accept_piece(piece, arrays)
        self._round.computed(piece)
        self._report.spans.append(Span("gateway's own share", self._step_spec.name, start, end))

    def _note_the_rest(self) -> None:
        now = self._clock.now()
        for (agent_index, share), due in self._round.flying.items():
            address = self._fleet.agents[agent_index].address
            span = Span(
                address, self._step_spec.name, self._sent[agent_index, share], now, "late" if due <= now else "spare"
            )
            self._report.spans.append(span)
        if len(self._round.spec.takers) > 1:
            self._report.passed_over.update(
                agent.address for agent in self._agents if agent.agent_index not in self._round.asked
            )
