"""Keeps large weights in the cache, as files named by their SHA-256, and maps them from there.

So every model, plan and session of a process shares one copy, which takes memory only while it is read. The model's
own file is not mapped for longer than it takes to load, because a new export may overwrite it at any time.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from edge_master.cache import cache_dir, prune, warn_unwritable, write_entry
from edge_master.coding.types import Array
from edge_master.disk import check_room
from edge_master.graph.mapping import MappedFile, in_chunks, mapping_of

FORMAT = 1
MAPPED_BYTES = 64 << 10  # Smaller weights stay in memory.
MOST_BYTES = 3 << 30  # Past this, the files that were used longest ago are deleted. Their mappings stay valid.
SPARE_DISK_BYTES = 128 << 20  # The store never takes the last of a disk.
_PRUNE_EVERY_BYTES = 32 << 20


class _StoredFile(MappedFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.hashes = {(self.address, self.size): path.name}  # Of the parts that were asked for, by address and size.


_OPEN: WeakValueDictionary[str, _StoredFile] = WeakValueDictionary()
_unpruned = _PRUNE_EVERY_BYTES


def stored(array: Array) -> Array:
    """Return an equal array that views no file but the store's. A large one is mapped, if the cache can be written.

    It is contiguous, because a session goes on reading the very bytes that it was opened with.
    """
    mapping, contiguous = mapping_of(array), array.flags.c_contiguous
    if isinstance(mapping, _StoredFile) and contiguous:
        return array
    if array.nbytes >= MAPPED_BYTES and array.dtype.kind in "fiub" and array.dtype.isbuiltin == 1:
        source = np.ascontiguousarray(array)
        name = blob_hash(source)
        if file := _OPEN.get(name) or _open(name, source):
            return np.asarray(file).view(array.dtype).reshape(array.shape)
    return array if mapping is None and contiguous and array.flags.aligned else array.copy()


def blob_hash(array: Array) -> str:
    """Return the SHA-256 of the array's bytes, by which agents know it."""
    mapping = mapping_of(array)
    known = mapping.hashes if isinstance(mapping, _StoredFile) and array.flags.c_contiguous else {}
    if (part := (array.__array_interface__["data"][0], array.nbytes)) not in known:
        digest = hashlib.sha256()
        for chunk in in_chunks(array):
            digest.update(chunk.data)
        known[part] = digest.hexdigest()
    return known[part]


def _open(name: str, array: Array) -> _StoredFile | None:
    """Map the array's file, which is written first if it is missing or differs from the array in any byte."""
    path = cache_dir() / "weights" / f"v{FORMAT}" / name
    if file := _intact(path, array) or (_intact(path, array) if _write(path, array) else None):
        _OPEN[name] = file
        with suppress(OSError):
            os.utime(path)
    return file


def _intact(path: Path, array: Array) -> _StoredFile | None:
    with suppress(OSError):
        file = _StoredFile(path)
        pairs = zip(in_chunks(np.asarray(file)), in_chunks(array), strict=True)
        if file.size == array.nbytes and all(np.array_equal(*pair) for pair in pairs):
            return file
    return None


def _write(path: Path, array: Array) -> bool:
    global _unpruned
    _unpruned += array.nbytes
    if _unpruned >= _PRUNE_EVERY_BYTES:
        _unpruned = 0
        prune(path.parent, MOST_BYTES - array.nbytes)
    try:
        check_room(path.parent, array.nbytes + SPARE_DISK_BYTES)
    except OSError as error:
        warn_unwritable(error)
        return False
    return write_entry(path, (chunk.data for chunk in in_chunks(array)))
