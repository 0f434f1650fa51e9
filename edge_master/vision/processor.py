"""Pre- and post-processing for one model: pictures to input tensors, and output tensors to answers."""

import copy
import io
import logging
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from PIL import Image

from edge_agent.protocol import Array
from edge_master import memory
from edge_master.errors import InputError, OptionError, one_line
from edge_master.graph.model import Model
from edge_master.graph.nodes import bodies
from edge_master.vision.arrays import read_npy, read_npz
from edge_master.vision.conventions import read_description
from edge_master.vision.detr_heads import DETR_HEADS, find_detr_head
from edge_master.vision.evidence import OutputInfo
from edge_master.vision.forms import OLDEST_OPSET, PLAIN, ModelForm, in_form
from edge_master.vision.heads import RAW
from edge_master.vision.labels import label_of
from edge_master.vision.numbering import settled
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
from edge_master.vision.slices import Window
from edge_master.vision.tasks import choose_decoder
from edge_master.vision.tasks.base import Answer
from edge_master.vision.tasks.classification import class_count
from edge_master.vision.tasks.raw import RawDecoder, RawOutputs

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
        self._warned, self._labels_given = threading.Lock(), bool(given.labels)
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
        info = _with_settled_labels(OutputInfo(model, self._target, described, given, expects_pictures=pictures))
        if "size" in given.preprocessing:
            _ = info.shapes  # This refuses a size that the model cannot take, whichever decoder is chosen.
        self._info, self.decoder = info, choose_decoder(info)
        for note in (*self.decoder.notes, *_idle_flags(info)):
            log.warning("%s", note)
        classes = self.decoder.classes
        if classes and info.labels and classes != len(info.labels):
            log.warning("there are %d labels for %d classes, so the names may be wrong", len(info.labels), classes)
        if self._target:
            like_yolo = described.family and not any(map(class_count, info.shapes.values()))
            usual = self.decoder.usual_preprocessing or (YOLO_DEFAULTS if like_yolo else {})
            self._preprocessing, assumed = resolve_preprocessing(
                self._target, described.preprocessing, described.origin, given.preprocessing, usual
            )
            self.assumptions = _describe_assumptions(assumed, described.config, self._target.batch)

    @property
    def takes_pictures(self) -> bool:
        return self._target is not None

    @property
    def class_names(self) -> list[str]:
        """The label of each class, or none if the number of classes is not known."""
        return [label_of(self._info.labels, index) for index in range(self.decoder.classes)]

    def with_min_score(self, score: float) -> Self:
        """Return a detector's processor with another threshold."""
        other = copy.copy(self)
        other.decoder = choose_decoder(replace(self._info, overrides=replace(self._info.overrides, min_score=score)))
        return other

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
        preprocessing = self._preprocessing.for_picture(picture)
        pixels, placement = to_pixels(picture, self._target, preprocessing)
        feed = {self._target.name: pixels} | self._target.beside(preprocessing.size)
        return Frame(feed, picture, placement, pixels=True)

    def fit_part(self, picture: Image.Image, window: Window) -> Frame:
        """Do as `fit` does for a part of a frame's picture, and keep no copy of that part."""
        width, height = window[2] - window[0], window[3] - window[1]
        with memory.budget.reserve(4 * width * height, f"a slice of {width}×{height}", "give smaller slices"):
            return replace(self.fit(picture.crop(window)), picture=None)

    def of_tensor(self, planes: Array) -> Frame:
        """Return the frame for one picture that a client has prepared, of shape (height, width, channels)."""
        if (target := self._target) is None:
            raise InputError(self._why_no_pictures)
        tensor = target.filled((planes if target.channels_last else planes.transpose(2, 0, 1))[None])
        placement = Placement.of_tensor((planes.shape[1], planes.shape[0]))
        feed = {target.name: np.require(tensor, target.dtype, ["C", "A"])} | target.beside(placement.tensor[::-1])
        return Frame(feed, placement=placement)

    def as_tensors(self, frame: Frame) -> Frame:
        if not frame.pixels or self._target is None:
            return frame
        tensor = normalised(frame.feed[self._target.name], self._target, self._preprocessing)
        return replace(frame, feed=frame.feed | {self._target.name: tensor}, pixels=False)

    def as_pixels(self, frame: Frame) -> Frame | None:
        """Return the frame as pixels, or None unless its tensor, which must suit the model, is exactly some pixels'."""
        if frame.pixels or self._target is None:
            return frame if frame.pixels else None
        pixels = denormalised(frame.feed[self._target.name], self._target, self._preprocessing)
        return None if pixels is None else replace(frame, feed=frame.feed | {self._target.name: pixels}, pixels=True)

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

    def decode(self, frame: Frame, outputs: Mapping[str, Any]) -> Answer:
        """Decode a frame's outputs. Raises InputError with the reason if they do not fit the model's head."""
        target, placement = self._target, frame.placement
        if target and placement and target.batch > 1 and not isinstance(self.decoder, RawDecoder):
            outputs = target.first_of(outputs)
        elif target and not placement and np.ndim(tensor := frame.feed.get(target.name, 0)) == 4:
            batch, *sides = np.shape(tensor)
            if batch != 1 and self.decoder.finds_objects:
                raise InputError(f"an array holds a batch of {batch} pictures, and boxes are given for one")
            height, width = sides[:2] if target.channels_last or frame.pixels else sides[1:]
            placement = Placement.of_tensor((width, height))
        return self.decoder.decode(outputs, placement)

    def answer(self, frame: Frame, outputs: Mapping[str, Any]) -> Answer:
        """Do as `decode` does, but give outputs that it refuses raw, and log the reason once."""
        try:
            return self.decode(frame, outputs)
        except InputError as error:
            if self._warned.acquire(blocking=False):
                idle = ", on which --labels has no effect" if self._labels_given else ""
                log.warning("%s; such frames give raw outputs%s", error, idle)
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


def _with_settled_labels(info: OutputInfo) -> OutputInfo:
    if not info.labels:
        return info
    shapes = info.shapes
    with suppress(OptionError):  # `choose_decoder` reports it.
        if info.target and info.overrides.head in (None, *DETR_HEADS) and (head := find_detr_head(info)):
            # The outputs' shapes would count DETR's logit for no object as a class.
            shapes = {head.kind: (1, head.classes)}
    if (labels := settled(info.labels, shapes, len(info.description.labels))) == info.labels:
        return info
    if info.overrides.labels:
        return replace(info, overrides=replace(info.overrides, labels=labels))
    return replace(info, description=replace(info.description, labels=labels))


def _idle_flags(info: OutputInfo) -> Iterator[str]:
    """Yield a line for each flag that has no effect on this model."""
    given, target = info.overrides, info.target
    if given.labels and given.head == RAW:
        yield "--labels has no effect: --head raw names no class"
    if target and target.channels == 1 and "channel_order" in given.preprocessing:
        yield "--channel-order has no effect: the model takes grey pictures"


def _describe_assumptions(assumed: list[str], config: Path | None, batch: int) -> str | None:
    """Return the notice about preprocessing, or None if there is nothing to say.

    A config is named even if nothing was assumed, because it may belong to another model in the same folder.
    """
    guesses, sentences = f"; assuming {', '.join(assumed)}" if assumed else "", []
    if config:
        sentences.append(f"Preparing pictures as {config} says{guesses}")
    elif assumed:
        sentences.append(f"The model does not say how to prepare pictures{guesses}")
    if batch > 1:
        sentences.append(
            f"The model takes a batch of {batch}, so each picture is run {batch} times; export it with a batch of 1"
        )
    return ". ".join(sentences) or None
