"""How much memory this process may use: the device's, or less under a cap such as systemd's MemoryMax."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil


def usable_memory(root: Path = Path("/")) -> int:
    """Return the bytes that the process may use.

    psutil knows only the whole device's memory, and the kernel kills a process that passes its cgroup's cap.
    """
    caps = [int(psutil.virtual_memory().total)]
    for path in _cap_files(root):
        with suppress(OSError, ValueError):  # no memory controller, or "max"
            caps.append(int(path.read_text()))
    return min(caps)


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
