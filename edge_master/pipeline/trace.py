"""Writes frames' timelines in the Trace Event format, which Perfetto opens."""

import json
from collections import defaultdict
from typing import TextIO

from edge_master.execution.report import FrameReport


class TraceWriter:
    """Writes each frame as it comes. The format allows a missing last bracket, so a killed run's trace opens too."""

    def __init__(self, file: TextIO, label: str) -> None:
        self._file = file
        self._origin: float | None = None
        self._tracks: defaultdict[str, list[tuple[int, float]]] = defaultdict(list)  # row → (track, busy until)
        self._count = 0
        file.write("[" + json.dumps({"ph": "M", "pid": 1, "name": "process_name", "args": {"name": label}}))

    def add(self, frame: int, report: FrameReport) -> None:
        if self._origin is None:
            self._origin = report.started
        for span in sorted(report.spans, key=lambda span: span.start):
            self._write(
                ph="X",
                tid=self._track(span.device, span.start, span.end),
                name=span.name,
                cat=span.outcome,
                ts=round((span.start - self._origin) * 1e6, 1),
                dur=round(max(0.0, span.end - span.start) * 1e6, 1),
                args={"frame": frame, "outcome": span.outcome},
            )

    def close(self) -> None:
        self._file.write("]\n")

    def _track(self, row: str, start: float, end: float) -> int:
        """Return a track on which a span fits. `row` names the span's row in the status page's chart.

        Spans on one track must not overlap, so a row gets as many tracks as it has had spans at once.
        """
        tracks = self._tracks[row]
        place = next((place for place, (_, busy) in enumerate(tracks) if busy <= start), len(tracks))
        if place == len(tracks):
            self._count += 1
            tracks.append((self._count, end))
            self._write(ph="M", tid=self._count, name="thread_name", args={"name": row})
        track = tracks[place][0]
        tracks[place] = track, end
        return track

    def _write(self, **event: object) -> None:
        self._file.write(",\n" + json.dumps({"pid": 1, **event}))
