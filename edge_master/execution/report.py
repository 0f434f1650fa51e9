"""What happened to one frame: its time, its traffic, and which agents helped or were late."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, Self

# The two rows of a timeline that are not agents.
GATEWAY_STEPS = "gateway"
GATEWAY_WORKER = "gateway's own share"  # Its local parts. Traces show this name.


class SpanOutcome(StrEnum):
    DONE = "done"
    SPARE = "spare"  # The round did not need the result.
    LATE = "late"  # The round ended without it, after its deadline.
    LOST = "lost"
    REJECTED = "refused"  # The result failed its check.


class Span(NamedTuple):
    """An interval of work on a frame's timeline, in the cluster's clock."""

    device: str  # GATEWAY_STEPS, GATEWAY_WORKER, or an agent's address
    name: str
    start: float
    end: float
    outcome: SpanOutcome = SpanOutcome.DONE


@dataclass
class FrameReport:
    """The steps of a frame fill this in as they run. Agents are named by their addresses."""

    started: float
    seconds: float = 0.0
    coded: int = 0  # rounds
    tiled: int = 0
    fallback: int = 0  # Rounds that the gateway had to finish itself.
    macs: float = 0.0  # The model's multiply-adds,
    remote_macs: float = 0.0  # and those whose results came from agents.
    bytes_sent: int = 0
    bytes_received: int = 0
    late: set[str] = field(default_factory=set)  # Down, overdue or failing in some round.
    skipped: set[str] = field(default_factory=set)  # Given no task in some round, as they were still busy.
    wins: dict[str, int] = field(default_factory=dict)  # How many of each agent's results were used.
    spans: list[Span] = field(default_factory=list)

    @classmethod
    def of_parts(cls, parts: Sequence[Self], end: float) -> Self:
        """Return the report of a frame that ran as several, such as its slices, and ended at this time."""
        started = min(part.started for part in parts)
        counts = ("coded", "tiled", "fallback", "macs", "remote_macs", "bytes_sent", "bytes_received")
        return cls(
            started,
            end - started,
            late=set().union(*(part.late for part in parts)),
            skipped=set().union(*(part.skipped for part in parts)),
            wins=dict(sum((Counter(part.wins) for part in parts), Counter[str]())),
            spans=[span for part in parts for span in part.spans],
            **{name: sum(getattr(part, name) for part in parts) for name in counts},
        )

    @property
    def stragglers(self) -> list[str]:
        return sorted(self.late | (self.skipped - self.wins.keys()))

    @property
    def remote_fraction(self) -> float:
        return self.remote_macs / self.macs if self.macs else 0.0

    def summary(self) -> dict[str, object]:
        """Return the fields of `edge-master run --json` that describe the run."""
        return {
            "latency_ms": round(self.seconds * 1e3, 3),
            "rounds": {"coded": self.coded, "tiled": self.tiled, "fallback": self.fallback},
            "remote_share": round(self.remote_fraction, 4),
            "bytes_sent": self.bytes_sent,
            "bytes_received": self.bytes_received,
            "stragglers": self.stragglers,
        }
