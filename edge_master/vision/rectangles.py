"""The geometry of oriented boxes, in pixels with y downwards."""

import numpy as np

from edge_agent.protocol import Array

# Along and across a box, in the order of Ultralytics' corners.
_CORNERS = np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]]) / 2


def corners_of(boxes: Array, angles: Array) -> Array:
    """Return the corners, of shape (boxes, 4, 2), of rows of x1, y1, x2, y2 turned clockwise about their centres."""
    centres, sizes = (boxes[:, None, :2] + boxes[:, None, 2:]) / 2, boxes[:, None, 2:] - boxes[:, None, :2]
    return np.asarray(centres + (_CORNERS * sizes) @ _axes(angles))


def enclosing(first: Array, second: Array) -> Array:
    """Return the corners of the smallest rectangle around two others, beginning with the one most like `first`'s."""
    points = np.vstack([first, second])
    # One side of that rectangle runs through two of the points.
    steps = (points[:, None] - points).reshape(-1, 2)
    axes = _axes(np.arctan2(steps[:, 1], steps[:, 0]))
    turned = points @ axes.transpose(0, 2, 1)
    best = np.ptp(turned, axis=1).prod(axis=1).argmin()
    low, high = turned[best].min(axis=0), turned[best].max(axis=0)
    corners = ((low + high) / 2 + _CORNERS * (high - low)) @ axes[best]
    start = ((corners - corners.mean(axis=0)) @ (first[0] - first.mean(axis=0))).argmax()
    return np.asarray(np.roll(corners, -start, axis=0))


def share_a_centre(first: Array, second: Array) -> Array:
    """Return for each pair of rectangles, given by their corners, whether either holds the centre of the other."""

    def holds(corners: Array, point: Array) -> Array:
        sides = corners[:, [1, 3]] - corners[:, :1]
        along = (sides * (point[:, None] - corners[:, :1])).sum(axis=2)
        return np.asarray(((along >= 0) & (along <= (sides**2).sum(axis=2))).all(axis=1))

    return np.asarray(holds(first, second.mean(axis=1)) | holds(second, first.mean(axis=1)))


def _axes(angles: Array) -> Array:
    """Return for each angle, in radians, the unit vectors along and across a box as two rows."""
    cos, sin = np.cos(angles), np.sin(angles)
    return np.stack([cos, sin, -sin, cos], axis=1).reshape(-1, 2, 2)
