"""Detection: the objects in a picture, each with a class, a score and a box."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from edge_agent.protocol import Array
from edge_master.errors import OptionError
from edge_master.vision.drawing import Canvas
from edge_master.vision.evidence import NotDecoded, OutputInfo
from edge_master.vision.forms import OutputFilter
from edge_master.vision.heads import find_head
from edge_master.vision.labels import Labels, label_of
from edge_master.vision.masks import Mask
from edge_master.vision.preprocessing import YOLO_DEFAULTS, YOLOX_DEFAULTS, PartialPreprocessing, Placement
from edge_master.vision.rectangles import enclosing
from edge_master.vision.suppression import MAX_OVERLAP
from edge_master.vision.tasks.base import Answer, Decoder
from edge_master.vision.tasks.raw import RawOutputs
from edge_master.vision.yolo import MIN_SCORE, YOLO_HEADS, Boxes, Head, add_candidate_filter, decode_boxes

_COARSEST_STEP = 0.2  # between the scores that a quantised output can hold

Points: TypeAlias = tuple[tuple[float, ...], ...]  # each begins with x and y


def in_picture(points: Array, placement: Placement | None) -> Array:
    """Map rows of x and y from the input's pixels to the picture's, without clipping them."""
    return np.asarray((points - placement.corner) * placement.picture / placement.scaled) if placement else points


def points_of(rows: Array) -> Points:
    """Return rows of x, y and perhaps a score as records give them."""
    return tuple((round(x, 2), round(y, 2), *rest) for x, y, *rest in rows.tolist())


@dataclass(frozen=True)
class DetectedObject:
    index: int  # of its class
    label: str
    score: float
    # x1, y1, x2, y2 in pixels of the upright picture, or of the model's input for a frame that came as tensors.
    box: tuple[float, float, float, float]
    keypoints: Points | None = None  # x, y and score
    corners: Points | None = None  # the four of an oriented box, which may reach beyond the picture
    mask: Mask | None = None
    id: int | None = None  # the same for one object from frame to frame

    def json_fields(self) -> dict[str, Any]:
        optional = {
            "keypoints": self.keypoints and list(map(list, self.keypoints)),
            "corners": self.corners and list(map(list, self.corners)),
            "mask": self.mask and self.mask.json_fields(),
            "id": self.id,
        }
        fields = {"index": self.index, "label": self.label, "score": self.score, "box": list(self.box)}
        return fields | {key: value for key, value in optional.items() if value is not None}

    def moved(self, left: int, top: int, size: tuple[int, int]) -> Self:
        """Return an object that was found in a crop, in pixels of the larger picture of this width and height."""

        def shifted(points: Points) -> Points:
            return tuple((round(x + left, 2), round(y + top, 2), *rest) for x, y, *rest in points)

        (x1, y1), (x2, y2) = shifted((self.box[:2], self.box[2:]))
        return replace(
            self,
            box=(x1, y1, x2, y2),
            keypoints=self.keypoints and shifted(self.keypoints),
            corners=self.corners and shifted(self.corners),
            mask=self.mask and self.mask.moved(left, top, size),
        )

    def joined(self, other: Self) -> Self:
        """Return one object, with this one's class and score, from two parts of it in the same picture."""
        x1, y1 = map(min, self.box[:2], other.box[:2])
        x2, y2 = map(max, self.box[2:], other.box[2:])
        keypoints, corners = self.keypoints or other.keypoints, self.corners or other.corners
        if self.keypoints and other.keypoints:
            pairs = zip(self.keypoints, other.keypoints, strict=True)
            keypoints = tuple(max(pair, key=lambda point: point[2]) for pair in pairs)
        if self.corners and other.corners:
            corners = points_of(enclosing(np.array(self.corners), np.array(other.corners)))
        mask = self.mask.joined(other.mask) if self.mask and other.mask else self.mask or other.mask
        return replace(self, box=(x1, y1, x2, y2), keypoints=keypoints, corners=corners, mask=mask)


def placed(found: Boxes, labels: Labels, placement: Placement | None) -> Iterator[tuple[int, DetectedObject]]:
    """Yield the row and the object for each box, in pixels of the model's input, that lies in the picture."""
    boxes = (placement.to_picture(found.boxes) if placement else found.boxes).round(2)
    rows = zip(found.classes.tolist(), found.scores.tolist(), boxes.tolist(), strict=True)
    for row, (index, score, (x1, y1, x2, y2)) in enumerate(rows):
        if x1 < x2 and y1 < y2:  # A box that lay wholly in the letterbox's bars is clipped to nothing.
            yield row, DetectedObject(index, label_of(labels, index), score, (x1, y1, x2, y2))


