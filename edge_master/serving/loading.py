"""Loads the models to be served, and gives each a processor for its pictures."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from edge_master.errors import OptionError
from edge_master.graph.load import load_model
from edge_master.graph.model import Model
from edge_master.serving.service import Loaded
from edge_master.vision.overrides import Overrides
from edge_master.vision.processor import Processor
from edge_master.vision.slices import Slicing

log = logging.getLogger(__name__)


def load_models(files: Iterable[Path], read_overrides: Callable[[], Overrides]) -> list[Loaded]:
    """Load each file, to be served under its stem.

    The overrides apply to every model that they suit, and the other models are served without them. Raises OptionError
    if they suit none, or if a stem cannot be a model's name.
    """
    paths: dict[str, Path] = {}
    for path in files:
        if path.stem in paths:
            raise OptionError(f"{paths[path.stem]} and {path} would both be served as {path.stem}; rename one")
        if not path.stem.isprintable():
            raise OptionError(f"the name {path.stem!r} cannot stand in a URL; rename the file")
        paths[path.stem] = path
    models = {path: load_model(path) for path in paths.values()}
    processors, errors = {}, {}
    for path, model in models.items():
        try:
            processors[path] = _with_overrides(model, path, read_overrides())
        except OptionError as error:
            errors[path] = error
    if errors and not processors:
        raise next(iter(errors.values()))
    for path, reason in errors.items():
        processors[path] = _without_overrides(models[path], path, reason)
    return [Loaded(path.stem, path, model, processors[path]) for path, model in models.items()]


def with_slicing(models: list[Loaded], slicing: Slicing | None) -> list[Loaded]:
    """Return the models, of which the detectors slice clients' pictures. Raises OptionError if there is no detector."""
    if slicing and not any(each.is_detector for each in models):
        raise OptionError("--slices applies to detectors, and no --model is read as one")
    return [replace(each, slicing=slicing) if each.is_detector else each for each in models]


def make_processor(read_overrides: Callable[[], Overrides], model: Model, path: Path) -> Processor:
    """Return the processor for a model that is added while serving, with the overrides if they suit it."""
    try:
        return _with_overrides(model, path, read_overrides())
    except OptionError as error:
        return _without_overrides(model, path, error)


def _with_overrides(model: Model, path: Path, overrides: Overrides) -> Processor:
    """Return a processor even if the model's head is ambiguous, since clients that send tensors need no head."""
    try:
        return Processor(model, path, overrides)
    except OptionError as error:
        processor = Processor(model, path, overrides, pictures=False)
        log.warning("%s gives no boxes for pictures: %s", path.stem, error)
        return processor


def _without_overrides(model: Model, path: Path, reason: OptionError) -> Processor:
    log.warning("%s is served without the flags for pictures: %s", path.stem, reason)
    return _with_overrides(model, path, Overrides())
