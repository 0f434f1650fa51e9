"""Classification: a picture's most likely classes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from edge_agent.protocol import Array
from edge_master.vision.drawing import Canvas
from edge_master.vision.labels import Labels, label_of
from edge_master.vision.preprocessing import Placement
from edge_master.vision.tasks.base import Answer, Decoder, OutputInfo
from edge_master.vision.tasks.raw import RawOutputs

_SHOWN = 3  # classes in the printed line and on the picture
_SUM_TOLERANCE = 0.01  # float16 probabilities do not add up to exactly 1


@dataclass(frozen=True)
class ClassScore:
    index: int
    label: str
    score: float | None  # None where the model gave NaN or infinity, which JSON cannot hold


@dataclass(frozen=True)
class Classification(Answer):
    """The most likely classes of one frame, best first."""

    top: tuple[ClassScore, ...]

    def json_fields(self) -> dict[str, Any]:
        return {"top": [{"index": each.index, "label": each.label, "score": each.score} for each in self.top]}

    def text(self) -> str:
        return ", ".join(f"{each.label} {each.score or 0:.2f}" for each in self.top[:_SHOWN])

    def draw(self, canvas: Canvas) -> None:
        for line, each in enumerate(self.top[:_SHOWN], 1):
            canvas.tag(each.index, each.label, each.score, (0, line * canvas.tag_height))


@dataclass(frozen=True)
class ClassDecoder(Decoder):
    """Decodes class scores, and gives raw outputs for a frame that has none.

    It accepts every model, because the shapes of a dynamic model's outputs are known only once a frame has run.
    """

    labels: Labels

    @classmethod
    def for_model(cls, info: OutputInfo) -> Self:
        return cls(info.labels)

    def decode(self, outputs: Mapping[str, Any], placement: Placement | None) -> Answer:
        return top_classes(list(outputs.values()), self.labels) or RawOutputs.of(outputs)


def top_classes(outputs: Sequence[Any], labels: Labels, count: int = 5) -> Classification | None:
    """Return the `count` best classes, or None unless the outputs are one picture's class scores."""
    arrays = [output for output in outputs if isinstance(output, np.ndarray) and output.dtype.kind == "f"]
    if len(outputs) > 1:  # only the number of labels can tell scores from features
        arrays = [array for array in arrays if array.size == len(labels)]
    if len(arrays) != 1 or not class_count(arrays[0].shape):
        return None
    values = arrays[0].astype(np.float64).ravel()
    scores = _probabilities(values)
    return Classification(
        tuple(
            ClassScore(index, label_of(labels, index), float(scores[index]) if math.isfinite(scores[index]) else None)
            for index in np.argsort(-values, kind="stable")[:count].tolist()
        )
    )


def class_count(shape: Sequence[int | None]) -> int:
    """Return the number of classes if this is the shape of class scores, and otherwise 0.

    Three axes mean a detector or a sequence, even with a single row.
    """
    sides = tuple(1 if side is None else side for side in shape)
    classes = math.prod(sides)
    fits = sides in ((classes,), (1, classes), (1, classes, 1, 1), (1, 1, 1, classes))
    return classes if classes > 1 and fits else 0


def _probabilities(values: Array) -> Array:
    """Return the values if they are probabilities already, and otherwise their softmax."""
    with np.errstate(all="ignore"):
        if values.min() >= 0 and abs(values.sum() - 1) <= _SUM_TOLERANCE:
            return values
        weights = np.exp(values - values.max())
        return np.asarray(weights / weights.sum())
