"""Files as read-only arrays. Their pages are read when they are used, and can be given back at any time.

Python's own mmap keeps a file descriptor for each mapping, and a coded plan can have thousands of weights.
"""

import ctypes
import mmap
import os
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from edge_master.coding.types import Array

_CHUNK_BYTES = 8 << 20
_DROP_SECONDS = 0.02

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_ssize_t
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]


class MappedFile:
    """`np.asarray` gives its bytes. It is unmapped when the last array that views it is gone. Raises OSError."""

    def __init__(self, path: Path, start: int = 0, size: int | None = None) -> None:
        with path.open("rb") as file:
            self.size = os.fstat(file.fileno()).st_size if size is None else size
            self.address: int = _libc.mmap(None, self.size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), start)
        if self.address == -1:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), str(path))
        weakref.finalize(self, _libc.munmap, self.address, self.size).atexit = False
        self.__array_interface__ = {"version": 3, "typestr": "|u1", "shape": (self.size,), "data": (self.address, True)}


def file_bytes(path: Path, start: int, size: int) -> Array:
    """Return these bytes of a file that has them all, mapped where that is possible. They change if the file does."""
    before = start % mmap.ALLOCATIONGRANULARITY
    try:
        return np.asarray(MappedFile(path, start - before, before + size))[before:]
    except OSError:
        return np.fromfile(path, np.uint8, size, offset=start)


def mapping_of(array: Array) -> MappedFile | None:
    owner: object = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return owner if isinstance(owner, MappedFile) else None


def drop_pages(*arrays: Array) -> None:
    """Take the files that these arrays view out of the process's resident memory, until they are read again."""
    for mapping in set(map(mapping_of, arrays)):
        if mapping is not None:
            _libc.madvise(mapping.address, mapping.size, mmap.MADV_DONTNEED)


@contextmanager
def read_once(arrays: Sequence[Array]) -> Iterator[None]:
    """Keep dropping these arrays' pages while the block reads through them, so that few are resident at a time."""
    done = threading.Event()

    def drop() -> None:
        while not done.wait(_DROP_SECONDS):
            drop_pages(*arrays)

    if sum(array.nbytes for array in arrays) > 2 * _CHUNK_BYTES:
        with suppress(RuntimeError):  # The rlimit leaves no room for a thread's stack.
            threading.Thread(target=drop, name="fcdcc-pages", daemon=True).start()
    try:
        yield
    finally:
        done.set()
        drop_pages(*arrays)


def in_chunks(array: Array) -> Iterator[Array]:
    """Yield an array's bytes in little-endian C order. Of a mapped array, only one chunk is resident at a time."""
    data = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
    for start in range(0, data.size, _CHUNK_BYTES):
        yield data[start : start + _CHUNK_BYTES]
        drop_pages(data)
