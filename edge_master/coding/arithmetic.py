"""Array operations that work in cache-sized chunks and stay on the calling thread."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from edge_master.coding.types import Array

LEVELS = 32767  # the int16 that stands for a channel's largest value

CHUNK_VALUES = 1 << 19
# numpy copies rows shorter than its buffer before it scales them, which for all but the shortest costs more than that.
_BUFFER_VALUES = 512
# OpenBLAS gives larger products to its thread pool, which then spins on the cores that ONNX Runtime needs.
_SERIAL_MULTIPLY_ADDS = 1 << 18


@dataclass(frozen=True, eq=False)
class ScaledTensor:
    """A tensor as `values` of (batch, channels, height, width), times a scale for each channel if there are any."""

    values: Array
    scales: Array | None = None


@contextmanager
def quiet() -> Iterator[None]:
    """Silence numpy's warnings about infinities and NaNs and shrink its buffer, in this thread and block only."""
    with np.errstate(all="ignore"):
        np.setbufsize(_BUFFER_VALUES)
        yield


def chunks(count: int, values_each: int) -> Iterator[slice]:
    """Split `count` items of `values_each` values into slices that fit the cache, each of at least one item."""
    return _runs(count, CHUNK_VALUES // max(values_each, 1))


def product(left: Array, right: Array, out: Array | None = None) -> Array:
    """Return `left @ right` for matrices or equal stacks of them, in calls too small for BLAS to thread."""
    (rows, inner), width = left.shape[-2:], right.shape[-1]
    if out is None:
        out = np.empty((*left.shape[:-1], width), left.dtype)
    for band in _runs(rows, _SERIAL_MULTIPLY_ADDS // inner):
        part = left[..., band, :]
        for columns in _runs(width, _SERIAL_MULTIPLY_ADDS // (part.shape[-2] * inner)):
            np.matmul(part, right[..., columns], out=out[..., band, columns])
    return out


def mixtures(weights: Array, tensors: Sequence[ScaledTensor]) -> Iterator[tuple[slice, Array]]:
    """Yield weighted sums of tensors of one shape, as a slice of channels and its (sum, batch, channels, h, w).

    `weights` is (sum, tensor) or (channel, sum, tensor). The tensors' scales are multiplied into it, which saves a pass
    over each tensor.
    """
    batch, channels, height, width = tensors[0].values.shape
    count, pixels = weights.shape[-2], batch * height * width
    dtype = np.promote_types(tensors[0].values.dtype, np.float32)
    scales = np.ones((channels, 1, len(tensors)), np.float32)
    for index, tensor in enumerate(tensors):
        if tensor.scales is not None:
            scales[:, 0, index] = tensor.scales
    weights = (weights * scales).astype(dtype, copy=False)
    for chunk in chunks(channels, len(tensors) * pixels):
        size = chunk.stop - chunk.start
        stack = np.empty((len(tensors), size, batch, height, width), dtype)
        for row, tensor in zip(stack, tensors, strict=True):
            row[...] = tensor.values[:, chunk].swapaxes(0, 1)
        sums = np.empty((count, size, pixels), dtype)
        product(weights[chunk], stack.reshape(len(tensors), size, pixels).swapaxes(0, 1), sums.swapaxes(0, 1))
        yield chunk, sums.reshape(count, size, batch, height, width).swapaxes(1, 2)


def peaks(values: Array) -> Array:
    """Return each channel's largest magnitude in (..., batch, channels, height, width), as float32. NaN propagates."""
    largest: Array
    if values.dtype == np.int16:
        largest = np.maximum(_reduce(np.maximum, values), -_reduce(np.minimum, values).astype(np.float32))
        return largest
    # Floats of one sign sort as their bits do. Unsigned, the negative ones win; after a ReLU there are none.
    bits = _reduce(np.maximum, values.view(np.uint32))
    largest = bits.view(np.float32)
    if bits.max() >> 31:
        largest = np.maximum(np.abs(largest), _reduce(np.maximum, values.view(np.int32)).view(np.float32))
    return largest


def quantise(values: Array, out: Array, scratch: Array) -> Array:
    """Round float32 (..., batch, channels, height, width) into int16 `out`, and return the scale of each channel.

    `scratch` is overwritten, and may be `values` itself.
    """
    scales: Array = peaks(values) / np.float32(LEVELS)
    factors = 1 / np.maximum(scales, np.finfo(np.float32).tiny)
    np.multiply(values, factors[..., None, :, None, None], out=scratch)
    out[...] = np.rint(scratch, out=scratch)
    return scales


def _reduce(operation: np.ufunc, values: Array) -> Array:
    """Reduce over batch, height and width."""
    result: Array
    if values.size and values.flags.c_contiguous and values.shape[-4] == 1:
        # reduceat starts a short run several times faster than reduce.
        starts = np.arange(0, values.size, values.shape[-2] * values.shape[-1])
        result = operation.reduceat(values.reshape(-1), starts).reshape(*values.shape[:-4], -1)
    else:
        result = operation.reduce(values, (-4, -2, -1), initial=0)
    return result


def _runs(count: int, longest: int) -> Iterator[slice]:
    """Split range(count) into the fewest slices of at most `longest` items, all of about one length."""
    runs = -(-count // max(longest, 1))
    return (slice(run * count // runs, (run + 1) * count // runs) for run in range(runs))
