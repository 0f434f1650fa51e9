"""The gateway's clock, on which this machine's work takes as long as a slower device's would."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from edge_master.cluster.clock import Clock


@dataclass(frozen=True)
class Stretch:
    """A device's seconds for one second of this machine's CPU, and real seconds for one of the emulation's."""

    arithmetic: float  # in ONNX Runtime
    copying: float  # everywhere else
    slowdown: float


class _ThreadTime(threading.local):
    time: float | None = None  # how far this thread's work has brought it; None while it is not working
    cpu = 0.0
    in_arithmetic = False


class StretchedClock(Clock):
    """A working thread's time advances by its CPU time, stretched, and so runs ahead of the wall's.

    What it sends is held until the wall catches up, and it sleeps off the rest when its work ends. Sleeping after each
    small piece would leave the caches cold, and that would be charged as work.

    CPU time does not count waiting for a core, so many devices can share a few cores, as long as each stays ahead of
    the wall. When one does not, the excess is `lag`, and stays in every figure.
    """

    def __init__(self, stretch: Stretch) -> None:
        self._stretch, self.slowdown = stretch, stretch.slowdown
        self._account = _ThreadTime()
        self._cores_free = 0.0  # a run of ONNX Runtime has the whole device
        self.charged = self.lag = 0.0

    @property
    def threads(self) -> int:
        return 1  # the calling thread's CPU time must be all of it

    def now(self) -> float:
        account, wall = self._account, self._wall()
        if account.time is None:
            return wall
        cpu = time.thread_time()
        owed = (cpu - account.cpu) * (self._stretch.arithmetic if account.in_arithmetic else self._stretch.copying)
        self.charged += owed
        self.lag += max(0.0, wall - account.time - owed)
        account.cpu, account.time = cpu, max(wall, account.time + owed)
        return account.time

    def seconds_until(self, moment: float) -> float:
        return max(0.0, moment - self._wall()) * self.slowdown

    @contextmanager
    def working(self, since: float = 0.0) -> Iterator[None]:
        self._account.cpu, self._account.time = time.thread_time(), max(since, self._wall())
        try:
            yield
        finally:
            done, self._account.time = self.now(), None
            time.sleep(self.seconds_until(done))

    def resume(self, since: float = 0.0) -> None:
        if self._account.time is not None:
            self._account.time = max(self._account.time, since, self._wall())

    def catch_up(self) -> None:
        time.sleep(self.seconds_until(self.now()))

    @contextmanager
    def arithmetic(self) -> Iterator[None]:
        start, self._account.in_arithmetic = self.now(), True
        try:
            yield
        finally:
            seconds, self._account.in_arithmetic = self.now() - start, False
            self._cores_free = max(start, self._cores_free) + seconds
            self.resume(self._cores_free)

    def _wall(self) -> float:
        return time.monotonic() / self.slowdown
