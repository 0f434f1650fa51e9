"""One model's frames in, and its answers out."""

import io
import logging
import os
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from PIL import Image

from edge_agent.protocol import Array
from edge_master.errors import InputError, OptionError, one_line
from edge_master.graph.model import Model
from edge_master.vision.arrays import read_npy, read_npz
from edge_master.vision.classes import class_count, top_classes
from edge_master.vision.conventions import ModelDescription, read_description
from edge_master.vision.heads import RAW, Head, OutputShapes, find_head, why_no_boxes
from edge_master.vision.labels import Labels, label_of
from edge_master.vision.pictures import upright_rgb
from edge_master.vision.preprocessing import (
    YOLO_DEFAULTS,
    PartialPreprocessing,
    PictureInput,
    Placement,
    check_overrides,
    picture_input,
    resolve_preprocessing,
    to_tensor,
)
from edge_master.vision.yolo import MAX_OVERLAP, MIN_SCORE, decode_boxes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Frame:
    feed: dict[str, Array]  # by input name
    picture: Image.Image | None = None  # upright and RGB
    placement: Placement | None = None  # of the picture within the tensor


@dataclass(frozen=True)
class Overrides:
    """What the user says, which comes before whatever the model says."""

    preprocessing: PartialPreprocessing = field(default_factory=lambda: PartialPreprocessing())
    layout: str | None = None
    labels: Labels | None = None
    head: str | None = None
    min_score: float | None = None
    max_overlap: float | None = None


