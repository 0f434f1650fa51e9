"""A run's statistics so far, kept in constant memory."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
    """The counts and times of a run's frames. One thread calls `add`, and any thread may read."""

    def __init__(self, cameras: Sequence[SourceStatus], *, emulated: bool) -> None:
        self.cameras = cameras
        self.latency_name = "emulated latency" if emulated else "latency"
        self.started = time.monotonic()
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
        self.recent.append(FrameTiming(time.monotonic(), report.seconds, age))
        self._latency.add(report.seconds)
        if age is not None:
            self._age.add(age)

    def counts(self) -> str:
        dropped = f", {sum(camera.dropped for camera in self.cameras)} dropped" if self.cameras else ""
        return f"{self.frames} frame{'' if self.frames == 1 else 's'}, {self.failed} failed{dropped}"

    def summary(self) -> list[str]:
        """Return the lines that are printed when a stream ends."""
        seconds = time.monotonic() - self.started
        lines = [f"summary: {self.counts()} in {seconds:.1f} s ({self.frames / seconds:.1f} frames/s)"]
        durations = {self.latency_name: self._latency, "age": self._age}
        lines += [f"  {name}: {duration}" for name, duration in durations.items() if duration.count]
        return lines + [f"  agent {address}: {wins} wins" for address, wins in sorted(self.wins.items())]
