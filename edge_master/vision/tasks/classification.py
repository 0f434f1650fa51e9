"""Classification: a picture's most likely classes."""

import logging
import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from edge_agent.protocol import Array
from edge_master.errors import InputError, OptionError
from edge_master.vision.drawing import Canvas
from edge_master.vision.evidence import OutputInfo, spell
from edge_master.vision.labels import label_of
from edge_master.vision.preprocessing import Placement
from edge_master.vision.scores import Scores, evident_scores, probabilities, stated_scores
from edge_master.vision.tasks.base import Answer, Decoder
from edge_master.vision.tasks.raw import RawOutputs

log = logging.getLogger(__name__)

_TOP = 5  # classes in the record
_SHOWN = 3  # classes in the printed line and on the picture
_NAMED = {"softmax": Scores.LOGITS, "sigmoid": Scores.INDEPENDENT_LOGITS, "probabilities": Scores.PROBABILITIES}
_NORMALISING = frozenset({"LpNormalization", "ReduceL2"})


@dataclass(frozen=True)
class ClassScore:
    index: int
    label: str
    score: float | None  # None where the model gave NaN or infinity, which JSON cannot hold


@dataclass(frozen=True)
class Classification(Answer):
    """The most likely classes of one frame, best first."""

    top: tuple[ClassScore, ...]
    raw: RawOutputs | None = None  # Records of a model with one score keep the key `outputs`, on which programs rely.

    def json_fields(self) -> dict[str, Any]:
        top = [{"index": each.index, "label": each.label, "score": each.score} for each in self.top]
        return {"top": top} | (self.raw.json_fields() if self.raw else {})

    def text(self) -> str:
        return ", ".join(f"{each.label} {each.score or 0:.2f}" for each in self.top[:_SHOWN])

    def draw(self, canvas: Canvas) -> None:
        for line, each in enumerate(self.top[:_SHOWN], 1):
            canvas.tag(each.index, each.label, each.score, (0, line * canvas.tag_height))


@dataclass(frozen=True)
class ClassDecoder(Decoder):
    """Decodes class scores.

    It accepts every model, because the shapes of a dynamic model's outputs are known only once a frame has run.
    """

    heads = tuple(_NAMED)

    info: OutputInfo
    _doubted: threading.Lock = field(default_factory=threading.Lock, compare=False)

    @classmethod
    def for_model(cls, info: OutputInfo) -> Self:
        decoder, head, shapes = cls(info), info.overrides.head, info.shapes
        if head and info.model.has_fixed_size and all(shape and None not in shape for shape in shapes.values()):
            try:
                decoder._scores_among(shapes)
            except InputError as error:
                raise OptionError(f"--head {head} does not apply: {error}") from error
        return decoder

    @property
    def classes(self) -> int:
        try:
            count = class_count(self.info.shapes[self._scores_among(self.info.shapes)])
        except InputError:
            return 0
        return count or (2 if len(self.info.labels) == 2 else 1)

    @property
    def notes(self) -> list[str]:
        head = self.info.overrides.head
        if head and self.classes and stated_scores(self.info.endings[self._scores_among(self.info.shapes)]):
            return [f"--head {head} has no effect: the model ends in its own softmax or sigmoid"]
        return []

    def decode(self, outputs: Mapping[str, Any], placement: Placement | None) -> Classification:
        floats = {
            name: each for name, each in outputs.items() if isinstance(each, np.ndarray) and each.dtype.kind == "f"
        }
        name = self._scores_among({name: array.shape for name, array in floats.items()})
        values, labels = floats[name].astype(np.float64).ravel(), self.info.labels
        scores = probabilities(self._kind(name, values), values)
        raw = RawOutputs.of(outputs) if len(values) == 1 else None
        if len(values) == 1 and len(labels) == 2:  # A binary classifier scores its second class.
            values = scores = np.concatenate([1 - scores, scores])
        top = tuple(
            ClassScore(index, label_of(labels, index), float(scores[index]) if math.isfinite(scores[index]) else None)
            for index in np.argsort(-values, kind="stable")[:_TOP].tolist()
        )
        return Classification(top, raw)

    def _scores_among(self, shapes: Mapping[str, Sequence[int | None]]) -> str:
        """Return the output that holds one picture's class scores. Raises InputError with the reason if none does."""
        info, found = self.info, spell(map(tuple, shapes.values()))
        if not shapes:
            raise InputError("the model has no floating-point output to read as scores or boxes")
        names = [name for name, shape in shapes.items() if class_count(shape) or _is_one_value(shape)]
        if not names:
            raise InputError(f"the model's output of {found} is neither one picture's class scores nor a known head")
        if len(info.model.outputs) > 1:  # Only the number of labels can tell scores from features.
            names = [name for name in names if class_count(shapes[name]) == len(info.labels) > 0]
        if len(names) != 1:
            raise InputError(
                f"the model has several outputs ({found}), and just one must have a score for each label; give --labels"
            )
        ending = info.endings[names[0]]
        if ending.selects:
            raise InputError(f"the model's output of {found} is a selection, and not a score for each class")
        if not (stated_scores(ending) or info.overrides.head):
            if not ending.tail.isdisjoint(_NORMALISING) and ending.last <= {"Div", "LpNormalization"}:
                raise InputError(f"the model's output of {found} is a normalised embedding, and not class scores")
            if not class_count(shapes[names[0]]) and not info.description.multi_label:
                raise InputError(
                    "the model gives one number, which may be no score; if it is a logit, give --head sigmoid"
                )
        if not class_count(shapes[names[0]]) and info.overrides.head == "softmax":
            raise InputError("the softmax of one score is always 1; give --head sigmoid")
        return names[0]

    def _kind(self, name: str, values: Array) -> Scores:
        ending, head = self.info.endings[name], self.info.overrides.head
        if kind := stated_scores(ending) or _NAMED.get(head or ""):
            return kind
        kind = evident_scores(ending, values)
        if self.info.description.multi_label and kind in (Scores.LOGITS, None):
            return Scores.INDEPENDENT_LOGITS
        # Logits may well be small, but seldom all of them within 0 to 1.
        if kind is None and np.isfinite(values).all() and self._doubted.acquire(blocking=False):
            log.warning(
                "the model's scores are all from 0 to 1, and its graph does not say what they are; they are taken for "
                "logits; give --head probabilities, sigmoid or softmax to settle it"
            )
        return kind or Scores.LOGITS


def class_count(shape: Sequence[int | None]) -> int:
    """Return the number of classes if this is the shape of class scores, and otherwise 0.

    Three axes mean a detector or a sequence, even with a single row.
    """
    sides = tuple(1 if side is None else side for side in shape)
    classes = math.prod(sides)
    fits = sides in ((classes,), (1, classes), (1, classes, 1, 1), (1, 1, 1, classes))
    return classes if classes > 1 and fits else 0


def _is_one_value(shape: Sequence[int | None]) -> bool:
    return len(shape) in (1, 2, 4) and shape[-1] == 1 and all(side in (1, None) for side in shape)
