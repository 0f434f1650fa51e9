"""The gateway's time. An emulated cluster puts its own clock here; see sim/clock.py."""

import time
from contextlib import AbstractContextManager, nullcontext

from edge_agent.engine import usable_cores

_NOTHING = nullcontext()


class Clock:
    """Monotonic seconds, and the points at which an emulation charges for the work done."""

    slowdown = 1.0  # real seconds for each of this clock's

    @property
    def threads(self) -> int:
        """Threads for the gateway's own ONNX Runtime sessions."""
        return usable_cores()

    def now(self) -> float:
        return time.monotonic()

    def seconds_until(self, moment: float) -> float:
        """How long to really wait for this clock to read `moment`."""
        return max(0.0, moment - self.now())

    def working(self, since: float = 0.0) -> AbstractContextManager[None]:
        """Wraps the work of a thread that counts towards a time. It starts no earlier than `since`."""
        return _NOTHING

    def resume(self, since: float = 0.0) -> None:
        """A working thread has stopped waiting, or takes up something that another finished at `since`."""

    def arithmetic(self) -> AbstractContextManager[None]:
        """Wraps a run of ONNX Runtime."""
        return _NOTHING
