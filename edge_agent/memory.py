"""How much memory this process may use, and how an agent divides that."""

import ctypes
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import psutil

from edge_agent import limits
from edge_agent.limits import MIB

BASE_BYTES = 80 * MIB  # Python, the libraries, and the code of the kernels that a CNN runs
LEAST_LIMIT = 128 * MIB
_STACK_BYTES = 8 * MIB
_OWN_THREADS = 8  # ZeroMQ's and the agent's, beside those that compute
_M_ARENA_MAX = -8  # the mallopt parameter that limits the number of glibc's heaps
_SIZE = re.compile(r"(\d{1,20}(?:\.\d{1,20})?) ?(?:([kmgt])(b|ib)?|b)?", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class MemoryShares:
    """An agent's memory limit and its parts, in bytes. With BASE_BYTES, the parts add up to no more than the limit."""

    limit: int
    budget: int  # loaded subgraphs
    work: int  # the tensors of the running task
    queues: int  # messages that are arriving, waiting or leaving

    @classmethod
    def of(cls, limit: int, budget: int | None = None) -> "MemoryShares":
        """Divide `limit`. A `budget` that the user chose is kept, unless it leaves no room to work."""
        room = max(limit, LEAST_LIMIT) - BASE_BYTES
        budget = min(budget, room * 7 // 8) if budget else min(limit // 2, room * 7 // 10)
        work = min(limits.WORK_BYTES, limit // 4, (room - budget) * 2 // 3)
        return cls(limit, budget, work, room - budget - work)

    @property
    def message_bytes(self) -> int:
        """The largest message that is let in."""
        return min(limits.MESSAGE_BYTES, max(limits.GRAPH_BYTES + limits.CHUNK_BYTES, self.work + self.queues // 2))


def parse_size(text: str) -> int:
    """Return the bytes in a size, or raise ValueError. MB and GB are decimal; MiB, GiB, M and G are binary."""
    if match := _SIZE.fullmatch(text.strip()):
        number, prefix, suffix = match.groups("")
        unit = (1000 if suffix.lower() == "b" else 1024) ** " kmgt".index(prefix.lower())
        if (prefix or "." not in number) and 0 < (size := int(Fraction(number) * unit)) < 1 << 63:
            return size
    raise ValueError(f"give a size above 0, such as 350MB, 350MiB, 1.5GB, 2G or a number of bytes, not {text[:40]!r}")


def address_space_limit() -> int | None:
    """Return the lesser of `ulimit -v` and `ulimit -d` in bytes, or None. They count mapped memory, used or not."""
    return min(_rlimits().values(), default=None)


def address_space_left() -> int | None:
    """Return the bytes that the process may still map under those two limits, or None if neither is set."""
    if not (caps := _rlimits()):
        return None
    usage = psutil.Process().memory_info()
    mapped = {resource.RLIMIT_AS: usage.vms, resource.RLIMIT_DATA: getattr(usage, "data", 0)}
    return max(0, min(cap - int(mapped[kind]) for kind, cap in caps.items()))


def agent_limit(threads: int, chosen: int | None = None) -> int:
    """Return the least of `chosen`, the device, the cgroup, and what the rlimits leave an agent that is starting."""
    caps = [usable_memory(), *([chosen] if chosen else [])]
    if (left := address_space_left()) is not None:
        caps.append(BASE_BYTES + max(0, left - (threads + _OWN_THREADS) * _STACK_BYTES))
    return min(caps)


def resident_memory() -> int:
    """Return the bytes that the process has in memory, in a few microseconds, or 0 where there is no /proc."""
    try:
        descriptor = os.open("/proc/self/statm", os.O_RDONLY)
    except OSError:
        return 0
    try:
        return int(os.read(descriptor, 128).split()[1]) * resource.getpagesize()
    finally:
        os.close(descriptor)


def use_one_heap() -> None:
    """glibc can hand back all the free memory of its main heap, but not of the heaps it gives other threads."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)


def return_free_memory() -> None:
    """Return the C heap's free memory to the operating system."""
    _call_glibc("malloc_trim", 0)


def usable_memory(root: Path = Path("/")) -> int:
    """Return the bytes that the device and the cgroup let the process keep resident.

    psutil knows only the whole device's memory, and the kernel kills a process that passes its cgroup's cap.
    """
    caps = [int(psutil.virtual_memory().total)]
    for path in _cap_files(root):
        with suppress(OSError, ValueError):  # no memory controller, or "max"
            caps.append(int(path.read_text()))
    return min(caps)


def _rlimits() -> dict[int, int]:
    caps = {kind: resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)}
    return {kind: cap for kind, cap in caps.items() if cap != resource.RLIM_INFINITY}


def _call_glibc(function: str, *arguments: int) -> None:
    with suppress(AttributeError):  # another C library
        getattr(ctypes.CDLL(None), function)(*arguments)


def _cap_files(root: Path) -> Iterator[Path]:
    """Yield the memory limit files of the process's cgroup and of all above it, for both versions of cgroups."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        for folder in (own := Path(group.lstrip("/")), *own.parents):
            if not controllers:
                yield from (root / "sys/fs/cgroup" / folder / name for name in ("memory.max", "memory.high"))
            elif "memory" in controllers.split(","):
                yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"
