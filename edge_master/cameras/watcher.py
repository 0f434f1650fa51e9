"""Watches one camera: its frames go through the pipeline, and its objects through the tracker."""

import logging
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from datetime import UTC, datetime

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
from edge_master.sources.status import REMINDER_SECONDS, SourceState
from edge_master.throttle import ThrottledLog
from edge_master.vision.tasks.detection import DetectedObject, Detections

log = logging.getLogger(__name__)

RESTART_SECONDS = 5.0  # after a failure of the watcher itself
FAILED_FRAMES = 5  # in a row, after which a camera is not live although it sends
STILL_SECONDS = 1.0  # that the tracker counts between pictures with no time of their own


class CameraWatcher:
    """`run` is for a thread of its own, and any thread may read the attributes.

    `settings` has its model, labels and threshold settled. `report` is called after each frame that ran, with its
    events, and when the source has ended.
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
        self._throttled = ThrottledLog(log, REMINDER_SECONDS)
        self._failed_frames = 0  # in a row
        self._senders: deque[str | None] = deque(maxlen=3)  # the names on the latest frames, without repeats

    @property
    def state(self) -> SourceState:
        if self._failure:
            return SourceState.FAILED
        if self._ended:
            return SourceState.ENDED
        state = next((camera.state for camera in self._multiplexer.cameras), SourceState.LIVE)
        return SourceState.FAILED if state is SourceState.LIVE and self._failed_frames >= FAILED_FRAMES else state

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
                if not self._stopped.is_set():
                    self._end()
            except CancelledError:  # The service is stopping.
                return
            except Exception as error:  # Nobody is there to start it again, and the other cameras must go on.
                self._failure = f"watching failed: {one_line(error)}"
                self._warn("watching failed, and starts again", one_line(error))
                if not self._stopped.wait(RESTART_SECONDS):
                    self._multiplexer = SourceMultiplexer(self.settings.inputs, max_fps=self.settings.max_fps)
                    self._failure = ""

    def stop(self) -> None:
        self._stopped.set()
        self._multiplexer.stop()

    def _end(self) -> None:
        """End the visits, since no frame will, and leave no count standing."""
        log.warning("%s has ended, and is no longer watched", self.name)
        now, self.counts = datetime.now(UTC), Counter()
        self._report(self, [self._event(EventKind.LEFT, each, now) for each in self._tracker.finish()])
        self._ended = True

    def _take(self, result: FrameResult) -> None:
        size, answer = result.size, result.answer
        if size is None or answer is None:
            self._recorder.add(result)
            if result.capture.position is not None or not self._multiplexer.cameras:  # A source logs its own failure.
                self._failed_frames += 1
                self._warn("a frame failed", result.error)
            return
        self._failed_frames = 0
        self._check_sender(result.capture.sender)
        tracked, number = Tracked((), (), ()), self.stats.frames
        if isinstance(answer, Detections):
            self._size = size
            tracked = self._tracker.update(answer.objects, self._advance(result.capture), size)
            answer = replace(answer, objects=tracked.objects)
        self.picture = AnnotatedPicture(number, result.picture, answer, self.settings.zone)
        self.counts = Counter(each.label for each in self._tracker.present)
        self._recorder.add(replace(result, answer=answer))
        changes = ((EventKind.LEFT, tracked.left), (EventKind.APPEARED, tracked.appeared))
        assert self.record and self.record.time
        self._report(self, [self._event(kind, each, self.record.time) for kind, objects in changes for each in objects])

    def _event(self, kind: EventKind, found: DetectedObject, moment: datetime) -> Event:
        assert found.id is not None
        return Event(self.name, kind, found.id, found.label, found.score, found.box, moment)

    def _advance(self, capture: Capture) -> float:
        """Return the frame's time for the tracker. A recording keeps its own, however fast it is read."""
        if capture.arrived is not None:
            return capture.arrived
        step = (capture.seconds or 0.0) - self._stream_seconds
        self._stream_seconds, self._clock = capture.seconds or 0.0, self._clock + (step if step > 0 else STILL_SECONDS)
        return self._clock

    def _is_in_zone(self, found: DetectedObject) -> bool:
        return self.settings.zone is None or self.settings.zone.holds(found.box, self._size)

    def _check_sender(self, sender: str | None) -> None:
        """Warn if imageZMQ senders take turns, as the tracker would take their pictures for one scene."""
        if not self._senders or sender != self._senders[-1]:
            if sender in self._senders:
                self._warn("several senders share it, so its events are wrong", "give each a port and a [[camera]]")
            self._senders.append(sender)

    def _warn(self, what: str, detail: str) -> None:
        self._throttled.warn(what, f"{self.name}: {what}: {printable(detail)}")
