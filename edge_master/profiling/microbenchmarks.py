"""Small graphs whose running times describe a device and its link."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper

from edge_master.coding.types import Shape
from edge_master.graph.builder import GraphBuilder, new_header
from edge_master.graph.subgraph import Subgraph, add_external, assemble
from edge_master.graph.weight_store import blob_hash

_HEADER = new_header(opset=17)
_CHANNELS, _SIDE, _LAYERS = 128, 56, 4
_ROWS, _MATRICES = 512, 40  # 40 MiB, which an agent with a limit of 256 MiB can load

CONVOLUTION_MACS = _LAYERS * _CHANNELS**2 * 9 * _SIDE**2
CONVOLUTION_TRAFFIC = 4 * _LAYERS * (2 * _CHANNELS * _SIDE**2 + 9 * _CHANNELS**2)
MEMORY_TRAFFIC = 4 * _MATRICES * _ROWS**2  # past any cache that a small board has


def convolution_probe() -> Subgraph:
    """Return a graph of 3×3 convolutions, which measures arithmetic. It takes and returns one float32."""
    return _chain("Conv", (1, _CHANNELS, _SIDE, _SIDE), (_CHANNELS, _CHANNELS, 3, 3), _LAYERS, pads=[1] * 4)


def memory_probe() -> Subgraph:
    """Return a graph of dense layers, which measures the speed of memory. It takes and returns one float32."""
    return _chain("MatMul", (1, _ROWS), (_ROWS, _ROWS), _MATRICES)


def link_probe() -> Subgraph:
    """Return a graph that takes any number of float32, and returns as many as the first of them says."""
    builder = GraphBuilder(_HEADER)
    first = builder.add("Gather", "x", builder.constant([0], np.int64))
    builder.add("ConstantOfShape", builder.add("Cast", first, to=TensorProto.INT64), output="y")
    return assemble(builder, _graph(builder, None))


def _chain(operator: str, shape: Shape, weight: Shape, count: int, **attributes: Any) -> Subgraph:
    """Return a chain of `count` equal operators, whose weights are overlapping windows on one small blob.

    The weights must differ, or ONNX Runtime would keep only one of them in memory.
    """
    builder = GraphBuilder(_HEADER)
    value = builder.add("Expand", "x", builder.constant(shape, np.int64))
    for i in range(count):
        value = builder.add(operator, value, f"weight{i}", **attributes)
    builder.add("ReduceMax", value, output="y")
    graph = _graph(builder, 1)
    size = math.prod(weight)
    blob = np.random.default_rng(0).random(size + 16 * count, np.float32) * np.float32(2 * weight[0] / size)
    location = blob_hash(blob)
    for i in range(count):
        add_external(graph, f"weight{i}", blob[:size].reshape(weight), location, offset=64 * i)
    return replace(assemble(builder, graph), blobs={location: blob}, weight_bytes=4 * size * count)


def _graph(builder: GraphBuilder, length: int | None) -> onnx.GraphProto:
    x = helper.make_tensor_value_info("x", TensorProto.FLOAT, [length])
    y = helper.make_tensor_value_info("y", TensorProto.FLOAT, None)
    return builder.graph("probe", [x], [y])
