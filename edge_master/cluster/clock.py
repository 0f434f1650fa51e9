"""The gateway's time.

This class is the seam through which emulation enters. On a real cluster the last four methods do nothing. An emulated
cluster gives its fleet a subclass (sim/clock.py), in which they make this machine's work take a slower device's time.
"""

import time
from contextlib import AbstractContextManager, nullcontext

from edge_agent.engine import usable_cores

_NOTHING = nullcontext()


class Clock:
    """Monotonic seconds."""

    slowdown = 1.0  # Real seconds for each of this clock's.

    @property
    def threads(self) -> int:
        """The number of threads for the gateway's own ONNX Runtime sessions."""
        return usable_cores()

    def now(self) -> float:
        return time.monotonic()

    def seconds_until(self, moment: float) -> float:
        """Return the real seconds to wait for this clock to read `moment`."""
        return max(0.0, moment - self.now())

    def working(self, since: float = 0.0) -> AbstractContextManager[None]:
        """Wrap a thread's work whose time counts. The work starts no earlier than `since`."""
        return _NOTHING

    def resume(self, since: float = 0.0) -> None:
        """Note that a working thread has stopped waiting, or takes up what another thread finished at `since`."""

    def arithmetic(self) -> AbstractContextManager[None]:
        """Wrap a run of ONNX Runtime."""
        return _NOTHING

    def catch_up(self) -> None:
        """Block until real time has reached the end of this thread's work so far."""
