"""Where the slabs of an input and the blocks of an output lie: the geometry of the paper's APCP and KCCP.

padded input   |p|-------------------------|p|0 0|     a slab is the rows that its outputs read, so
slab 0         |-----------|                           neighbours overlap; the last may run past the
slab 1                   |-----------|                 input, and what it makes there is cropped
slab 2                             |-------------|

If the slabs or the groups stop short of the output's end, what is left is the remainder, which no share covers.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from edge_master.coding.types import NO_REMAINDER, Axis, Remainder, Shape, Split, Window
from edge_master.errors import InputError


class SlabSource(NamedTuple):
    """The rows and columns of the input that a slab holds, and where in the slab. The rest of the slab is zero."""

    source: tuple[slice, slice]
    target: tuple[slice, slice]


class RemainderBlock(NamedTuple):
    """The slab from which a remainder is computed, and the channels, rows and columns of the output that it fills."""

    slab_shape: Shape
    slab: SlabSource
    block: tuple[slice, slice, slice]


@dataclass(frozen=True, eq=False)
class LayerPartition:
    """The slabs and blocks of a layer for one input size and split. Shapes are (batch, channels, height, width)."""

    slab_shape: Shape
    block_shape: Shape
    output_shape: Shape
    slabs: tuple[SlabSource, ...]
    blocks: tuple[tuple[slice, slice, slice], ...]  # channels, rows and columns of the output; fewer at its edge
    remainder: RemainderBlock | None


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


def agent_window(window: Window, split: Split, axis: Axis, remainder: Remainder = NO_REMAINDER) -> Window:
    """Return the window that agents slide over a slab. It keeps only padding common to all slabs and input sizes."""
    top, left, bottom, right = (
        pad if _agent_pads(window, split, axis, remainder, side % 2) else 0 for side, pad in enumerate(window.pads)
    )
    return replace(window, pads=(top, left, bottom, right), auto_pad="NOTSET")


def group_size(filters: int, split: Split, remainder: Remainder = NO_REMAINDER) -> int:
    """Return the number of filters in each group, counting the zero filters that fill the last ones."""
    return _part_size(filters, remainder.filters, split.groups)


@lru_cache(maxsize=1024)
def partition_layer(
    window: Window, input_shape: Shape, filters: int, split: Split, axis: Axis, remainder: Remainder = NO_REMAINDER
) -> LayerPartition:
    whole = output_shape(window, input_shape, filters)
    pads, spans = resolved_pads(window, input_shape), _spans(window)

    def band(first: int, count: int) -> tuple[Shape, SlabSource, tuple[slice, slice]]:
        """Return the shape, source and output of the slab that makes `count` rows from `first` along `axis`."""
        sizes, sources, targets, outputs = [], [], [], []
        for i in (0, 1):
            size, stride = input_shape[2 + i], window.strides[i]
            offset, made = (first, count) if 2 + i == axis else (0, whole[2 + i])
            start, length = offset * stride - pads[i], (made - 1) * stride + spans[i]
            if _agent_pads(window, split, axis, remainder, i):
                start, length = 0, size
            sizes.append(length)
            sources.append(_within(start, length, size))
            targets.append(_within(-start, size, length))
            outputs.append(_within(offset, made, whole[2 + i]))
        source = SlabSource((sources[0], sources[1]), (targets[0], targets[1]))
        return (*input_shape[:2], *sizes), source, (outputs[0], outputs[1])

    rows, each = _part_size(whole[axis], remainder.rows, split.slabs), group_size(filters, split, remainder)
    bands = [band(slab * rows, rows) for slab in range(split.slabs)]
    slab_shape, first_slab, first_area = bands[0]
    channels = [_within(group * each, each, filters) for group in range(split.groups)]
    left = None
    if (coded := split.slabs * rows) < whole[axis]:
        shape, slab, area = band(coded, whole[axis] - coded)
        left = RemainderBlock(shape, slab, (slice(0, filters), *area))
    elif (coded := split.groups * each) < filters:
        left = RemainderBlock(slab_shape, first_slab, (slice(coded, filters), *first_area))
    return LayerPartition(
        slab_shape=slab_shape,
        block_shape=(input_shape[0], each, *((rows, whole[3]) if axis == 2 else (whole[2], rows))),
        output_shape=whole,
        slabs=tuple(slab for _, slab, _ in bands),
        blocks=tuple((group, *area) for _, _, area in bands for group in channels),
        remainder=left,
    )


def _spans(window: Window) -> list[int]:
    """Return the height and width of the dilated kernel."""
    return [(kernel - 1) * dilation + 1 for kernel, dilation in zip(window.kernel, window.dilations, strict=True)]


def _part_size(length: int, left_out: int, parts: int) -> int:
    """Return the least size at which `parts` equal parts cover all but the last `left_out` of `length`."""
    return -(-max(length - left_out, 1) // parts)


def _agent_pads(window: Window, split: Split, axis: Axis, remainder: Remainder, spatial: int) -> bool:
    """Return whether the agent, and not the gateway, pads this spatial axis (0 for height, 1 for width)."""
    return window.auto_pad == "NOTSET" and ((split.slabs == 1 and not remainder.rows) or 2 + spatial != axis)


def _within(start: int, length: int, size: int) -> slice:
    """Return the part of [start, start + length) that lies in [0, size)."""
    return slice(min(max(start, 0), size), min(max(start + length, 0), size))
