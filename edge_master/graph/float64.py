"""A float64 convolution out of Slice and MatMul, as ONNX Runtime has no Conv for that type."""

import itertools

import numpy as np

from edge_master.coding.types import Array, Window
from edge_master.errors import OptionError
from edge_master.graph.builder import GraphBuilder

# Kernel positions are stacked until a product is this deep. Stacking them all would copy the input once for each.
_LEAST_DEPTH = 64


def float64_convolution(builder: GraphBuilder, x: str, filters: Array, window: Window, *, output: str) -> None:
    """Add the nodes that convolve `x`, for any batch and size.

    Each kernel position sees a shifted view of the input, and multiplies its channels by one matrix.
    """
    if window.groups > 1 or window.auto_pad != "NOTSET":
        raise OptionError("a float64 convolution must have one group and explicit padding")
    top, left, bottom, right = window.pads
    padded = builder.pad(x, [0, 0, top, left, 0, 0, bottom, right]) if any(window.pads) else x
    flat = builder.constant([0, 0, -1], np.int64)

    def view(position: tuple[int, int]) -> str:
        starts = np.multiply(position, window.dilations)
        ends = starts - np.multiply(np.subtract(window.kernel, 1), window.dilations)
        return builder.slice(padded, starts.tolist(), [end or None for end in ends.tolist()], [2, 3], window.strides)

    positions = list(itertools.product(range(window.kernel[0]), range(window.kernel[1])))
    count, total = -(-_LEAST_DEPTH // filters.shape[1]), ""
    for first in range(0, len(positions), count):
        stacked = positions[first : first + count]
        stack = builder.concat([view(position) for position in stacked], axis=1)
        matrix = np.ascontiguousarray(np.hstack([filters[:, :, row, column] for row, column in stacked]), np.float64)
        term = builder.add("MatMul", builder.constant(matrix), builder.add("Reshape", stack, flat))
        total = builder.add("Add", total, term) if total else term
    shape = builder.concat([builder.constant([0, 0], np.int64), builder.add("Shape", stack, start=2)], axis=0)
    builder.add("Reshape", total, shape, output=output)
