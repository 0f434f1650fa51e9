"""Turns a classifier's output into the probabilities that the model means by it."""

from enum import Enum, auto

import numpy as np

from edge_agent.protocol import Array
from edge_master.vision.box_values import are_scores
from edge_master.vision.endings import LAYER, Ending

_SUM_TOLERANCE = 0.01  # float16 probabilities do not add up to exactly 1
_SQUASHING = frozenset({"Sigmoid", "HardSigmoid", "Softmax"})


class Scores(Enum):
    """What the values of an output are."""

    PROBABILITIES = auto()  # of one class among all, or of each class by itself
    LOG_PROBABILITIES = auto()
    SHARES = auto()  # probabilities times a constant, such as percentages
    LOGITS = auto()  # of one class among all
    INDEPENDENT_LOGITS = auto()  # of each class by itself


def stated_scores(ending: Ending) -> Scores | None:
    """Return what the values are if the graph has applied its own softmax or sigmoid, and otherwise None."""
    if ending.last and ending.last <= _SQUASHING:
        return Scores.PROBABILITIES
    if ending.last == {"LogSoftmax"} or (ending.last == {"Log"} and not ending.tail.isdisjoint(_SQUASHING)):
        return Scores.LOG_PROBABILITIES
    return None


def evident_scores(ending: Ending, values: Array) -> Scores | None:
    """Return what the values are where the graph states nothing, or None if they could be probabilities or logits."""
    if ending.last and ending.last <= {LAYER, "Relu", "BatchNormalization"}:
        return Scores.LOGITS
    with np.errstate(all="ignore"):
        if values.min() >= 0 and abs(values.sum() - 1) <= _SUM_TOLERANCE:
            return Scores.PROBABILITIES
    if not are_scores(values):
        scaled = "Softmax" in ending.tail and ending.last <= {"Mul", "Add", "Sum"} and values.min() >= 0
        return Scores.SHARES if scaled else Scores.LOGITS
    # A sigmoid that is spelt out, or a mean of several, leaves its mark among the last operators.
    return None if ending.tail.isdisjoint(_SQUASHING | {"Exp"}) else Scores.PROBABILITIES


def probabilities(kind: Scores, values: Array) -> Array:
    with np.errstate(all="ignore"):
        match kind:
            case Scores.PROBABILITIES:
                return values
            case Scores.LOG_PROBABILITIES:
                return np.asarray(np.exp(values))
            case Scores.INDEPENDENT_LOGITS:
                return np.asarray(1 / (1 + np.exp(-values)))
            case Scores.SHARES | Scores.LOGITS:
                weights = values if kind is Scores.SHARES else np.exp(values - values.max())
                return np.asarray(weights / weights.sum())