@dataclass(frozen=True)
class Detections(Answer):
    """The objects in one frame, best first."""

    objects: tuple[DetectedObject, ...]
    raw: RawOutputs | None = None  # Records of some kinds of model keep the key `outputs`, on which programs rely.

    @classmethod
    def of(cls, found: Boxes, labels: Labels, placement: Placement | None, raw: RawOutputs | None = None) -> Self:
        """Return boxes in pixels of the model's input as objects in the picture."""
        return cls(tuple(each for _, each in placed(found, labels, placement)), raw)

    def json_fields(self) -> dict[str, Any]:
        raw = self.raw.json_fields() if self.raw else {}
        return {"detections": [found.json_fields() for found in self.objects]} | raw

    def text(self) -> str:
        counts = Counter(found.label for found in self.objects)
        return ", ".join(f"{count} {label}" for label, count in counts.items()) or "nothing found"

    def draw(self, canvas: Canvas) -> None:
        # The best object is drawn last, so that it is on top, and no box is drawn over a tag.
        for found in reversed(self.objects):
            if found.mask:
                canvas.mask(found.index, found.mask)
        for found in reversed(self.objects):
            if found.corners:
                canvas.polygon(found.index, found.corners)
            else:
                canvas.box(found.index, found.box)
            if found.keypoints:
                canvas.keypoints(found.index, found.keypoints)
        for found in reversed(self.objects):
            x, y = min(found.corners, key=lambda corner: corner[::-1]) if found.corners else found.box[:2]
            canvas.tag(found.index, found.label, found.score, (x, y))


@dataclass(frozen=True)
class YoloDecoder(Decoder):
    """Decodes the plain boxes of a YOLO head. A task whose objects have more than a box overrides `objects`."""

    heads: ClassVar[tuple[str, ...]] = YOLO_HEADS
    finds_objects = True

    head: Head
    info: OutputInfo

    @classmethod
    def for_model(cls, info: OutputInfo) -> Self | None:
        given = info.overrides
        if not (info.target or info.description.family or given.head):
            return None
        try:
            head = find_head(info)
        except OptionError as error:
            # An ambiguous head matters only to a caller who wants boxes.
            if given.head or given.has_thresholds or (info.target and info.expects_pictures):
                raise
            raise NotDecoded(str(error)) from error
        return cls(head, info) if head else None

    @property
    def usual_preprocessing(self) -> PartialPreprocessing:
        return YOLOX_DEFAULTS if self.head.kind == "yolox" else YOLO_DEFAULTS

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.head.suppressed and self.info.overrides.max_overlap is not None:
            notes.append("--max-overlap has no effect: the model removes its own duplicates")
        if (step := self.info.endings[self.head.parts[-1].name].step) > _COARSEST_STEP:
            notes.append(
                f"the model's scores are quantised in steps of {step:.2g}, so few objects or none will be found; "
                "quantise it without the nodes that decode its boxes"
            )
        return notes

    @property
    def classes(self) -> int:
        return self.head.classes or len(self.info.description.labels)

    @property
    def output_filter(self) -> OutputFilter | None:
        head, model, target = self.head, self.info.model, self.info.target
        shape = self.info.shapes[head.output]
        if head.classes is None or len(head.parts) > 1 or len(shape) != 3 or shape[0] != 1:
            return None
        if target and target.batch > 1:
            return None
        # The places of offsets hold for one size, and float16 cannot count that far.
        if head.offsets and not (target and all(target.sides) and model.dtype(head.output) == "float32"):
            return None
        if head.extras and not all(isinstance(side, int) for side in self._declared_shapes[head.output][1:] or [None]):
            return None  # The record could not give the output's whole shape.
        return OutputFilter(head.output, partial(add_candidate_filter, head, self.min_score))

    @property
    def _declared_shapes(self) -> Mapping[str, Sequence[int | str | None]]:
        return {spec.name: spec.shape for spec in self.info.model.outputs}

    @property
    def min_score(self) -> float:
        return MIN_SCORE if self.info.overrides.min_score is None else self.info.overrides.min_score

    def decode(self, outputs: Mapping[str, Any], placement: Placement | None) -> Detections:
        head, overlap = self.head, self.info.overrides.max_overlap
        size = (placement.tensor[1], placement.tensor[0]) if placement else None
        found = decode_boxes(head, outputs, size, self.min_score, MAX_OVERLAP if overlap is None else overlap)
        raw = RawOutputs.of(outputs) if head.flat or len(head.parts) > 1 else None
        return Detections(tuple(self.objects(found, outputs, placement)), self._whole(outputs) if head.extras else raw)

    def objects(
        self, found: Boxes, outputs: Mapping[str, Any], placement: Placement | None
    ) -> Iterable[DetectedObject]:
        """Return the boxes that were found in these outputs as objects in the picture."""
        return (each for _, each in placed(found, self.info.labels, placement))

    def _whole(self, outputs: Mapping[str, Any]) -> RawOutputs:
        """Return the outputs' shapes as the model gave them, before candidates or the rest of a batch were dropped."""
        shapes = dict(RawOutputs.of(outputs).shapes)
        for name, declared in self._declared_shapes.items():
            if name in shapes and len(declared) == len(shapes[name]):
                sides = zip(declared, shapes[name], strict=True)
                shapes[name] = tuple(side if isinstance(side, int) and side > 0 else seen for side, seen in sides)
        return RawOutputs(shapes)
