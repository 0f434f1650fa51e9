"""The graph that one agent runs for a coded layer."""

import numpy as np
import onnx
from onnx import TensorProto, helper

from edge_master.coding.terms import Array, Window, Wire
from edge_master.graph.float64 import double_convolution
from edge_master.graph.subgraph import Subgraph, assemble, blob_hash
from edge_master.graph.wire import with_i16

_HEADER = onnx.ModelProto(ir_version=10, opset_import=[helper.make_opsetid("", 21)])


def share_graph(filters: Array, window: Window, *, dense: bool, wire: Wire, named: bool = True) -> Subgraph:
    """Convolve (batch, channels, height, width) with the filters, for any batch and size, adding no bias.

    A dense layer's height and width are 1. With i16, the input and the output are each a pair (int16, scales).
    The bytes depend on the arguments alone, so agents and layers with equal filters share one graph.
    """
    weights = {"filters": np.ascontiguousarray(filters, np.float32)}
    element = TensorProto.DOUBLE if wire == "f64" else TensorProto.FLOAT
    if wire == "f64":
        nodes, weights = double_convolution(filters, window)
    elif dense:
        weights = {"filters": weights["filters"].reshape(filters.shape[:2]), "axes": np.array([2, 3], np.int64)}
        nodes = [
            helper.make_node("Flatten", ["x"], ["rows"]),
            helper.make_node("Gemm", ["rows", "filters"], ["products"], transB=1),
            helper.make_node("Unsqueeze", ["products", "axes"], ["y"]),
        ]
    else:
        nodes = [_convolution(window, filters)]
    x_shape = ["batch", filters.shape[1] * window.groups, *((1, 1) if dense else ("height", "width"))]
    y_shape = ["batch", filters.shape[0], *((1, 1) if dense else ("y_height", "y_width"))]
    graph = onnx.GraphProto(
        name="share",
        node=nodes,
        input=[helper.make_tensor_value_info("x", element, x_shape)],
        output=[helper.make_tensor_value_info("y", element, y_shape)],
    )
    share = assemble(_HEADER, graph, weights, (lambda name: blob_hash(weights[name])) if named else None)
    return with_i16(share, ["x"], ["y"]) if wire == "i16" else share


def _convolution(window: Window, filters: Array) -> onnx.NodeProto:
    return helper.make_node(
        "Conv",
        ["x", "filters"],
        ["y"],
        kernel_shape=filters.shape[2:],
        strides=window.strides,
        dilations=window.dilations,
        group=window.groups,
        auto_pad=window.auto_pad,
        pads=window.pads if window.auto_pad == "NOTSET" else None,
    )
