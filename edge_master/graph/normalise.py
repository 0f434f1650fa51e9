"""The normalising passes, which keep a graph's results and leave its linear layers with plain weights.

A pass takes a RawGraph and returns a new one. `load.py` runs them in order.
"""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import onnx
from onnx import helper
from onnx.inliner import inline_local_functions

from edge_master.coding.types import Array
from edge_master.graph.analysis import analysis_session, untyped
from edge_master.graph.builder import GraphBuilder, edited
from edge_master.graph.index import GraphIndex
from edge_master.graph.mapping import drop_pages
from edge_master.graph.model import ValueSpec, is_native
from edge_master.graph.nodes import (
    STANDARD_DOMAINS,
    attribute,
    bodies,
    is_standard,
    needs,
    nested,
    optional_input,
    results,
)
from edge_master.graph.tensors import to_array
from edge_master.graph.weight_store import stored

RANDOM = frozenset(
    {"Dropout", "Bernoulli", "Multinomial", "RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike"}
)
NEVER_FOLDED = RANDOM | {"DequantizeLinear"}  # Folding that would hide a quantised layer from ONNX Runtime.
_LITERALS = {"float": np.float32, "int": np.int64, "string": object}


@dataclass(frozen=True, eq=False)
class RawGraph:
    """A graph that is being normalised into a Model. `header` declares the inputs and outputs, and holds no node."""

    header: onnx.ModelProto
    nodes: list[onnx.NodeProto]
    weights: dict[str, Array]

    @property
    def outputs(self) -> list[str]:
        return [value.name for value in self.header.graph.output]

    @cached_property
    def index(self) -> GraphIndex:
        return GraphIndex(self.nodes, self.outputs)


def prune(raw: RawGraph) -> RawGraph:
    """Put the nodes in running order, and drop the nodes and weights that no output needs."""
    order = raw.index.topological_order()
    nodes = [raw.nodes[position] for position in order]
    used = {name for position in order for name in raw.index.needs[position]}.union(raw.outputs)
    return replace(raw, nodes=nodes, weights={name: array for name, array in raw.weights.items() if name in used})


def inline_functions(raw: RawGraph) -> RawGraph:
    """Put the bodies of the model's own functions in place of their calls, so that the layers inside can be coded."""
    if not raw.header.functions:
        return raw
    model = onnx.ModelProto()
    model.CopyFrom(raw.header)
    model.graph.node.extend(raw.nodes)
    model = inline_local_functions(model)
    nodes = list(onnx.GraphProto(node=model.graph.node).node)
    model.graph.ClearField("node")
    return replace(raw, header=model, nodes=nodes)


def lift_constants(raw: RawGraph) -> RawGraph:
    """Turn Constant nodes into weights."""
    weights = raw.weights | {n.output[0]: _constant(n) for n in raw.nodes if is_standard(n, "Constant")}
    return replace(raw, nodes=[node for node in raw.nodes if not is_standard(node, "Constant")], weights=weights)


def foldable(raw: RawGraph, values: Mapping[str, ValueSpec]) -> list[onnx.NodeProto]:
    """Return the nodes of a pruned graph that give the same plain tensors on every run."""
    known = {name for name, array in raw.weights.items() if is_native(array.dtype)}
    nodes = []
    for node in raw.nodes:
        if node.domain not in STANDARD_DOMAINS or node.op_type in NEVER_FOLDED or any(bodies(node)):
            continue
        made = [values[name] for name in results([node])]
        if known.issuperset(needs(node)) and all(spec.dtype is not None and spec.portable for spec in made):
            nodes.append(node)
            known.update(node.output)
    return nodes


def fold_constants(raw: RawGraph, values: Mapping[str, ValueSpec]) -> RawGraph:
    """Run the foldable nodes once, and keep their results as weights."""
    return _fold(raw, foldable(raw, values))


def fold_dequantised_weights(raw: RawGraph) -> RawGraph:
    """In a lowered graph, turn the weights that are dequantised on every run into float ones.

    Those of a matrix product are left, as it would pack a constant and then sum in another order.
    """

    def folds(node: onnx.NodeProto) -> bool:
        readers = (raw.nodes[position].op_type for position in raw.index.readers(node.output[0]))
        constant = node.op_type == "DequantizeLinear" and all(name in raw.weights for name in needs(node))
        return constant and not any("MatMul" in reader or "Gemm" in reader for reader in readers)

    return _fold(raw, list(filter(folds, raw.nodes)))


