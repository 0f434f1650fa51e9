"""Turns a picture into a model's input tensor, and maps boxes back to the picture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from PIL import Image

from edge_agent.protocol import Array
from edge_master.errors import InputError, ModelError, OptionError
from edge_master.graph.model import ValueSpec
from edge_master.vision.pictures import MAX_PIXELS

RESIZES = ("crop", "letterbox", "stretch")
CHANNEL_ORDERS = ("rgb", "bgr")
# Pillow's filters, and OpenCV's "linear", which differs from "bilinear" in not smoothing a picture that it shrinks.
RESAMPLINGS = ("nearest", "linear", "bilinear", "bicubic", "lanczos", "box", "hamming")
LETTERBOX_GREY = 114

_DTYPES = {
    "tensor(float)": "float32",
    "tensor(float16)": "float16",
    "tensor(double)": "float64",
    "tensor(uint8)": "uint8",
}
_RESIZE_WORDS = {"crop": "scaled and centre-cropped", "letterbox": "letterboxed", "stretch": "stretched"}
_IMAGENET_MEAN = (0.485, 0.456, 0.406)
_IMAGENET_DEVIATION = (0.229, 0.224, 0.225)


@dataclass(frozen=True)
class Preprocessing:
    """Scale the picture for size / crop_fraction, centre it on `size`, and then (value / 255 − mean) / deviation.

    To crop, it is scaled until it covers that area; to letterbox, until it fits within; to stretch, to exactly that.
    A uint8 input gets the pixels as they are.
    """

    size: tuple[int, int]  # height, width
    resize: str = "crop"
    crop_fraction: float = 1.0
    resample: str = "bicubic"
    mean: Sequence[float] = (0.0,)  # one for all channels, or one for each in RGB order
    deviation: Sequence[float] = (1.0,)
    channel_order: str = "rgb"


class PartialPreprocessing(TypedDict, total=False):
    """Those fields of a `Preprocessing` that a model, a config or the user states."""

    size: tuple[int, int]
    resize: str
    crop_fraction: float
    resample: str
    mean: Sequence[float]
    deviation: Sequence[float]
    channel_order: str


YOLO_DEFAULTS: PartialPreprocessing = {
    "size": (640, 640),
    "resize": "letterbox",
    "resample": "linear",
    "mean": (0.0,),
    "deviation": (1.0,),
}


@dataclass(frozen=True)
class PictureInput:
    """A model's input that takes one picture. A side is None where the model takes any length."""

    name: str
    dtype: str
    channels: int
    channels_last: bool
    sides: tuple[int | None, int | None]  # height, width

    def size(self, wanted: tuple[int, int]) -> tuple[int, int]:
        return self.sides[0] or wanted[0], self.sides[1] or wanted[1]

    def shape(self, wanted: tuple[int, int]) -> tuple[int, ...]:
        return (1, *self.size(wanted), self.channels) if self.channels_last else (1, self.channels, *self.size(wanted))


@dataclass(frozen=True)
class Placement:
    """Where a picture lies in its tensor. Each pair is (x, y), in pixels."""

    picture: tuple[int, int]  # its own size
    scaled: tuple[int, int]
    corner: tuple[int, int]  # negative where the picture was cropped

    def to_picture(self, boxes: Array) -> Array:
        """Map rows of x1, y1, x2, y2 from the tensor's pixels to the picture's, and clip them to the picture."""
        picture, scaled, corner = (np.tile(pair, 2) for pair in (self.picture, self.scaled, self.corner))
        return np.asarray(np.clip((boxes - corner) * picture / scaled, 0, picture))


def picture_input(inputs: Sequence[ValueSpec], layout: str | None = None) -> PictureInput:
    """Describe the model's input as a picture. Raises InputError if it is not one, in `layout` if that is given."""
    if len(inputs) != 1:
        names = ", ".join(entry.name for entry in inputs)
        raise InputError(f"the model has {len(inputs)} inputs ({names}) and a picture fills one; give an .npz file")
    (entry,) = inputs
    fixed = [side if isinstance(side, int) and side > 0 else None for side in entry.shape]
    if not fixed and layout:  # the model does not state even its rank
        fixed = [None] * 4
    if entry.type in _DTYPES and len(fixed) == 4 and fixed[0] in (1, None):
        dtype, (_, second, third, last) = _DTYPES[entry.type], fixed
        if layout != "nhwc" and (second in (1, 3) or (second is None and (layout or last not in (1, 3)))):
            return PictureInput(entry.name, dtype, second or 3, False, (third, last))
        if layout != "nchw" and (last in (1, 3) or (last is None and layout)):
            return PictureInput(entry.name, dtype, last or 3, True, (second, third))
    raise InputError(
        f"the model's input is {entry.type} of shape {list(entry.shape)}, which is not one picture"
        f"{f' in {layout.upper()}' if layout else ''}; give an .npy file"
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
    target: PictureInput, stated: PartialPreprocessing, origin: str, given: PartialPreprocessing, *, detector: bool
) -> tuple[Preprocessing, list[str]]:
    """Return the complete preprocessing, and a phrase for each part of it that had to be assumed.

    Each field comes from `given` by the user, or else from `stated` by the model, or else from the commonest
    convention. `origin` names where `stated` came from, for the ModelError that is raised if it is unusable.
    """
    known = stated | given
    if problem := _problem(known, target):
        raise ModelError(f"{origin} is unusable ({problem}); correct or remove it")
    side = target.sides[0] or target.sides[1] or (YOLO_DEFAULTS["size"][0] if detector else 224)
    usual: PartialPreprocessing = YOLO_DEFAULTS.copy() if detector else {}
    usual["size"] = (side, side)
    if not detector and target.channels == 3 and target.dtype != "uint8":
        usual["mean"], usual["deviation"] = _IMAGENET_MEAN, _IMAGENET_DEVIATION
    parts = usual | known
    parts["size"] = target.size(parts["size"])
    chosen = Preprocessing(**parts)

    assumed = []
    if "channel_order" not in known:
        assumed += ["RGB" if target.channels == 3 else "grey", "NHWC" if target.channels_last else "NCHW"]
    if "resize" not in known or ("size" not in known and None in target.sides):
        assumed.append(f"{_RESIZE_WORDS[chosen.resize]} to {chosen.size[1]}×{chosen.size[0]}")
    if "mean" not in known or "deviation" not in known:
        assumed.append(_describe_values(chosen, target))
    return chosen, assumed


