"""Reads all of a run's sources at once, and merges their frames into one sequence."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Self, TypeAlias

from edge_master.errors import InputError
from edge_master.sources.capture import POLL_SECONDS, Camera, Capture, LoginError, SourceSetupError
from edge_master.sources.files import InputFile, file_captures
from edge_master.sources.inputs import Inputs
from edge_master.sources.status import SourceState, SourceStatus

FIRST_PAUSE_SECONDS = 0.25  # before connecting again; it doubles
LONGEST_PAUSE_SECONDS = 5.0
FIRST_LOGIN_PAUSE_SECONDS = 10.0  # after a refused password; it grows fourfold
LONGEST_LOGIN_PAUSE_SECONDS = 1800.0
START_SECONDS = 10.0  # a camera that has never given a frame has failed after this long
CLOSE_SECONDS = 1.5  # a thread that waits inside FFmpeg cannot be woken, and is left behind
MAX_SENDERS = 32  # senders of one source that can have a frame waiting


# A source, and the sender of a live frame. Frames and errors that must not be overwritten have None.
_Slot: TypeAlias = tuple[SourceStatus, bytes | None]


class SourceMultiplexer:
    """A context manager that reads each source on a thread of its own, and iterates over their captures.

    Each source has a slot for one waiting frame, or one for each of its senders. A file waits until its slot is free,
    and a camera overwrites what is in it. Frames are taken in the order in which their slots filled, so sources take
    turns. All the files together are one source.

    Every camera is tried until the multiplexer is closed, and `cameras` has their states. The iteration ends when each
    source has ended, or has failed and is not to be tried `forever`.
    """

    def __init__(self, inputs: Inputs, *, max_frames: int | None = None, max_fps: float | None = None) -> None:
        self.cameras = [SourceStatus(camera.name) for camera in inputs.cameras]
        self._frames_left = math.inf if max_frames is None else max_frames
        self._interval = 1 / max_fps if max_fps else 0.0
        self._due = -math.inf
        self._changed = threading.Condition()
        self._stop = threading.Event()
        self._waiting: dict[_Slot, Capture] = {}
        self._failure: Exception | None = None
        files = SourceStatus("files")
        self._awaited = {files, *self.cameras}  # the sources that keep the iteration going
        cameras = zip(inputs.cameras, self.cameras, strict=True)
        jobs: list[Callable[[], None]] = [partial(self._read_camera, *pair) for pair in cameras]
        jobs.append(partial(self._read_files, inputs.files, files))
        if self.cameras:
            jobs.append(self._watch_for_silence)
        self._threads = [
            threading.Thread(target=self._run, args=(job,), name="fcdcc-source", daemon=True) for job in jobs
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        deadline = time.monotonic() + CLOSE_SECONDS
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def __iter__(self) -> Iterator[Capture]:
        return iter(self._take, None)

    def stop(self) -> None:
        """End the iteration. Any thread may call it."""
        with self._changed:
            self._stop.set()
            self._changed.notify_all()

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
            while not self._stop.is_set() and (self._waiting or self._awaited) and not self._failure:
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

    def _pop(self, slot: _Slot) -> Capture:
        self._changed.notify_all()
        return replace(self._waiting.pop(slot), dropped=slot[0].dropped)

    def _put(self, status: SourceStatus, capture: Capture) -> None:
        slot = status, None if capture.arrived is None else capture.sender_id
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
            with self._changed:
                self._failure = error
                self._changed.notify_all()

    def _set_awaited(self, status: SourceStatus, awaited: bool) -> None:
        with self._changed:
            (self._awaited.add if awaited else self._awaited.discard)(status)
            self._changed.notify_all()

    def _watch_for_silence(self) -> None:
        while not self._stop.wait(5 * POLL_SECONDS):
            for status in self.cameras:
                status.check_silence()

    def _read_files(self, files: Sequence[InputFile], status: SourceStatus) -> None:
        for capture in file_captures(files):
            self._put(status, capture)
            if self._stop.is_set():
                return
        self._set_awaited(status, False)

    def _read_camera(self, camera: Camera, status: SourceStatus) -> None:
        """Read a camera until it ends, and connect again after each failure, with pauses that grow."""
        started, pause, login_pause = time.monotonic(), FIRST_PAUSE_SECONDS, FIRST_LOGIN_PAUSE_SECONDS
        while not self._stop.is_set():
            connected = time.monotonic()
            try:
                self._read_connection(camera, status)
                break
            except InputError as error:
                if self._stop.is_set():
                    break
                now = time.monotonic()
                if status.state is SourceState.LIVE:
                    login_pause = FIRST_LOGIN_PAUSE_SECONDS
                    if now - connected > LONGEST_PAUSE_SECONDS:
                        pause = FIRST_PAUSE_SECONDS
                self._report(camera, status, error, overdue=now - started >= START_SECONDS)
                if isinstance(error, LoginError):
                    wait, login_pause = login_pause, min(4 * login_pause, LONGEST_LOGIN_PAUSE_SECONDS)
                else:
                    wait, pause = pause, min(2 * pause, LONGEST_PAUSE_SECONDS)
            self._stop.wait(wait)
        if not self._stop.is_set():
            status.ended()
            self._set_awaited(status, False)

    def _read_connection(self, camera: Camera, status: SourceStatus) -> None:
        with closing(camera.connect(self._stop)) as captures:
            for capture in captures:
                if self._stop.is_set():
                    return
                if capture is None:
                    with self._changed:
                        status.frames, status.dropped = status.frames + 1, status.dropped + 1
                    continue
                if status.state is SourceState.FAILED:
                    self._set_awaited(status, True)
                status.gave_frame(capture.arrived)
                self._put(status, _with_position(capture, status))

    def _report(self, camera: Camera, status: SourceStatus, error: InputError, *, overdue: bool) -> None:
        """Log a failed connection. A camera that is found not to start also gives one capture with the error."""
        had_failed = status.state is SourceState.FAILED
        if status.first_arrival is not None or not (had_failed or overdue or isinstance(error, SourceSetupError)):
            status.failed(SourceState.RECONNECTING, str(error), "trying again")
            return
        status.failed(SourceState.FAILED, str(error), "it has given no frame, and is tried while the run lasts")
        if not had_failed:
            self._put(status, Capture(camera.name, InputError(f"cannot read {camera.name!r}: {error}")))
            self._set_awaited(status, camera.forever)


def _with_position(capture: Capture, status: SourceStatus) -> Capture:
    """Number and time a live frame. Both count on from one connection to the next."""
    if capture.arrived is None:
        return capture
    if status.first_arrival is None:
        status.first_arrival = capture.arrived
    status.frames += 1
    return replace(capture, position=status.frames - 1, seconds=capture.arrived - status.first_arrival)
