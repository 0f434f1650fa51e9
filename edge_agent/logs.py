"""The agent's log. It escapes peers' text, and limits repeats so that no peer can flood it or wear out an SD card."""

import logging
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

_FIRST_PAUSE_SECONDS = 10.0
_LONGEST_PAUSE_SECONDS = 3600.0
_FORGET_SECONDS = 600.0
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}  # syslog's; anything else is an error, 3


@dataclass
class _RateLimit:
    """The state of the messages that share one format string. Times are seconds, on the handler's clock."""

    seen_at: float
    silent_until: float
    pause: float = _FIRST_PAUSE_SECONDS
    skipped: int = 0


class RateLimitedHandler(logging.Handler):
    """Writes each message to stderr as one line of printable characters.

    After a message, others with the same format string are only counted for ten seconds. While they keep coming, that
    pause doubles up to an hour. Debug messages are never held back, because the user asked for each of them.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._limits: dict[object, _RateLimit] = {}  # by format string
        self._to_journal = _stderr_is_the_journal()

    def emit(self, record: logging.LogRecord) -> None:
        skipped = 0 if record.levelno <= logging.DEBUG else self._rate_limit(record.msg)
        if skipped is None:
            return
        text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in record.getMessage())
        if skipped:
            text += f" (and {skipped} more like it)"
        try:
            print(self._prefix(record) + text, file=sys.stderr, flush=True)
        except OSError:  # a full disk or a closed pipe must not end the agent
            return

    def _rate_limit(self, format_string: object) -> int | None:
        """Count one message. Return None to hold it back, or else how many like it were held back since the last."""
        now = self._clock()
        limit = self._limits.setdefault(format_string, _RateLimit(now, now))
        if now - limit.seen_at > _FORGET_SECONDS:
            limit.silent_until, limit.pause = now, _FIRST_PAUSE_SECONDS
        limit.seen_at = now
        if now < limit.silent_until:
            limit.skipped += 1
            return None
        limit.silent_until, limit.pause = now + limit.pause, min(2 * limit.pause, _LONGEST_PAUSE_SECONDS)
        skipped, limit.skipped = limit.skipped, 0
        return skipped

    def _prefix(self, record: logging.LogRecord) -> str:
        if self._to_journal:  # the journal adds the name and the time itself, and takes a priority from a line's start
            return f"<{_PRIORITIES.get(record.levelno, 3)}>"
        if record.levelno <= logging.DEBUG:
            return f"edge-agent: {time.strftime('%H:%M:%S', time.localtime(record.created))}.{int(record.msecs):03} "
        return "edge-agent: "


def _stderr_is_the_journal() -> bool:
    """Return whether stderr goes to systemd's journal.

    JOURNAL_STREAM is compared with stderr itself, because a terminal that a service started inherits the variable.
    """
    try:
        status = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
