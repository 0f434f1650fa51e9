"""Frames and measurements take turns, as a gateway that is busy with a frame would be measured as slow."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

SHORTEST_TURN_SECONDS = 0.25
LULL_SECONDS = 1.5  # A first request that comes this soon has the gateway to itself.


class Turns:
    """A measurement's turn lasts as long as the latest frame did. Frames go on after that, even if it has not ended."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting = self._running = self._finished = 0
        self._frame_seconds = 0.0
        self._turn_ends_at = -math.inf

    @contextmanager
    def frame(self) -> Iterator[None]:
        with self._changed:
            self._waiting += 1
            try:
                while (left := self._turn_ends_at - time.monotonic()) > 0:
                    self._changed.wait(left)
            finally:
                self._waiting -= 1
            self._running += 1
            self._changed.notify_all()
        start = time.monotonic()
        try:
            yield
        finally:
            with self._changed:
                self._running, self._finished = self._running - 1, self._finished + 1
                self._frame_seconds = time.monotonic() - start
                self._changed.notify_all()

    def take(self) -> None:
        """Call this before each piece of measuring. If the turn is half over, it lets the frames have theirs first."""
        with self._changed:
            seconds = max(SHORTEST_TURN_SECONDS, self._frame_seconds)
            if self._turn_ends_at - time.monotonic() > seconds / 2:
                return
            self.give_back()
            self._changed.wait_for(lambda: not self._waiting, seconds)
            self._turn_ends_at = time.monotonic() + 2 * seconds
            self._changed.wait_for(lambda: not self._running, 1.5 * seconds)
            self._turn_ends_at = time.monotonic() + seconds
            self._changed.notify_all()

    def give_back(self) -> None:
        with self._changed:
            self._turn_ends_at = -math.inf
            self._changed.notify_all()

    def wait_for_lull(self) -> None:
        """Wait until a frame has ended, or none has begun for LULL_SECONDS."""
        with self._changed:
            finished = self._finished
            self._changed.wait_for(lambda: self._finished > finished, LULL_SECONDS)
            self._changed.wait_for(lambda: self._finished > finished or not self._running)
