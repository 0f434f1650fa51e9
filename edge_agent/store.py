"""Subgraphs and blobs on disk, named by their SHA-256. docs/protocol.md gives the format."""

import errno
import fcntl
import hashlib
import json
import logging
import os
import secrets
from collections import OrderedDict
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from edge_agent import limits
from edge_agent.config import ConfigError
from edge_agent.disk import Disk
from edge_agent.inspection import RefusalError
from edge_agent.protocol import Buffer, is_hash

FORMAT = 1
MARKER = "fcdcc-store.json"
_BLOCK_BYTES = 4096  # the least that a file counts for, which bounds their number

_log = logging.getLogger(__name__)


@dataclass
class _Partial:
    """An object that is still arriving."""

    path: Path
    digest: "hashlib._Hash"
    received: int = 0


class Store:
    """Keeps objects (subgraphs and blobs) in a state folder, up to `capacity` bytes. It is not thread-safe.

    The folder is locked for as long as the store is open. Files are not synced: one that a power cut damages fails its
    hash when it is read, and is asked for again.
    """

    def __init__(self, folder: Path, capacity: int) -> None:
        self.disk = Disk(folder)
        self._capacity = capacity
        self._objects = folder / "objects"
        self._incoming = folder / "partial"
        self._sizes: OrderedDict[str, int] = OrderedDict()  # least recently used first
        self._partials: OrderedDict[tuple[str, int], _Partial] = OrderedDict()  # by hash and size, likewise
        self._lock = -1
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(folder, os.O_RDONLY)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.identity = _identity(folder / MARKER)
            self._scan()
        except BlockingIOError:
            self.close()
            raise ConfigError(f"another agent uses the state folder {folder}: give each its own --state-dir") from None
        except OSError as error:
            self.close()
            raise ConfigError(
                f"cannot write to the state folder {folder} ({error.strerror}): choose another with --state-dir"
            ) from None
        except ConfigError:
            self.close()
            raise

    def close(self) -> None:
        if self._lock >= 0:
            os.close(self._lock)
            self._lock = -1

    def size(self, name: str) -> int | None:
        """Return the size of a complete object in bytes, or None if the store lacks it."""
        return self._sizes.get(name)

    def touch(self, name: str) -> None:
        """Make an object the last to be evicted, after a restart too."""
        if name in self._sizes:
            self._sizes.move_to_end(name)
            with suppress(OSError):
                os.utime(self._objects / name)

    def read(self, name: str) -> bytes | None:
        """Return an object's bytes, or None if it is absent or damaged. A damaged one is deleted."""
        if name not in self._sizes:
            return None
        with suppress(OSError), open(self._objects / name, "rb") as file:
            data = file.read(self._sizes[name])
            if hashlib.sha256(data).hexdigest() == name:
                self.touch(name)
                return data
        _log.warning("dropped the damaged file %s", self._objects / name)
        self._evict(name)
        return None

    def write(self, name: str, offset: int, size: int, data: Buffer, keep: Container[str]) -> int:
        """Add to an object if `offset` is where it ends so far, and return how many of its bytes are held.

        Room is made by evicting anything but `keep`. Raises RefusalError if it cannot be stored.
        """
        if name in self._sizes:
            return self._sizes[name]
        partial = self._partials.get((name, size))
        received = partial.received if partial else 0
        if offset != received:
            return received
        try:
            partial = partial or self._begin(name, size, keep)
            self._partials.move_to_end((name, size))
            with open(partial.path, "ab") as file:
                file.write(data)
            partial.digest.update(data)
            partial.received += len(data)
            if partial.received >= size:
                self._finish(name, size)
        except OSError as error:
            self._abandon(name, size)
            raise RefusalError(self.disk.failed(error, size)) from None
        return partial.received

    def _scan(self) -> None:
        for folder in (self._objects, self._incoming):
            with _despite_the_disk():
                folder.mkdir(exist_ok=True)
                if not os.access(folder, os.W_OK | os.X_OK) and not self.disk.mounted_read_only():
                    raise PermissionError(0, "Permission denied")
        for leftover in self._incoming.glob("*"):
            if is_hash(leftover.name.partition("-")[0]):
                with _despite_the_disk():
                    leftover.unlink()
        found = [(path.stat(), path.name) for path in self._objects.glob("*") if is_hash(path.name) and path.is_file()]
        for status, name in sorted(found, key=lambda item: item[0].st_mtime_ns):
            self._sizes[name] = status.st_size
        self._free(self._used() - self._capacity, ())

    def _begin(self, name: str, size: int, keep: Container[str]) -> _Partial:
        # The folders may have been cleared by hand.
        self._incoming.mkdir(parents=True, exist_ok=True)
        self._objects.mkdir(exist_ok=True)
        if len(self._partials) >= limits.PARTIAL_BLOBS:
            self._abandon(*next(iter(self._partials)))
        wanted = max(size, _BLOCK_BYTES)
        if not self._free(self._used() + wanted - self._capacity, keep):
            raise RefusalError(
                f"{size / limits.MIB:.1f} MiB more do not fit in the agent's store of "
                f"{self._capacity / limits.MIB:.0f} MiB beside what is being loaded: raise store_mb"
            )
        if self.disk.mounted_read_only():  # eviction would only forget
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        if not self._free(wanted - self.disk.free(), keep):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        partial = self._partials[name, size] = _Partial(self._incoming / f"{name}-{size}", hashlib.sha256())
        partial.path.write_bytes(b"")
        return partial

    def _finish(self, name: str, size: int) -> None:
        partial = self._partials[name, size]
        if partial.received != size or partial.digest.hexdigest() != name:
            self._abandon(name, size)
            raise RefusalError("the bytes that arrived do not have this hash and size")
        partial.path.replace(self._objects / name)
        del self._partials[name, size]
        self._sizes[name] = size
        self.disk.wrote(size)

    def _used(self) -> int:
        """Return the bytes in use, counting partial objects at their full size."""
        return sum(max(size, _BLOCK_BYTES) for size in (*self._sizes.values(), *(size for _, size in self._partials)))

    def _free(self, amount: int, keep: Container[str]) -> bool:
        """Evict `amount` bytes, unfinished transfers last. If there are not so many, evict nothing and return False."""
        victims = []
        for name, size in (*self._sizes.items(), *self._partials):
            if amount <= 0:
                break
            if name not in keep:
                victims.append((name, size))
                amount -= max(size, _BLOCK_BYTES)
        if amount > 0:
            return False
        for name, size in victims:
            if (name, size) in self._partials:
                self._abandon(name, size)
            else:
                self._evict(name)
        return True

    def _abandon(self, name: str, size: int) -> None:
        if partial := self._partials.pop((name, size), None):
            with suppress(OSError):
                partial.path.unlink()

    def _evict(self, name: str) -> None:
        del self._sizes[name]
        with suppress(OSError):
            (self._objects / name).unlink()


def _identity(marker: Path) -> str:
    """Return the store's random identity from its marker file. Raises ConfigError for a newer format.

    A marker that is missing or damaged is written anew. The objects stay, since each is checked by its hash.
    """
    try:
        content = json.loads(marker.read_bytes())
    except (FileNotFoundError, ValueError):
        content = None
    match content:
        case {"format": int(version)} if version > FORMAT:
            raise ConfigError(
                f"the store in {marker.parent} has format {version} and this agent reads format {FORMAT}: "
                "upgrade the agent, or choose another --state-dir"
            )
        case {"format": int(), "identity": str(known)} if known.isascii() and 0 < len(known) <= 64:
            return known
    identity = secrets.token_hex(16)
    draft = marker.with_suffix(".new")
    try:
        with _despite_the_disk():
            with open(draft, "w", encoding="ascii") as file:
                json.dump({"format": FORMAT, "identity": identity}, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(marker)
    finally:
        with suppress(OSError):
            draft.unlink()
    return identity


@contextmanager
def _despite_the_disk() -> Iterator[None]:
    """Let the agent start on a full or read-only disk. One that did not could tell no gateway why."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
            raise
