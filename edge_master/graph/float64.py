"""A float64 convolution out of Slice and MatMul, as ONNX Runtime has no Conv for that type."""

import itertools
from typing import Any

import numpy as np
import onnx
from onnx import helper

from edge_master.coding.terms import Array, Window
from edge_master.errors import OptionError

# Kernel positions are stacked until a product is this deep. Stacking them all would copy the input once for each.
_LEAST_DEPTH = 64
_TO_THE_END = np.iinfo(np.int64).max


def double_convolution(filters: Array, window: Window) -> tuple[list[onnx.NodeProto], dict[str, Array]]:
    """Nodes from "x" to "y" for any batch and size, and their weights.

    Each kernel position sees a shifted view of the input, and multiplies its channels by one matrix.
    """
    if window.groups > 1 or window.auto_pad != "NOTSET":
        raise OptionError("a float64 convolution must have one group and explicit padding")
    nodes: list[onnx.NodeProto] = []
    weights: dict[str, Array] = {}

    def constant(values: Any, dtype: type = np.int64) -> str:
        name = f"constant{len(weights)}"
        weights[name] = np.ascontiguousarray(values, dtype)
        return name

    def node(operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"value{len(nodes)}"
        nodes.append(helper.make_node(operator, inputs, [name], **attributes))
        return name

    top, left, bottom, right = window.pads
    padded = node("Pad", "x", constant([0, 0, top, left, 0, 0, bottom, right])) if any(window.pads) else "x"
    axes, strides, flat = constant([2, 3]), constant(window.strides), constant([0, 0, -1])

    def view(position: tuple[int, int]) -> str:
        starts = np.multiply(position, window.dilations)
        ends = starts - np.multiply(np.subtract(window.kernel, 1), window.dilations)
        return node("Slice", padded, constant(starts), constant(np.where(ends, ends, _TO_THE_END)), axes, strides)

    positions = list(itertools.product(range(window.kernel[0]), range(window.kernel[1])))
    count, total = -(-_LEAST_DEPTH // filters.shape[1]), ""
    for first in range(0, len(positions), count):
        stacked = positions[first : first + count]
        views = [view(position) for position in stacked]
        stack = node("Concat", *views, axis=1) if len(views) > 1 else views[0]
        matrix = np.hstack([filters[:, :, row, column] for row, column in stacked])
        term = node("MatMul", constant(matrix, np.float64), node("Reshape", stack, flat))
        total = node("Add", total, term) if total else term
    shape = node("Concat", constant([0, 0]), node("Shape", stack, start=2), axis=0)
    nodes.append(helper.make_node("Reshape", [total, shape], ["y"]))
    return nodes, weights
