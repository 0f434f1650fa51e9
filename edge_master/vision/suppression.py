"""Non-maximum suppression, which keeps one box of each object."""

import numpy as np

from edge_agent.protocol import Array

MAX_OVERLAP = 0.45
MAX_DETECTIONS = 300

_BATCH = 256  # candidates that are compared with one another at once


def non_max_suppression(order: Array, boxes: Array, classes: Array, max_overlap: float) -> list[int]:
    """Return the candidates of `order` that overlap no earlier kept box of their class.

    A batch is compared only with itself and the boxes kept so far, so the work is linear in the number of candidates.
    """

    def clashes(first: Array | list[int], second: Array) -> Array:
        same_class = classes[first][:, None] == classes[second]
        return np.asarray(same_class & (_iou(boxes[first], boxes[second]) > max_overlap))

    kept: list[int] = []
    for start in range(0, len(order), _BATCH):
        batch = order[start : start + _BATCH]
        batch = batch[~clashes(kept, batch).any(axis=0)]
        among, suppressed = clashes(batch, batch), np.zeros(len(batch), bool)
        for position, candidate in enumerate(batch.tolist()):
            if not suppressed[position]:
                kept.append(candidate)
                if len(kept) == MAX_DETECTIONS:
                    return kept
                suppressed |= among[position]
    return kept


def rotated_suppression(order: Array, boxes: Array, angles: Array, classes: Array, max_overlap: float) -> list[int]:
    """Return the candidates of `order` that overlap no earlier candidate of their class, whether kept or not.

    That is Ultralytics' rule for oriented boxes, which are rows of x1, y1, x2, y2 turned by their angles.
    """
    gaussians, classes = _gaussians(boxes[order].astype(np.float64), angles[order]), classes[order]

    def spared(batch: Array, rivals: Array) -> Array:
        first, second = np.nonzero((rivals[:, None] < batch) & (classes[rivals][:, None] == classes[batch]))
        overlaps = _probabilistic_iou(gaussians[:, rivals[first]], gaussians[:, batch[second]])
        return np.delete(batch, second[overlaps > max_overlap])

    batches = np.split(np.arange(len(order)), range(_BATCH, len(order), _BATCH))
    kept = np.zeros(0, np.intp)
    for number, batch in enumerate(batches):
        # The kept boxes and the nearest in rank drop most of a batch, which leaves little to compare with the rest.
        for rivals in (kept, *batches[number::-1]):
            if not len(batch := spared(batch, rivals)):
                break
        if len(kept := np.concatenate([kept, batch])) >= MAX_DETECTIONS:
            break
    return list(order[kept[:MAX_DETECTIONS]])


def _gaussians(boxes: Array, angles: Array) -> Array:
    """Return six rows: the means of x and y over each box, their variances, their covariance, and its determinant."""
    (x, y), (along, across) = (boxes[:, :2] + boxes[:, 2:]).T / 2, (boxes[:, 2:] - boxes[:, :2]).T ** 2 / 12
    cos, sin = np.cos(angles, dtype=np.float64), np.sin(angles, dtype=np.float64)
    xx, yy = along * cos**2 + across * sin**2, along * sin**2 + across * cos**2
    return np.stack([x, y, xx, yy, (along - across) * cos * sin, along * across])


def _probabilistic_iou(first: Array, second: Array) -> Array:
    """Return ProbIoU (Llerena et al., 2021) for each pair of Gaussians, which is 1 less their Hellinger distance."""
    (x, y), (xx, yy, xy) = first[:2] - second[:2], (first[2:5] + second[2:5]) / 2
    determinant = xx * yy - xy**2
    squared_distance = (yy * x**2 - 2 * xy * x * y + xx * y**2) / determinant
    likeness = np.exp(-squared_distance / 8) * np.sqrt(np.sqrt(first[5] * second[5]) / determinant)
    return np.asarray(1 - np.sqrt(np.maximum(1 - likeness, 0)))


def _iou(first: Array, second: Array) -> Array:
    """Return the intersection over union of each box of `first` with each box of `second`."""
    (left, top, right, bottom), (x1, y1, x2, y2) = first.T[:, :, None], np.ascontiguousarray(second.T)
    width = np.maximum(np.minimum(right, x2) - np.maximum(left, x1), 0)
    height = np.maximum(np.minimum(bottom, y2) - np.maximum(top, y1), 0)
    intersection = width * height
    return np.asarray(intersection / ((right - left) * (bottom - top) + (x2 - x1) * (y2 - y1) - intersection))
