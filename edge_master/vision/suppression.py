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


def _iou(first: Array, second: Array) -> Array:
    """Return the intersection over union of each box of `first` with each box of `second`."""
    (left, top, right, bottom), (x1, y1, x2, y2) = first.T[:, :, None], np.ascontiguousarray(second.T)
    width = np.maximum(np.minimum(right, x2) - np.maximum(left, x1), 0)
    height = np.maximum(np.minimum(bottom, y2) - np.maximum(top, y1), 0)
    intersection = width * height
    return np.asarray(intersection / ((right - left) * (bottom - top) + (x2 - x1) * (y2 - y1) - intersection))
