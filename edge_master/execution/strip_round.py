"""One attempt at a strip step: the gateway sends each agent its band, runs its own, and finds who holds a round up.

A band that stops soon stops its neighbours, and so the gateway's. When the gateway has waited too long for a border, it
asks every agent how far it has come, and `find_culprits` follows the answers to the cause.
"""

import logging
import statistics
from collections import deque
from collections.abc import Collection, Mapping, Sequence

from edge_agent.band import Band
from edge_agent.borders import Border
from edge_agent.protocol import GATEWAY_SEAT, Array, BandTask, OversizeError, Progress
from edge_master.cluster.local import LocalGraph
from edge_master.cluster.snapshots import Arrival, BandEvent
from edge_master.execution.context import SessionContext, UnsuitableFrame
from edge_master.execution.report import GATEWAY_WORKER, FrameReport, Span, SpanOutcome
from edge_master.planning.bands import Deal

log = logging.getLogger(__name__)


class DealtBands:
    """The schedules of one deal, and how long its rounds have taken. `predicted` stands in until one has run."""

    def __init__(self, deal: Deal, digests: Sequence[str], predicted: float) -> None:
        layout = deal.layout
        self.own = deal.schedule(deal.gateway, digests)
        agents = [(position, index) for position, index in enumerate(layout.devices) if position != deal.gateway]
        self.schedules = {index: deal.schedule(position, digests).encode() for position, index in agents}
        self.crops = {
            index: [
                (..., slice(*rows), slice(None)) if rows else (...,) for rows in deal.rows[position].inputs.values()
            ]
            for position, index in agents
        }
        self.remote_fraction = 1 - layout.sizes[deal.gateway] / sum(layout.sizes)
        self._predicted = predicted
        self._recent: deque[tuple[float, float]] = deque(maxlen=9)  # Each round's time, and its longest wait.

    def record(self, seconds: float, longest_wait: float) -> None:
        self._recent.append((seconds, longest_wait))

    def timeouts(self) -> tuple[float, float]:
        """Return how long a whole round may take, and how long the gateway waits for a border before it asks why."""
        if not (recent := tuple(self._recent)):
            return 1 + 10 * self._predicted, 0.3 + self._predicted
        seconds, wait = map(statistics.median, zip(*recent, strict=True))
        return 1 + 10 * seconds, 0.05 + 0.1 * seconds + wait


def find_culprits(team: Collection[int], answers: Mapping[int, Progress], earlier: Mapping[int, Progress]) -> set[int]:
    """Return the agents that hold up a round, from two sets of answers that were asked for some time apart.

    The gateway's own progress is among the answers. The result is empty if the round is only slow.
    """
    if silent := {index for index in team if index not in answers}:
        return silent
    if answers != earlier:
        return set()
    # A device that is furthest behind waits for nobody who is slower. It is stuck in a stage, or its border was lost.
    first = min(answer.stage for answer in answers.values())
    culprits = set()
    for seat, answer in answers.items():
        if answer.stage == first:
            culprits |= {other for other in answer.awaited if other in team} or {seat}
    return culprits.intersection(team) or set(team)