def _fold(raw: RawGraph, folded: list[onnx.NodeProto]) -> RawGraph:
    if not folded:
        return raw
    made = set(results(folded))
    rest = [node for node in raw.nodes if made.isdisjoint(node.output)]
    wanted = sorted(made & {name for node in rest for name in needs(node)}.union(raw.outputs))
    sources = {name: raw.weights[name] for node in folded for name in needs(node) if name in raw.weights}
    session = analysis_session(raw.header, folded, sources, [], untyped(wanted), fold=False)
    arrays = session.run(wanted, {arg.name: np.require(sources[arg.name], None, "A") for arg in session.get_inputs()})
    return prune(replace(raw, nodes=rest, weights=raw.weights | dict(zip(wanted, arrays, strict=True))))


def fold_batch_norms(raw: RawGraph) -> RawGraph:
    """Merge each BatchNormalization of a pruned graph into the Conv or Gemm whose result only it reads."""
    nodes, index = dict(enumerate(raw.nodes)), raw.index
    inputs = [value.name for value in raw.header.graph.input]
    builder = GraphBuilder(raw.header, {*raw.weights, *results(nested(raw.nodes)), *inputs})
    weights = ChainMap(builder.constants, raw.weights)
    merged_into: dict[int, int] = {}  # so that a second normalisation in a row finds the layer too
    for position, norm in enumerate(raw.nodes):
        if not is_standard(norm, "BatchNormalization") or position in index.before_rounding:
            continue
        if index.only_reader(norm.input[0]) is None or norm.input[0] not in index.producers:
            continue
        producer = index.producers[norm.input[0]]
        source = merged_into.get(producer, producer)
        layer = nodes[source]
        if not _can_merge(layer, norm, weights):
            continue
        parts = zip(("weight", "bias"), _merged_weights(layer, norm, weights), strict=True)
        names = [builder.constant(stored(array), stem=f"{norm.output[0]}/{part}") for part, array in parts]
        drop_pages(weights[layer.input[1]])
        nodes[source] = edited(layer, inputs=[layer.input[0], *names], outputs=norm.output[:1], beta=None)
        merged_into[position] = source
        del nodes[position]
    return prune(replace(raw, nodes=list(nodes.values()), weights=raw.weights | builder.constants))


def _constant(node: onnx.NodeProto) -> Array:
    (item,) = node.attribute
    value = helper.get_attribute_value(item)
    if item.name in ("value", "sparse_value"):
        return to_array(value, None)
    kind = item.name.removeprefix("value_").removesuffix("s")
    return np.array(np.char.decode(value, "utf-8") if kind == "string" else value, _LITERALS[kind])


def _can_merge(layer: onnx.NodeProto, norm: onnx.NodeProto, weights: Mapping[str, Array]) -> bool:
    if not is_standard(layer, "Conv", "Gemm") or any(norm.output[1:]) or attribute(norm, "training_mode", 0):
        return False
    names = filter(None, [*layer.input[1:], *norm.input[1:]])
    if not all(name in weights and weights[name].dtype == np.float32 for name in names):
        return False
    channels = weights[layer.input[1]].shape[_output_axis(layer)]
    return all(weights[name].shape == (channels,) for name in norm.input[1:])


def _output_axis(layer: onnx.NodeProto) -> int:
    return 0 if layer.op_type == "Conv" or attribute(layer, "transB", 0) else 1


def _merged_weights(layer: onnx.NodeProto, norm: onnx.NodeProto, weights: Mapping[str, Array]) -> tuple[Array, Array]:
    scale, shift, mean, variance = (weights[name].astype(np.float64) for name in norm.input[1:])
    weight = weights[layer.input[1]]
    bias = weights.get(optional_input(layer, 2), 0.0) * np.float64(attribute(layer, "beta", 1.0))
    along = [-1 if axis == _output_axis(layer) else 1 for axis in range(weight.ndim)]
    with np.errstate(all="ignore"):  # broken statistics give the same NaN as they would unmerged
        gain = scale / np.sqrt(variance + attribute(norm, "epsilon", 1e-5))
        return weight * gain.astype(np.float32).reshape(along), ((bias - mean) * gain + shift).astype(np.float32)
