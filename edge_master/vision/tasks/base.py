"""The two interfaces that each kind of answer implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from edge_master.vision.drawing import Canvas
from edge_master.vision.evidence import OutputInfo
from edge_master.vision.forms import OutputFilter
from edge_master.vision.preprocessing import PartialPreprocessing, Placement


class Answer(ABC):
    """What a model found in one frame. Subclasses are frozen dataclasses."""

    @abstractmethod
    def json_fields(self) -> dict[str, Any]:
        """Return this answer's keys and values in the frame's JSON record. No value is NaN or infinite."""

    @abstractmethod
    def text(self) -> str:
        """Return this answer's part of the frame's printed line."""

    @abstractmethod
    def draw(self, canvas: Canvas) -> None:
        """Draw this answer on the frame's picture."""


class Decoder(ABC):
    """Turns one model's output tensors into answers. Threads may call `decode` at once."""

    heads: ClassVar[tuple[str, ...]] = ()  # the values of --head that select this decoder
    finds_objects: ClassVar[bool] = False  # It takes --min-score and --max-overlap, and serves Frigate.

    @classmethod
    @abstractmethod
    def for_model(cls, info: OutputInfo) -> Self | None:
        """Return a decoder if the model's outputs are of this kind, and otherwise None.

        Raises NotDecoded with the reason if they are related to it but not read; a later decoder may still take them.
        Raises OptionError if the user must name or correct the head.
        """

    @abstractmethod
    def decode(self, outputs: Mapping[str, Any], placement: Placement | None) -> Answer:
        """Return the answer for one frame's outputs, which are given by name.

        `placement` maps the input tensor's pixels to the picture's, and is None if the input is no picture.
        Raises InputError with the reason if the outputs are not of this kind. The frame then gives raw outputs.
        """

    @property
    def output_filter(self) -> OutputFilter | None:
        """Nodes that shrink the one output that `decode` reads and leave its answer the same, if there are any."""
        return None

    @property
    def usual_preprocessing(self) -> PartialPreprocessing:
        """How models of this kind take pictures unless they say otherwise. Empty means as ImageNet's classifiers do."""
        return {}

    @property
    def notes(self) -> list[str]:
        """Lines for the user about this model and these flags, such as a flag that has no effect."""
        return []

    @property
    def min_score(self) -> float:
        """The score below which a detector drops an object."""
        return 0.0

    @property
    def classes(self) -> int:
        """The number of classes that the head tells apart, or 0 if that is not known."""
        return 0
