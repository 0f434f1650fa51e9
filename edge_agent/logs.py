"""Logs that a peer can neither flood nor forge, and that spare an SD card."""

import logging
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

_FIRST_PAUSE_SECONDS = 10.0
_LONGEST_PAUSE_SECONDS = 3600.0
_FORGET_SECONDS = 600.0
_PRIORITIES = {logging.INFO: 6, logging.WARNING: 4}  # syslog's; anything else is an error, 3


@dataclass
class _RateLimit:
    seen_at: float
    silent_until: float
    pause: float = _FIRST_PAUSE_SECONDS
    skipped: int = 0


class RateLimitedHandler(logging.Handler):
    """Writes each message to stderr as one line of printable characters.

    After a message, its limit is only counted for ten seconds. While it keeps coming, that pause doubles up to an hour.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._limits: dict[object, _RateLimit] = {}  # by format string
        self._to_journal = _stderr_is_the_journal()

    def emit(self, record: logging.LogRecord) -> None:
        now = self._clock()
        limit = self._limits.setdefault(record.msg, _RateLimit(now, now))
        if now - limit.seen_at > _FORGET_SECONDS:
            limit.silent_until, limit.pause = now, _FIRST_PAUSE_SECONDS
        limit.seen_at = now
        if now < limit.silent_until:
            limit.skipped += 1
            return
        text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in record.getMessage())
        if limit.skipped:
            text += f" (and {limit.skipped} more like it)"
        limit.silent_until, limit.pause, limit.skipped = (
            now + limit.pause,
            min(2 * limit.pause, _LONGEST_PAUSE_SECONDS),
            0,
        )
        # The journal adds the name itself, and takes a line's priority from its start.
        prefix = f"<{_PRIORITIES.get(record.levelno, 3)}>" if self._to_journal else "edge-agent: "
        try:
            print(prefix + text, file=sys.stderr, flush=True)
        except OSError:  # a full disk or a closed pipe must not end the agent
            return


def _stderr_is_the_journal() -> bool:
    """The variable alone does not tell: a terminal that was started by a service inherits it."""
    try:
        status = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
