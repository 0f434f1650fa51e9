"""Decodes a YOLO head's output into boxes, in pixels of the model's input. The layouts are:

yolov5    1, candidates, 5 + classes    centre x, y, width, height, objectness, each class's score
yolov8    1, 4 + classes, candidates    centre x, y, width, height, each class's score
end2end   1, boxes, 6                   x1, y1, x2, y2, score, class; the model has removed duplicates
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import onnx

from edge_agent.protocol import Array
from edge_master.errors import InputError
from edge_master.graph.builder import GraphBuilder

YOLO_HEADS = ("yolov5", "yolov8", "end2end")
MIN_SCORE = 0.25
MAX_OVERLAP = 0.45
MAX_DETECTIONS = 300

_BATCH = 256  # candidates that are compared with one another at once
_SCORE_SLACK = 0.01  # for approximate sigmoids
_MOST_CLASSES = 1 << 24
_EXTREMES: tuple[Literal["Max"], Literal["Min"]] = "Max", "Min"


@dataclass(frozen=True)
class Boxes:
    """One picture's boxes as arrays, best first. Every value is finite, and every box has an area."""

    boxes: Array  # rows of x1, y1, x2, y2
    scores: Array
    classes: Array


def shape_fits(head: str, shape: Sequence[int | None]) -> bool:
    """Whether one picture's output of this shape could be of this head. A side is None where it is not known."""
    if len(shape) != 3 or shape[0] not in (1, None):
        return False
    values = shape[1] if head == "yolov8" else shape[2]
    return values is None or (values == 6 if head == "end2end" else values >= (5 if head == "yolov8" else 6))


def decode_boxes(head: str, output: Array, min_score: float = MIN_SCORE, max_overlap: float = MAX_OVERLAP) -> Boxes:
    """Return the boxes that reach `min_score`, without duplicates.

    Raises InputError if the output's shape or values show that it is not of this head.
    """
    if not shape_fits(head, output.shape):
        raise InputError(f"an output of shape {list(output.shape)} is not one picture's {head} head")
    rows = np.asarray(output[0].T if head == "yolov8" else output[0], np.float32)
    with np.errstate(all="ignore"):
        boxes, scores, classes = _candidates(head, rows, min_score)
        usable = np.isfinite(boxes).all(axis=1) & (boxes[:, 2:] > boxes[:, :2]).all(axis=1)
        order = np.flatnonzero(usable & (scores >= min_score))
        order = order[np.argsort(-scores[order], kind="stable")]
        kept = order[:MAX_DETECTIONS] if head == "end2end" else _non_max_suppression(order, boxes, classes, max_overlap)
    return Boxes(boxes[kept].astype(np.float64), scores[kept].astype(np.float64), classes[kept])


def add_candidate_filter(head: str, min_score: float, builder: GraphBuilder, source: str, output: str) -> None:
    """Add nodes that drop the candidates of a yolov5 or yolov8 head which `decode_boxes` would pass over in silence.

    Those with a score below 0 or none at all are kept, as they are what shows a misread head or a faulty device.
    """
    values, candidates = (1, 2) if head == "yolov8" else (2, 1)
    scores = builder.slice(source, [4], [None if head == "yolov8" else 5], [values])
    scores = builder.add("Cast", scores, to=onnx.TensorProto.FLOAT)
    highest, lowest = (builder.reduce(kind, scores, [values]) for kind in _EXTREMES)
    passed_over = builder.add("Less", highest, builder.constant(min_score * (1 - 1e-6), np.float32))
    negative = builder.add("Less", lowest, builder.constant(-_SCORE_SLACK / 2, np.float32))
    kept = builder.add("Or", builder.add("Not", passed_over), negative)
    kept = builder.add("Reshape", kept, builder.constant([-1], np.int64))
    builder.add("Compress", source, kept, output=output, axis=candidates)


def _candidates(head: str, rows: Array, min_score: float) -> tuple[Array, Array, Array]:
    """Return the boxes, scores and classes of the rows that could reach `min_score`."""
    if head == "end2end":
        _check_scores(head, rows[:, 4])
        rows = rows[(rows[:, 4] >= min_score) & np.isfinite(rows[:, 5])]
        classes = rows[:, 5].round()
        if (np.abs(rows[:, 5] - classes) > _SCORE_SLACK).any() or ((classes < 0) | (classes > _MOST_CLASSES)).any():
            raise InputError("the output's last column holds no class numbers, so it is no end2end head; check --head")
        return rows[:, :4], rows[:, 4], classes.astype(np.int64)
    if head == "yolov5":
        _check_scores(head, rows[:, 4])
        rows = rows[rows[:, 4] >= min_score]
        _check_scores(head, rows[:, 5:])
        by_class = rows[:, 5:] * rows[:, 4:5]
    else:
        _check_scores(head, rows[:, 4:])
        rows = rows[rows[:, 4:].max(axis=1) >= min_score]
        by_class = rows[:, 4:]
    centres, halves = rows[:, :2], rows[:, 2:4] / 2
    return np.hstack([centres - halves, centres + halves]), by_class.max(axis=1), by_class.argmax(axis=1)


def _check_scores(head: str, scores: Array) -> None:
    """Raise InputError for values outside 0 to 1, as logits, keypoints, angles and mask weights all have."""
    if (scores < -_SCORE_SLACK).any() or (scores > 1 + _SCORE_SLACK).any():
        raise InputError(f"the output's scores are not all from 0 to 1, so it is no plain {head} head; check --head")


def _non_max_suppression(order: Array, boxes: Array, classes: Array, max_overlap: float) -> list[int]:
    """Return the candidates of `order` that overlap no earlier kept box of their class.

    A batch is compared only with itself and the boxes kept so far, so the work is linear in the number of candidates.
    """

    def clashes(first: Array | list[int], second: Array) -> Array:
        same_class = classes[first][:, None] == classes[second]
        return np.asarray(same_class & (_iou(boxes[first], boxes[second]) > max_overlap))

    kept: list[int] = []
    for start in range(0, len(order), _BATCH):
        batch = order[start : start + _BATCH]
        batch = batch[~clashes(kept, batch).any(axis=0)]
        among, suppressed = clashes(batch, batch), np.zeros(len(batch), bool)
        for position, candidate in enumerate(batch.tolist()):
            if not suppressed[position]:
                kept.append(candidate)
                if len(kept) == MAX_DETECTIONS:
                    return kept
                suppressed |= among[position]
    return kept


def _iou(first: Array, second: Array) -> Array:
    """Return the intersection over union of each box of `first` with each box of `second`."""
    (left, top, right, bottom), (x1, y1, x2, y2) = first.T[:, :, None], np.ascontiguousarray(second.T)
    width = np.maximum(np.minimum(right, x2) - np.maximum(left, x1), 0)
    height = np.maximum(np.minimum(bottom, y2) - np.maximum(top, y1), 0)
    intersection = width * height
    return np.asarray(intersection / ((right - left) * (bottom - top) + (x2 - x1) * (y2 - y1) - intersection))