def _describe_values(chosen: Preprocessing, target: PictureInput) -> str:
    values = (tuple(chosen.mean), tuple(chosen.deviation))
    if target.dtype == "uint8" or values == ((0,), (1,)):
        return f"values 0–{255 if target.dtype == 'uint8' else 1}"
    if values == (_IMAGENET_MEAN, _IMAGENET_DEVIATION):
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


def to_tensor(picture: Image.Image, target: PictureInput, preprocessing: Preprocessing) -> tuple[Array, Placement]:
    """Return an RGB picture as a C-ordered batch of one, and where the picture lies within that tensor."""
    placement = _place(picture.size, preprocessing)
    fitted = _fit(picture if target.channels == 3 else picture.convert("L"), placement, preprocessing)
    # Channels first, so that the arithmetic runs along whole planes.
    values: Array = np.asarray(fitted).reshape(*preprocessing.size, target.channels).transpose(2, 0, 1)
    if target.dtype != "uint8":
        values = values.astype(np.float32, order="C")
        values /= 255
        values -= np.array(preprocessing.mean, np.float32).reshape(-1, 1, 1)
        values /= np.array(preprocessing.deviation, np.float32).reshape(-1, 1, 1)
    if preprocessing.channel_order == "bgr":
        values = values[::-1]
    values = values.transpose(1, 2, 0) if target.channels_last else values
    return np.ascontiguousarray(values[None], target.dtype), placement


def _place(picture: tuple[int, int], preprocessing: Preprocessing) -> Placement:
    own_width, own_height = picture
    # The nudge keeps 256 / (256 / 288) from coming out as 287.
    height, width = (max(1, math.floor(side / preprocessing.crop_fraction + 1e-6)) for side in preprocessing.size)
    if preprocessing.resize == "crop":
        width, height = max(width, own_width * height // own_height), max(height, own_height * width // own_width)
    elif preprocessing.resize == "letterbox":
        scale = min(width / own_width, height / own_height)
        width, height = max(1, round(own_width * scale)), max(1, round(own_height * scale))
    # An odd pixel, whether cut or added, goes to the right or the bottom.
    corner = (math.trunc((preprocessing.size[1] - width) / 2), math.trunc((preprocessing.size[0] - height) / 2))
    return Placement(picture, (width, height), corner)


def _fit(picture: Image.Image, placement: Placement, preprocessing: Preprocessing) -> Image.Image:
    """Scale, and crop or pad, the picture to the tensor's size.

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
        shown = _linear(picture, size, box)
    else:
        shown = picture.resize(size, Image.Resampling[preprocessing.resample.upper()], box)
    if size == (width, height):
        return shown
    canvas = Image.new(picture.mode, (width, height), (LETTERBOX_GREY,) * len(picture.mode))
    canvas.paste(shown, (max(0, x), max(0, y)))
    return canvas


def _linear(picture: Image.Image, size: tuple[int, int], box: tuple[float, float, float, float]) -> Image.Image:
    """Resize as OpenCV does, making each pixel from its four nearest.

    Pillow's `transform` does the same, but rounds down and so darkens the picture.
    """

    def neighbours(start: float, stop: float, count: int, length: int) -> tuple[Array, Array]:
        """Return the indices of the pixels before and after each place, and the weight of the one after."""
        places = np.clip(start + (np.arange(count) + 0.5) * (stop - start) / count - 0.5, 0, length - 1)
        before = places.astype(np.intp)
        return np.stack([before, np.minimum(before + 1, length - 1)]), (places - before).astype(np.float32)

    channels = len(picture.mode)
    columns, rightward = neighbours(box[0], box[2], size[0], picture.width)
    rows, downward = neighbours(box[1], box[3], size[1], picture.height)
    # Whole rows of interleaved channels keep NumPy's inner loops long.
    pixels = np.asarray(picture).reshape(picture.height, -1).take(rows, axis=0)
    left, right = (
        pixels.take((side[:, None] * channels + np.arange(channels)).ravel(), axis=2).astype(np.float32)
        for side in columns
    )
    above, below = _blend(left, right, np.repeat(rightward, channels))
    blended = _blend(above, below, downward[:, None])
    blended += 0.5
    return Image.frombytes(picture.mode, size, blended.astype(np.uint8).tobytes())


def _blend(first: Array, second: Array, weight: Array) -> Array:
    """Interpolate from `first` to `second`, overwriting `second` with the result."""
    second -= first
    second *= weight
    second += first
    return second
