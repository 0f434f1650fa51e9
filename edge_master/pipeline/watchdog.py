"""Reports readiness and liveness to systemd when `edge-master run` is a service."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from edge_agent import watchdog
from edge_agent.notify import Notifier

log = logging.getLogger(__name__)


class WorkTracker:
    """Tracks the work in progress on all threads, so that the watchdog can tell a stuck frame from an idle run."""

    def __init__(self) -> None:
        self._started: dict[object, float] = {}

    @contextmanager
    def busy(self) -> Iterator[None]:
        """Count the block as work in progress."""
        self._started[token := object()] = time.monotonic()
        try:
            yield
        finally:
            del self._started[token]

    def longest_seconds(self) -> float:
        """Return how long the oldest work in progress has run, or 0 if there is none."""
        now = time.monotonic()
        return now - min(self._started.copy().values(), default=now)


@contextmanager
def supervised(notifier: Notifier, work: WorkTracker, broken: Callable[[], bool] = lambda: False) -> Iterator[None]:
    """Report readiness on entry and stopping on exit, and feed the watchdog in between.

    The feeding stops, so that systemd restarts the gateway, while some work is stuck or `broken` returns True.

    A thread feeds the watchdog, because finished frames cannot: a camera may rightly send none for hours, and a restart
    would not bring it back.
    """
    done = threading.Event()

    def feed() -> None:
        while not done.wait(notifier.interval):
            if (seconds := work.longest_seconds()) > watchdog.STUCK_SECONDS:
                log.error("a frame has been stuck for %.0f s, so systemd will restart the gateway", seconds)
            elif not broken():
                notifier.alive()

    notifier.ready()
    if notifier.interval:
        threading.Thread(target=feed, name="fcdcc-watchdog", daemon=True).start()
    try:
        yield
    finally:
        done.set()
        notifier.stopping()
