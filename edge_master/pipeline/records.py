"""The record of a frame, as a JSON object and as a line of text."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from edge_master.errors import printable
from edge_master.execution.report import FrameReport
from edge_master.vision.tasks.base import Answer

_LINE_LENGTH = 2000


def iso_time(moment: datetime) -> str:
    """Return a time in ISO 8601, to the millisecond and with this machine's offset from UTC."""
    return moment.astimezone().isoformat(timespec="milliseconds")


@dataclass(frozen=True, kw_only=True)
class FrameRecord:
    """All that is reported of one frame. A frame that ran has an answer and a report; one that failed has an error."""

    number: int  # among all the frames of the run, from 0
    source: str
    sender: str | None = None  # the name that an imageZMQ sender gave
    position: int | None = None  # among its stream's frames, from 0
    seconds: float | None = None  # since its stream's first frame
    age: float | None = None  # seconds from a live frame's arrival to this record
    dropped: int = 0  # frames of its camera so far
    time: datetime | None = None  # when a live frame arrived, or when any other picture was answered
    size: tuple[int, int] | None = None  # width and height of the upright picture
    answer: Answer | None = None
    report: FrameReport | None = None
    error: str = ""
    emulated: str | None = None  # the emulated devices and link, if the times are not those of real ones

    @property
    def stream_name(self) -> str:
        return f"{self.source} {self.sender}" if self.sender else self.source

    def json_fields(self) -> dict[str, Any]:
        """Return the object that `run --json` prints and the picture route sends."""
        origin = {"frame": self.number, "source": self.source, "sender": self.sender, "position": self.position}
        fields: dict[str, Any] = {key: value for key, value in origin.items() if value is not None}
        if self.seconds is not None:
            fields["seconds"] = round(self.seconds, 3)
        if self.age is not None:
            fields |= {"age_ms": round(self.age * 1e3, 3), "dropped": self.dropped}
        if self.time and self.size:
            fields |= {"time": iso_time(self.time), "width": self.size[0], "height": self.size[1]}
        if self.answer is None or self.report is None:
            return fields | {"error": self.error}
        fields |= self.answer.json_fields() | self.report.summary()
        return fields | {"emulated": self.emulated} if self.emulated else fields

    def text(self) -> str:
        """Return the line that `run` prints, with control characters escaped."""
        origin = self.stream_name + ("" if self.position is None else f" #{self.position}")
        if self.answer is None or self.report is None:
            return printable(f"{origin}: error: {self.error}", _LINE_LENGTH)
        rounded = self.report.summary()  # The line shows the same figures as the JSON.
        notes = [
            f"{rounded['latency_ms']:.0f} ms{' emulated' if self.emulated else ''}",
            f"{rounded['remote_share']:.0%} on agents",
        ]
        if self.report.stragglers:
            notes.append(f"{len(self.report.stragglers)} late")
        if self.report.fallback:
            notes.append(f"the gateway finished {self.report.fallback} rounds")
        return printable(f"{origin}: {self.answer.text()} ({'; '.join(notes)})", _LINE_LENGTH)
