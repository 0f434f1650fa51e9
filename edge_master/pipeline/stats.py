"""A run's statistics so far, kept in constant memory."""

import math
import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from edge_master.cluster.snapshots import AgentSnapshot
from edge_master.execution.report import FrameReport
from edge_master.sources.status import SourceStatus

RECENT_FRAMES = 30


class FrameTiming(NamedTuple):
    """When a frame finished on the monotonic clock, its latency, and its age if it was live, all in seconds."""

    at: float
    latency: float
    age: float | None


@dataclass
class DurationStats:
    """The count, sum and maximum of some durations in seconds."""

    count: int = 0
    total: float = 0.0
    worst: float = 0.0

    def add(self, seconds: float) -> None:
        self.count, self.total, self.worst = self.count + 1, self.total + seconds, max(self.worst, seconds)

    def __str__(self) -> str:
        return f"{self.total / self.count * 1e3:.0f} ms on average, {self.worst * 1e3:.0f} ms at worst"


class RunStats:
    """The counts and times of a run's frames. One thread calls `add`, and any thread may read.

    `slowdown` is the real seconds in one second of the reports' clock.
    """

    def __init__(self, cameras: Sequence[SourceStatus], *, emulated: bool, slowdown: float = 1.0) -> None:
        self.cameras = cameras
        self.latency_name = "emulated latency" if emulated else "latency"
        self._slowdown = slowdown
        # From when the first frame began to run, which is after start-up and planning, until the latest one ended.
        self._first_began, self._last_ended = math.inf, 0.0
        self._missed: Counter[str] = Counter()  # frames during which an agent was a straggler
        self.frames = self.failed = 0
        self.wins: Counter[str] = Counter()  # results that were used, by agent
        self.stragglers: Sequence[str] = ()  # of the latest frame
        self.recent: deque[FrameTiming] = deque(maxlen=RECENT_FRAMES)
        self._latency, self._age = DurationStats(), DurationStats()

    def add(self, report: FrameReport | None, age: float | None) -> None:
        """Count one frame. `report` is None if it failed, and `age` is None unless it was live."""
        self.frames += 1
        if report is None:
            self.failed += 1
            return
        self.wins.update(report.wins)
        self.stragglers = report.stragglers
        self._missed.update(self.stragglers)
        self._last_ended = time.monotonic()
        self._first_began = min(self._first_began, self._last_ended - report.seconds * self._slowdown)
        self.recent.append(FrameTiming(self._last_ended, report.seconds, age))
        self._latency.add(report.seconds)
        if age is not None:
            self._age.add(age)

    def counts(self, total: int | None = None) -> str:
        dropped = f", {sum(camera.dropped for camera in self.cameras)} dropped" if self.cameras else ""
        frames = f"{self.frames} of {total} frames" if total else _frames(self.frames)
        return f"{frames}, {self.failed} failed{dropped}"

    def summary(self, agents: Sequence[AgentSnapshot] = ()) -> list[str]:
        """Return the lines that are printed when a stream ends, given the agents as they are then."""
        lines = [f"summary: {self.counts()}"]
        if (seconds := self._last_ended - self._first_began) > 0:
            lines[0] += f" in {seconds:.1f} s ({self._latency.count / seconds:.1f} frames/s)"
        durations = {self.latency_name: self._latency, "age": self._age}
        lines += [f"  {name}: {duration}" for name, duration in durations.items() if duration.count]
        fates = {agent.address: _fate(agent) for agent in agents if not agent.state.usable}
        for address in sorted({*self.wins, *self._missed, *fates}):
            missed = f", late or down in {_frames(self._missed[address])}" if self._missed[address] else ""
            lines.append(f"  agent {address}: {self.wins[address]} wins{missed}{fates.get(address, '')}")
        return lines


def _frames(count: int) -> str:
    return f"{count} frame{'' if count == 1 else 's'}"


def _fate(agent: AgentSnapshot) -> str:
    fate = "set aside" if agent.state.quarantined else "lost" if agent.run_id else "never reached"
    return f"; {fate} ({agent.problem})" if agent.problem else f"; {fate}"
