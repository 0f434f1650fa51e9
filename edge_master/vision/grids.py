"""The grid of a detector, which has a candidate for each cell of each of its feature maps."""

from functools import lru_cache

import numpy as np

from edge_agent.protocol import Array

ANCHORS = 3  # candidates to a cell, in the heads that have several
_STRIDES = ((8, 16, 32), (8, 16, 32, 64), (4, 8, 16, 32))


@lru_cache(8)
def grid_cells(size: tuple[int, int] | None, count: int | None) -> Array | None:
    """Return each cell's column, row and stride, or None unless an input of this height and width has `count` cells.

    The finest map comes first, and each goes row by row. The array must not be changed.
    """
    for strides in _STRIDES if size else ():
        maps = [(*(-(-side // stride) for side in size or ()), stride) for stride in strides]
        if sum(rows * columns for rows, columns, _ in maps) == count:
            cells = [
                np.column_stack([*np.indices((rows, columns))[::-1].reshape(2, -1), np.full(rows * columns, stride)])
                for rows, columns, stride in maps
            ]
            return np.vstack(cells).astype(np.float32)
    return None


def is_grid(size: tuple[int, int] | None, count: int | None, anchors: int = 1) -> bool:
    """Return whether an input of this size gives `count` candidates, with this many to a cell."""
    return count is not None and count % anchors == 0 and grid_cells(size, count // anchors) is not None
