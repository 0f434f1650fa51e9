"""Watches one camera: its frames go through the pipeline, and its objects through the tracker."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from edge_master.cameras.config import CameraSettings
from edge_master.cameras.events import Event, EventKind
from edge_master.cameras.latest import AnnotatedPicture
from edge_master.cameras.tracking import Tracked, Tracker
from edge_master.errors import one_line, printable
from edge_master.pipeline.frames import FrameResult, Pipeline
from edge_master.pipeline.recorder import Recorder
from edge_master.pipeline.records import FrameRecord
from edge_master.pipeline.stats import RunStats
from edge_master.sources.capture import Capture
from edge_master.sources.multiplexer import SourceMultiplexer
from edge_master.sources.status import SourceState
from edge_master.vision.tasks.detection import DetectedObject, Detections

log = logging.getLogger(__name__)

RESTART_SECONDS = 5.0  # after a failure of the watcher itself
REMINDER_SECONDS = 600.0  # between log lines about frames that fail
STILL_SECONDS = 1.0  # that the tracker counts between pictures with no time of their own


class CameraWatcher:
    """`run` is for a thread of its own, and any thread may read the attributes.

    `settings` has its model, labels and threshold settled. `report` is called after each frame that ran, with its
    events.
    """

    def __init__(
        self,
        settings: CameraSettings,
        make_pipeline: Callable[[SourceMultiplexer], Pipeline],
        report: Callable[["CameraWatcher", Sequence[Event]], None],
        ids: Iterator[int],
        emulated: str | None,
    ) -> None:
        self.settings, self.name = settings, settings.name
        self.record: FrameRecord | None = None  # the latest
        self.picture: AnnotatedPicture | None = None  # of the latest frame that ran
        self.counts: Counter[str] = Counter()  # of the objects in view, by label; replaced whole, never changed
        self.stats = RunStats([], emulated=bool(emulated))
        self._make_pipeline, self._report = make_pipeline, report
        self._recorder = Recorder(lambda record: setattr(self, "record", record), self.stats, emulated=emulated)
        self._tracker = Tracker(settings.min_score or 0.0, ids, self._is_in_zone, settings.labels)
        self._multiplexer = SourceMultiplexer(settings.inputs, max_fps=settings.max_fps)
        self._stopped, self._ended, self._failure = threading.Event(), False, ""
        self._size = (1, 1)
        self._clock = self._stream_seconds = 0.0
        self._warned_at = -math.inf

    @property
    def state(self) -> SourceState:
        if self._failure:
            return SourceState.FAILED
        if cameras := self._multiplexer.cameras:
            return cameras[0].state
        return SourceState.ENDED if self._ended else SourceState.LIVE

    @property
    def problem(self) -> str:
        """Why the camera gives no answers, or "" if it does."""
        own = next((camera.problem for camera in self._multiplexer.cameras), "")
        return self._failure or own or (self.record.error if self.record else "")

    @property
    def dropped(self) -> int:
        return sum(camera.dropped for camera in self._multiplexer.cameras)

    def run(self) -> None:
        """Return when the source has ended, or after `stop`."""
        while not (self._stopped.is_set() or self._ended):
            try:
                with self._multiplexer:
                    for result in self._make_pipeline(self._multiplexer):
                        self._take(result)
                self._ended = True
            except Exception as error:  # Nobody is there to start it again, and the other cameras must go on.
                self._failure = f"watching failed: {one_line(error)}"
                if not self._stopped.wait(RESTART_SECONDS):
                    log.error("%s: %s; starting again", self.name, self._failure)
                    self._multiplexer = SourceMultiplexer(self.settings.inputs, max_fps=self.settings.max_fps)
                    self._failure = ""

    def stop(self) -> None:
        self._stopped.set()
        self._multiplexer.stop()

    def _take(self, result: FrameResult) -> None:
        picture, answer = result.frame.picture if result.frame else None, result.answer
        if picture is None or answer is None:
            self._recorder.add(result)
            if result.capture.position is not None or not self._multiplexer.cameras:  # A source logs its own failure.
                self._warn(result.error)
            return
        tracked, number = Tracked((), (), ()), self.stats.frames
        if isinstance(answer, Detections):
            self._size = picture.size
            tracked = self._tracker.update(answer.objects, self._advance(result.capture), picture.size)
            answer = replace(answer, objects=tracked.objects)
        self.picture = AnnotatedPicture(number, picture, answer, self.settings.zone)
        self.counts = Counter(each.label for each in self._tracker.present)
        self._recorder.add(replace(result, answer=answer))
        changes = ((EventKind.LEFT, tracked.left), (EventKind.APPEARED, tracked.appeared))
        self._report(self, [self._event(kind, each) for kind, objects in changes for each in objects])

    def _event(self, kind: EventKind, found: DetectedObject) -> Event:
        assert found.id is not None and self.record and self.record.time
        return Event(self.name, kind, found.id, found.label, found.score, found.box, self.record.time)

    def _advance(self, capture: Capture) -> float:
        """Return the frame's time for the tracker. A recording keeps its own, however fast it is read."""
        if capture.arrived is not None:
            return capture.arrived
        step = (capture.seconds or 0.0) - self._stream_seconds
        self._stream_seconds, self._clock = capture.seconds or 0.0, self._clock + (step if step > 0 else STILL_SECONDS)
        return self._clock

    def _is_in_zone(self, found: DetectedObject) -> bool:
        return self.settings.zone is None or self.settings.zone.holds(found.box, self._size)

    def _warn(self, error: str) -> None:
        if (now := time.monotonic()) - self._warned_at > REMINDER_SECONDS:
            self._warned_at = now
            log.warning("%s: a frame failed: %s", self.name, printable(error))