class StripRound:
    def __init__(
        self,
        context: SessionContext,
        name: str,
        bands: DealtBands,
        graphs: Mapping[str, LocalGraph],
        report: FrameReport,
    ) -> None:
        self._context, self._fleet, self._clock = context, context.fleet, context.clock
        self._name, self._bands, self._graphs, self._report = name, bands, graphs, report
        self._handle = context.fleet.open_round()
        self._team = tuple(bands.schedules)
        self._timeout, self._patience = bands.timeouts()
        self._answers: dict[int, Progress] = {}
        self._longest_wait = 0.0
        self.culprits: set[int] = set()

    def run(self, inputs: Sequence[Array]) -> Sequence[Array] | None:
        """Return the stages' outputs, or None with `culprits` set if the round cannot end."""
        start, outputs = self._clock.now(), None
        try:
            if self._submit(inputs):
                outputs = self._run_own_band(Band(self._bands.own, inputs))
        except (OversizeError, ValueError) as error:
            raise UnsuitableFrame(f"{self._name} cannot run in strips: {error}") from error
        finally:
            traffic = self._fleet.close_band_round(self._handle, self.culprits, finished=outputs is not None)
            self._report.bytes_sent += traffic.sent
            self._report.bytes_received += traffic.received
        end = self._clock.now()
        if outputs is not None:
            self._bands.record(end - start, self._longest_wait)
        self._add_to_report(start, end, finished=outputs is not None)
        return outputs

    def _submit(self, inputs: Sequence[Array]) -> bool:
        """Send every band or none, so that two frames never each hold a part of the agents' queues."""
        bands, fleet = self._bands, self._fleet
        tasks = {
            index: BandTask(
                self._handle.number,
                0,
                schedule,
                tuple(x[crop] for x, crop in zip(inputs, bands.crops[index], strict=True)),
            )
            for index, schedule in bands.schedules.items()
        }
        self.culprits = fleet.submit_bands(self._handle, tasks, self._timeout)
        return not self.culprits

    def _run_own_band(self, band: Band) -> Sequence[Array] | None:
        while self._await_borders(band):
            outputs = arrays = band.stage_inputs()
            if graph := band.stage.graph:
                outputs = self._graphs[graph].run(arrays)
            for seat, rows in band.finish_stage(outputs):
                self._fleet.send_border(self._handle, seat, band.position - 1, rows)
            if band.done:
                return outputs
        return None

    def _await_borders(self, band: Band) -> bool:
        """Return True when the next stage has its borders, or False when an agent has been found to hold it up."""
        if not band.awaited():
            return True
        start = self._clock.now()
        ask_at = self._context.policy.deadline(start + self._patience)
        earlier: dict[int, Progress] | None = None  # The answers to the query before the last; None before the first.
        while True:
            events = self._fleet.take_events(self._handle, ask_at)
            for event in events:
                self._take(event, band)
            now = self._clock.now()
            if not band.awaited():
                self._longest_wait = max(self._longest_wait, now - start)
                return not self.culprits or self._has_all_borders(band)
            if now >= ask_at and not events:
                if earlier is not None:
                    own = {GATEWAY_SEAT: Progress(self._handle.number, band.position, tuple(band.awaited()))}
                    self.culprits |= find_culprits(self._team, self._answers | own, earlier)
                    earlier = self._answers | own
                self._answers, earlier = {}, earlier or {}
                ask_at = now + self._patience
                if not self.culprits:
                    self._fleet.query(self._handle, self._team)
            if self.culprits:
                return False

    def _has_all_borders(self, band: Band) -> bool:
        """An agent whose answer was lost after it had sent its last rows holds up nothing."""
        if band.stage.graph:
            return False
        self.culprits.clear()
        return True

    def _take(self, event: BandEvent, band: Band) -> None:
        if isinstance(event, Border):
            if not band.deliver(event.sender, event.stage, event.rows):
                log.debug("round %d: dropped a misshapen or repeated border from %d", self._handle.number, event.sender)
        elif not isinstance(event, Arrival):
            self._answers[event[0]] = event[1]
        elif event.result is None:
            self.culprits.add(event.agent_index)

    def _add_to_report(self, start: float, end: float, *, finished: bool) -> None:
        report = self._report
        for index in self._team:
            address = self._fleet.addresses[index]
            outcome = (
                SpanOutcome.DONE if finished else SpanOutcome.LATE if index in self.culprits else SpanOutcome.SPARE
            )
            report.spans.append(Span(address, self._name, start, end, outcome))
            log.debug("round %d (strips): %s: %s, %.1f ms", self._handle.number, address, outcome, (end - start) * 1e3)
            if finished:
                report.wins[address] = report.wins.get(address, 0) + 1
        report.late.update(self._fleet.addresses[index] for index in self.culprits)
        report.spans.append(Span(GATEWAY_WORKER, self._name, start, end))
