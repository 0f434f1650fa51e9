"""Decodes a dense or end-to-end detector's outputs into boxes, in pixels of the model's input.

The outputs are first made into one table, with a row for each candidate. A row is a box, and then by the kind of head:

yolov5, yolox        objectness, and each class's score
yolov8, xyxy, xywh   each class's score
end2end              a score, and a class

A row may end in further values, which a task in tasks/ reads: the weights of a mask, keypoints or an angle.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import onnx

from edge_agent.protocol import Array
from edge_master.errors import InputError
from edge_master.graph.builder import GraphBuilder
from edge_master.vision.box_values import SLACK, are_fractions, are_scores, are_whole, stated
from edge_master.vision.grids import grid_cells
from edge_master.vision.suppression import MAX_DETECTIONS, MAX_OVERLAP, non_max_suppression, rotated_suppression

YOLO_HEADS = ("yolov5", "yolov8", "end2end", "yolox", "xyxy", "xywh")
WITH_OBJECTNESS = ("yolov5", "yolox")
MIN_SCORE = 0.25

_MOST_CLASSES = 1 << 24
_EXTREMES: tuple[Literal["Max"], Literal["Min"]] = "Max", "Min"


class Part(NamedTuple):
    """One of the outputs that make up a head."""

    name: str
    transposed: bool = False  # Its candidates lie along its last axis.


@dataclass(frozen=True)
class Head:
    """How a detector's boxes are written. Whether they are pixels or fractions is told from each frame's values."""

    kind: str  # one of YOLO_HEADS
    parts: tuple[Part, ...]  # one, or one for each scale, or the boxes and then the scores
    classes: int | None = None  # where the shape tells
    candidates: int | None = None  # likewise
    apart: bool = False  # The parts are the boxes and the scores.
    flat: bool = False  # There is no axis for the batch.
    corners: bool = False  # A box is two corners, and not a centre and a size.
    offsets: bool = False  # A box is an offset from its cell and the logarithm of its size, both in strides.
    suppressed: bool = False  # The model has removed duplicates.
    vouched: bool = False  # Its exporter's metadata and its graph agree on all this.
    extras: int = 0  # the further values at the end of each row
    rotated: bool = False  # The last of those is the box's angle.

    @property
    def output(self) -> str:
        return self.parts[0].name

    def table(self, outputs: Mapping[str, Any]) -> Array:
        """Return a row for each candidate. Raises InputError if the outputs do not have this head's shape."""
        tables = []
        for name, transposed in self.parts:
            array = np.asarray(outputs[name], np.float32)
            table = array[None] if self.flat else array[:, :, 0] if self.apart and array.ndim == 4 else array
            if table.ndim != 3 or len(table) != 1:
                raise InputError(f"an output of shape {list(array.shape)} is not one picture's {self.kind} head")
            tables.append(table[0].T if transposed else table[0])
        rows = tables[0] if len(tables) == 1 else np.concatenate(tables, axis=int(self.apart))
        rows = _without_picture_numbers(rows) if self.flat and rows.shape[1] == 7 else rows
        if not row_fits(self.kind, rows.shape[1] - self.extras):
            raise InputError(f"an output with {rows.shape[1]} values to a box is not one picture's {self.kind} head")
        return rows


@dataclass(frozen=True)
class Boxes:
    """One picture's boxes as arrays, best first. Every value is finite, and every box has an area."""

    boxes: Array  # rows of x1, y1, x2, y2
    scores: Array
    classes: Array
    extras: Array = field(default_factory=lambda: np.zeros((0, 0)))  # each one's further values, if the head has any


def row_fits(kind: str, values: int | None) -> bool:
    """Return whether a candidate of this kind of head could have so many values."""
    return values is None or (values == 6 if kind == "end2end" else values > 4 + (kind in WITH_OBJECTNESS))


def decode_boxes(
    head: Head,
    outputs: Mapping[str, Any],
    size: tuple[int, int] | None = None,
    min_score: float = MIN_SCORE,
    max_overlap: float = MAX_OVERLAP,
) -> Boxes:
    """Return the boxes that reach `min_score`, without duplicates. `size` is the input's height and width.

    Only candidates that `add_candidate_filter` keeps have any bearing on the result. Raises InputError if the outputs'
    shapes or values show that they are not of this head.
    """
    with np.errstate(all="ignore"):
        rows, places = head.table(outputs), None
        if head.offsets and head.classes and rows.shape[1] == 6 + head.classes:
            rows, places = rows[:, :-1], rows[:, -1]
        rows, extras = np.hsplit(rows, [rows.shape[1] - head.extras])
        chosen, scores, classes = _candidates(head.kind, rows, min_score)
        boxes, extras = rows[chosen, :4], extras[chosen]
        if not head.offsets:
            boxes = in_pixels(boxes, size)
        elif places is None:
            boxes = _from_offsets(boxes, _cells(size, len(rows))[chosen])
        else:
            boxes = _from_offsets(boxes, _cells(size, head.candidates)[np.nan_to_num(places[chosen]).astype(np.intp)])
        boxes = _as_corners(head, boxes)
        finite = np.isfinite(boxes).all(axis=1) & np.isfinite(extras).all(axis=1)
        order = np.flatnonzero(finite & (boxes[:, 2:] > boxes[:, :2]).all(axis=1))
        order = order[np.argsort(-scores[order], kind="stable")]
        if head.suppressed:
            kept = order[:MAX_DETECTIONS].tolist()
        elif head.rotated:
            kept = rotated_suppression(order, boxes, extras[:, -1], classes, max_overlap)
        else:
            kept = non_max_suppression(order, boxes, classes, max_overlap)
    boxes, scores, extras = (each[kept].astype(np.float64) for each in (boxes, scores, extras))
    return Boxes(boxes, scores, classes[kept], extras)


