"""One attempt at a strip step: the gateway sends each agent its band, runs its own, and finds who holds a round up.

A band that stops soon stops its neighbours, and so the gateway's. When the gateway has waited too long for a border, it
asks every agent how far it has come, and `find_culprits` follows the answers to the cause.
"""

import logging
import statistics
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from edge_agent import limits
from edge_agent.band import Band
from edge_agent.borders import Border
from edge_agent.protocol import GATEWAY_SEAT, Array, BandTask, OversizeError, Progress
from edge_master.cluster.local import LocalGraph
from edge_master.execution.context import SessionContext, UnsuitableFrame
from edge_master.execution.report import GATEWAY_WORKER, FrameReport, Span, SpanOutcome
from edge_master.planning.bands import Deal
from edge_master.planning.plan import GATEWAY

log = logging.getLogger(__name__)


class Timeouts(NamedTuple):
    """Seconds."""

    border: float  # The gateway waits this long for a border before it asks how far the agents have come.
    answer: float  # An agent must answer that within this time.
    progress: float  # Some band must move within this time.
    round: float


class DealtBands:
    """The schedules of one deal, and how long its rounds have taken. `predicted` stands in until one has run."""

    def __init__(self, deal: Deal, digests: Sequence[str], predicted: float) -> None:
        layout = deal.layout
        self.own = deal.schedule(deal.gateway, digests)
        agents = [(position, index) for position, index in enumerate(layout.devices) if position != deal.gateway]
        self.schedules = {index: deal.schedule(position, digests).encode() for position, index in agents}
        self._crops = {
            index: [deal.staged.crop(*item) for item in deal.rows[at].inputs.items()] for at, index in agents
        }
        self.tail = tail = deal.staged.tail
        self.tail_rows = {index: deal.tail_rows(position) for position, index in enumerate(layout.devices)}
        self._indices = {index: tail.indices(rows) if tail else [] for index, rows in self.tail_rows.items()}
        self.remote_fraction = 1 - layout.sizes[deal.gateway] / sum(layout.sizes)
        self._predicted = predicted
        self._recent: deque[tuple[float, float]] = deque(maxlen=9)  # Each round's time, and its longest wait.

    def arrays(self, index: int, inputs: Sequence[Array]) -> tuple[Array, ...]:
        """Return the arrays of one device's band."""
        if index != GATEWAY:
            inputs = [x[crop] if crop else x for x, crop in zip(inputs, self._crops[index], strict=True)]
        return *inputs, *self._indices[index]

    def outputs(self, own: Sequence[Array], results: Mapping[int, Sequence[Array]]) -> Sequence[Array]:
        """Return the stages' outputs and then the tail's, given the gateway's last arrays and the agents' results."""
        if self.tail is None:
            return own
        joined = len(own) - self.tail.result_count
        parts = [(arrays, self.tail_rows[index]) for index, arrays in {GATEWAY: own[joined:], **results}.items()]
        return [*own[:joined], *self.tail.merge(parts)]

    def record(self, seconds: float, longest_wait: float) -> None:
        self._recent.append((seconds, longest_wait))

    def timeouts(self) -> Timeouts:
        if not (recent := tuple(self._recent)):
            first = 0.3 + self._predicted
            return Timeouts(first, first, first, 1 + 10 * self._predicted)
        seconds, wait = map(statistics.median, zip(*recent, strict=True))
        long_stage = 2 * seconds / len(self.own.stages)
        return Timeouts(
            border=0.03 + 0.05 * seconds + wait,
            answer=0.05 + min(long_stage, limits.SHORT_STAGE_SECONDS),  # An agent answers between short stages.
            progress=0.05 + max(long_stage, 0.1 * seconds + wait),
            round=1 + 10 * seconds,
        )


