"""The state of the disk that holds an agent's store, for its Status and its refusals."""

import errno
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from edge_agent import limits
from edge_agent.protocol import DISK, DiskFault, Health

LOW_BYTES = 16 * limits.MIB  # A disk with less free counts as full.
_RECENT_SECONDS = 600.0
_FAULTS = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), DiskFault.FULL),
    **dict.fromkeys((errno.EROFS, errno.EACCES, errno.EPERM), DiskFault.READ_ONLY),
}
_CURES = {
    DiskFault.FULL: "free some space there",
    DiskFault.READ_ONLY: "make it writable",
    DiskFault.FAILING: "check the card",
}


class _Failure(NamedTuple):
    fault: DiskFault
    at: float
    size: int  # of the object that could not be written
    mounted_read_only: bool
    free: int


class Disk:
    """The loader thread reports its writes, and any thread may read the state."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self._name = str(self._folder).encode(errors="replace").decode()
        self._failure: _Failure | None = None

    def free(self) -> int:
        status = os.statvfs(self._folder)
        return 0 if status.f_files and not status.f_favail else status.f_bavail * status.f_frsize

    def mounted_read_only(self) -> bool:
        return bool(os.statvfs(self._folder).f_flag & os.ST_RDONLY)

    def failed(self, error: OSError, size: int) -> str:
        """Record that an object of `size` bytes could not be written, and return the reason for the gateway."""
        fault = _FAULTS.get(error.errno or 0, DiskFault.FAILING)
        with suppress(OSError):
            self._failure = _Failure(fault, time.monotonic(), size, self.mounted_read_only(), self.free())
        return (
            f"the agent's disk is {fault}: it cannot write {size / limits.MIB:.1f} MiB to {self._name} "
            f"({error.strerror}); {_CURES[fault]}, or give it another --state-dir"
        )

    def wrote(self, size: int) -> None:
        if self._failure and (size >= self._failure.size or self._failure.fault is not DiskFault.FULL):
            self._failure = None

    def health(self) -> Health:
        try:
            free, read_only = self.free(), self.mounted_read_only()
        except OSError:  # the folder was deleted, and the next write makes it again
            return {}
        fault = DiskFault.READ_ONLY if read_only else DiskFault.FULL if free < LOW_BYTES else self._recent_fault(free)
        return {DISK: fault and fault.value, "disk_free": free, "state_dir": self._name}

    def _recent_fault(self, free: int) -> DiskFault | None:
        """Return the fault of the last write, unless it is old or has visibly been mended."""
        failure = self._failure
        if failure is None or failure.mounted_read_only or time.monotonic() - failure.at > _RECENT_SECONDS:
            return None
        # A quota does not show in the free space.
        return None if failure.fault is DiskFault.FULL and failure.free < failure.size <= free else failure.fault
