"""Feeds systemd's watchdog from the I/O loop, for as long as the threads that work for it can still take work."""

import logging
import math
import threading
import time
from collections.abc import Mapping

from edge_agent.notify import Notifier
from edge_agent.workers import WorkerThread

# A whole VGG-16 is calculated to take about 5 s on the slowest board.
STUCK_SECONDS = 600.0

_log = logging.getLogger(__name__)


class _ThreadProbe:
    """An empty job, sent through a lane again and again. It waits behind whatever the lane is doing."""

    def __init__(self, thread: WorkerThread) -> None:
        self._worker = thread
        self._thread: threading.Thread | None = None
        self._sent_at: float | None = None

    def problem(self, now: float) -> str:
        if self._thread and not self._thread.is_alive():
            return "has ended"
        if self._sent_at is None:
            self._sent_at = now
            self._worker.submit(threading.current_thread, self._returned)
        return f"has been stuck for {now - self._sent_at:.0f} s" if now - self._sent_at > STUCK_SECONDS else ""

    def _returned(self, thread: threading.Thread) -> None:
        self._thread, self._sent_at = thread, None


class Watchdog:
    def __init__(self, notifier: Notifier, threads: Mapping[str, WorkerThread]) -> None:
        self._notifier = notifier
        self._probes = {name: _ThreadProbe(thread) for name, thread in threads.items()}
        self._due = 0.0

    def check(self) -> float:
        """Call it on every turn of the loop. Returns the seconds within which to call it again."""
        if self._notifier.interval is None:
            return math.inf
        if (now := time.monotonic()) >= self._due:
            problems = [f"the {name} {text}" for name, probe in self._probes.items() if (text := probe.problem(now))]
            if problems:
                _log.error("%s, so systemd will restart the agent", " and ".join(problems))
            else:
                self._notifier.alive()
            self._due = time.monotonic() + self._notifier.interval
        return self._due - now
