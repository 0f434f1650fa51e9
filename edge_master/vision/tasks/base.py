"""The two interfaces that each kind of answer implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from edge_master.vision.conventions import ModelDescription
from edge_master.vision.drawing import Canvas
from edge_master.vision.forms import OutputFilter
from edge_master.vision.heads import OutputShapes
from edge_master.vision.labels import Labels
from edge_master.vision.overrides import Overrides
from edge_master.vision.preprocessing import Placement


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


@dataclass(frozen=True)
class OutputInfo:
    """What is known of a model's outputs before any frame has run."""

    shapes: OutputShapes  # of the floating-point outputs, for one picture
    description: ModelDescription
    overrides: Overrides
    takes_pictures: bool  # the model's input is one picture
    expects_pictures: bool  # the caller will send pictures, and not only tensors

    @property
    def labels(self) -> Labels:
        return self.overrides.labels or self.description.labels


class Decoder(ABC):
    """Turns one model's output tensors into answers. Threads may call `decode` at once."""

    heads: ClassVar[tuple[str, ...]] = ()  # the values of --head that select this decoder
    # A detector takes --min-score and --max-overlap, and its pictures are letterboxed unless the model says otherwise.
    finds_objects: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def for_model(cls, info: OutputInfo) -> Self | None:
        """Return a decoder if the model's outputs are of this kind, and otherwise None.

        Raises OptionError if the user must name or correct the head.
        """

    @abstractmethod
    def decode(self, outputs: Mapping[str, Any], placement: Placement | None) -> Answer:
        """Return the answer for one frame's outputs, which are given by name.

        `placement` maps the input tensor's pixels to the picture's, and is None for a frame that came as tensors.
        Raises InputError if the values show that the outputs are not of this kind.
        """

    @property
    def output_filter(self) -> OutputFilter | None:
        """Nodes that shrink the one output that `decode` reads and leave its answer the same, if there are any."""
        return None

    @property
    def classes(self) -> int:
        """The number of classes that the head tells apart, or 0 if that is not known."""
        return 0
