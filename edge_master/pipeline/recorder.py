"""The last stage of the pipeline, which makes a record of each result and delivers it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from edge_master.pipeline.frames import FrameResult
from edge_master.pipeline.records import FrameRecord
from edge_master.pipeline.sinks import FileSinks
from edge_master.pipeline.stats import RunStats


@dataclass(frozen=True)
class Recorder:
    """Numbers the results, and passes each one's record to `publish`, the statistics and the files, on one thread."""

    publish: Callable[[FrameRecord], None]
    stats: RunStats
    files: FileSinks | None = None
    emulated: str | None = None  # the emulated devices and link

    def add(self, result: FrameResult) -> None:
        capture, number = result.capture, self.stats.frames
        # The outputs are saved first, because a reader of the record may open their file at once.
        if self.files and result.report:
            self.files.save_outputs(number, result.outputs)
        age = None if capture.arrived is None else time.monotonic() - capture.arrived
        record = FrameRecord(
            number=number,
            source=capture.source,
            sender=capture.sender,
            position=capture.position,
            seconds=capture.seconds,
            age=age,
            dropped=capture.dropped,
            time=datetime.now(UTC) - timedelta(seconds=age or 0),
            size=result.size,
            answer=result.answer,
            report=result.report,
            error=result.error,
            emulated=self.emulated,
        )
        self.publish(record)
        self.stats.add(record.report, record.age)
        if self.files:
            self.files.add(record, result.frame.picture if result.frame else None)
