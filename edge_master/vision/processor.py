"""Pre- and post-processing for one model: pictures to input tensors, and output tensors to answers."""

import io
import logging
import os
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from edge_agent.protocol import Array
from edge_master.errors import InputError, OptionError, one_line
from edge_master.graph.model import Model
from edge_master.graph.nodes import bodies
from edge_master.vision.arrays import read_npy, read_npz
from edge_master.vision.conventions import read_description
from edge_master.vision.forms import OLDEST_OPSET, PLAIN, ModelForm, in_form
from edge_master.vision.heads import OutputShapes
from edge_master.vision.overrides import Overrides
from edge_master.vision.pictures import decode_picture, upright_rgb
from edge_master.vision.preprocessing import (
    YOLO_DEFAULTS,
    PictureInput,
    Placement,
    check_overrides,
    denormalised,
    normalised,
    picture_input,
    resolve_preprocessing,
    to_pixels,
)
from edge_master.vision.tasks import choose_decoder
from edge_master.vision.tasks.base import Answer, OutputInfo
from edge_master.vision.tasks.classification import class_count
from edge_master.vision.tasks.raw import RawOutputs

log = logging.getLogger(__name__)

_CAMERA_SIZE = (1280, 720)


@dataclass(frozen=True)
class Frame:
    """The model's input tensors for one frame, with the picture that they were made from, if there was one."""

    feed: dict[str, Array]  # by input name
    picture: Image.Image | None = None  # upright and RGB
    placement: Placement | None = None  # of the picture within the tensor
    pixels: bool = False  # The feed is still uint8, as a form of the model with `pixels` takes it.


class Processor:
    """Prepares frames for one model and decodes its outputs. Threads may use one at once.

    `path` is the model's file, beside which its configs are looked for. Pass `pictures=False` if only tensors will
    come: a model whose head is ambiguous then gives raw outputs, where it would otherwise be refused with a request for
    --head. Raises OptionError or ModelError.

    `assumptions` is a line for the user about what was guessed in preparing pictures, or None if nothing was.
    """

    def __init__(self, model: Model, path: Path, overrides: Overrides | None = None, *, pictures: bool = True) -> None:
        given = overrides or Overrides()
        self._model = model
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
        info = OutputInfo(shapes, described, given, takes_pictures=self._target is not None, expects_pictures=pictures)
        self.decoder = choose_decoder(info)
        scores = class_count(*shapes.values()) if len(shapes) == 1 else 0
        classes = self.decoder.classes or scores
        if classes and info.labels and classes != len(info.labels):
            log.warning("there are %d labels for %d classes, so the names may be wrong", len(info.labels), classes)
        if self._target:
            detector = self.decoder.finds_objects or bool(described.family and not scores)
            self._preprocessing, assumed = resolve_preprocessing(
                self._target, described.preprocessing, described.origin, given.preprocessing, detector=detector
            )
            self.assumptions = _describe_assumptions(assumed, described.config)

    def read_arrays(self, path: str | os.PathLike[str]) -> Frame:
        """Read an .npy or .npz file as a frame. The session checks later that the arrays fit the model.

        Raises InputError with the file's name and the cause.
        """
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
        """Turn a picture of any mode and EXIF orientation into a frame, without changing it. Raises InputError."""
        return self.as_tensors(self.fit(picture))

    def fit(self, picture: Image.Image) -> Frame:
        """Do as `prepare` does, but leave the frame as pixels."""
        if self._target is None:
            raise InputError(self._why_no_pictures)
        picture = upright_rgb(picture)
        pixels, placement = to_pixels(picture, self._target, self._preprocessing)
        return Frame({self._target.name: pixels}, picture, placement, pixels=True)

    def as_tensors(self, frame: Frame) -> Frame:
        if not frame.pixels or self._target is None:
            return frame
        tensor = normalised(frame.feed[self._target.name], self._target, self._preprocessing)
        return replace(frame, feed={self._target.name: tensor}, pixels=False)

    def as_pixels(self, frame: Frame) -> Frame | None:
        """Return the frame as pixels, or None unless its tensor, which must suit the model, is exactly some pixels'."""
        if frame.pixels or self._target is None:
            return frame if frame.pixels else None
        pixels = denormalised(frame.feed[self._target.name], self._target, self._preprocessing)
        return None if pixels is None else replace(frame, feed={self._target.name: pixels}, pixels=True)

    def possible(self, form: ModelForm) -> ModelForm:
        """Return as much of a form as this model allows. A body of If or Loop may capture the values to be renamed."""
        model, target, chosen = self._model, self._target, self.decoder.output_filter
        if model.opset < OLDEST_OPSET or any(any(bodies(node)) for node in model.nodes):
            return PLAIN
        # ONNX Runtime would leave out a rounding to float16 that it undoes at once, and so change the answer.
        pixels = (
            target is not None and target.dtype in ("float32", "float64") and target.name not in model.index.outputs
        )
        filtered = chosen is not None and chosen.output in model.index.producers
        return ModelForm(form.pixels and pixels, form.filtered and filtered)

    def in_form(self, form: ModelForm) -> Model:
        """Return the model in a form that is possible."""
        if form == PLAIN:
            return self._model
        pixels = (self._target, self._preprocessing) if form.pixels and self._target else None
        return in_form(self._model, pixels, self.decoder.output_filter if form.filtered else None)

    def sample(self, form: ModelForm) -> Frame | None:
        """Return a blank frame of the size that pictures get, or None if the model takes no pictures."""
        if self._target is None:
            return None
        frame = self.fit(Image.new("RGB", _CAMERA_SIZE))
        return frame if form.pixels else self.as_tensors(frame)

    def rehearsal(self) -> Callable[[], object]:
        """Return the work of decoding and fitting one of a camera's JPEGs, for the planner to time."""
        coarse = np.random.default_rng(0).integers(0, 256, (_CAMERA_SIZE[1] // 8, _CAMERA_SIZE[0] // 8, 3), np.uint8)
        Image.fromarray(coarse).resize(_CAMERA_SIZE).save(jpeg := io.BytesIO(), "JPEG")
        return lambda: self.fit(decode_picture(io.BytesIO(jpeg.getvalue())))

    def answer(self, frame: Frame, outputs: Mapping[str, Any]) -> Answer:
        """Decode a frame's outputs. Values that do not fit the model's head are given raw, with one warning."""
        try:
            return self.decoder.decode(outputs, frame.placement)
        except InputError as error:
            if self._warned.acquire(blocking=False):
                log.warning("%s; such frames give raw outputs", error)
            return RawOutputs.of(outputs)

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
    """Return the shapes of the floating-point outputs for one picture of this size.

    If `strict`, a size that the model cannot take raises OptionError.
    """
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


def _describe_assumptions(assumed: list[str], config: Path | None) -> str | None:
    """Return the notice about preprocessing, or None if there is nothing to say.

    A config is named even if nothing was assumed, because it may belong to another model in the same folder.
    """
    guesses = f"; assuming {', '.join(assumed)}" if assumed else ""
    if config:
        return f"Preparing pictures as {config} says{guesses}"
    return f"The model does not say how to prepare pictures{guesses}" if assumed else None
