"""A model's first nodes as a model of their own, rewritten for one input size so that more can run in strips."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import onnx

from edge_master.coding.types import Shape
from edge_master.graph.builder import edited
from edge_master.graph.model import Model, ValueSpec
from edge_master.graph.nodes import attribute, is_standard, optional_input
from edge_master.graph.normalise import RawGraph, fold_constants, prune


def specialise(model: Model, shapes: Mapping[str, Shape], stop: int) -> tuple[Model, Mapping[str, Shape]]:
    """Return nodes[:stop] as a model whose outputs are the values that they pass on, and the shapes of its values.

    What follows from shapes alone becomes constant, as in an export with fixed axes. A global pool first pools each
    row, so that a band passes on one number for each row and channel.
    """
    outputs = tuple(model.values[name] for name in model.index.boundary(range(stop))[1])
    header = onnx.ModelProto()
    header.CopyFrom(model.header)
    header.graph.ClearField("output")
    header.graph.output.extend(spec.declare() for spec in outputs)
    builder, weights, values, all_shapes = model.builder(), dict(model.weights), dict(model.values), dict(shapes)
    for index, node in enumerate(model.nodes[:stop]):
        if is_standard(node, "Shape") and node.input[0] in shapes:
            sizes = shapes[node.input[0]][attribute(node, "start", 0) : attribute(node, "end", None)]
            weights[node.output[0]] = np.array(sizes, np.int64)
        elif pool := _row_pool(model, index, shapes):
            batch, channels, height, width = shapes[node.input[0]]
            rows = builder.add(pool, node.input[0], kernel_shape=[1, width])
            values[rows] = ValueSpec(rows, "tensor(float)", [None] * 4)
            all_shapes[rows] = batch, channels, height, 1
            builder.append(edited(node, inputs=[rows, *node.input[1:]]))
        else:
            builder.append(node)
    raw = prune(RawGraph(header, builder.nodes, weights))
    if len(weights) > len(model.weights):
        raw = fold_constants(raw, values)
    specialised = replace(
        model, nodes=tuple(raw.nodes), weights=raw.weights, outputs=outputs, values=values, header=header
    )
    return specialised, {name: array.shape for name, array in raw.weights.items()} | all_shapes


def _row_pool(model: Model, index: int, shapes: Mapping[str, Shape]) -> str | None:
    """If the node pools a whole feature map, return the operator that does the same to each row."""
    node = model.nodes[index]
    if not is_standard(node, "GlobalAveragePool", "GlobalMaxPool", "ReduceMean"):
        return None
    shape = shapes.get(node.input[0], ())
    if len(shape) != 4 or min(shape[2:]) < 2 or model.dtype(node.input[0]) != np.float32 or not all(shape):
        return None
    if model.lowered or not model.is_separable(index) or model.row_axis(node.input[0]) != 2:
        return None
    if node.op_type == "ReduceMean":
        given = optional_input(node, 1)
        axes = model.weights.get(given, ()) if given else attribute(node, "axes", ())
        if sorted(int(axis) % 4 for axis in np.ravel(axes)) != [2, 3]:
            return None
    return "MaxPool" if node.op_type == "GlobalMaxPool" else "AveragePool"
