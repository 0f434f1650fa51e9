"""The state of a source, which is logged as it changes."""

import logging
import re
import threading
import time
from dataclasses import dataclass, field
from enum import StrEnum

log = logging.getLogger(__name__)

QUIET_SECONDS = 15.0  # longer than SILENCE_SECONDS, after which a source that can be opened again has been
REMINDER_SECONDS = 600.0  # between log lines about the same failure


class SourceState(StrEnum):
    CONNECTING = "connecting"
    LIVE = "live"
    SILENT = "silent"  # It is open and sends nothing, as an imageZMQ sender or a pipe may.
    RECONNECTING = "reconnecting"
    FAILED = "failed"  # It has never given a frame. It is still tried, but does not keep a run going.
    ENDED = "ended"


@dataclass(eq=False)
class SourceStatus:
    """The state and counts of one source. Any thread may read them. Times are on the monotonic clock."""

    name: str
    state: SourceState = SourceState.CONNECTING
    problem: str = ""  # why it gives no frames, with no password in it
    since: float = field(default_factory=time.monotonic)  # when it entered this state
    frames: int = 0
    dropped: int = 0
    first_arrival: float | None = None
    _heard_at: float | None = field(default_factory=time.monotonic)
    _logged_at: float = 0.0
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def gave_frame(self, arrived: float | None) -> None:
        """Note a frame. `arrived` is None for a recording's, whose reader may rightly wait for any time."""
        with self._lock:
            if self.problem:
                log.info("%s is %s", self.name, "live" if self.first_arrival is None else "back")
            self._heard_at = arrived
            self._enter(SourceState.LIVE, "")

    def failed(self, state: SourceState, problem: str, next_step: str) -> None:
        """Note a failed connection. The same failure is logged again only as a reminder."""
        with self._lock:
            now = time.monotonic()
            same = (state, _without_numbers(problem)) == (self.state, _without_numbers(self.problem))
            if not same or now - self._logged_at >= REMINDER_SECONDS:
                log.warning("%s: %s; %s", self.name, problem, next_step)
                self._logged_at = now
            self._enter(state, problem)

    def check_silence(self) -> None:
        with self._lock:
            waiting = self.state in (SourceState.CONNECTING, SourceState.LIVE)
            if waiting and self._heard_at is not None and time.monotonic() - self._heard_at > QUIET_SECONDS:
                self._enter(SourceState.SILENT, f"no frame came for {QUIET_SECONDS:.0f} s")
                log.warning("%s: %s; still waiting", self.name, self.problem)

    def ended(self) -> None:
        with self._lock:
            self._enter(SourceState.ENDED, "")

    def _enter(self, state: SourceState, problem: str) -> None:
        if state is not self.state:
            self.since = time.monotonic()
        self.problem, self.state = problem, state


def _without_numbers(problem: str) -> str:
    """Leave out the times and process ids that rpicam-vid puts in its messages."""
    return re.sub(r"\[[0-9:.]+\]", "", problem)
