"""Finds the served model that a Frigate detector names, and loads the models that Frigate sends."""

import itertools
import logging
import re
import tempfile
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError, Message
from PIL import Image

from edge_agent.protocol import Array
from edge_master.disk import OTHER_TEMP, temp_root, writing
from edge_master.errors import InputError, ModelError
from edge_master.execution.feed import checked_feed
from edge_master.serving.service import Served, Service
from edge_master.vision.processor import Frame
from edge_master.vision.tasks.base import Answer
from edge_master.vision.tasks.detection import Detections, YoloDecoder

log = logging.getLogger(__name__)

MODEL_BYTES = 256 << 20
MOST_MODELS = 4  # that clients have sent


class Detector:
    """Adapts a served detector to Frigate: it takes Frigate's pixels, and gives `Detections`."""

    def __init__(self, served: Served) -> None:
        if served.processor is None or not served.processor.decoder.finds_objects:
            raise ModelError(f"{served.name} is not read as a detector; serve one, with --head if it needs that")
        self.name, self._model, self._processor = served.name, served.model, served.processor
        self.is_plain_yolo = type(served.processor.decoder) is YoloDecoder
        # A white picture and a black one show the input's type and range.
        (white, *_), (black, *_) = (
            self._processor.prepare(Image.new("RGB", (64, 64), colour)).feed.values() for colour in ("white", "black")
        )
        self._dtype, self._unit_range, self._byte_range = white.dtype, white.max() <= 1, white.max() > 100
        self._centred = black.min() < 0 and not self._byte_range

    def frame(self, pixels: Array) -> Frame:
        """Return the frame for Frigate's pixels. uint8 is prepared as any picture; Frigate has prepared floats."""
        if pixels.dtype == np.uint8:
            return self._processor.fit(Image.fromarray(pixels))
        if self._dtype.kind != "f":
            raise InputError(f"{self.name} takes {self._dtype}; set input_dtype: int in Frigate's config")
        if self._centred and pixels.min() >= 0 and pixels.max() <= 1:  # Frigate cannot subtract a mean.
            return self._processor.fit(Image.fromarray((pixels * 255).round().astype(np.uint8)))
        if (self._unit_range and pixels.max() > 2) or (self._centred and pixels.max() > 10):
            raise InputError(f"{self.name} takes values from 0 to 1; set input_dtype: float in Frigate's config")
        # A black night is within 0 to 1 on either scale, but in whole numbers on this one.
        if self._byte_range and pixels.max() <= 1 and (pixels != pixels.round()).any():
            raise InputError(f"{self.name} takes values up to 255; set input_dtype: float_denorm in Frigate's config")
        frame = self._processor.of_tensor(pixels)
        try:
            return replace(frame, feed=checked_feed(self._model, frame.feed))
        except InputError as error:
            raise InputError(f"{error}; correct the model's width and height in Frigate's config") from error

    def detections(self, answer: Answer) -> Detections:
        if not isinstance(answer, Detections):
            raise ModelError(f"the output of {self.name} cannot be read as boxes; check --head")
        return answer