def find_culprits(team: Collection[int], answers: Mapping[int, Progress], *, stuck: bool) -> set[int]:
    """Return the agents that hold up a round. `answers` has each device's progress by seat, the gateway's included.

    An agent that gave no answer is always a culprit. If all answered, there is one only when the round is `stuck`.
    """
    if (silent := set(team) - answers.keys()) or not stuck:
        return silent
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
        self._timeouts = bands.timeouts()
        self._longest_wait = 0.0
        self._results: dict[int, Sequence[Array]] = {}  # Of the tail, by agent index.
        self.culprits: set[int] = set()

    def run(self, inputs: Sequence[Array]) -> Sequence[Array] | None:
        """Return the stages' outputs, or None with `culprits` set if the round cannot end."""
        start, outputs = self._clock.now(), None
        try:
            if self._submit(inputs):
                outputs = self._run_own_band(Band(self._bands.own, self._bands.arrays(GATEWAY, inputs)))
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
            index: BandTask(self._handle.number, 0, schedule, bands.arrays(index, inputs))
            for index, schedule in bands.schedules.items()
        }
        self.culprits = fleet.submit_bands(self._handle, tasks, bands.own.border_bytes, self._timeouts.round)
        return not self.culprits

    def _run_own_band(self, band: Band) -> Sequence[Array] | None:
        while self._await_borders(band):
            outputs = arrays = band.stage_inputs()
            if graph := band.stage.graph:
                outputs = self._graphs[graph].run(arrays)
            for seat, rows in band.finish_stage(outputs):
                self._fleet.send_border(self._handle, seat, band.position - 1, rows)
            if band.done:
                return self._bands.outputs(outputs, self._results)
        return None

    def _awaited(self, band: Band) -> list[int]:
        """Return the agents that the next stage waits for. The last one needs their results of the tail too."""
        if band.stage.graph or self._bands.tail is None:
            return band.awaited()
        return sorted({*band.awaited(), *(index for index in self._team if index not in self._results)})

    def _await_borders(self, band: Band) -> bool:
        """Return True when the next stage has its borders, or False when an agent has been found to hold it up."""
        if not self._awaited(band):
            return True
        start = self._clock.now()
        if not self._receive(band, self._context.policy.deadline(start + self._timeouts.border)):
            self._investigate(band)
        if self._awaited(band) or (self.culprits and band.stage.graph):
            return False
        # An agent whose Result was lost after it had sent its last rows has held up nothing.
        self.culprits.clear()
        self._longest_wait = max(self._longest_wait, self._clock.now() - start)
        return True

    def _receive(self, band: Band, until: float) -> bool:
        """Take borders until the next stage has all of its own or an agent fails. Return False if time runs out."""
        while events := self._fleet.take_events(self._handle, until):
            for event in events:
                if isinstance(event, Border):
                    band.deliver(event.sender, event.stage, event.rows)
                elif event.result is None or not self._accept(event.agent_index, event.result.arrays):
                    self.culprits.add(event.agent_index)
            if self.culprits or not self._awaited(band):
                return True
        return False

    def _accept(self, index: int, arrays: Sequence[Array]) -> bool:
        tail = self._bands.tail
        if tail is None or not tail.fits(arrays, self._bands.tail_rows[index]):
            self._fleet.reject_result(index, "its band's result has the wrong types or shapes", quarantine=True)
            return False
        self._results[index] = arrays
        return True

    def _investigate(self, band: Band) -> None:
        """Ask the agents for their progress again and again, until the borders come or there are culprits."""
        clock, timeouts, handle = self._clock, self._timeouts, self._handle
        earlier: dict[int, Progress] = {}
        moved_at = clock.now()
        while not self.culprits:
            self._fleet.query(handle, self._team)
            asked_at = clock.now()
            if self._receive(band, asked_at + timeouts.answer):
                return
            now = clock.now()
            expired = now - handle.opened_at > timeouts.round
            if now - asked_at > 2 * timeouts.answer and not expired:
                continue  # The gateway was held up itself, so the answers may be waiting unread.
            own = Progress(handle.number, band.position, tuple(self._awaited(band)))
            if (answers := {**self._fleet.answers(handle, self._team), GATEWAY_SEAT: own}) != earlier:
                earlier, moved_at = answers, asked_at
            self.culprits = find_culprits(
                self._team, answers, stuck=expired or asked_at - moved_at >= timeouts.progress
            )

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
