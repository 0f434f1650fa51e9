"""Cut and mix a layer's input and its filters."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from edge_master.coding.arithmetic import ScaledTensor, chunks, mixtures, product, quantise
from edge_master.coding.geometry import LayerPartition, SlabSource
from edge_master.coding.types import Array, Shape, Wire
from edge_master.coding.wire import quantise_into


def plain_slab(x: Array, shape: Shape, slab: SlabSource) -> Array:
    """Return a slab of this shape, contiguous. A slab that is the whole unpadded input is not copied."""
    values = x[(..., *slab.source)]
    if shape == x.shape == values.shape:
        return np.ascontiguousarray(x)
    out = np.empty(shape, x.dtype)
    _inside(out, slab)[...] = values
    return out


def quantised_slab(x: Array, partition: LayerPartition, slab: int) -> tuple[Array, Array]:
    """Return a true slab as int16, with its scales."""
    out = np.empty(partition.slab_shape, np.int16)
    return out, quantise_into(x[(..., *partition.slabs[slab].source)], _inside(out, partition.slabs[slab]))


def quantised_slabs(x: Array, partition: LayerPartition) -> list[tuple[Array, Array]]:
    """Return every true slab as int16 with its scales. The input is rounded once, which is quicker if it is small."""
    whole = np.empty(x.shape, np.int16)
    scales = quantise(x, whole, np.empty(x.shape, np.float32))
    return [(slab, scales) for slab in _gather(whole, partition, range(len(partition.slabs)))]


def mix_input(x: Array, partition: LayerPartition, weights: Array, wire: Wire) -> list[tuple[Array, ...]]:
    """Return the task arrays of several shares, in one pass over `x`. `weights` is (share, coded slab, true slab)."""
    shares, each, slabs = weights.shape
    rows = weights.reshape(shares * each, slabs).astype(x.dtype)
    batch, channels, height, width = partition.slab_shape
    parts = (
        (chunk, product(rows, _gather(x[:, chunk], partition, range(slabs)).reshape(slabs, -1)))
        for chunk in chunks(channels, max(rows.shape) * batch * height * width)
    )
    return _tasks(parts, (shares, each * batch, channels, height, width), np.int16 if wire == "i16" else x.dtype)


def mix_quantised(slabs: Sequence[ScaledTensor], weights: Array) -> list[tuple[Array, ...]]:
    """Return int16 task arrays like `mix_input`, but mixed from the true slabs as they were sent.

    That is half as much to read, and the slabs' own rounding then cancels in decoding and is not magnified.
    """
    shares, each, _ = weights.shape
    batch, *sizes = slabs[0].values.shape
    return _tasks(mixtures(weights.reshape(shares * each, -1), slabs), (shares, each * batch, *sizes), np.int16)


def filter_sizes(weight: Array, count: int) -> Array:
    """Return a power of two near the norm of each of `count` filters, or 0 for a zero filter or one past the last."""
    sizes, weight = np.zeros(count), weight[:count]
    norms = np.sqrt(np.einsum("nchw,nchw->n", weight, weight, dtype=np.float64))
    sizes[: len(weight)] = np.ldexp(1.0, np.frexp(norms)[1].clip(-120, 120)) * (norms != 0)
    return sizes


def filter_run(weight: Array, start: int, count: int) -> Array:
    """Return `count` filters from `start`. The result is a view, unless zero filters must follow the last."""
    run = weight if (start, count) == (0, len(weight)) else weight[start : start + count]
    return run if len(run) == count else np.pad(run, [(0, count - len(run)), (0, 0), (0, 0), (0, 0)])


def mix_filters(weight: Array, factors: Array) -> Array:
    """Return one coded group, summed in float64. `factors` is (true group, filter of the group)."""
    groups, each = factors.shape
    out = np.empty((each, *weight.shape[1:]), weight.dtype)
    for chunk in chunks(each, 4 * math.prod(weight.shape[1:])):
        total = np.zeros(out[chunk].shape)
        for group in range(groups):
            part = weight[group * each : (group + 1) * each][chunk]
            total[: len(part)] += part * factors[group, chunk][: len(part), None, None, None]
        out[chunk] = total
    return out


def _tasks(parts: Iterable[tuple[slice, Array]], shape: Shape, dtype: DTypeLike) -> list[tuple[Array, ...]]:
    """Fill arrays of (share, batch, channels, height, width) from runs of channels, which are overwritten."""
    out = np.empty(shape, dtype)
    quantised = out.dtype == np.int16
    scales = np.empty((shape[0], shape[2]), np.float32)
    for chunk, part in parts:
        target = out[:, :, chunk]
        values = part.reshape(target.shape)
        if quantised:
            scales[:, chunk] = quantise(values, target, values)
        else:
            target[...] = values
    return list(zip(out, scales, strict=True)) if quantised else [(slabs,) for slabs in out]


def _gather(x: Array, partition: LayerPartition, slabs: Sequence[int]) -> Array:
    """Copy these slabs, with their zero padding, into a new array of (slab, batch, channels, height, width)."""
    out = np.empty((len(slabs), *x.shape[:2], *partition.slab_shape[2:]), x.dtype)
    for target, slab in zip(out, slabs, strict=True):
        _inside(target, partition.slabs[slab])[...] = x[(..., *partition.slabs[slab].source)]
    return out


def _inside(slab: Array, source: SlabSource) -> Array:
    """Zero the padding of a new slab, and return the view that the input is to fill."""
    (height, width), (rows, columns) = slab.shape[2:], source.target
    if rows.stop - rows.start < height:
        slab[..., : rows.start, :] = slab[..., rows.stop :, :] = 0
    if columns.stop - columns.start < width:
        slab[..., : columns.start] = slab[..., columns.stop :] = 0
    return slab[..., rows, columns]
