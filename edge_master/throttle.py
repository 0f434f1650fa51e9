"""Keeps a fault that every frame meets from flooding the log."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable


class ThrottledLog:
    """Logs at most one warning of each kind in `seconds`, and says in the next how many it held back."""

    def __init__(self, log: logging.Logger, seconds: float, now: Callable[[], float] = time.monotonic) -> None:
        self._log, self._seconds, self._now = log, seconds, now
        self._warned_at: dict[str, float] = {}
        self._held_back: Counter[str] = Counter()

    def warn(self, kind: str, text: str) -> None:
        if (now := self._now()) - self._warned_at.get(kind, -math.inf) < self._seconds:
            self._held_back[kind] += 1
            return
        self._warned_at[kind] = now
        more = self._held_back.pop(kind, 0)
        self._log.warning("%s%s", text, f" ({more} more since the last such line)" if more else "")
