"""What `edge-master run` tells systemd, when it is a service."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from edge_agent import watchdog
from edge_agent.notify import Notifier

log = logging.getLogger(__name__)


class WorkTracker:
    """The pieces of work that are under way, on any thread."""

    def __init__(self) -> None:
        self._started: dict[object, float] = {}

    @contextmanager
    def busy(self) -> Iterator[None]:
        self._started[token := object()] = time.monotonic()
        try:
            yield
        finally:
            del self._started[token]

    def longest_seconds(self) -> float:
        now = time.monotonic()
        return now - min(self._started.copy().values(), default=now)


@contextmanager
def supervised(notifier: Notifier) -> Iterator[WorkTracker]:
    """Ready on entry and stopping on exit. Between them the watchdog is fed, unless a piece of work is stuck.

    Frames cannot do the feeding: a camera may rightly give none for hours, and a restart would not bring it back.
    """
    work, done = WorkTracker(), threading.Event()

    def feed() -> None:
        while not done.wait(notifier.interval):
            if (seconds := work.longest_seconds()) > watchdog.STUCK_SECONDS:
                log.error("a frame has been stuck for %.0f s, so systemd will restart the gateway", seconds)
            else:
                notifier.alive()

    notifier.ready()
    if notifier.interval:
        threading.Thread(target=feed, name="fcdcc-watchdog", daemon=True).start()
    try:
        yield work
    finally:
        done.set()
        notifier.stopping()