def add_candidate_filter(head: Head, min_score: float, builder: GraphBuilder, source: str, output: str) -> None:
    """Add nodes that drop the candidates of a dense head of one part which `decode_boxes` would pass over in silence.

    Those with a score below 0 or none at all are kept, as they are what shows a misread head or a faulty device.
    Offsets mean nothing without their cell, so each such candidate gains its place in the grid as a last value.
    """
    values, candidates = (1, 2) if head.parts[0].transposed else (2, 1)
    scores = builder.slice(source, [4], [5 if head.kind in WITH_OBJECTNESS else -head.extras or None], [values])
    scores = builder.add("Cast", scores, to=onnx.TensorProto.FLOAT)
    highest, lowest = (builder.reduce(kind, scores, [values]) for kind in _EXTREMES)
    passed_over = builder.add("Less", highest, builder.constant(min_score * (1 - 1e-6), np.float32))
    negative = builder.add("Less", lowest, builder.constant(-SLACK / 2, np.float32))
    kept = builder.add("Or", builder.add("Not", passed_over), negative)
    kept = builder.add("Reshape", kept, builder.constant([-1], np.int64))
    if head.offsets:
        # The places are added to a column of the output, so that a device with some rows of it makes just their places.
        zeros = builder.add("Mul", builder.slice(source, [0], [1], [values]), builder.constant(0, np.float32))
        places = np.expand_dims(np.arange(head.candidates or 0, dtype=np.float32), (0, values))
        source = builder.concat([source, builder.add("Add", zeros, builder.constant(places))], values)
    builder.add("Compress", source, kept, output=output, axis=candidates)


def _without_picture_numbers(rows: Array) -> Array:
    """Read rows that begin with a picture's number. YOLOv7 ends them with class and score, and YOLO-NAS in reverse."""
    rows = rows[(rows[:, 0] == 0) & (rows[:, 5:] >= 0).all(axis=1), 1:]
    class_first = are_whole(rows[:, 4]) and are_scores(rows[:, 5]) and bool(rows[:, 5].any())
    return rows[:, [0, 1, 2, 3, 5, 4]] if class_first else rows


def _candidates(kind: str, rows: Array, min_score: float) -> tuple[Array, Array, Array]:
    """Return the indices, scores and classes of the rows that reach `min_score`."""
    leading = rows[:, 4:5] if kind in (*WITH_OBJECTNESS, "end2end") else rows[:, 4:]
    _check_scores(kind, leading)
    chosen = np.flatnonzero(leading.max(axis=1) >= min_score)
    if kind == "end2end":
        chosen = chosen[np.isfinite(rows[chosen, 5])]
        classes = rows[chosen, 5].round()
        if not are_whole(rows[chosen, 5]) or ((classes < 0) | (classes > _MOST_CLASSES)).any():
            raise InputError("the output's last column holds no class numbers, so it is no end2end head; check --head")
        return chosen, rows[chosen, 4], classes.astype(np.int64)
    by_class = leading[chosen]
    if kind in WITH_OBJECTNESS:
        _check_scores(kind, rows[chosen, 5:])
        by_class = rows[chosen, 5:] * by_class
    reaching = by_class.max(axis=1) >= min_score
    return chosen[reaching], by_class[reaching].max(axis=1), by_class[reaching].argmax(axis=1)


def _check_scores(kind: str, scores: Array) -> None:
    if not are_scores(scores):
        raise InputError(f"the output's scores are not all from 0 to 1, so it is no plain {kind} head; check --head")


def _cells(size: tuple[int, int] | None, count: int | None) -> Array:
    if (cells := grid_cells(size, count)) is None:
        raise InputError(f"the output's {count} candidates are no known grid for its input; check --head")
    return cells


def _from_offsets(boxes: Array, cells: Array) -> Array:
    return np.asarray(np.hstack([boxes[:, :2] + cells[:, :2], np.exp(boxes[:, 2:])]) * cells[:, 2:])


def in_pixels(boxes: Array, size: tuple[int, int] | None) -> Array:
    """Return rows of x and y by turns in pixels, if they are fractions of an input of this height and width."""
    if not are_fractions(boxes):
        return boxes
    if size is None:
        raise InputError("the boxes are fractions of an input that is no picture, so their size is not known")
    return np.asarray(boxes * np.array(size[::-1] * (boxes.shape[1] // 2), np.float32))


def _as_corners(head: Head, boxes: Array) -> Array:
    if not head.corners:
        boxes = np.hstack([boxes[:, :2] - boxes[:, 2:] / 2, boxes[:, :2] + boxes[:, 2:] / 2])
    real = stated(boxes)
    if not head.vouched and 2 * (real[:, 2:] < real[:, :2]).any(axis=1).sum() > len(real):
        raise InputError(f"most boxes have a negative size, so the output is no plain {head.kind} head; check --head")
    return boxes
