"""Where the slabs of an input and the blocks of an output lie: the geometry of the paper's APCP and KCCP.

padded input   |p|-------------------------|p|0 0|     a slab is the rows that its outputs read, so
slab 0         |-----------|                           neighbours overlap; the last may run past the
slab 1                   |-----------|                 input, and what it makes there is cropped
slab 2                             |-------------|
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from edge_master.coding.types import Axis, Shape, Split, Window
from edge_master.errors import InputError


class SlabSource(NamedTuple):
    """The rows and columns of the input that a slab holds, and where in the slab. The rest of the slab is zero."""

    source: tuple[slice, slice]
    target: tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class LayerPartition:
    """The slabs and blocks of a layer for one input size and split. Shapes are (batch, channels, height, width)."""

    slab_shape: Shape
    block_shape: Shape
    output_shape: Shape
    slabs: tuple[SlabSource, ...]
    blocks: tuple[tuple[slice, slice, slice], ...]  # channels, rows and columns of the output; fewer at its edge


def resolved_pads(window: Window, input_shape: Shape) -> tuple[int, int, int, int]:
    """Return the top, left, bottom and right pads. Automatic ones are negative where a long stride skips rows."""
    if window.auto_pad == "NOTSET":
        return window.pads
    before, after = [], []
    for size, stride, span in zip(input_shape[2:], window.strides, _spans(window), strict=True):
        total = (-(-size // stride) - 1) * stride + span - size
        # As ONNX Runtime: a negative total counts one higher, and halves round towards zero.
        before.append(int((total + (total < 0) + (window.auto_pad == "SAME_LOWER")) / 2))
        after.append(total - before[-1])
    return before[0], before[1], after[0], after[1]


def output_shape(window: Window, input_shape: Shape, filters: int) -> Shape:
    pads, spans = resolved_pads(window, input_shape), _spans(window)
    sizes = [(input_shape[2 + i] + pads[i] + pads[2 + i] - spans[i]) // window.strides[i] + 1 for i in (0, 1)]
    if min(sizes) < 1:
        raise InputError(
            f"a {input_shape[2]}×{input_shape[3]} tensor is too small for a convolution that spans "
            f"{spans[0]}×{spans[1]}; give a larger input"
        )
    return (input_shape[0], filters, *sizes)


def agent_window(window: Window, split: Split, axis: Axis) -> Window:
    """Return the window that agents slide over a slab. It keeps only padding common to all slabs and input sizes."""
    top, left, bottom, right = (
        pad if _agent_pads(window, split, axis, side % 2) else 0 for side, pad in enumerate(window.pads)
    )
    return replace(window, pads=(top, left, bottom, right), auto_pad="NOTSET")


def group_size(filters: int, split: Split) -> int:
    """Return the number of filters in each group, counting the zero filters that fill the last ones."""
    return -(-filters // split.groups)


@lru_cache(maxsize=1024)
def partition_layer(window: Window, input_shape: Shape, filters: int, split: Split, axis: Axis) -> LayerPartition:
    whole = output_shape(window, input_shape, filters)
    pads, spans = resolved_pads(window, input_shape), _spans(window)
    slab_sizes, block_sizes, sources, targets, outputs = [], [], [], [], []
    for i in (0, 1):
        is_cut = 2 + i == axis
        size, stride = input_shape[2 + i], window.strides[i]
        made = -(-whole[2 + i] // split.slabs) if is_cut else whole[2 + i]
        firsts = [slab * made * is_cut for slab in range(split.slabs)]
        pad, length = (0, size) if _agent_pads(window, split, axis, i) else (pads[i], (made - 1) * stride + spans[i])
        starts = [first * stride - pad for first in firsts]
        slab_sizes.append(length)
        block_sizes.append(made)
        sources.append([_within(start, length, size) for start in starts])
        targets.append([_within(-start, size, length) for start in starts])
        outputs.append([_within(first, made, whole[2 + i]) for first in firsts])
    each = group_size(filters, split)
    channels = [_within(group * each, each, filters) for group in range(split.groups)]
    return LayerPartition(
        slab_shape=(*input_shape[:2], *slab_sizes),
        block_shape=(input_shape[0], each, *block_sizes),
        output_shape=whole,
        slabs=tuple(
            SlabSource((sources[0][slab], sources[1][slab]), (targets[0][slab], targets[1][slab]))
            for slab in range(split.slabs)
        ),
        blocks=tuple((group, rows, columns) for rows, columns in zip(*outputs, strict=True) for group in channels),
    )


def _spans(window: Window) -> list[int]:
    """Return the height and width of the dilated kernel."""
    return [(kernel - 1) * dilation + 1 for kernel, dilation in zip(window.kernel, window.dilations, strict=True)]


def _agent_pads(window: Window, split: Split, axis: Axis, spatial: int) -> bool:
    """Return whether the agent, and not the gateway, pads this spatial axis (0 for height, 1 for width)."""
    return window.auto_pad == "NOTSET" and (split.slabs == 1 or 2 + spatial != axis)


def _within(start: int, length: int, size: int) -> slice:
    """Return the part of [start, start + length) that lies in [0, size)."""
    return slice(min(max(start, 0), size), min(max(start + length, 0), size))
