"""The messages of Frigate's ZMQ detector, with no I/O.

{"model_request": true, "model_name"}              →  {"model_available", "model_loaded"}
{"model_data": true, "model_name"}, the file       →  {"model_saved", "model_loaded"}
{"shape", "dtype", "model_type"}, C-order bytes    →  20 rows of class, score, top, left, bottom, right, as float32
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edge_agent.protocol import Array
from edge_master.errors import InputError, printable
from edge_master.vision.tasks.detection import Detections

ROWS = 20
HEADER_BYTES = 4096
TENSOR_BYTES = 64 << 20

# Frigate says "ssd" when its config names no type, and its first versions of the protocol say nothing.
_MODEL_TYPES = ("yologeneric", "yolox", "yolonas", "dfine", "rfdetr", "ssd", None)
# Where batch and channels lie in nhwc, nchw, hwnc and hwcn; and the axes of height and width.
_LAYOUTS = ((0, 3, 1, 2), (0, 1, 2, 3), (2, 3, 0, 1), (3, 2, 0, 1))


@dataclass(frozen=True)
class ModelQuery:
    """A detector's handshake, which asks whether the named model is available."""

    name: str


@dataclass(frozen=True)
class ModelUpload:
    name: str
    data: memoryview


@dataclass(frozen=True)
class DetectRequest:
    pixels: Array  # height, width, 3; uint8 or float32
    first_class: int = 0  # the model's number for what Frigate calls class 0
    predates_handshake: bool = False  # The first clients sent no model_type, and can never name a model.


def parse(frames: Sequence[memoryview]) -> ModelQuery | ModelUpload | DetectRequest:
    """Parse the ZeroMQ frames of one request. Raises InputError."""
    try:
        header = json.loads(bytes(frames[0])) if frames and len(frames[0]) <= HEADER_BYTES else None
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict):
        raise InputError(f"a request must begin with a JSON object of at most {HEADER_BYTES} bytes")
    if header.get("model_request"):
        return ModelQuery(_name(header))
    if len(frames) != 2:
        raise InputError(f"a tensor or a model comes in 2 frames and this request has {len(frames)}")
    if header.get("model_data"):
        return ModelUpload(_name(header), frames[1])
    # RF-DETR has COCO's own numbers, in which a person is 1, and Frigate's label maps begin with a person.
    kind = header.get("model_type")
    return DetectRequest(_pixels(header, frames[1]), first_class=int(kind == "rfdetr"), predates_handshake=kind is None)


def _name(header: Mapping[str, Any]) -> str:
    name = header.get("model_name")
    if not isinstance(name, str) or not name:
        raise InputError("the request has no model_name; set the model's path in Frigate's config")
    return name


def _pixels(header: Mapping[str, Any], data: memoryview) -> Array:
    shape, dtype, kind = header.get("shape"), header.get("dtype"), header.get("model_type")
    if kind not in _MODEL_TYPES:
        raise InputError(
            f"the model_type {kind!r:.40} is not decoded; use yolo-generic, yolox, yolonas, dfine or rfdetr"
        )
    if dtype not in ("uint8", "float32"):
        raise InputError(f"a tensor's dtype must be uint8 or float32 and this one is {dtype!r:.40}")
    sides = shape if isinstance(shape, list) and all(type(side) is int and side > 0 for side in shape) else []
    axes = next((axes for axes in _LAYOUTS if len(sides) == 4 and (sides[axes[0]], sides[axes[1]]) == (1, 3)), None)
    if axes is None:
        raise InputError(f"the shape {shape!r:.60} is not that of one picture with 3 channels")
    if len(data) > TENSOR_BYTES:
        raise InputError(f"the tensor is past the limit of {TENSOR_BYTES >> 20} MiB")
    if len(data) != math.prod(sides) * np.dtype(dtype).itemsize:
        raise InputError(f"{len(data)} bytes are not a {dtype} tensor of shape {shape!r:.60}")
    batch, channels, height, width = axes
    return np.frombuffer(data, dtype).reshape(sides).transpose(batch, height, width, channels).squeeze(0)


def query_reply(*, available: bool, loaded: bool) -> list[bytes]:
    """Answer a handshake.

    Frigate sends its file if the model is not available, and gives up if it is available and not loaded.
    """
    return [json.dumps({"model_available": available, "model_loaded": loaded}).encode()]


def upload_reply(*, loaded: bool) -> list[bytes]:
    return [json.dumps({"model_saved": loaded, "model_loaded": loaded}).encode()]


def detections_reply(detections: Detections, height: int, width: int, first_class: int = 0) -> list[bytes]:
    """Return the best `ROWS` boxes, as fractions of a picture of this size, padded with rows of zeros."""
    rows = []
    for found in detections.objects:
        left, top, right, bottom = np.clip(np.divide(found.box, (width, height, width, height)), 0, 1)
        if left < right and top < bottom and found.index >= first_class:
            rows.append((found.index - first_class, found.score, top, left, bottom, right))
        if len(rows) == ROWS:
            break
    return [np.array(rows + [(0,) * 6] * (ROWS - len(rows)), "<f4").tobytes()]


def error_reply(reason: str) -> list[bytes]:
    """Return a reply that makes Frigate log the reason. The protocol has no error, and zeros would mean no objects.

    Frigate logs a reply's dtype if numpy does not know it, so the reason travels as one. A comma would split it.
    """
    text = printable(reason, 400).replace(",", "")
    return [json.dumps({"dtype": f"refused by edge-master: {text}"}).encode(), b""]
