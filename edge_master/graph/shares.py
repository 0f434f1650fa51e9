"""The graph that one agent runs for a coded layer."""

import numpy as np
from onnx import TensorProto, helper

from edge_master.coding.types import Array, Window, Wire
from edge_master.graph.builder import GraphBuilder, new_header
from edge_master.graph.float64 import float64_convolution
from edge_master.graph.subgraph import Subgraph, assemble
from edge_master.graph.wire import with_i16

_HEADER = new_header(opset=21)


def share_graph(filters: Array, window: Window, *, dense: bool, wire: Wire) -> Subgraph:
    """Return the graph that convolves (batch, channels, height, width) with the filters, and adds no bias.

    It works in the filters' dtype, for any batch and size; a dense layer's height and width are 1. With i16, which
    needs float32 filters, the input and the output are each a pair (int16, scales). The bytes depend on the arguments
    alone, so equal filters give one graph, whatever the agent or layer.
    """
    builder = GraphBuilder(_HEADER)
    element = helper.np_dtype_to_tensor_dtype(filters.dtype)
    if element == TensorProto.DOUBLE:
        float64_convolution(builder, "x", filters, window, output="y")
    elif dense:
        _add_dense(builder, np.ascontiguousarray(filters))
    else:
        _add_convolution(builder, np.ascontiguousarray(filters), window)
    x_shape = ["batch", filters.shape[1] * window.groups, *((1, 1) if dense else ("height", "width"))]
    y_shape = ["batch", filters.shape[0], *((1, 1) if dense else ("y_height", "y_width"))]
    x, y = helper.make_tensor_value_info("x", element, x_shape), helper.make_tensor_value_info("y", element, y_shape)
    share = assemble(builder, builder.graph("share", [x], [y]))
    return with_i16(share, ["x"], ["y"]) if wire == "i16" else share


def _add_dense(builder: GraphBuilder, filters: Array) -> None:
    matrix = builder.constant(filters.reshape(filters.shape[:2]), stem="filters")
    builder.unsqueeze(builder.add("Gemm", builder.add("Flatten", "x"), matrix, transB=1), [2, 3], output="y")


def _add_convolution(builder: GraphBuilder, filters: Array, window: Window) -> None:
    builder.add(
        "Conv",
        "x",
        builder.constant(filters, stem="filters"),
        output="y",
        kernel_shape=filters.shape[2:],
        strides=window.strides,
        dilations=window.dilations,
        group=window.groups,
        auto_pad=window.auto_pad,
        pads=window.pads if window.auto_pad == "NOTSET" else None,
    )
