"""Instance segmentation: each object has a mask of the pixels that it covers within its box.

The model gives prototypes, which are coarse maps of its whole input, and for each object a weight for each of them. The
mask is where their weighted sum, interpolated linearly to the picture's pixels, is above 0.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from edge_agent.protocol import Array
from edge_master.errors import InputError
from edge_master.vision.evidence import OutputInfo
from edge_master.vision.heads import MASK_PROTOTYPES, has_prototypes
from edge_master.vision.masks import Mask
from edge_master.vision.preprocessing import Placement
from edge_master.vision.task_heads import TaskTable, has_task, known_shapes, misfit
from edge_master.vision.tasks.detection import DetectedObject, YoloDecoder, placed
from edge_master.vision.yolo import Boxes

_TASK = "segment"


@dataclass(frozen=True)
class SegmentationDecoder(YoloDecoder):
    """Decodes a YOLO head whose candidates end in the weights of a mask. An object whose mask is empty is dropped."""

    heads = (_TASK,)

    prototypes: str  # their output's name
    channels_last: bool

    @classmethod
    def for_model(cls, info: OutputInfo) -> Self | None:
        # YOLOv5's metadata names no task.
        if not (has_task(info, _TASK) or (info.description.family == "yolov5" and has_prototypes(info))):
            return None
        maps = {name: shape for name, shape in known_shapes(info).items() if len(shape) == 4}
        if len(maps) != 1:
            raise misfit(info, _TASK)
        ((name, (_, first, _, last)),) = maps.items()
        converted = last == MASK_PROTOTYPES and (first != last or bool(info.target and info.target.channels_last))
        return cls(TaskTable.find(info, _TASK).head((last if converted else first) or 0), info, name, converted)

    @property
    def output_filter(self) -> None:
        """A filtered model has only one output, and would lose the prototypes."""

    def objects(
        self, found: Boxes, outputs: Mapping[str, Any], placement: Placement | None
    ) -> Iterator[DetectedObject]:
        if placement is None:
            raise InputError("the model's input is no picture, so the size of its masks is not known")
        maps = np.asarray(outputs[self.prototypes], np.float32)[0]
        maps = maps.transpose(2, 0, 1) if self.channels_last else maps
        for row, each in placed(found, self.info.labels, placement):
            if mask := _mask(maps, found.extras[row].astype(np.float32), each.box, placement):
                yield replace(each, mask=mask)


class _Span(NamedTuple):
    """A box's pixels along one axis, and the knots between which they are interpolated.

    The knots are the middles of the prototypes' cells. Where a letterbox's bars end within a cell, Ultralytics first
    divides the cells until they do not, and so do we. Knots in the bars have no say.
    """

    start: int  # in the picture
    length: int
    cells: slice  # of the prototypes
    knots: Array  # where each lies, in cells from the middle of the first of those
    first: float  # where the first pixel lies, in knots from the first knot
    step: float  # from one pixel to the next, in knots

    @classmethod
    def of(cls, box: tuple[float, ...], placement: Placement, axis: int, count: int) -> "_Span":
        """Return the span along x (0) or y (1), where the whole input has `count` cells."""
        stride = max(placement.tensor[axis] // count, 1)
        parts = stride // math.gcd(stride, *placement.corner, *placement.scaled)
        side, density = placement.picture[axis], count * parts / placement.tensor[axis]
        begins, extent = placement.corner[axis] * density, placement.scaled[axis] * density
        start, stop = (min(max(math.ceil(edge), 0), side) for edge in box[axis::2])
        first, last = (begins + (pixel + 0.5) * extent / side - 0.5 for pixel in (start, max(start, stop - 1)))
        lowest, highest = max(math.floor(begins), 0), min(math.ceil(begins + extent), count * parts) - 1
        low, high = (min(max(knot, lowest), highest) for knot in (math.floor(first), math.ceil(last)))
        knots = (np.arange(low, high + 1) + 0.5) / parts - 0.5
        cells = slice(max(math.floor(knots[0]), 0), math.ceil(knots[-1]) + 1)
        return cls(start, stop - start, cells, knots - cells.start, first - low, extent / side)


def _interpolated(rows: Array, places: Array) -> Array:
    """Return a row for each place, which counts in rows. One that lies beyond them gets the nearest."""
    before, beyond = np.divmod(places.clip(0, len(rows) - 1), 1)
    before, slopes = before.astype(np.intp), np.diff(rows, axis=0, append=rows[-1:])
    return np.asarray(rows[before] + slopes[before] * beyond.astype(np.float32)[:, None])


def _mask(maps: Array, weights: Array, box: tuple[float, ...], placement: Placement) -> Mask | None:
    """Return an object's mask, or None if it is empty. `maps` has the shape (prototypes, height, width).

    Down a column the sum is linear between knots, so only the rows at which it passes 0 are computed, and no pixel's.
    """
    across, down = _Span.of(box, placement, 0, maps.shape[2]), _Span.of(box, placement, 1, maps.shape[1])
    sums = np.einsum("p,pyx->yx", weights, maps[:, down.cells, across.cells])
    if not np.isfinite(sums).all():
        raise InputError("the model's masks hold values that are not finite")
    sums = _interpolated(_interpolated(sums, down.knots).T, across.knots)
    sums = _interpolated(sums, across.first + across.step * np.arange(across.length))

    inside = sums > 0
    columns, knots = np.nonzero(inside[:, 1:] != inside[:, :-1])
    above, below = sums[columns, knots], sums[columns, knots + 1]
    rows = np.ceil((knots + above / (above - below) - down.first) / down.step).clip(0, down.length).astype(np.intp)
    heads, feet = np.flatnonzero(inside[:, 0]), np.flatnonzero(inside[:, -1])
    mask = Mask.of_edges(
        np.concatenate([heads, columns, feet]),
        np.concatenate([np.zeros_like(heads), rows, np.full_like(feet, down.length)]),
        (across.start, down.start),
        (across.length, down.length),
        placement.picture,
    )
    return None if mask.is_empty else mask
