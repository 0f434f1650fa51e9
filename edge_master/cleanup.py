"""Closes what its owner forgot to close, but never inside the garbage collector.

A finalizer runs on whichever thread triggered the collection, perhaps one that holds the very lock that closing takes,
or the very thread that closing joins. So the finalizer only posts to a queue, and a thread of its own does the closing.
"""

import atexit
import logging
import os
import queue
import threading
import weakref
from collections.abc import Callable

log = logging.getLogger(__name__)


class Cleanup:
    """Calls `close` once: on `run`, soon after `owner` is collected, or at exit. `close` must not refer to `owner`."""

    def __init__(self, owner: object, close: Callable[[], None]) -> None:
        self._close: Callable[[], None] | None = close
        self._lock = threading.RLock()
        self._registry = _registry
        self._finalizer = weakref.finalize(owner, _registry.collected.put, self)
        self._finalizer.atexit = False
        _registry.add(self)

    @property
    def done(self) -> bool:
        return self._close is None

    @property
    def collected(self) -> bool:
        return not self._finalizer.alive

    def run(self) -> None:
        """Return when it is closed, even if another thread began the closing. In a forked child it does nothing."""
        if self._registry is not _registry:
            return
        with self._lock:
            close, self._close = self._close, None
            try:
                if close:
                    self._finalizer.detach()
                    close()
            finally:
                self._registry.pending.pop(self, None)


def finish_collected() -> None:
    """Return when everything that has been collected so far is closed, and its ports are free."""
    for cleanup in list(_registry.pending):
        if cleanup.collected:
            _run_or_log(cleanup)


class _Registry:
    """The cleanups of one process."""

    def __init__(self) -> None:
        self.pending: dict[Cleanup, None] = {}  # oldest first
        self.collected: queue.SimpleQueue[Cleanup] = queue.SimpleQueue()  # Its `put` is safe in a finalizer.
        self._unstarted = threading.Lock()

    def add(self, cleanup: Cleanup) -> None:
        self.pending[cleanup] = None
        if self._unstarted.acquire(blocking=False):
            threading.Thread(target=self._serve, name="fcdcc-cleanup", daemon=True).start()

    def _serve(self) -> None:
        while True:
            _run_or_log(self.collected.get())


def _run_or_log(cleanup: Cleanup) -> None:
    try:
        cleanup.run()
    except Exception:  # There is no caller to tell, and the other cleanups must still run.
        log.exception("a session or a cluster that was never closed failed to close")


def _run_all() -> None:
    for cleanup in reversed(list(_registry.pending)):
        _run_or_log(cleanup)


def _start_afresh() -> None:
    """A forked child has none of its parent's threads, and must leave the parent's sockets and agents alone."""
    global _registry
    _registry = _Registry()


_registry = _Registry()
atexit.register(_run_all)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
