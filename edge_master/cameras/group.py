"""All the watched cameras of a service: their threads, their latest events, and what the broker is told."""

import itertools
import logging
import threading
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Self

from edge_master.cameras.config import CameraSettings, CamerasFile
from edge_master.cameras.events import Event, EventKind
from edge_master.cameras.watcher import CameraWatcher
from edge_master.errors import InputError, printable
from edge_master.pipeline.frames import Pipeline
from edge_master.sources.multiplexer import SourceMultiplexer
from edge_master.sources.status import SourceState

if TYPE_CHECKING:
    from edge_master.cameras.mqtt import Publisher

log = logging.getLogger(__name__)

RECENT_EVENTS = 50
STATE_SECONDS = 0.25  # between looks at the cameras' states


class CameraGroup:
    """A context manager that watches the cameras of a file. Any thread may read it."""

    def __init__(
        self,
        file: CamerasFile,
        make_pipeline: Callable[[CameraSettings, SourceMultiplexer], Pipeline],
        emulated: str | None = None,
    ) -> None:
        ids = itertools.count(1)
        self.cameras = {
            each.name: CameraWatcher(each, partial(make_pipeline, each), self._report, ids, emulated)
            for each in file.cameras
        }
        self.publisher: Publisher | None = None
        if file.broker:
            from edge_master.cameras import mqtt

            self.publisher = mqtt.Publisher(file.broker, {each.name: each.labels for each in file.cameras})
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._recent: deque[Event] = deque(maxlen=RECENT_EVENTS)
        self._totals: Counter[tuple[str, str, EventKind]] = Counter()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            jobs: list[Callable[[], None]] = [camera.run for camera in self.cameras.values()]
            if self.publisher:
                jobs.append(partial(self._publish_states, stack.enter_context(self.publisher)))
            for job in jobs:
                (thread := threading.Thread(target=job, name="fcdcc-camera")).start()
                stack.callback(thread.join)
                stack.callback(self._stop)
            self._running = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    def recent_events(self) -> list[Event]:
        """Return the latest events of all cameras, newest first."""
        with self._lock:
            return list(reversed(self._recent))

    def event_totals(self) -> dict[tuple[str, str, EventKind], int]:
        """Return the number of events since the start, by camera, label and kind."""
        with self._lock:
            return dict(self._totals)

    def _stop(self) -> None:
        self._stopped.set()
        for camera in self.cameras.values():
            camera.stop()

    def _report(self, camera: CameraWatcher, events: Sequence[Event]) -> None:
        with self._lock:
            self._recent.extend(events)
            self._totals.update((event.camera, event.label, event.kind) for event in events)
        for event in events:
            log.info("%s: %s %d %s", event.camera, printable(event.label), event.id, event.kind)
        if self.publisher:
            # The state and the counts go first, so that whoever hears an event finds them true.
            self.publisher.camera_state(camera.name, camera.state is SourceState.LIVE)
            self.publisher.counts(camera.name, camera.counts)
            snapshot = _snapshot(camera) if events else None
            for event in events:
                self.publisher.event(event, snapshot)

    def _publish_states(self, publisher: "Publisher") -> None:
        while not self._stopped.wait(STATE_SECONDS):
            for camera in self.cameras.values():
                publisher.camera_state(camera.name, camera.state is SourceState.LIVE)


def _snapshot(camera: CameraWatcher) -> bytes | None:
    """Return the latest picture if it can be had. The tracker gives an event only once, so it must go out anyway."""
    try:
        return camera.picture.jpeg() if camera.picture else None
    except InputError as error:
        log.warning("%s: an event has no snapshot: %s", camera.name, error)
        return None
