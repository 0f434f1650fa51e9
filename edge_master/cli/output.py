"""What is printed and saved of each frame."""

import json
import logging
import select
import sys
import time
import zipfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edge_master.cli.signals import Signals
from edge_master.errors import printable
from edge_master.pipeline.frames import FrameResult
from edge_master.pipeline.stats import RunStats
from edge_master.pipeline.trace import TraceWriter
from edge_master.vision.annotate import Annotator

log = logging.getLogger(__name__)


@dataclass
class Output:
    stats: RunStats
    signals: Signals
    as_json: bool
    folder: Path | None  # for the outputs
    annotator: Annotator | None
    tracer: TraceWriter | None
    emulated: str | None  # what the times are of
    assumed: str | None  # still to be said, at the first picture

    def add(self, outcome: FrameResult) -> None:
        """A signal finds the frame either in every output or in none."""
        capture, picture, number = outcome.capture, outcome.frame and outcome.frame.picture, self.stats.frames
        if self.assumed and picture:
            log.warning("%s", self.assumed)
            self.assumed = None
        select.select([], [sys.stdout], [])  # so that a reader who has stopped reading cannot hold up a signal
        with self.signals.held():
            if outcome.report and self.folder:  # before its line, on which a reader may act
                _save(self.folder / f"{number:06d}.npz", outcome.outputs)
            age = None if capture.arrived is None else time.monotonic() - capture.arrived
            record = {"frame": number} | self._record(outcome, age)
            print(json.dumps(record) if self.as_json else _line(record), flush=True)
            self.stats.add(outcome.report, age)
            if outcome.report and self.tracer:
                self.tracer.add(number, outcome.report)
            if outcome.report and picture and self.annotator:
                self.annotator.add(number, _stream_name(record), picture, outcome.answer, capture.seconds)

    def _record(self, outcome: FrameResult, age: float | None) -> dict[str, Any]:
        capture = outcome.capture
        place = {"source": capture.source, "sender": capture.sender, "position": capture.position}
        record: dict[str, Any] = {key: value for key, value in place.items() if value is not None}
        if capture.seconds is not None:
            record["seconds"] = round(capture.seconds, 3)
        if age is not None:
            record |= {"age_ms": round(age * 1e3, 3), "dropped": capture.dropped}
        if outcome.report is None:
            return record | {"error": outcome.error}
        return (
            record | outcome.answer | outcome.report.summary() | ({"emulated": self.emulated} if self.emulated else {})
        )


def _stream_name(record: Mapping[str, Any]) -> str:
    return f"{record['source']} {record['sender']}" if record.get("sender") else str(record["source"])


def _save(path: Path, outputs: Mapping[str, Any]) -> None:
    """Not numpy.savez, whose own parameters an output's name could collide with."""
    scratch = path.with_suffix(".partial")
    try:
        with zipfile.ZipFile(scratch, "w") as archive:
            for name, value in outputs.items():
                plain = isinstance(value, np.ndarray)
                array = value if plain else np.array(json.dumps(value, default=np.ndarray.tolist))
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array.astype(str) if array.dtype.hasobject else array)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _line(record: Mapping[str, Any]) -> str:
    place = _stream_name(record) + (f" #{record['position']}" if "position" in record else "")
    if "error" in record:
        return printable(f"{place}: error: {record['error']}", 2000)
    if "top" in record:
        answer = ", ".join(f"{item['label']} {item['score'] or 0:.2f}" for item in record["top"][:3])
    elif "detections" in record:
        found = Counter(item["label"] for item in record["detections"])
        answer = ", ".join(f"{count} {label}" for label, count in found.items()) or "nothing found"
    else:
        answer = ", ".join(f"{name} {shape}" for name, shape in record["outputs"].items())
    notes = [f"{record['latency_ms']:.0f} ms{' emulated' if 'emulated' in record else ''}"]
    notes.append(f"{record['remote_share']:.0%} on agents")
    if record["stragglers"]:
        notes.append(f"{len(record['stragglers'])} late")
    if record["rounds"]["fallback"]:
        notes.append(f"the gateway finished {record['rounds']['fallback']} rounds")
    return printable(f"{place}: {answer} ({'; '.join(notes)})", 2000)
