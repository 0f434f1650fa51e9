"""Carries out a Round's instructions, on the fleet and on the gateway's worker thread."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import onnxruntime as ort

from edge_agent.protocol import Array, OversizeError, Result, Task
from edge_master.cluster.snapshots import Arrival, Availability, RoundView
from edge_master.coding.wire import NotFinite, WrongResult
from edge_master.execution.context import SessionContext, UnsuitableFrame
from edge_master.execution.deadlines import DeadlineEstimator
from edge_master.execution.report import GATEWAY_WORKER, FrameReport, Span, SpanOutcome
from edge_master.execution.round import ComputeLocally, Finish, Round, RoundSpec, Send, Wait

log = logging.getLogger(__name__)


class RoundTensors(Protocol):
    """The tensors of one round: it makes the inputs of shares and local parts, and gathers their results."""

    def encode(self, share: int) -> tuple[Array, ...]:
        """Return the arrays to send for a share."""

    def accept(self, share: int, arrays: tuple[Array, ...]) -> None:
        """Take a share's result, or raise WrongResult."""

    def local_job(self, part: int) -> Callable[[ort.RunOptions], Sequence[Array]]:
        """Return the computation of a local part. It alone runs on another thread."""

    def accept_local(self, part: int, arrays: Sequence[Array]) -> None: ...

    def input_is_finite(self) -> bool: ...


@dataclass(frozen=True)
class StepSpec:
    """What stays the same from one round of a step to the next."""

    name: str
    deadlines: DeadlineEstimator


class _LocalResult(NamedTuple):
    arrays: Sequence[Array]
    start: float
    end: float


