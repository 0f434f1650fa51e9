"""Detection by the DETR family: DETR, RT-DETR, D-FINE and RF-DETR. Each query finds one object or none."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from edge_agent.protocol import Array
from edge_master.errors import InputError
from edge_master.vision import box_values as values
from edge_master.vision.detr_heads import DETR, DETR_HEADS, RF_DETR, RT_DETR, DetrHead, Form, find_detr_head
from edge_master.vision.evidence import OutputInfo
from edge_master.vision.numbering import MAX_CLASSES
from edge_master.vision.preprocessing import (
    IMAGENET_DEVIATION,
    IMAGENET_MEAN,
    YOLO_DEFAULTS,
    PartialPreprocessing,
    Placement,
)
from edge_master.vision.suppression import MAX_DETECTIONS, non_max_suppression
from edge_master.vision.tasks.base import Decoder
from edge_master.vision.tasks.detection import Detections
from edge_master.vision.tasks.raw import RawOutputs
from edge_master.vision.yolo import MIN_SCORE, Boxes

_MIN_SCORES = {DETR: 0.7, RT_DETR: 0.5, RF_DETR: 0.5}  # A softmax is surer of itself than a sigmoid.
_STRETCHED: PartialPreprocessing = YOLO_DEFAULTS | {"resize": "stretch", "resample": "bilinear"}
_NORMALISED: PartialPreprocessing = _STRETCHED | {"mean": IMAGENET_MEAN, "deviation": IMAGENET_DEVIATION}
_USUAL: dict[str, PartialPreprocessing] = {
    DETR: _NORMALISED,
    RT_DETR: _STRETCHED,
    RF_DETR: _NORMALISED | {"resample": "linear"},
}


@dataclass(frozen=True)
class DetrDecoder(Decoder):
    """These models are trained to give no duplicates, so boxes are suppressed only if --max-overlap asks."""

    heads = DETR_HEADS
    finds_objects = True

    head: DetrHead
    info: OutputInfo

    @classmethod
    def for_model(cls, info: OutputInfo) -> Self | None:
        return cls(head, info) if info.target and (head := find_detr_head(info)) else None

    @property
    def usual_preprocessing(self) -> PartialPreprocessing:
        return _USUAL[self.head.kind]

    @property
    def classes(self) -> int:
        return self.head.classes or len(self.info.description.labels)

    @property
    def min_score(self) -> float:
        usual = MIN_SCORE if self.head.form is Form.TABLE else _MIN_SCORES[self.head.kind]
        return usual if self.info.overrides.min_score is None else self.info.overrides.min_score

    def decode(self, outputs: Mapping[str, Any], placement: Placement | None) -> Detections:
        if placement is None:
            raise InputError("the boxes are fractions of an input that is no picture, so their size is not known")
        with np.errstate(all="ignore"):
            boxes, scores, classes = self._candidates([np.asarray(outputs[name]) for name in self.head.outputs])
            if not values.are_scores(scores):
                raise self._misread("scores are not all from 0 to 1")
            chosen = np.flatnonzero(scores >= self.min_score)
            boxes, scores, classes = self._corners(boxes, placement)[chosen], scores[chosen], classes[chosen]
            if not (values.are_whole(classes) and ((classes >= 0) & (classes < MAX_CLASSES)).all()):
                raise self._misread("classes are not class numbers")
            order = np.flatnonzero(np.isfinite(boxes).all(axis=1) & (boxes[:, 2:] > boxes[:, :2]).all(axis=1))
            order, overlap = order[np.argsort(-scores[order], kind="stable")], self.info.overrides.max_overlap
            kept = order[:MAX_DETECTIONS] if overlap is None else non_max_suppression(order, boxes, classes, overlap)
        found = Boxes(boxes[kept], scores[kept], classes[kept].round().astype(np.int64))
        return Detections.of(found, self.info.labels, placement, RawOutputs.of(outputs))

    def _candidates(self, arrays: list[Array]) -> tuple[Array, Array, Array]:
        """Return a box as the model writes it, a score and a class for each candidate."""
        head, first = self.head, arrays[0]
        rank = 2 if head.form is Form.FINAL else 3
        fits = first.ndim == 3 and len(first) == 1 and (first.shape[2] > 4 if len(arrays) == 1 else first.shape[2] == 4)
        if not fits or any(array.ndim != rank or array.shape[:2] != first.shape[:2] for array in arrays[1:]):
            raise self._misread(f"shapes are {[list(array.shape) for array in arrays]}")
        boxes, *rest = (array[0].astype(np.float64) for array in arrays)
        if head.form is Form.FINAL:
            return boxes, rest[0], rest[1]
        if head.form is Form.TABLE:
            boxes, scores = boxes[:, :4], boxes[:, 4:]
            # Newer exports give a score and a class. A second class's sigmoids are never all whole numbers.
            if scores.shape[1] == 2 and (self.classes not in (0, 2) or not (scores[:, 1] % 1 > 0).any()):
                return boxes, scores[:, 0], scores[:, 1]
        elif head.kind == DETR:
            scores = (_softmax(rest[0]) if head.logits else rest[0])[:, :-1]
        else:
            # Each class stands by itself, so one query may give an object under two.
            scores = 1 / (1 + np.exp(-rest[0])) if head.logits else rest[0]
            queries, classes = np.nonzero(scores >= self.min_score)
            return boxes[queries], scores[queries, classes], classes
        return boxes, scores.max(axis=1), scores.argmax(axis=1)

    def _corners(self, boxes: Array, placement: Placement) -> Array:
        """Return x1, y1, x2, y2 in pixels of the model's input."""
        if self.head.form is Form.FINAL:
            return boxes * (placement.tensor * 2) if values.are_fractions(boxes) else boxes
        if len(values.stated(boxes)) and not values.are_fractions(boxes):
            raise self._misread("boxes are not fractions of the picture")
        centres, halves = boxes[:, :2], boxes[:, 2:] / 2
        return np.asarray(np.hstack([centres - halves, centres + halves]) * (placement.tensor * 2))

    def _misread(self, fault: str) -> InputError:
        return InputError(f"the output's {fault}, so it is not one picture's {self.head.kind} head; check --head")


def _softmax(logits: Array) -> Array:
    weights = np.exp(logits - logits.max(axis=1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
