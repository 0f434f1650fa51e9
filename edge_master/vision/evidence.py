"""All that can be known of a model's outputs before the first frame: shapes, metadata, operators and trial values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from PIL import Image

from edge_master.cluster.clock import Clock
from edge_master.cluster.local import whole_model
from edge_master.errors import InputError, OptionError
from edge_master.execution.footprint import check_model_fits, frame_bytes, frame_memory
from edge_master.graph.model import Model
from edge_master.vision.conventions import ModelDescription
from edge_master.vision.endings import Ending, read_ending
from edge_master.vision.labels import Labels
from edge_master.vision.overrides import Overrides
from edge_master.vision.preprocessing import YOLO_DEFAULTS, PictureInput, Preprocessing, normalised, to_pixels

Sides: TypeAlias = tuple[int | None, ...]  # None where a side is not known, and empty where not even the rank is
OutputShapes: TypeAlias = Mapping[str, Sides]


class NotDecoded(OptionError):
    """The reason why a model gives raw outputs. It is an error only if a flag asks for more."""


@dataclass(frozen=True)
class OutputInfo:
    """The evidence from which a decoder recognises its models."""

    model: Model
    target: PictureInput | None  # None unless the model's input is a picture
    description: ModelDescription
    overrides: Overrides
    expects_pictures: bool  # the caller will send pictures, and not only tensors

    @property
    def labels(self) -> Labels:
        return self.overrides.labels or self.description.labels

    @property
    def size(self) -> tuple[int, int] | None:
        """The height and width of the input for which `shapes` and `trial` hold."""
        wanted = (YOLO_DEFAULTS | self.description.preprocessing | self.overrides.preprocessing)["size"]
        return self.target.size(wanted) if self.target else None

    @cached_property
    def shapes(self) -> OutputShapes:
        """The shapes of the floating-point outputs for one picture. Raises OptionError for an unusable --input-size."""
        shapes: dict[str, Sides] = {
            spec.name: tuple(side if isinstance(side, int) else None for side in spec.shape)
            for spec in self.model.outputs
            if spec.dtype is not None and spec.dtype.kind == "f"
        }
        if not self.target or not self.size:
            return shapes
        strict = "size" in self.overrides.preprocessing
        if strict or any(not shape or None in shape[1:] for shape in shapes.values()):
            try:
                inferred = self.model.shapes(self.target.shapes(self.size))
            except InputError as error:
                if strict:
                    raise OptionError(f"try another --input-size, such as a multiple of 32: {error}") from error
            else:
                shapes = {name: inferred.get(name, shape) for name, shape in shapes.items()}
        batch = (self.target.batch,)
        return {name: (1, *shape[1:]) if shape[:1] == batch else shape for name, shape in shapes.items()}

    @cached_property
    def endings(self) -> Mapping[str, Ending]:
        return {spec.name: read_ending(self.model, spec.name) for spec in self.model.outputs}

    @property
    def first_operators(self) -> set[str]:
        """The operators that read the model's inputs."""
        readers = (position for spec in self.model.inputs for position in self.model.index.readers(spec.name))
        return {self.model.nodes[position].op_type for position in readers}

    @cached_property
    def trial(self) -> Mapping[str, Any]:
        """The outputs for a made-up picture, or none if the model cannot take it. It costs a frame on the gateway."""
        if not self.target or not self.size:
            return {}
        check_model_fits(self.model)
        sizes, plain = self.target.shapes(self.size), Preprocessing(self.size, "stretch")
        blots = Image.fromarray(np.random.default_rng(0).integers(0, 256, (12, 12, 3), np.uint8))
        graph = whole_model(self.model, Clock())
        try:
            with frame_memory(frame_bytes(self.model, sizes), sizes):
                tensor = normalised(to_pixels(blots, self.target, plain)[0], self.target, plain)
                feed = {self.target.name: tensor} | self.target.beside(self.size)
                graph.open()
                arrays = graph.run([feed[name] for name in graph.inputs])
        except InputError:
            return {}
        return self.target.first_of(dict(zip(graph.outputs, arrays, strict=True)))


def spell(shapes: Iterable[Sides]) -> str:
    """Return shapes as messages give them, such as 1×84×8400."""
    return ", ".join("×".join("?" if side is None else str(side) for side in shape) for shape in shapes if shape) or "?"
