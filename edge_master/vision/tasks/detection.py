"""Detection: the objects in a picture, each with a class, a score and a box."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from edge_master.errors import OptionError
from edge_master.vision.drawing import Canvas
from edge_master.vision.forms import OutputFilter
from edge_master.vision.heads import Head, find_head
from edge_master.vision.labels import label_of
from edge_master.vision.preprocessing import Placement
from edge_master.vision.tasks.base import Answer, Decoder, OutputInfo
from edge_master.vision.yolo import MAX_OVERLAP, MIN_SCORE, YOLO_HEADS, add_candidate_filter, decode_boxes


@dataclass(frozen=True)
class DetectedObject:
    index: int  # of its class
    label: str
    score: float
    # x1, y1, x2, y2 in pixels of the upright picture, or of the model's input for a frame that came as tensors.
    box: tuple[float, float, float, float]

    def json_fields(self) -> dict[str, Any]:
        return {"index": self.index, "label": self.label, "score": self.score, "box": list(self.box)}


@dataclass(frozen=True)
class Detections(Answer):
    """The objects in one frame, best first."""

    objects: tuple[DetectedObject, ...]

    def json_fields(self) -> dict[str, Any]:
        return {"detections": [found.json_fields() for found in self.objects]}

    def text(self) -> str:
        counts = Counter(found.label for found in self.objects)
        return ", ".join(f"{count} {label}" for label, count in counts.items()) or "nothing found"

    def draw(self, canvas: Canvas) -> None:
        # The best object is drawn last, so that it is on top, and no box is drawn over a tag.
        for found in reversed(self.objects):
            canvas.box(found.index, found.box)
        for found in reversed(self.objects):
            canvas.tag(found.index, found.label, found.score, found.box[:2])


@dataclass(frozen=True)
class YoloDecoder(Decoder):
    """Decodes the plain boxes of a YOLO head."""

    heads = YOLO_HEADS
    finds_objects = True

    head: Head
    info: OutputInfo

    @classmethod
    def for_model(cls, info: OutputInfo) -> Self | None:
        given = info.overrides
        if not (info.takes_pictures or info.description.family or given.head):
            return None
        try:
            head = find_head(info.shapes, info.description, len(given.labels or ()), given.head)
        except OptionError:
            # An ambiguous head matters only to a caller who wants boxes.
            if given.head or given.has_thresholds or (info.takes_pictures and info.expects_pictures):
                raise
            return None
        return cls(head, info) if head else None

    @property
    def classes(self) -> int:
        return self.head.classes or len(self.info.description.labels)

    @property
    def output_filter(self) -> OutputFilter | None:
        shape = self.info.shapes[self.head.output]
        if self.head.kind == "end2end" or len(shape) != 3 or shape[0] != 1 or self.head.classes is None:
            return None
        return OutputFilter(self.head.output, partial(add_candidate_filter, self.head.kind, self._min_score))

    @property
    def _min_score(self) -> float:
        return MIN_SCORE if self.info.overrides.min_score is None else self.info.overrides.min_score

    def decode(self, outputs: Mapping[str, Any], placement: Placement | None) -> Detections:
        given = self.info.overrides
        found = decode_boxes(
            self.head.kind,
            outputs[self.head.output],
            self._min_score,
            MAX_OVERLAP if given.max_overlap is None else given.max_overlap,
        )
        boxes = (placement.to_picture(found.boxes) if placement else found.boxes).round(2)
        rows = zip(found.classes.tolist(), found.scores.tolist(), boxes.tolist(), strict=True)
        return Detections(
            tuple(
                DetectedObject(index, label_of(self.info.labels, index), score, (x1, y1, x2, y2))
                for index, score, (x1, y1, x2, y2) in rows
                if x1 < x2 and y1 < y2  # A box that lay wholly in the letterbox's bars is clipped to nothing.
            )
        )
