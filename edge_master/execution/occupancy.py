"""Divides elapsed time among the frames that run at once, so that overlapping frames can be timed too."""


class Occupancy:
    """While n frames run, each is charged 1/n of the time that passes.

    A frame that runs by itself is charged its latency. In a steady stream of overlapping frames, each is charged the
    time between two results. Either can be compared with a frame on the gateway alone. It is not thread-safe.
    """

    def __init__(self) -> None:
        self._running = 0
        self._charged = 0.0  # What a frame that had run from the very start would have been charged.
        self._updated_at = 0.0

    def start(self, now: float) -> float:
        """Count one more frame, and return the mark to pass to `finish`."""
        self._advance(now)
        self._running += 1
        return self._charged

    def finish(self, mark: float, now: float) -> float:
        """Count one frame less, and return the seconds charged to it."""
        self._advance(now)
        self._running -= 1
        return self._charged - mark

    def _advance(self, now: float) -> None:
        if self._running:
            self._charged += (now - self._updated_at) / self._running
        self._updated_at = now
