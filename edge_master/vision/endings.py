"""What a graph's last operators say about the meaning of an output."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import onnx

from edge_master.graph.model import Model
from edge_master.graph.nodes import nested

LAYER = "Layer"  # stands for a convolution or a matrix product, with its bias

# These rearrange, choose among or pool the values of their first input, and so keep their range and their meaning.
_KEEPING = frozenset(
    {"Identity", "Dropout", "Cast", "QuantizeLinear", "DequantizeLinear", "Clip", "Reshape", "Flatten", "Squeeze"}
    | {"Unsqueeze", "Transpose", "Slice", "Split", "Gather", "ReduceMean", "ReduceMax", "AveragePool", "MaxPool"}
    | {"GlobalAveragePool", "GlobalMaxPool"}
)
_JOINING = frozenset({"Concat", "Mean", "Max"})  # likewise, for all their inputs
_SELECTING = frozenset({"NonMaxSuppression", "TopK", "NonZero", "Compress"})


@dataclass(frozen=True)
class Ending:
    """The operators at the end of one output. The default is an ending of which nothing is known."""

    last: frozenset[str] = frozenset()  # those that computed its values, which later ones only kept
    tail: frozenset[str] = frozenset()  # all that follow the last layers
    step: float = 0.0  # between its possible values, if it is dequantised

    @property
    def selects(self) -> bool:
        """Whether the output holds a choice among the model's candidates, and not each in its own place."""
        return not self.tail.isdisjoint(_SELECTING)


def read_ending(model: Model, output: str) -> Ending:
    step = 0.0
    if (node := _producer(model, output)) and node.op_type == "DequantizeLinear" and node.input[1] in model.weights:
        step = float(np.min(model.weights[node.input[1]]))
    return Ending(frozenset(_last(model, output)), frozenset(_tail(model, output)), step)


def _last(model: Model, output: str) -> Iterator[str]:
    pending, seen = [output], set()
    while pending:
        if (name := pending.pop()) in seen or not (node := _producer(model, name)):
            continue
        seen.add(name)
        kind, reads = _kind(node), model.reads(model.index.producers[name])
        source = _producer(model, reads[0]) if len(reads) == 1 else None
        if kind in _JOINING:
            pending += reads
        elif kind in _KEEPING:
            pending.append(node.input[0])
        elif kind == "Add" and source and _kind(source) == LAYER:
            pending += reads
        elif kind == LAYER and _keeps_a_softmax(model, source):
            yield node.op_type  # It merges classes, and so gives no logits.
        else:
            yield kind


def _keeps_a_softmax(model: Model, node: onnx.NodeProto | None) -> bool:
    while node and _kind(node) in _KEEPING:
        node = _producer(model, node.input[0])
    return node is not None and _kind(node) == "Softmax"


def _tail(model: Model, output: str) -> Iterator[str]:
    pending, seen = [output], set()
    while pending:
        position = model.index.producers.get(pending.pop())
        if position is not None and position not in seen and _kind(model.nodes[position]) not in (LAYER, "Shape"):
            seen.add(position)
            pending += model.reads(position)
            yield from map(_kind, nested([model.nodes[position]]))


def _producer(model: Model, name: str) -> onnx.NodeProto | None:
    position = model.index.producers.get(name)
    return None if position is None else model.nodes[position]


def _kind(node: onnx.NodeProto) -> str:
    is_layer = any(word in node.op_type for word in ("Conv", "Gemm", "MatMul"))
    return LAYER if is_layer else node.op_type.removeprefix("QLinear")