class Processor:
    """Threads may share one. `path` is the model's file, beside which its configs are looked for.

    `assumed` is a line for the user about whatever was guessed in preparing pictures, or None if nothing was.
    `head` is None unless the model is read as a detector. Unless `pictures` are to come, a head that cannot be told
    is no error.
    """

    def __init__(self, model: Model, path: Path, overrides: Overrides | None = None, *, pictures: bool = True) -> None:
        self._given = given = overrides or Overrides()
        self._names = [spec.name for spec in model.inputs]
        self._warned = threading.Lock()
        self._target: PictureInput | None = None
        self.assumptions: str | None = None
        try:
            self._target = picture_input(model.inputs, given.layout)
        except InputError as error:
            if given.preprocessing or given.layout:
                raise OptionError(f"the flags that prepare pictures do not apply: {error}") from error
            self._why_no_pictures = str(error)
        else:
            check_overrides(self._target, given.preprocessing)

        described = read_description(model.meta.custom_metadata_map, path)
        size = (YOLO_DEFAULTS | described.preprocessing | given.preprocessing)["size"]
        shapes = _output_shapes(model, self._target, size, strict="size" in given.preprocessing)
        self._labels = given.labels or described.labels
        self.head = self._find_head(shapes, described, strict=pictures)
        scores = class_count(*shapes.values()) if len(shapes) == 1 else 0
        classes = (self.head.classes or len(described.labels)) if self.head else scores
        if classes and self._labels and classes != len(self._labels):
            log.warning("there are %d labels for %d classes, so the names may be wrong", len(self._labels), classes)
        if self._target:
            detector = bool(self.head or (described.family and not scores))
            self._preprocessing, assumed = resolve_preprocessing(
                self._target, described.preprocessing, described.origin, given.preprocessing, detector=detector
            )
            self.assumptions = _describe_assumptions(assumed, described.config)

    def read_arrays(self, path: str | os.PathLike[str]) -> Frame:
        """Raises InputError with the file's name and the cause. Whether the arrays fit is for the session to judge."""
        source = os.fspath(path)
        try:
            if os.path.exists(source) and not os.path.isfile(source):
                raise InputError("it is a folder, a pipe or a device; give a file")
            with open(source, "rb") as file:
                return Frame(self._arrays(file, by_name=source.lower().endswith(".npz")))
        except OSError as error:
            raise InputError(f"cannot read {source!r}: {error.strerror or one_line(error)}") from error
        except InputError as error:
            raise InputError(f"cannot read {source!r}: {error}") from error

    def prepare(self, picture: Image.Image) -> Frame:
        """The picture may have any mode and EXIF orientation, and is left as it is. Raises InputError."""
        if self._target is None:
            raise InputError(self._why_no_pictures)
        picture = upright_rgb(picture)
        tensor, placement = to_tensor(picture, self._target, self._preprocessing)
        return Frame({self._target.name: tensor}, picture, placement)

    def answer(self, frame: Frame, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """{"detections": ...}, {"top": ...} or {"outputs": shapes}, which is always valid JSON.

        Boxes are in the pixels of the frame's picture, or of the model's input if the frame came as arrays.
        """
        if self.head:
            try:
                return {"detections": self._detections(self.head, outputs[self.head.output], frame.placement)}
            except InputError as error:
                if self._warned.acquire(blocking=False):
                    log.warning("%s; such frames give raw outputs", error)
        elif self._given.head != RAW and (top := top_classes(list(outputs.values()), self._labels)):
            return {"top": top}
        return {"outputs": {name: _shape(value) for name, value in outputs.items()}}

    def _find_head(self, shapes: OutputShapes, described: ModelDescription, *, strict: bool) -> Head | None:
        given, head = self._given, None
        for_boxes = (given.min_score, given.max_overlap) != (None, None)
        try:
            if self._target or described.family or given.head:
                head = find_head(shapes, described, len(given.labels or ()), given.head)
        except OptionError:
            if given.head or for_boxes or (strict and self._target):
                raise
        if for_boxes and head is None:
            raise OptionError("--min-score and --max-overlap apply to detectors, and this model is not read as one")
        if given.head is None and (reason := why_no_boxes(shapes, described)):
            log.warning("%s; its outputs are given raw", reason)
        return head

    def _detections(self, head: Head, output: Array, placement: Placement | None) -> list[dict[str, Any]]:
        min_score, max_overlap = self._given.min_score, self._given.max_overlap
        found = decode_boxes(
            head.kind,
            output,
            MIN_SCORE if min_score is None else min_score,
            MAX_OVERLAP if max_overlap is None else max_overlap,
        )
        boxes = (placement.to_picture(found.boxes) if placement else found.boxes).round(2)
        return [
            {"index": index, "label": label_of(self._labels, index), "score": score, "box": box}
            for index, score, box in zip(found.classes.tolist(), found.scores.tolist(), boxes.tolist(), strict=True)
            if box[0] < box[2] and box[1] < box[3]  # or it lay wholly in the letterbox's bars
        ]

    def _arrays(self, file: io.BufferedReader, *, by_name: bool) -> dict[str, Array]:
        if not file.peek(1):
            raise InputError("the file is empty")
        if by_name:
            arrays = read_npz(file)
            if missing := [name for name in self._names if name not in arrays]:
                raise InputError(f"the file holds {list(arrays)} and lacks {missing}; name each array after its input")
            return arrays
        if len(self._names) != 1:
            raise InputError(f"the model's inputs are {self._names}, and an .npy file fills one; give an .npz file")
        return {self._names[0]: read_npy(file)}


def _output_shapes(model: Model, target: PictureInput | None, size: tuple[int, int], *, strict: bool) -> OutputShapes:
    """Of the floating-point outputs, for one picture. If `strict`, a size that the model cannot take is an error."""
    shapes = {
        spec.name: tuple(side if isinstance(side, int) else None for side in spec.shape)
        for spec in model.outputs
        if spec.dtype is not None and spec.dtype.kind == "f"
    }
    if target and (strict or any(not shape or None in shape[1:] for shape in shapes.values())):
        try:
            inferred = model.shapes({target.name: target.shape(size)})
        except InputError as error:
            if strict:
                raise OptionError(f"try another --input-size, such as a multiple of 32: {error}") from error
        else:
            return {name: inferred.get(name, shape) for name, shape in shapes.items()}
    return shapes


def _shape(value: Any) -> list[int]:
    return list(value.shape) if hasattr(value, "shape") else [len(value or ())]


def _describe_assumptions(assumed: list[str], config: Path | None) -> str | None:
    """A config is named even when it says everything, as it may belong to another model in the same folder."""
    guesses = f"; assuming {', '.join(assumed)}" if assumed else ""
    if config:
        return f"Preparing pictures as {config} says{guesses}"
    return f"The model does not say how to prepare pictures{guesses}" if assumed else None