class RoundDriver:
    """Runs one round on the calling thread, from its first send to its last cancel."""

    def __init__(
        self, context: SessionContext, step: StepSpec, spec: RoundSpec, tensors: RoundTensors, report: FrameReport
    ) -> None:
        self._context, self._fleet, self._clock = context, context.fleet, context.clock
        self._step, self._tensors, self._report = step, tensors, report
        self._round = Round(spec)
        self._handle = context.fleet.open_round()
        self._agent_indices = tuple(set().union(*spec.candidates.values()))
        self._arrivals: deque[Arrival] = deque()
        self._sent_at: dict[tuple[int, int], float] = {}  # by (agent index, share)
        self._local: Future[_LocalResult] | None = None
        self._local_options = ort.RunOptions()

    def run(self) -> Round:
        """Return the finished round. Its output is in the tensors."""
        try:
            while not self._advance():
                pass
            self._report_unanswered()
            return self._round
        finally:
            self._local_options.terminate = True
            if self._local:
                self._local.cancel()
            traffic = self._fleet.close_round(self._handle)
            self._report.bytes_sent += traffic.sent
            self._report.bytes_received += traffic.received

    def _advance(self) -> bool:
        """Do one thing, and return whether the round is over.

        Sends come before results, so that no agent idles while the gateway decodes.
        """
        view = self._fleet.view(self._handle, self._agent_indices)
        for arrival in view.arrivals:
            self._arrivals.append(arrival)
            if arrival.result is not None:
                self._round.on_arrived(arrival.agent_index, arrival.share)
        admitted = self._admitted(view)
        match self._round.decide(view.now, admitted):
            case Send() as send:
                self._send_all(send, view.now, admitted)
            case ComputeLocally(part):
                self._start_local(part)
            case Wait() if self._arrivals:
                self._take_arrival(self._arrivals.popleft())
            case Wait() if self._local and self._local.done():
                self._take_local(self._local.result())
            case Wait(until):
                self._fleet.wait(view.version, min(until, view.next_deadline))
            case Finish():
                return True
        return False

    def _admitted(self, view: RoundView) -> dict[int, Availability]:
        """Return the agents that the round may use now. The others go into the report as late."""
        admitted = {}
        for index in self._agent_indices:
            if index in view.available and (agent := self._context.policy.admit(view.available[index])):
                admitted[index] = agent
            else:
                self._report.late.add(self._fleet.addresses[index])
        return admitted

    def _send_all(self, first: Send, now: float, admitted: dict[int, Availability]) -> None:
        """Send this share, and those that follow it for as long as one view of the fleet will do.

        A round that does not resend asks each agent once, so its own sends cannot outdate the view.
        """
        send: Send | None = first
        while send and self._send(send.agent_index, send.share) and not self._round.spec.resend:
            send = self._round.next_send(now, admitted)

    def _send(self, agent_index: int, share: int) -> bool:
        """Return whether the fleet took the task."""
        task = Task(self._handle.number, share, self._round.spec.digests[share], self._tensors.encode(share))
        try:
            deadline = self._fleet.submit(self._handle, agent_index, task, self._step.deadlines.timeout(share))
        except OversizeError as error:
            raise UnsuitableFrame(f"{self._step.name} is too large to send: {error}") from error
        if deadline is not None:
            self._round.on_sent(agent_index, share, self._context.policy.deadline(deadline))
            self._sent_at[agent_index, share] = self._clock.now()
        return deadline is not None

    def _take_arrival(self, arrival: Arrival) -> None:
        agent_index, share, result, at = arrival
        self._clock.resume(at)
        address, start = self._fleet.addresses[agent_index], self._sent_at.pop((agent_index, share))
        outcome = SpanOutcome.LOST if result is None else self._check(agent_index, result)
        if outcome in (SpanOutcome.LOST, SpanOutcome.REJECTED):
            self._round.on_lost(agent_index, share)
            self._report.late.add(address)
        else:
            self._round.on_result(agent_index, share, used=outcome is SpanOutcome.DONE)
        if outcome is SpanOutcome.DONE:
            self._step.deadlines.record(share, max(0.0, at - start))
            self._report.wins[address] = self._report.wins.get(address, 0) + 1
        self._add_span(Span(address, self._step.name, start, at, outcome))

    def _check(self, agent_index: int, result: Result) -> SpanOutcome:
        """Give a result to the tensors if the round still needs it."""
        if not self._round.needs(agent_index, result.share):
            return SpanOutcome.SPARE
        try:
            self._tensors.accept(result.share, result.arrays)
        except WrongResult as error:
            if isinstance(error, NotFinite) and not self._tensors.input_is_finite():
                raise UnsuitableFrame from error
            # An overflow can make an honest agent's result infinite, so that alone is no reason for quarantine.
            self._fleet.reject_result(agent_index, str(error), quarantine=not isinstance(error, NotFinite))
            return SpanOutcome.REJECTED
        return SpanOutcome.DONE

    def _start_local(self, part: int) -> None:
        job, asked_at = self._tensors.local_job(part), self._clock.now()

        def timed() -> _LocalResult:
            with self._clock.working(asked_at):
                start = self._clock.now()
                return _LocalResult(job(self._local_options), start, self._clock.now())

        try:
            self._local = self._context.worker.submit(timed)
        except RuntimeError as error:  # The session was closed while this frame ran.
            raise UnsuitableFrame from error
        self._local.add_done_callback(lambda _: self._fleet.wake())

    def _take_local(self, result: _LocalResult) -> None:
        part, self._local = self._round.computing, None
        assert part is not None
        self._tensors.accept_local(part, result.arrays)
        self._round.on_computed(part)
        self._add_span(Span(GATEWAY_WORKER, self._step.name, result.start, result.end))

    def _report_unanswered(self) -> None:
        now, addresses = self._clock.now(), self._fleet.addresses
        for (index, share), deadline in self._round.in_flight.items():
            outcome = SpanOutcome.LATE if deadline <= now else SpanOutcome.SPARE
            self._add_span(Span(addresses[index], self._step.name, self._sent_at[index, share], now, outcome))
        if len(self._round.spec.candidates) > 1:
            self._report.skipped.update(addresses[i] for i in self._agent_indices if i not in self._round.asked)

    def _add_span(self, span: Span) -> None:
        self._report.spans.append(span)
        milliseconds = (span.end - span.start) * 1e3
        log.debug(
            "round %d (%s): %s: %s, %.1f ms", self._handle.number, span.name, span.device, span.outcome, milliseconds
        )
