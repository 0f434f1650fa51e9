"""Raw outputs: the answer of a model whose outputs are not decoded."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from edge_master.errors import InputError
from edge_master.vision.drawing import Canvas
from edge_master.vision.evidence import OutputInfo
from edge_master.vision.heads import RAW
from edge_master.vision.preprocessing import Placement
from edge_master.vision.tasks.base import Answer, Decoder


@dataclass(frozen=True)
class RawOutputs(Answer):
    """The shape of each output, by name. A sequence or a map has its length as its shape."""

    shapes: Mapping[str, tuple[int, ...]]

    @classmethod
    def of(cls, outputs: Mapping[str, Any]) -> Self:
        return cls({name: _shape(value) for name, value in outputs.items()})

    def json_fields(self) -> dict[str, Any]:
        return {"outputs": {name: list(shape) for name, shape in self.shapes.items()}}

    def text(self) -> str:
        return ", ".join(f"{name} {list(shape)}" for name, shape in self.shapes.items())

    def draw(self, canvas: Canvas) -> None:
        """Leave the picture as it is."""


@dataclass(frozen=True)
class RawDecoder(Decoder):
    """Reads nothing, because the user asked for that or for the given reason."""

    heads = (RAW,)

    reason: str | None = None

    @classmethod
    def for_model(cls, info: OutputInfo) -> Self:
        return cls()

    def decode(self, outputs: Mapping[str, Any], placement: Placement | None) -> RawOutputs:
        if self.reason:
            raise InputError(self.reason)
        return RawOutputs.of(outputs)


def _shape(value: Any) -> tuple[int, ...]:
    return tuple(value.shape) if hasattr(value, "shape") else (len(value or ()),)
