"""The accuracy contract's error for each output, with a detector's scores apart from its boxes, which dwarf them."""

import math
from collections.abc import Mapping

import numpy as np

from edge_agent.protocol import Array
from edge_master.experiments.bench import relative_error

_TIE = 0.01  # Detections within this fraction of the last one's score may have been left off the list by rounding.


def output_errors(got: Mapping[str, Array], want: Mapping[str, Array], classes: int | None) -> dict[str, float]:
    """Return the error of each output, or of each part of a detector's table. `classes` is None for other models."""
    tables = [name for name, array in want.items() if array.ndim == 3 and min(array.shape[1:]) > 4]
    if any(array.ndim == 3 and array.shape[2] == 4 for array in want.values()):  # The boxes are apart from the scores.
        tables = []
    errors = {}
    for name, expected in want.items():
        if name not in got or got[name].shape != expected.shape:
            errors[name] = math.inf
        elif classes is not None and tables == [name]:
            errors |= {f"{name} {part}": error for part, error in _table_errors(got[name], expected, classes).items()}
        else:
            errors[name] = _error(got[name], expected)
    return errors


def _table_errors(got: Array, want: Array, classes: int) -> dict[str, float]:
    """Compare tables of [1, fields, candidates] or [1, candidates, fields], whose first four fields are a box."""
    fields_last = want.shape[2] < want.shape[1]
    got, want = (table[0] if fields_last else table[0].T for table in (got, want))
    fields = want.shape[1]
    if fields_last and fields >= 6 and np.array_equal(want[:, 5], want[:, 5].round()):
        return _ranked_errors(got, want)
    # YOLOv5 has a score for any object before those of the classes. What follows them is masks or keypoints.
    end = 4 + classes + fields_last if classes else fields
    parts = {"boxes": slice(4), "scores": slice(4, end)} | ({"extras": slice(end, None)} if end < fields else {})
    return {part: _error(got[:, columns], want[:, columns]) for part, columns in parts.items()}


def _ranked_errors(got: Array, want: Array) -> dict[str, float]:
    """Compare rows of box, score and class, best first. Rounding can reorder them, so each meets its nearest."""
    certain = want[want[:, 4] >= min(want[:, 4].min() * (1 + _TIE), want[:, 4].max())]
    distances = np.abs(certain[:, None, :4] - got[:, :4]).max(2)
    distances[certain[:, None, 5] != got[:, 5]] = np.inf
    nearest, found = got[distances.argmin(1)], np.isfinite(distances.min(1)).all()
    errors = {
        "boxes": _error(nearest[:, :4], certain[:, :4]) if found else math.inf,
        "scores": _error(got[:, 4], want[:, 4]),
    }
    return errors | ({"extras": _error(nearest[:, 6:], certain[:, 6:])} if want.shape[1] > 6 else {})


def _error(got: Array, want: Array) -> float:
    return relative_error({"": got}, {"": want})
