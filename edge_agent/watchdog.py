"""Feeds systemd's watchdog from the I/O loop, for as long as the worker and loader threads respond."""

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
    """Checks that a thread responds, by sending it one empty job after another. Each waits behind its real work."""

    def __init__(self, thread: WorkerThread) -> None:
        self._worker = thread
        self._thread: threading.Thread | None = None
        self._sent_at: float | None = None

    def problem(self, now: float) -> str:
        """Return what is wrong with the thread as words for the log, or "". Send the next job if the last came back."""
        if self._thread and not self._thread.is_alive():
            return "has ended"
        if self._sent_at is None:
            self._sent_at = now
            self._worker.submit(threading.current_thread, self._returned)
        return f"has been stuck for {now - self._sent_at:.0f} s" if now - self._sent_at > STUCK_SECONDS else ""

    def _returned(self, thread: threading.Thread) -> None:
        self._thread, self._sent_at = thread, None


class Watchdog:
    """Stops feeding systemd's watchdog when a thread has ended or is stuck, so that systemd restarts the agent."""

    def __init__(self, notifier: Notifier, threads: Mapping[str, WorkerThread]) -> None:
        self._notifier = notifier
        self._probes = {name: _ThreadProbe(thread) for name, thread in threads.items()}
        self._due = 0.0

    def check(self) -> float:
        """Check the threads and feed the watchdog if that is due. Return the seconds within which to call it again."""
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
