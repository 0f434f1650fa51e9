"""The time of an emulated agent, and the sockets that keep it in step with the emulated network."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import zmq

from edge_master.sim.clock import Stretch
from edge_master.sim.stamps import pack_stamp, unpack_stamp

# An agent may be this far ahead of the wall. So it need not sleep between short stages, which would leave its caches
# cold, and what it sends reaches the network in good time. Its answer to a heartbeat may be this much too late.
LEAD_SECONDS = 0.02
_MORE = int(zmq.SNDMORE)


class AgentTime:
    """Advances by the agent's CPU time, stretched, and to the arrival of each message. Make it on the loop's thread.

    Waiting for one of this machine's cores therefore costs nothing, as long as the work that follows ends before the
    wall gets there. When it does not, the excess is `lag`, and stays in every figure.
    """

    def __init__(self, stretch: Stretch) -> None:
        self._stretch, self.slowdown = stretch, stretch.slowdown
        self._loop, self._loop_cpu = threading.get_ident(), time.thread_time()
        self._lock = threading.Lock()
        self._time = self._wall()
        self.charged = self.lag = 0.0

    def now(self) -> float:
        """Return the time. On the I/O loop, its work since the last call is charged first."""
        if threading.get_ident() == self._loop:
            before, self._loop_cpu = self._loop_cpu, time.thread_time()
            with self._lock:
                self._time += (self._loop_cpu - before) * self._stretch.copying
        return self._time

    def reach(self, moment: float) -> None:
        with self._lock:
            self._time = max(self._time, moment)

    def excuse(self) -> None:
        """Leave the I/O loop's work since the last `now` uncharged, as it was the emulation's own."""
        if threading.get_ident() == self._loop:
            self._loop_cpu = time.thread_time()

    def pause(self, seconds: float) -> None:
        if seconds > 0:
            self._finish_at(self.now() + seconds)

    @contextmanager
    def arithmetic(self) -> Iterator[None]:
        """Wrap a run of ONNX Runtime, on any thread."""
        start, cpu = self.now(), time.thread_time()
        try:
            yield
        finally:
            seconds = (time.thread_time() - cpu) * self._stretch.arithmetic
            late = max(0.0, self._wall() - start - seconds)
            self.charged, self.lag = self.charged + seconds, self.lag + late
            self._finish_at(start + seconds + late)

    def _finish_at(self, moment: float) -> None:
        if (ahead := moment - LEAD_SECONDS - self._wall()) > 0:
            time.sleep(ahead * self.slowdown)
        self.reach(moment)
        self.excuse()

    def _wall(self) -> float:
        return time.monotonic() / self.slowdown


def stamping_context(clock: AgentTime) -> zmq.Context[Any]:
    """Return a context whose sockets stamp each message that they send, and take the stamp off each that they get."""

    class StampingSocket(zmq.Socket[bytes]):
        in_message = False

        def send(self, data: Any, flags: int = 0, *more: Any, **options: Any) -> Any:
            if not self.in_message:
                super().send(pack_stamp(clock.now()), flags | _MORE)
                clock.excuse()
            self.in_message = bool(flags & _MORE)
            return super().send(data, flags, *more, **options)

        def recv(self, flags: int = 0, copy: bool = True, track: bool = False) -> Any:
            frame: Any = super().recv(flags, copy, track)
            if self.in_message or (arrival := unpack_stamp(memoryview(frame))) is None:
                self.in_message = bool(self.get(zmq.RCVMORE))
                return frame
            # Waking up for a message is work that follows its arrival.
            clock.reach(arrival)
            clock.now()
            frame = super().recv(flags, copy, track)
            self.in_message = bool(self.get(zmq.RCVMORE))
            clock.excuse()
            return frame

    class StampingContext(zmq.Context[Any]):
        _socket_class = StampingSocket

    return StampingContext()
