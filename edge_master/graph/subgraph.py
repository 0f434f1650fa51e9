"""Parts of a model as ONNX graphs of their own, with the large weights beside them as blobs."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import onnx
from onnx import helper, numpy_helper

from edge_agent.engine import LOWERED
from edge_master.coding.types import Array
from edge_master.graph.analysis import INLINE_BYTES, with_graph
from edge_master.graph.builder import GraphBuilder
from edge_master.graph.mapping import in_chunks
from edge_master.graph.model import Model, is_native
from edge_master.graph.nodes import needs
from edge_master.graph.weight_store import blob_hash, stored


@dataclass(frozen=True, eq=False)
class Subgraph:
    """A serialised ONNX model, and its external data as `blobs` by location, which is the SHA-256 of their bytes."""

    onnx: bytes = field(repr=False)
    blobs: Mapping[str, Array] = field(repr=False)
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    weight_bytes: int  # of every weight, inline or not
    lowered: bool = False
    rounds: bool = False  # It is part of a model with quantisers, so every bit of its results counts.

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.onnx).hexdigest()


def add_external(graph: onnx.GraphProto, name: str, like: Array, location: str, offset: int = 0) -> None:
    """Declare a weight of this type and shape, whose bytes lie in a blob."""
    tensor = graph.initializer.add(name=name, dims=like.shape, data_location=onnx.TensorProto.EXTERNAL)
    tensor.data_type = helper.np_dtype_to_tensor_dtype(like.dtype)
    for key, value in (("location", location), ("offset", str(offset)), ("length", str(like.nbytes))):
        tensor.external_data.add(key=key, value=value)


def assemble(builder: GraphBuilder, graph: onnx.GraphProto, model: Model | None = None) -> Subgraph:
    """Add the builder's constants to its graph, with those weights of `model` that its nodes read.

    Small weights go inline and large ones become blobs.
    """
    shared, lowered = (model.weights, model.lowered) if model else ({}, False)
    if lowered:
        graph.name = LOWERED
    weights = {name: shared[name] for node in builder.nodes for name in needs(node) if name in shared}
    weights |= builder.constants
    blobs: dict[str, Array] = {}
    for name, array in weights.items():
        if array.nbytes <= INLINE_BYTES or array.dtype.hasobject or not is_native(array.dtype):
            graph.initializer.append(numpy_helper.from_array(array, name))
            continue
        blob = stored(array)
        blobs[location := blob_hash(blob)] = blob
        add_external(graph, name, array, location)
    return Subgraph(
        onnx=with_graph(builder.header, graph),
        blobs=blobs,
        inputs=tuple(value.name for value in graph.input),
        outputs=tuple(value.name for value in graph.output),
        weight_bytes=sum(array.nbytes for array in weights.values()),
        lowered=lowered,
        rounds=lowered or bool(model and model.index.before_rounding),
    )


def cut(model: Model, indices: Sequence[int], *, sized: bool = False) -> Subgraph:
    """Return the subgraph of these nodes. Its outputs are the values that other nodes read or the model returns.

    With `sized`, inputs keep the sizes that the model fixes. Such a graph cannot take a tile, but ONNX Runtime can fuse
    more of its residual sums, as it does in the whole model.
    """
    builder = model.builder()
    builder.append(*(model.nodes[index] for index in sorted(set(indices))))
    read, passed_on = model.index.boundary(indices)
    specs = (model.values[name] for name in read if name not in model.weights)
    inputs = [spec.declare(spec.shape if sized and spec.shape else None) for spec in specs]
    outputs = [model.values[name].declare() for name in passed_on]
    return assemble(builder, builder.graph("cut", inputs, outputs), model)


def save(subgraph: Subgraph, path: str | os.PathLike[str]) -> None:
    """Write the graph and, beside it, its blobs."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    for location, array in subgraph.blobs.items():
        with (target.parent / location).open("wb") as file:
            file.writelines(chunk.data for chunk in in_chunks(array))
    target.write_bytes(subgraph.onnx)
