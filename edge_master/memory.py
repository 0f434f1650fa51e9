"""The gateway's memory limit. Work that would pass it is refused before it starts, or waits for other work to end.

Memory belongs to the process, so there is one budget, whatever the number of clusters and models.
"""

import ctypes
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from edge_agent.memory import address_space_left, address_space_limit, return_free_memory, usable_memory
from edge_master.arena import shrink_arena
from edge_master.errors import TooLarge

SMALL_BYTES = 4 << 20  # Work that needs less is not counted.
LARGE_BYTES = 128 << 20  # After work that needed more, free memory is given back,
LINGER_SECONDS = 1.0  # unless more such work begins within this time.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_RESIDENT = re.compile(rb"\nVmRSS:\s*(\d+) kB.*\nRssFile:\s*(\d+) kB", re.DOTALL)


class Room(NamedTuple):
    free: int
    limit: int
    origin: str  # What sets the limit, and so what the user could raise.


class MemoryBudget:
    """`limit` is that of --memory-limit. The device's memory, its cgroup and the rlimit hold in any case."""

    def __init__(self) -> None:
        self.limit: int | None = None
        self._usable = usable_memory()
        self._reserved = 0
        self._giving_back: threading.Timer | None = None
        self._changed = threading.Condition()
        self._first_in_line = threading.Lock()  # Small frames must not overtake a large one for ever.

    def room(self) -> Room:
        """Return what is left now under the tightest limit."""
        resident, of_files = _resident_bytes()
        rooms = [Room(self._usable - resident + of_files, self._usable, "the memory of the device or its cgroup")]
        if self.limit is not None:
            rooms.append(Room(self.limit - resident, self.limit, "--memory-limit"))
        if (addresses := address_space_limit()) is not None:
            rooms.append(Room(address_space_left() or 0, addresses, "the rlimit"))
        return min(rooms)

    def shortage(self, need: int, what: str, cure: str) -> str | None:
        """Return the message that refuses this need, or None if it fits beside all that the process holds now."""
        if need < SMALL_BYTES or need <= self.room().free:
            return None
        give_back()
        if need <= (room := self.room()).free:
            return None
        return (
            f"{what} needs {megabytes(need)}, and the gateway has {megabytes(max(room.free, 0))} left of its "
            f"{megabytes(room.limit)}; {cure}, or raise {room.origin}"
        )

    @contextmanager
    def reserve(self, need: int, what: str, cure: str, *, wish: int = 0, share: float = 1.0) -> Iterator[bool]:
        """Hold memory for the block, once other work leaves room. Raises TooLarge if `need` cannot fit even alone.

        It holds `wish` if that is more and fits, and yields whether it does. Only `share` of the amount counts against
        other work. A thread must not reserve twice at once.
        """
        if (wish := max(need, wish)) < SMALL_BYTES:
            yield True
            return
        if need > self.room().limit:  # Nothing is worth waiting for.
            raise TooLarge(self.shortage(need, what, cure))
        with self._first_in_line, self._changed:
            while not (granted := wish + self._reserved <= self.room().free) and self._reserved:
                self._changed.wait()
            if not granted:
                if message := self.shortage(need, what, cure):
                    raise TooLarge(message)
                granted = not self.shortage(wish, what, cure)
            self._reserved += (held := round((wish if granted else need) * share))
            if need > LARGE_BYTES:
                self._cancel_giving_back()
        try:
            yield granted
        finally:
            with self._changed:
                self._reserved -= held
                self._changed.notify_all()
                if need > LARGE_BYTES:
                    self._give_back_later()

    def _give_back_later(self) -> None:
        self._cancel_giving_back()
        self._giving_back = threading.Timer(LINGER_SECONDS, give_back)
        self._giving_back.daemon = False  # ONNX Runtime aborts if the interpreter ends around a call.
        try:
            self._giving_back.start()
        except RuntimeError:  # The rlimit leaves no room for a thread's stack.
            give_back()

    def _cancel_giving_back(self) -> None:
        if self._giving_back:
            self._giving_back.cancel()


budget = MemoryBudget()


def give_back() -> None:
    """Return the free memory of ONNX Runtime's arena and of the C heap to the system."""
    shrink_arena()
    return_free_memory()


def _resident_bytes() -> tuple[int, int]:
    """Return the resident bytes, and those of them that are files on disk, which the kernel drops when it needs room.

    Every frame asks, so on Linux one read gives both.
    """
    with suppress(OSError):
        if match := _RESIDENT.search(Path("/proc/self/status").read_bytes()):
            return int(match[1]) << 10, int(match[2]) << 10
    return psutil.Process().memory_info().rss, 0


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"


def keep_freed_memory() -> None:
    """Have glibc keep the buffers that each frame frees and takes again. Faulting them in adds a third to encoding."""
    with suppress(AttributeError, OSError, TypeError):  # not glibc
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
