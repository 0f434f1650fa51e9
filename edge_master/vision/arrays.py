"""Reads NumPy's .npy and .npz files, without unpickling and within a size limit."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from numpy.lib import format as npy

from edge_agent.protocol import Array
from edge_master import memory
from edge_master.errors import InputError, one_line

MAX_BYTES = 1 << 30  # of all the arrays of one file, once unpacked


def read_npy(file: IO[bytes]) -> Array:
    with _reading(".npy"):
        return _read_array(file, MAX_BYTES)


def read_npz(file: IO[bytes]) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    bytes_left = MAX_BYTES
    with _reading(".npz"), zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as member:
                array = arrays[entry.filename.removesuffix(".npy")] = _read_array(member, bytes_left)
            bytes_left -= array.nbytes
    return arrays


def _read_array(file: IO[bytes], bytes_left: int) -> Array:
    """Read one array. Its header is checked first, because NumPy allocates whatever size the header claims."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError("the file holds pickled Python objects, which are never loaded; save plain arrays")
    if min(shape, default=0) < 0:  # older releases of NumPy would read to the end of the file
        raise ValueError("its shape has a negative size")
    if (size := math.prod(shape) * dtype.itemsize) > bytes_left:
        raise InputError(f"the file holds more than {MAX_BYTES >> 20} MiB of arrays; split it into smaller frames")
    file.seek(0)
    with memory.budget.reserve(size, f"an array of {'×'.join(map(str, shape))}", "send a smaller frame"):
        array = npy.read_array(file, allow_pickle=False)
        # ONNX Runtime would take big-endian bytes for native ones.
        return array.astype(dtype.newbyteorder("="), order="C", copy=False)


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # from NumPy's header parser, zipfile or any of its decompressors
        raise InputError(f"the file is damaged or is not in {kind} format ({one_line(error)})") from error
