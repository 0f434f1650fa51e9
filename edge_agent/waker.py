"""Lets one thread interrupt another that is blocked in a poll."""

import socket
import threading
from contextlib import suppress


class Waker:
    """A socket pair. The sleeping thread polls `read_fd` beside its other sockets, and any thread calls `wake`."""

    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        self._lock = threading.Lock()  # keeps `wake` from writing to a descriptor that `close` has freed
        self.read_fd = self._reader.fileno()
        self.write_fd = self._writer.fileno()  # for signal.set_wakeup_fd

    def wake(self) -> None:
        """Make `read_fd` readable. This never blocks, and does nothing after `close`."""
        with self._lock, suppress(OSError):  # the buffer is full, so it is readable already; or it is closed
            self._writer.send(b"\0")

    def clear(self) -> None:
        """Discard the pending wake-ups. It blocks unless a poll has just found `read_fd` readable."""
        self._reader.recv(4096)

    def close(self) -> None:
        with self._lock:
            self._writer.close()
            self._reader.close()
