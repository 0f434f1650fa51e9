"""Reads all of a run's sources at once, and merges their frames into one sequence."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from typing import Self

from edge_master.errors import InputError
from edge_master.sources.capture import Camera, Capture, SourceSetupError
from edge_master.sources.files import InputFile, file_captures
from edge_master.sources.inputs import Inputs

log = logging.getLogger(__name__)

FIRST_PAUSE_SECONDS = 0.25  # before connecting again; it doubles
LONGEST_PAUSE_SECONDS = 5.0
START_SECONDS = 10.0  # a camera that has never given a frame is tried for this long
CLOSE_SECONDS = 1.5  # a thread that waits inside FFmpeg cannot be woken, and is left behind
MAX_SENDERS = 32  # senders of one source that can have a frame waiting


class SourceState(StrEnum):
    CONNECTING = "connecting"
    LIVE = "live"
    RECONNECTING = "reconnecting"
    FAILED = "failed"  # It never gave a frame, and is not tried again.
    ENDED = "ended"


@dataclass(eq=False)
class SourceStatus:
    """The state and counts of one source. Any thread may read them."""

    name: str
    state: SourceState = SourceState.CONNECTING
    frames: int = 0
    dropped: int = 0
    first_arrival: float | None = None


class SourceMultiplexer:
    """A context manager that reads each source on a thread of its own, and iterates over their captures.

    Each source has a slot for one waiting frame, or one for each of its senders. A file waits until its slot is free,
    and a camera overwrites what is in it. Frames are taken in the order in which their slots filled, so sources take
    turns. All the files together are one source.
    """

    def __init__(self, inputs: Inputs, *, max_frames: int | None = None, max_fps: float | None = None) -> None:
        self.cameras = [SourceStatus(camera.name) for camera in inputs.cameras]
        self._frames_left = math.inf if max_frames is None else max_frames
        self._interval = 1 / max_fps if max_fps else 0.0
        self._due = -math.inf
        self._changed = threading.Condition()
        self._stop = threading.Event()
        self._waiting: dict[tuple[SourceStatus, bytes], Capture] = {}
        self._failure: Exception | None = None
        jobs = [partial(self._read_camera, *pair) for pair in zip(inputs.cameras, self.cameras, strict=True)]
        jobs.append(partial(self._read_files, inputs.files))
        self._running = len(jobs)
        self._threads = [
            threading.Thread(target=self._run, args=(job,), name="fcdcc-source", daemon=True) for job in jobs
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._stop.set()
            self._changed.notify_all()
        deadline = time.monotonic() + CLOSE_SECONDS
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def __iter__(self) -> Iterator[Capture]:
        return iter(self._take, None)

    def take_newer(self, capture: Capture) -> Capture | None:
        """Take a later frame of the same camera, if one is waiting. The given frame then counts as dropped."""
        with self._changed:
            for slot, waiting in self._waiting.items():
                same = (waiting.source, waiting.sender_id) == (capture.source, capture.sender_id)
                if same and capture.arrived is not None and waiting.arrived is not None:
                    slot[0].dropped += 1
                    return self._pop(slot)
        return None

    def _take(self) -> Capture | None:
        """Wait for the next frame within the limits on rate and count. Return None when the run is over."""
        if self._frames_left <= 0:
            return None
        with self._changed:
            while not self._stop.is_set() and (self._waiting or self._running) and not self._failure:
                now = time.monotonic()
                if self._waiting and now >= self._due:
                    # The schedule absorbs small delays, to keep the rate. It restarts after a long one.
                    self._due = (self._due if now - self._due < self._interval / 2 else now) + self._interval
                    self._frames_left -= 1
                    return self._pop(next(iter(self._waiting)))
                self._changed.wait(min(self._due - now, 60.0) if self._waiting else None)
            if self._failure:
                raise self._failure
        return None

    def _pop(self, slot: tuple[SourceStatus, bytes]) -> Capture:
        self._changed.notify_all()
        return replace(self._waiting.pop(slot), dropped=slot[0].dropped)

    def _put(self, status: SourceStatus, capture: Capture) -> None:
        slot = status, capture.sender_id
        with self._changed:
            if capture.arrived is None:
                self._changed.wait_for(lambda: slot not in self._waiting or self._stop.is_set())
            elif slot in self._waiting:
                status.dropped += 1
            elif sum(owner is status for owner, _ in self._waiting) >= MAX_SENDERS:
                status.dropped += 1
                return
            self._waiting[slot] = capture
            self._changed.notify_all()

    def _run(self, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:  # a bug must end the run, not just this source
            self._failure = error
        with self._changed:
            self._running -= 1
            self._changed.notify_all()

    def _read_files(self, files: Sequence[InputFile]) -> None:
        status = SourceStatus("files")
        for capture in file_captures(files):
            self._put(status, capture)
            if self._stop.is_set():
                return

    def _read_camera(self, camera: Camera, status: SourceStatus) -> None:
        """Put a camera's frames in its slot, and reconnect after a failure, with pauses that double."""
        started, pause, last_content, logged_error = time.monotonic(), FIRST_PAUSE_SECONDS, None, ""
        while not self._stop.is_set():
            connected = time.monotonic()
            try:
                with closing(camera.connect(self._stop)) as captures:
                    for capture in captures:
                        if self._stop.is_set():
                            return
                        if capture is None:
                            with self._changed:
                                status.frames, status.dropped = status.frames + 1, status.dropped + 1
                        # Some servers begin each connection by repeating their last picture.
                        elif status.state is SourceState.LIVE or capture.content != last_content:
                            if logged_error:
                                log.info("%s is back", camera.name)
                            status.state, last_content, logged_error = SourceState.LIVE, capture.content, ""
                            self._put(status, _with_position(capture, status))
                break
            except InputError as error:
                if self._stop.is_set():
                    return
                now = time.monotonic()
                if last_content is None and (isinstance(error, SourceSetupError) or now - started >= START_SECONDS):
                    self._put(status, Capture(camera.name, InputError(f"cannot read {camera.name!r}: {error}")))
                    status.state = SourceState.FAILED
                    return
                if status.state is SourceState.LIVE and now - connected > LONGEST_PAUSE_SECONDS:
                    pause = FIRST_PAUSE_SECONDS
                if str(error) != logged_error:
                    log.warning("%s: %s; trying again", camera.name, error)
                status.state, logged_error = SourceState.RECONNECTING, str(error)
            self._stop.wait(pause)
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
        status.state = SourceState.ENDED


def _with_position(capture: Capture, status: SourceStatus) -> Capture:
    """Number and time a live frame. Both count on from one connection to the next."""
    if capture.arrived is None:
        return capture
    if status.first_arrival is None:
        status.first_arrival = capture.arrived
    status.frames += 1
    return replace(capture, position=status.frames - 1, seconds=capture.arrived - status.first_arrival)
