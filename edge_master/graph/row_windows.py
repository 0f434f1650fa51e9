"""Which nodes can run on a band of rows, which rows they read, and the form of them that pads no rows itself."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from edge_master.coding.types import Shape
from edge_master.graph.builder import GraphBuilder, edited
from edge_master.graph.footprints import FootprintKind, append_padding, append_upsampling, find_footprint
from edge_master.graph.model import Model
from edge_master.graph.nodes import attribute, is_standard


class RowWindow(NamedTuple):
    """Output row i reads `span` input rows from (i * stride - pad) // factor on. Rows past an edge hold `fill`."""

    span: int = 1
    stride: int = 1
    pad: int = 0
    factor: int = 1
    fill: float = 0.0

    def rows(self, start: int, stop: int) -> tuple[int, int]:
        """Return the input rows for these output rows. Under a factor, both must be multiples of it."""
        if self.factor > 1:
            return start // self.factor, stop // self.factor
        return start * self.stride - self.pad, (stop - 1) * self.stride - self.pad + self.span


SAME_ROWS = RowWindow()


def row_window(model: Model, index: int, shapes: Mapping[str, Shape]) -> RowWindow | None:
    """Return the rows that the node reads, or None unless a band of it certainly computes the same as the whole."""
    node = model.nodes[index]
    if len(result := model.map_shape(node.output[0], shapes)) != 4 or result[2] < 2:
        return None
    if is_standard(node, "ConvTranspose"):
        return _transposed_window(model, index, shapes)
    if (footprint := find_footprint(model, index, shapes)) is None:
        return None
    if footprint.kind is FootprintKind.POINTWISE:
        return SAME_ROWS
    height, (top, left, bottom, _) = model.map_shape(node.input[0], shapes)[2], footprint.pads
    window = RowWindow(footprint.spans[0], footprint.strides[0], top, footprint.factors[0])
    below = window.rows(0, result[2])[1] - height  # How far the last window reaches past the edge.
    if min(top, left) < 0 or height < 2:
        return None
    if not top and below <= 0:
        return window
    # Rows of zeros count in the divisor, so they stand only for padding that counts too.
    if node.op_type.endswith("AveragePool") and not (attribute(node, "count_include_pad", 0) and below <= bottom):
        return None
    return window._replace(fill=footprint.fill)


def append_banded(
    builder: GraphBuilder, model: Model, index: int, shapes: Mapping[str, Shape], inputs: Sequence[str]
) -> None:
    """Add the node with these inputs, which hold exactly the rows that its window reads."""
    node, footprint = model.nodes[index], find_footprint(model, index, shapes)
    if footprint is None or footprint.kind is FootprintKind.POINTWISE:
        builder.append(edited(node, inputs=inputs))
        return
    left, right = footprint.pads[1], max(footprint.pads[3], 0)
    if footprint.kind is FootprintKind.WINDOW:
        builder.append(edited(node, inputs=inputs, auto_pad=None, pads=[0, left, 0, right]))
    elif footprint.kind is FootprintKind.PAD:
        append_padding(builder, model, node, inputs[0], [0, left, 0, right])
    else:
        append_upsampling(builder, model, node, inputs[0], footprint.factors)


def _transposed_window(model: Model, index: int, shapes: Mapping[str, Shape]) -> RowWindow | None:
    """A transposed convolution whose kernels do not overlap makes several rows from each row, as upsampling does."""
    node = model.nodes[index]
    source, result = shapes.get(node.input[0], ()), shapes[node.output[0]]
    if len(source) != 4 or source[2] < 2 or model.reads(index) != (node.input[0],) or node.input[0] in node.input[1:]:
        return None
    if model.dtype(node.input[0]) != np.float32 or not model.is_separable(index) or not all(result):
        return None
    factor = model.weights[node.input[1]].shape[2]
    plain = not any([*attribute(node, "pads", ()), *attribute(node, "output_shape", ())])
    plain &= attribute(node, "auto_pad", b"NOTSET") == b"NOTSET" and model.row_axis(node.output[0]) == 2
    if plain and attribute(node, "strides", [1])[0] == factor and result[2] == factor * source[2]:
        return RowWindow(factor=factor)
    return None
