"""Turns a picture into a model's input tensor, and maps boxes back to the picture."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np
from PIL import Image

from edge_agent.protocol import Array
from edge_master.errors import InputError, ModelError, OptionError
from edge_master.graph.model import ValueSpec
from edge_master.vision.companions import Companion, companion_of
from edge_master.vision.pictures import MAX_PIXELS
from edge_master.vision.resizing import resize_linear

RESIZES = ("crop", "letterbox", "stretch", "corner")
CHANNEL_ORDERS = ("rgb", "bgr")
# Pillow's filters, and OpenCV's "linear", which differs from "bilinear" in not smoothing a picture that it shrinks.
RESAMPLINGS = ("nearest", "linear", "bilinear", "bicubic", "lanczos", "box", "hamming")
LETTERBOX_GREY = 114
LARGEST_BATCH = 64  # that one picture is repeated to fill

_DTYPES = {
    "tensor(float)": "float32",
    "tensor(float16)": "float16",
    "tensor(double)": "float64",
    "tensor(uint8)": "uint8",
}
_RESIZE_WORDS = {
    "crop": "scaled and centre-cropped",
    "letterbox": "letterboxed",
    "stretch": "stretched",
    "corner": "padded at the right and bottom",
}
IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_DEVIATION = (0.229, 0.224, 0.225)


@dataclass(frozen=True)
class Preprocessing:
    """Scale the picture for size / crop_fraction, centre it on `size`, and then (value / 255 − mean) / deviation.

    To crop, it is scaled until it covers that area; to letterbox, until it fits within; to stretch, to exactly that.
    "corner" is a letterbox with the picture at the top left.
    A uint8 input gets the pixels as they are.
    """

    size: tuple[int, int]  # height, width
    resize: str = "crop"
    crop_fraction: float = 1.0
    resample: str = "bicubic"
    mean: Sequence[float] = (0.0,)  # one for all channels, or one for each in RGB order
    deviation: Sequence[float] = (1.0,)
    channel_order: str = "rgb"
    follow_orientation: bool = False  # A tall picture gets the longer side of `size` as its height.

    def for_picture(self, picture: Image.Image) -> "Preprocessing":
        turns = self.follow_orientation and picture.height > picture.width
        return replace(self, size=(max(self.size), min(self.size))) if turns else self


class PartialPreprocessing(TypedDict, total=False):
    """Those fields of a `Preprocessing` that a model, a config or the user states."""

    size: tuple[int, int]
    resize: str
    crop_fraction: float
    resample: str
    mean: Sequence[float]
    deviation: Sequence[float]
    channel_order: str
    follow_orientation: bool


YOLO_DEFAULTS: PartialPreprocessing = {
    "size": (640, 640),
    "resize": "letterbox",
    "resample": "linear",
    "mean": (0.0,),
    "deviation": (1.0,),
}
YOLOX_DEFAULTS: PartialPreprocessing = YOLO_DEFAULTS | {
    "resize": "corner",
    "deviation": (1 / 255,),
    "channel_order": "bgr",
}


@dataclass(frozen=True)
class PictureInput:
    """A model's input that takes one picture. A side is None where the model takes any length."""

    name: str
    dtype: str
    channels: int
    channels_last: bool
    sides: tuple[int | None, int | None]  # height, width
    batch: int = 1  # Where the model fixes a larger one, the picture is repeated to fill it.
    companions: tuple[Companion, ...] = ()  # the model's other inputs

    def size(self, wanted: tuple[int, int]) -> tuple[int, int]:
        return self.sides[0] or wanted[0], self.sides[1] or wanted[1]

    def shape(self, wanted: tuple[int, int]) -> tuple[int, ...]:
        sides = self.size(wanted)
        return (self.batch, *sides, self.channels) if self.channels_last else (self.batch, self.channels, *sides)

    def beside(self, size: tuple[int, int]) -> dict[str, Array]:
        """Return the model's other inputs, for a picture's tensor of this height and width."""
        return {companion.name: companion.value(self.batch, size) for companion in self.companions}

    def shapes(self, size: tuple[int, int]) -> dict[str, tuple[int, ...]]:
        """Return the shapes of all the model's inputs."""
        return {self.name: self.shape(size)} | {name: array.shape for name, array in self.beside(size).items()}

    def filled(self, tensor: Array) -> Array:
        """Return a batch of one as a whole batch."""
        return tensor if self.batch == 1 else np.repeat(tensor, self.batch, axis=0)

    def first_of(self, outputs: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the outputs for a filled batch as those of one picture."""
        batch = (self.batch,)
        return {name: each[:1] if getattr(each, "shape", ())[:1] == batch else each for name, each in outputs.items()}


@dataclass(frozen=True)
class Placement:
    """Where a picture lies in its tensor. Each pair is (x, y), in pixels."""

    tensor: tuple[int, int]
    picture: tuple[int, int]  # its own size
    scaled: tuple[int, int]
    corner: tuple[int, int]  # negative where the picture was cropped
    clips: bool = True

    @classmethod
    def of_tensor(cls, size: tuple[int, int]) -> "Placement":
        """Return the placement for a frame that came as a tensor, whose boxes stay as they are."""
        return cls(size, size, size, (0, 0), clips=False)

    def to_picture(self, boxes: Array) -> Array:
        """Map rows of x1, y1, x2, y2 from the tensor's pixels to the picture's, and clip them to the picture."""
        if not self.clips:
            return boxes
        picture, scaled, corner = (np.tile(pair, 2) for pair in (self.picture, self.scaled, self.corner))
        return np.asarray(np.clip((boxes - corner) * picture / scaled, 0, picture))


def picture_input(inputs: Sequence[ValueSpec], layout: str | None = None) -> PictureInput:
    """Describe the model's input as a picture. Raises InputError if it is not one, in `layout` if that is given."""
    pictures = [entry for entry in inputs if not companion_of(entry)] or inputs
    companions = tuple(filter(None, map(companion_of, inputs)))
    if len(pictures) != 1:
        names = ", ".join(entry.name for entry in inputs)
        raise InputError(f"the model has {len(inputs)} inputs ({names}) and a picture fills one; give an .npz file")
    (entry,) = pictures
    fixed = [side if isinstance(side, int) and side > 0 else None for side in entry.shape]
    if not fixed and layout:  # the model does not state even its rank
        fixed = [None] * 4
    if entry.type not in _DTYPES:
        cause = "pictures are given as floats or uint8"
    elif len(fixed) != 4:
        cause = "pictures are given with four axes" if fixed else "it states no axes, so give --layout"
    elif (batch := fixed[0] or 1) > LARGEST_BATCH:
        cause = f"its batch is past {LARGEST_BATCH}, so export it with a batch of 1"
    else:
        dtype, (_, second, third, last) = _DTYPES[entry.type], fixed
        if layout != "nhwc" and (second in (1, 3) or (second is None and (layout or last not in (1, 3)))):
            return PictureInput(entry.name, dtype, second or 3, False, (third, last), batch, companions)
        if layout != "nchw" and (last in (1, 3) or (last is None and layout)):
            return PictureInput(entry.name, dtype, last or 3, True, (second, third), batch, companions)
        cause = "pictures have one channel or three"
    raise InputError(
        f"the model's input is {entry.type} of shape {list(entry.shape)}, which is not one picture"
        f"{f' in {layout.upper()}' if layout else ''} ({cause}); give an .npy file"
    )


def check_overrides(target: PictureInput, given: PartialPreprocessing) -> None:
    """Raise OptionError if the user's settings are impossible for this input."""
    if "size" in given and target.size(given["size"]) != given["size"]:
        height, width = target.size(given["size"])
        raise OptionError(f"the model takes only {width}x{height}; drop --input-size, or export it at that size")
    if target.dtype == "uint8" and ("mean" in given or "deviation" in given):
        raise OptionError("the model takes pixels as uint8, to which --mean and --deviation do not apply")
    if problem := _problem(given, target):
        raise OptionError(f"pictures cannot be prepared so: {problem}")


def resolve_preprocessing(
    target: PictureInput,
    stated: PartialPreprocessing,
    origin: str,
    given: PartialPreprocessing,
    usual: PartialPreprocessing,
) -> tuple[Preprocessing, list[str]]:
    """Return the complete preprocessing, and a phrase for each part of it that had to be assumed.

    Each field comes from `given` by the user, or else from `stated` by the model, or else from what is `usual` for its
    kind, which is ImageNet's way if that is empty. `origin` names where `stated` came from, for the ModelError that is
    raised if it is unusable.
    """
    known = stated | given
    if problem := _problem(known, target):
        raise ModelError(f"{origin} is unusable ({problem}); correct or remove it")
    side = target.sides[0] or target.sides[1] or usual.get("size", (224, 224))[0]
    if not usual and target.channels == 3 and target.dtype != "uint8":
        usual = {"mean": IMAGENET_MEAN, "deviation": IMAGENET_DEVIATION}
    parts = usual | {"size": (side, side)} | known
    parts["size"] = target.size(parts["size"])
    if "size" in given or any(target.sides):
        parts["follow_orientation"] = False
    chosen = Preprocessing(**parts)

    assumed = []
    if "channel_order" not in known:
        assumed += [
            chosen.channel_order.upper() if target.channels == 3 else "grey",
            "NHWC" if target.channels_last else "NCHW",
        ]
    if "resize" not in known or ("size" not in known and None in target.sides):
        assumed.append(f"{_RESIZE_WORDS[chosen.resize]} to {chosen.size[1]}×{chosen.size[0]}")
    if "mean" not in known or "deviation" not in known:
        assumed.append(_describe_values(chosen, target))
    return chosen, assumed


def _describe_values(chosen: Preprocessing, target: PictureInput) -> str:
    values = (tuple(chosen.mean), tuple(chosen.deviation))
    if target.dtype == "uint8" or values == ((0,), (1 / 255,)):
        return "values 0–255"
    if values == ((0,), (1,)):
        return "values 0–1"
    if values == (IMAGENET_MEAN, IMAGENET_DEVIATION):
        return "values 0–1 normalised by the ImageNet mean and deviation"
    mean, deviation = (",".join(f"{value:.3g}" for value in each) for each in values)
    return f"values 0–1 normalised by mean {mean} and deviation {deviation}"


def _problem(stated: PartialPreprocessing, target: PictureInput) -> str | None:
    """Return what is wrong with these settings, or None."""
    height, width = target.size(stated.get("size", (1, 1)))
    if min(height, width) < 1 or height * width > MAX_PIXELS:
        return f"the size must be from 1 to {MAX_PIXELS:,} pixels"
    if not 0.01 <= stated.get("crop_fraction", 1) <= 2:
        return "the crop fraction must be from 0.01 to 2"
    for key, allowed in (("resize", RESIZES), ("resample", RESAMPLINGS), ("channel_order", CHANNEL_ORDERS)):
        if stated.get(key, allowed[0]) not in allowed:
            return f"{key} must be one of {', '.join(allowed)}"
    mean, deviation = stated.get("mean", (0,)), stated.get("deviation", (1,))
    if not {len(mean), len(deviation)} <= {1, target.channels}:
        return f"the mean and deviation must be one value, or one for each of the model's {target.channels} channels"
    if not all(map(math.isfinite, (*mean, *deviation))) or min(deviation) <= 0:
        return "the mean must be finite, and the deviation finite and above 0"
    return None


def to_pixels(picture: Image.Image, target: PictureInput, preprocessing: Preprocessing) -> tuple[Array, Placement]:
    """Return an RGB picture as uint8 of shape (batch, height, width, channels), and where it lies within that."""
    placement = _place(picture.size, preprocessing)
    pixels = _fit(picture if target.channels == 3 else picture.convert("L"), placement, preprocessing)
    return target.filled(pixels[None]), placement


def normalised(pixels: Array, target: PictureInput, preprocessing: Preprocessing) -> Array:
    """Return the model's input tensor for the result of `to_pixels`."""
    # Channels first, so that the arithmetic runs along whole planes.
    values = pixels.transpose(0, 3, 1, 2)
    if target.dtype != "uint8":
        mean, deviation = channel_statistics(preprocessing)
        values = values.astype(np.float32, order="C")
        values /= 255
        if mean.any():
            values -= mean
        if (deviation != 1).any():
            values /= deviation
    return np.ascontiguousarray(values.transpose(0, 2, 3, 1) if target.channels_last else values, target.dtype)


def denormalised(tensor: Array, target: PictureInput, preprocessing: Preprocessing) -> Array | None:
    """Return the pixels of which `normalised` makes exactly this tensor, or None if there are none."""
    mean, deviation = channel_statistics(preprocessing)
    with np.errstate(all="ignore"):
        values = (tensor.transpose(0, 3, 1, 2) if target.channels_last else tensor) * (deviation * 255)
        values += mean * 255 + 0.5
        pixels = np.ascontiguousarray(values.astype(np.uint8).transpose(0, 2, 3, 1))
    return pixels if np.array_equal(normalised(pixels, target, preprocessing), tensor) else None


def channel_statistics(preprocessing: Preprocessing) -> tuple[Array, Array]:
    """Return the mean and the deviation in the model's order of channels, as float32 of shape (channels, 1, 1)."""
    step = -1 if preprocessing.channel_order == "bgr" else 1
    mean, deviation = (np.array(each[::step], np.float32) for each in (preprocessing.mean, preprocessing.deviation))
    return mean.reshape(-1, 1, 1), deviation.reshape(-1, 1, 1)


def _place(picture: tuple[int, int], preprocessing: Preprocessing) -> Placement:
    own_width, own_height = picture
    # The nudge keeps 256 / (256 / 288) from coming out as 287.
    height, width = (max(1, math.floor(side / preprocessing.crop_fraction + 1e-6)) for side in preprocessing.size)
    if preprocessing.resize == "crop":
        width, height = max(width, own_width * height // own_height), max(height, own_height * width // own_width)
    elif preprocessing.resize != "stretch":
        scale = min(width / own_width, height / own_height)
        # Ultralytics rounds, and YOLOX cuts the fraction off.
        width, height = (
            max(1, round(side * scale) if preprocessing.resize == "letterbox" else int(side * scale))
            for side in picture
        )
    # An odd pixel, whether cut or added, goes to the right or the bottom.
    corner = (math.trunc((preprocessing.size[1] - width) / 2), math.trunc((preprocessing.size[0] - height) / 2))
    tensor = (preprocessing.size[1], preprocessing.size[0])
    return Placement(tensor, picture, (width, height), (0, 0) if preprocessing.resize == "corner" else corner)


def _fit(picture: Image.Image, placement: Placement, preprocessing: Preprocessing) -> Array:
    """Scale, and crop or pad, the picture to the tensor's size. The result has its channels last, in the model's order.

    Only the visible part is scaled: scaling the whole of a thin strip and then cropping could fill the memory.
    """
    (height, width), (x, y), (scaled_width, scaled_height) = preprocessing.size, placement.corner, placement.scaled
    left, top, right, bottom = max(0, -x), max(0, -y), min(scaled_width, width - x), min(scaled_height, height - y)
    box = (
        left * picture.width / scaled_width,
        top * picture.height / scaled_height,
        right * picture.width / scaled_width,
        bottom * picture.height / scaled_height,
    )
    size = (right - left, bottom - top)
    if preprocessing.resample == "linear":
        shown = resize_linear(picture, size, box)
    else:
        shown = picture.resize(size, Image.Resampling[preprocessing.resample.upper()], box)
    channels = len(picture.mode)
    order = "BGR" if preprocessing.channel_order == "bgr" and channels == 3 else picture.mode
    pixels = np.frombuffer(shown.tobytes("raw", order), np.uint8).reshape(size[1], size[0], channels)
    if size == (width, height):
        return pixels.copy()
    canvas = np.full((height, width, channels), LETTERBOX_GREY, np.uint8)
    canvas[max(0, y) : max(0, y) + size[1], max(0, x) : max(0, x) + size[0]] = pixels
    return canvas
