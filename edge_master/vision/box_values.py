"""What a detector's numbers say about how its boxes are written. `boxes` has four values in each row.

Every candidate is evidence, whatever its score: a dense head proposes boxes all over even an empty picture.
"""

import numpy as np

from edge_agent.protocol import Array

SLACK = 0.01  # for approximate sigmoids, and for whole numbers that were rounded
_MANY = 32  # different boxes, from which their spread means something
_LARGEST_FRACTION = 2.0  # A box may reach beyond the picture.
_MOST_CELLS = 12.0  # Offsets and distances on a grid stay below this, and pixels do not.


def stated(boxes: Array) -> Array:
    """Return the boxes that are finite, and are not padding."""
    return np.asarray(boxes[np.isfinite(boxes).all(axis=1) & (boxes != 0).any(axis=1)])


def are_many(boxes: Array) -> bool:
    return len(np.unique(stated(boxes), axis=0)) >= _MANY


def are_fractions(boxes: Array) -> bool:
    """Return whether the boxes would lie within the first two pixels, if they were in pixels."""
    return 0 < _reach(boxes) <= _LARGEST_FRACTION


def are_pixels(boxes: Array) -> bool:
    return _reach(boxes) > _MOST_CELLS


def are_within_picture(boxes: Array) -> bool:
    """Return whether every row could be a centre and a size in fractions of the picture."""
    boxes = stated(boxes)
    return bool((np.abs(boxes[:, :2] - 0.5) < 0.75).all() and ((boxes[:, 2:] > -SLACK) & (boxes[:, 2:] < 1.5)).all())


def follow_grid(boxes: Array, cells: Array) -> bool:
    """Return whether each box lies where its cell does, as a decoded box does in any unit."""
    places = (cells[:, :2] + 0.5) * cells[:, 2:]
    with np.errstate(all="ignore"):
        return all(np.corrcoef(boxes[:, axis], places[:, axis])[0, 1] > 0.8 for axis in (0, 1))


def are_offsets(boxes: Array) -> bool:
    """Return whether the rows are offsets within a cell and logarithms of sizes, and cannot be fractions."""
    if are_pixels(boxes) or are_within_picture(boxes):
        return False
    return bool(np.median(np.abs(stated(boxes)[:, :2])) <= 1.5)


def are_corners(boxes: Array) -> bool | None:
    """Return True for two corners, False for a centre and a size, and None if the values do not tell.

    A second corner lies beyond its own first corner, and often not beyond another box's. A size that exceeds its own
    centre is merely large, and exceeds the others too.
    """
    if not len(boxes := stated(boxes)):
        return None
    ordered = (boxes[:, 2:] >= boxes[:, :2]).all(axis=1).mean()
    if ordered < 0.7:
        return False
    others = np.random.default_rng(0).permutation(boxes[:, :2])
    by_chance = (boxes[:, 2:] >= others).all(axis=1).mean()
    return True if ordered > 0.95 and by_chance < ordered - 0.15 and are_many(boxes) else None


def are_whole(values: Array) -> bool:
    return not (np.abs(values - values.round()) > SLACK).any()


def are_scores(values: Array) -> bool:
    """Return whether no value is outside 0 to 1, as some logits, keypoints, angles and mask weights are."""
    return not ((values < -SLACK).any() or (values > 1 + SLACK).any())


def _reach(boxes: Array) -> float:
    """Return the largest value of a typical box, or 0 if there is no box."""
    return float(np.median(np.abs(boxes).max(axis=1))) if len(boxes := stated(boxes)) else 0.0