class DetectorRegistry:
    """The detectors that clients may use, by name. It is for one thread.

    A detector is returned as a future, since one that a client sent may still be loading.
    """

    def __init__(self, service: Service, accept: bool) -> None:
        self._service, self._accept = service, accept
        self._given = dict(service.models)
        self._served: dict[str, Future[Detector]] = {}
        for served in self._given.values():
            with suppress(InputError, ModelError):
                detector = Detector(served)
                self._served[served.name] = Future()
                self._served[served.name].set_result(detector)
        if not self._served and not accept:
            raise ModelError(
                "--frigate needs a detector: give one with --model (and --head, if it does not name its own), "
                "or let Frigate send its own with --frigate-accept-models"
            )
        self._uploaded: dict[str, Future[Detector]] = {}  # by the client's name for it, oldest first
        self._numbers = itertools.count(1)
        self._loader = ThreadPoolExecutor(1, "fcdcc-frigate-models")

    def close(self) -> None:
        self._loader.shutdown(cancel_futures=True)

    def unnamed(self, *, predates_handshake: bool) -> Future[Detector] | None:
        """Return the detector for a client that has named none, or None unless only one is possible.

        A client from before the handshake means a plain YOLO model. Any other may have named one before a restart.
        """
        possible = list(self._served.values())
        if predates_handshake:
            possible = [each for each in possible if each.result().is_plain_yolo] or possible
        return possible[0] if len(possible) == 1 and not self._accept else None

    def find(self, name: str) -> Future[Detector] | None:
        """Return the named detector, or None if the client should send it. Raises ModelError if it may not."""
        for own in (name.removesuffix(".onnx"), name):
            if own in self._served:
                return self._served[own]
            if own in self._given:
                raise ModelError(f"{own} is not read as a detector; serve one, with --head if it needs that")
        self._uploaded = {key: sent for key, sent in self._uploaded.items() if not load_error(sent)}
        if name in self._uploaded:
            return self._uploaded[name]
        if self._accept:
            return None
        files = " or ".join(f"{own}.onnx" for own in self._served)
        raise ModelError(
            f"the model {name!r:.80} is not served; end the model's path in Frigate's config with {files}, "
            "or serve with --frigate-accept-models"
        )

    def receive(self, name: str, data: memoryview, in_use: Collection[Future[Detector] | None]) -> Future[Detector]:
        """Start loading a client's model, unless another has just sent one of this name. Raises ModelError."""
        if not self._accept:
            raise ModelError("models from clients are refused; serve with --frigate-accept-models to allow them")
        if len(data) > MODEL_BYTES:
            raise ModelError(f"the model {name!r:.80} is past the limit of {MODEL_BYTES >> 20} MiB")
        if known := self.find(name):
            if name in self._uploaded:
                return known
            raise ModelError(f"another model is served as {name!r:.80}; give the file a new name")
        if len(self._uploaded) >= MOST_MODELS:
            self._evict_one(in_use)
        # The name appears in routes and metrics, so only plain characters are kept. It is never part of a path.
        plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name.removesuffix(".onnx"))[:40]
        free = next(own for number in self._numbers if (own := f"frigate-{number}-{plain}") not in self._given)
        self._uploaded[name] = self._loader.submit(self._load, free, data)
        return self._uploaded[name]

    def _evict_one(self, in_use: Collection[Future[Detector] | None]) -> None:
        for name, sent in self._uploaded.items():
            if sent.done() and sent not in in_use:
                del self._uploaded[name]
                if not load_error(sent):
                    self._loader.submit(self._service.remove, sent.result().name)
                return
        raise ModelError(f"clients are using {MOST_MODELS} models of their own, which is the limit")

    def _load(self, name: str, data: memoryview) -> Detector:
        _check_self_contained(data)
        with ExitStack() as stack:
            with writing(temp_root(), OTHER_TEMP, ModelError):
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="fcdcc-frigate-", dir=temp_root()))
                (path := Path(folder, "model.onnx")).write_bytes(data)
            self._service.add(name, path)
        try:
            detector = Detector(self._service.models[name])
        except BaseException:
            self._service.remove(name)
            raise
        log.info("Frigate sent a model, which is served as %s", name)
        return detector


def load_error(model: Future[Detector]) -> BaseException | None:
    """Return the error with which the model failed to load, or None if it has loaded or is still loading."""
    return model.exception() if model.done() else None


def _check_self_contained(data: memoryview) -> None:
    """Raise ModelError for a client's model that could read files or run for ever.

    Tensors can name files, and so can operators outside the standard set. A Loop need never end.
    """
    try:
        proto = onnx.ModelProto.FromString(bytes(data))
    except DecodeError:
        proto = onnx.ModelProto()
    if not proto.HasField("graph"):
        raise ModelError("the file that Frigate sent is not an ONNX model; export the detector as ONNX")
    for part in _parts(proto):
        if isinstance(part, onnx.TensorProto) and (part.external_data or part.data_location):
            raise ModelError("the model that Frigate sent refers to another file; save it with its weights inside")
        if isinstance(part, onnx.NodeProto) and (part.domain not in ("", "ai.onnx") or part.op_type == "Loop"):
            operator = f"{part.domain} {part.op_type}".strip()
            raise ModelError(f"a model from a client may not use the operator {operator!r:.80}; give it with --model")


def _parts(message: Message) -> Iterator[Message]:
    """Yield a protobuf message and all those nested in it. Tensors are not opened, which would copy their data."""
    yield message
    if not isinstance(message, onnx.TensorProto):
        for field, value in message.ListFields():
            if field.message_type:
                for item in [value] if isinstance(value, Message) else value:
                    yield from _parts(item)
