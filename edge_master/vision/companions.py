"""Inputs that a model takes beside its picture, and whose values follow from the size of the picture's tensor."""

from typing import NamedTuple

import numpy as np

from edge_agent.protocol import Array
from edge_master.graph.model import ValueSpec

PICTURE_SIZE = "orig_target_sizes"  # RT-DETR and D-FINE multiply their boxes by this width and height.
_MASK = "pixel_mask"  # Hugging Face's models attend where it is 1.
_RANKS = {PICTURE_SIZE: 2, _MASK: 3}


class Companion(NamedTuple):
    name: str
    dtype: str
    sides: tuple[int | None, ...]  # after the batch; None where the model takes any length

    def value(self, batch: int, size: tuple[int, int]) -> Array:
        """Return the input for tensors of this height and width."""
        if self.name == PICTURE_SIZE:
            return np.array([size[::-1]] * batch, self.dtype)
        return np.ones((batch, self.sides[0] or size[0], self.sides[1] or size[1]), self.dtype)


def companion_of(spec: ValueSpec) -> Companion | None:
    if _RANKS.get(spec.name) != len(spec.shape) or spec.dtype is None or spec.dtype.kind not in "biuf":
        return None
    sides = tuple(side if isinstance(side, int) and side > 0 else None for side in spec.shape[1:])
    return Companion(spec.name, spec.dtype.name, sides)
