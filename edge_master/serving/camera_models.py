"""Gives each watched camera one of the served models, and its frames their turns among the clients'."""

import difflib
import filecmp
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from edge_master.cameras.config import DETECTOR_KEYS, CameraSettings, CamerasFile
from edge_master.cameras.group import CameraGroup
from edge_master.cameras.tracking import KEEP_FRACTION
from edge_master.pipeline.frames import Pipeline
from edge_master.serving.service import Loaded, Service
from edge_master.sources.multiplexer import SourceMultiplexer
from edge_master.zoo.card import card_paths

log = logging.getLogger(__name__)

DEFAULT_MODEL = "detr"


def models_to_load(file: CamerasFile) -> list[str]:
    """Return the names and paths of the models that the cameras ask for, for a service that is given no --model."""
    for camera in file.cameras:
        if (path := camera.model_file) and not path.is_file():
            raise camera.error("model", f"names {str(path)!r}, which is not a file")
        if camera.model and not path and camera.model not in card_paths():
            raise camera.error("model", f"must be an .onnx file, one of {', '.join(card_paths())}, or given as --model")
    named = (str(camera.model_file or camera.model) for camera in file.cameras if camera.model)
    return list(dict.fromkeys(named)) or [DEFAULT_MODEL]


def assign_models(file: CamerasFile, models: Sequence[Loaded]) -> tuple[CamerasFile, list[Loaded]]:
    """Settle each camera's model, labels, threshold and slices, and fit the models to them. Raises OptionError."""
    cameras = tuple(_settled(camera, _model_of(camera, models)) for camera in file.cameras)
    fitted = [_fitted(model, [camera for camera in cameras if camera.model == model.name]) for model in models]
    return replace(file, cameras=cameras), fitted


def watch(file: CamerasFile, service: Service) -> CameraGroup:
    """Return the cameras of a settled file, ready to be entered."""

    def pipeline(camera: CameraSettings, multiplexer: SourceMultiplexer) -> Pipeline:
        served = service.models[str(camera.model)]
        assert served.processor is not None
        return Pipeline(
            multiplexer,
            served.processor,
            served.runner,
            slicing=camera.slicing,
            in_turn=partial(service.run_for_camera, served.name, camera.name, sliced=camera.slicing is not None),
            rivals=sum(other.model == camera.model for other in file.cameras),
            min_score=_weakest(camera),
            keeps_live_pictures=False,
        )

    return CameraGroup(file, pipeline, service.cluster.label if service.cluster.emulated else None)


def _model_of(camera: CameraSettings, models: Sequence[Loaded]) -> Loaded:
    served = ", ".join(model.name for model in models)
    if camera.model is None:
        if len(fitting := [model for model in models if model.is_detector] or models) != 1:
            raise camera.error("model", f"is missing, and several are served: {served}")
        return fitting[0]
    name = Path(camera.model).stem if camera.model_file else camera.model
    if (model := next((model for model in models if model.name == name), None)) is None:
        raise camera.error("model", f"names {name[:80]!r}, which no --model gives; the models are {served}")
    with suppress(OSError):  # The file need not exist, and systemd's sandbox may hide it.
        if (file := camera.model_file) and not filecmp.cmp(file, model.path):
            raise camera.error("model", f"names {str(file)!r}, but another file is served as {name}: {model.path}")
    return model


def _settled(camera: CameraSettings, model: Loaded) -> CameraSettings:
    processor = model.processor
    if processor is None or not processor.takes_pictures:
        raise camera.error("model", f"is {model.name}, which takes no pictures")
    if not model.is_detector:
        if key := next((key for key in DETECTOR_KEYS if key in camera.table.values), None):
            raise camera.error(key, f"applies to detectors, and {model.name} is not read as one")
        log.warning("%s gives no events, as %s is not read as a detector", camera.name, model.name)
        return replace(camera, model=model.name)
    return replace(
        camera,
        model=model.name,
        labels=tuple(dict.fromkeys(_own_label(camera, model, processor.class_names, each) for each in camera.labels)),
        min_score=processor.decoder.min_score if camera.min_score is None else camera.min_score,
        slicing=camera.slicing or model.slicing,
    )


def _own_label(camera: CameraSettings, model: Loaded, known: Sequence[str], label: str) -> str:
    """Return a label as the model spells it. One that the model lacks would never give an event, so it is refused."""
    by_lower = {name.casefold(): name for name in known}
    if not known or label in known:
        return label
    if label.casefold() in by_lower:
        return by_lower[label.casefold()]
    close = difflib.get_close_matches(label.casefold()[:80], by_lower, n=1)
    cure = f"did you mean {by_lower[close[0]]!r}?" if close else f"it has {', '.join(map(repr, known[:8]))} and so on"
    raise camera.error("labels", f"has {label[:80]!r}, which {model.name} does not find: {cure}")


def _weakest(camera: CameraSettings) -> float:
    """Return the lowest score that the camera's tracker has a use for."""
    return KEEP_FRACTION * (camera.min_score or 0.0)


def _fitted(model: Loaded, cameras: Sequence[CameraSettings]) -> Loaded:
    """Lower the model's threshold to what the cameras' trackers need. Clients still get only what passes their own."""
    if not (cameras and model.processor and model.is_detector):
        return model
    own = model.processor.decoder.min_score
    lowest = min(own, *map(_weakest, cameras))
    sliced = any(camera.slicing for camera in cameras)
    return replace(model, processor=model.processor.with_min_score(lowest), min_score=own, cameras_slice=sliced)
