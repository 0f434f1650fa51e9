"""What happened to one frame."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple


class Span(NamedTuple):
    """A stretch of work on a timeline, in the cluster's clock."""

    lane: str  # "gateway", "gateway's own share", or an agent's address
    name: str
    start: float
    end: float
    outcome: Literal["done", "spare", "late", "lost", "refused"] = "done"


@dataclass
class FrameReport:
    started: float
    seconds: float = 0.0
    coded: int = 0
    tiled: int = 0
    fallback: int = 0  # rounds that the gateway had to finish itself
    macs: float = 0.0
    remote_macs: float = 0.0
    bytes_sent: int = 0
    bytes_received: int = 0
    late: set[str] = field(default_factory=set)  # down, overdue or failing in some round
    passed_over: set[str] = field(default_factory=set)  # still busy with an earlier round
    wins: dict[str, int] = field(default_factory=dict)  # results used, by agent
    spans: list[Span] = field(default_factory=list)

    @property
    def stragglers(self) -> list[str]:
        return sorted(self.late | (self.passed_over - self.wins.keys()))

    @property
    def remote_fraction(self) -> float:
        return self.remote_macs / self.macs if self.macs else 0.0

    def summary(self) -> dict[str, object]:
        """The fields of `edge-master run --json` that describe the run."""
        return {
            "latency_ms": round(self.seconds * 1e3, 3),
            "rounds": {"coded": self.coded, "tiled": self.tiled, "fallback": self.fallback},
            "remote_share": round(self.remote_fraction, 4),
            "bytes_sent": self.bytes_sent,
            "bytes_received": self.bytes_received,
            "stragglers": self.stragglers,
        }
