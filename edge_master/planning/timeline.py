"""Predict when the results of one round are decoded, from the time that each share spends in each stage.

    gateway   |enc 0|enc 1|enc 2|  its own part   |dec 0| |dec 1|  |dec 2|
    link up         | up 0  | up 1  | up 2  |
    agent 0                 |  compute  |
    link down                           | down 0 |  ...

Arrays have shares on their last axis, in the order of sending, and any leading axes hold rounds to compare.
"""

from dataclasses import dataclass

import numpy as np

from edge_master.coding.types import Array
from edge_master.planning.costs import LinkCosts

SLOWEST_OF_EQUALS = 1.08  # the slowest of several equal devices, as a multiple of their usual time


@dataclass(frozen=True)
class StageTimes:
    """The seconds that each share spends in each stage. A share whose times are all zero is only padding."""

    encode: Array
    up: Array
    compute: Array
    down: Array
    decode: Array


def with_overheads(seconds: Array | float, link: LinkCosts) -> Array:
    """Add the wait for the slowest of equal devices, and one round trip for opening and closing the round."""
    return np.asarray(seconds * SLOWEST_OF_EQUALS + link.round_trip)


def computed(stages: StageTimes, link: LinkCosts) -> Array:
    """Return the time at which each result is ready to be sent back."""
    received = _in_turn(np.cumsum(stages.encode, -1), stages.up)
    ready: Array = np.where(stages.compute > 0, received + link.round_trip + stages.compute, 0)
    return np.maximum(ready, received[..., -1:]) if link.half_duplex else ready


def all_decoded(stages: StageTimes, link: LinkCosts) -> Array:
    """Return the time at which the last result has been decoded."""
    ready = computed(stages, link)
    order = np.argsort(ready, -1)
    ready, down, decode = (np.take_along_axis(stage, order, -1) for stage in (ready, stages.down, stages.decode))
    arrived = np.maximum(_in_turn(ready, down), stages.encode.sum(-1, keepdims=True))
    return _in_turn(arrived, decode)[..., -1]


def first_decoded(stages: StageTimes, link: LinkCosts, needed: int) -> tuple[float, float]:
    """Return when the first `needed` results of a round are decoded, and how many had begun to arrive by then.

    The results must be of one size. Those that are no longer needed still slow the others on the link.
    """
    waiting = sorted(computed(stages, link).tolist(), reverse=True)
    left: list[float] = []  # seconds of the whole link that each result under way still needs, least first
    arrived: list[float] = []
    now = 0.0
    while len(arrived) < needed:
        finish = now + left[0] * len(left) if left else np.inf
        step_to = min(finish, waiting[-1]) if waiting else finish
        left = [seconds - (step_to - now) / len(left) for seconds in left]
        now = step_to
        if step_to == finish:
            left.pop(0)
            arrived.append(now)
        else:
            waiting.pop()
            left.append(float(stages.down[0]))
    start = np.maximum(arrived, stages.encode.sum())
    return float(_in_turn(start, stages.decode[:needed])[-1]), needed + len(left)


def _in_turn(ready: Array, seconds: Array) -> Array:
    """Return when each job ends, if they are served one at a time in order, and none before it is ready."""
    total = np.cumsum(seconds, -1)
    ends: Array = total + np.maximum.accumulate(ready - total + seconds, -1)
    return ends
