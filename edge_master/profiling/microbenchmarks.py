"""Small graphs whose running times describe a device and its link."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper

from edge_master.coding.terms import Shape
from edge_master.graph.subgraph import Subgraph, add_external, assemble, blob_hash

_HEADER = onnx.ModelProto(ir_version=10, opset_import=[helper.make_opsetid("", 17)])
_CHANNELS, _SIDE, _LAYERS = 128, 56, 4
_ROWS, _MATRICES = 512, 64

CONVOLUTION_MACS = _LAYERS * _CHANNELS**2 * 9 * _SIDE**2
CONVOLUTION_TRAFFIC = 4 * _LAYERS * (2 * _CHANNELS * _SIDE**2 + 9 * _CHANNELS**2)
MEMORY_TRAFFIC = 4 * _MATRICES * _ROWS**2  # past any cache that a small board has


def convolution_probe() -> Subgraph:
    """One float32 in and out, with 3×3 convolutions between."""
    return _chain("Conv", (1, _CHANNELS, _SIDE, _SIDE), (_CHANNELS, _CHANNELS, 3, 3), _LAYERS, pads=[1] * 4)


def memory_probe() -> Subgraph:
    """One float32 in and out, with dense layers between, which read each weight once."""
    return _chain("MatMul", (1, _ROWS), (_ROWS, _ROWS), _MATRICES)


def link_probe() -> Subgraph:
    """Takes any number of float32, and returns as many as the first of them says."""
    nodes = [
        helper.make_node("Gather", ["x", "zero"], ["first"]),
        helper.make_node("Cast", ["first"], ["count"], to=TensorProto.INT64),
        helper.make_node("ConstantOfShape", ["count"], ["y"]),
    ]
    return assemble(_HEADER, _graph(nodes, None), {"zero": np.zeros(1, np.int64)}, None)


def _chain(operator: str, shape: Shape, weight: Shape, count: int, **attributes: Any) -> Subgraph:
    """The weights are windows on one small blob. They differ, or ONNX Runtime would keep only one in memory."""
    nodes = [helper.make_node("Expand", ["x", "shape"], ["value0"])]
    for i in range(count):
        nodes.append(helper.make_node(operator, [f"value{i}", f"weight{i}"], [f"value{i + 1}"], **attributes))
    graph = _graph([*nodes, helper.make_node("ReduceMax", [f"value{count}"], ["y"])], 1)
    size = math.prod(weight)
    blob = np.random.default_rng(0).random(size + 16 * count, np.float32) * np.float32(2 * weight[0] / size)
    location = blob_hash(blob)
    for i in range(count):
        add_external(graph, f"weight{i}", blob[:size].reshape(weight), location, offset=64 * i)
    subgraph = assemble(_HEADER, graph, {"shape": np.array(shape, np.int64)}, None)
    return replace(subgraph, blobs={location: blob}, weight_bytes=4 * size * count)


def _graph(nodes: list[onnx.NodeProto], length: int | None) -> onnx.GraphProto:
    x = helper.make_tensor_value_info("x", TensorProto.FLOAT, [length])
    y = helper.make_tensor_value_info("y", TensorProto.FLOAT, None)
    return onnx.GraphProto(name="probe", node=nodes, input=[x], output=[y])
