"""Sixteen bits on the wire: a float32 tensor travels as int16 with one float32 scale per channel (axis 1).

ONNX Runtime's QuantizeLinear and DequantizeLinear take one pass each, against two or three for Mul, Round and Cast.
Its fusions leave the layers between them in float32, as the scales are not constants.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import onnx
from onnx import TensorProto, helper

from edge_master.coding.arithmetic import LEVELS
from edge_master.graph.builder import GraphBuilder
from edge_master.graph.nodes import nested, results
from edge_master.graph.subgraph import Subgraph


def with_i16(subgraph: Subgraph, inputs: Collection[str], outputs: Collection[str]) -> Subgraph:
    """Return the subgraph with each of these float32 inputs and outputs replaced by a pair (int16, scales).

    A value is its int16 times the scale of its channel. An output's scale is the channel's largest magnitude over
    32767: zero for a channel of zeros, and not finite if the channel holds a NaN or an infinity, or its sum overflows.
    An output must have a declared rank of two or more. The blobs stay as they are.
    """
    source = onnx.ModelProto.FromString(subgraph.onnx)
    old = source.graph
    taken = {*results(nested(old.node)), *subgraph.inputs, *(tensor.name for tensor in old.initializer)}
    builder = GraphBuilder(source, taken)
    new_inputs = [new for v in old.input for new in (_dequantise_input(builder, v) if v.name in inputs else [v])]
    builder.append(*old.node)
    new_outputs = [new for v in old.output for new in (_quantise_output(builder, v) if v.name in outputs else [v])]
    graph = builder.graph(old.name, new_inputs, new_outputs, old.value_info)
    graph.initializer.extend(old.initializer)
    return replace(
        subgraph,
        onnx=builder.model(graph).SerializeToString(deterministic=True),
        inputs=tuple(value.name for value in new_inputs),
        outputs=tuple(value.name for value in new_outputs),
    )


def _dequantise_input(builder: GraphBuilder, value: onnx.ValueInfoProto) -> list[onnx.ValueInfoProto]:
    """Compute `value` from a new pair of inputs, and return their declarations."""
    integers, scales = builder.fresh_name(f"{value.name}/i16"), builder.fresh_name(f"{value.name}/scales")
    builder.dequantise_i16(integers, scales, output=value.name)
    return _pair(value, integers, scales)


def _quantise_output(builder: GraphBuilder, value: onnx.ValueInfoProto) -> list[onnx.ValueInfoProto]:
    """Compute a new pair of outputs from `value`, and return their declarations."""
    integers, scales = builder.fresh_name(f"{value.name}/i16"), builder.fresh_name(f"{value.name}/scales")
    add, axes = builder.add, [0, *range(2, len(value.type.tensor_type.shape.dim))]
    highest, lowest = builder.reduce("Max", value.name, axes), builder.reduce("Min", value.name, axes)
    total = builder.reduce("Sum", value.name, axes)
    magnitude = add("Max", add("Abs", highest), add("Abs", lowest))
    # ReduceMax may skip a NaN and a sum never does. The sum less itself is 0, or NaN if anything was not finite.
    magnitude = add("Add", magnitude, add("Sub", total, total))
    add("Div", magnitude, builder.constant(LEVELS, np.float32), output=scales)
    divisors = add("Add", scales, builder.constant(np.finfo(np.float32).tiny))
    builder.quantise_i16(value.name, divisors, output=integers)
    return _pair(value, integers, scales)


def _pair(value: onnx.ValueInfoProto, integers_name: str, scales_name: str) -> list[onnx.ValueInfoProto]:
    integers = onnx.ValueInfoProto(name=integers_name, type=value.type)
    integers.type.tensor_type.elem_type = TensorProto.INT16
    dims = value.type.tensor_type.shape.dim
    channels = (dims[1].dim_value or None) if dims else None
    return [integers, helper.make_tensor_value_info(scales_name, TensorProto.FLOAT, [channels])]
