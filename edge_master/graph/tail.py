"""The tail of a detector: the nodes that flatten its feature maps and then treat every position alone.

YOLO's tail turns 8,400 positions into boxes and scores. Each device runs it on the positions of its own rows, so the
gateway neither receives the maps nor does that work. A `Compress` along the positions may end the tail, and then only
the chosen ones travel.
"""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import onnx
from onnx import helper

from edge_agent.inspection import is_admitted
from edge_master.coding.types import Array, Shape
from edge_master.graph.builder import edited
from edge_master.graph.exactness import is_exact_anywhere
from edge_master.graph.footprints import ELEMENTWISE, attribute_or_input, operands
from edge_master.graph.layouts import Layout, stated_layout
from edge_master.graph.model import Model
from edge_master.graph.nodes import attribute, results
from edge_master.graph.subgraph import Subgraph, assemble

Maps: TypeAlias = tuple[tuple[int, int], ...]  # The height and width of each map that lies along an axis, in order.
OwnRows: TypeAlias = Callable[[int], tuple[int, int]]  # Given a map's height, it returns one device's rows.

# Sending a byte takes about as long as moving this many in memory, on a small board with a gigabit link.
MOVED_PER_SENT_BYTE = 12
_RESHAPES = ("Reshape", "Flatten", "Squeeze", "Unsqueeze")
_LOGICAL = frozenset({"Less", "Greater", "Not", "And", "Or", "Where", "Cast"})
_REDUCTIONS = ("ReduceMax", "ReduceMin", "ReduceSum", "ReduceMean")


class Positions(NamedTuple):
    """The axis of a value along which the pixels of some feature maps lie."""

    axis: int
    maps: Maps


@dataclass(frozen=True, eq=False)
class Tail:
    """Its subgraph takes a device's rows of `inputs`, and then its `indices` along each of `indexed`.

    It gives the device's part of each of `outputs`. An output of Compress is followed by the indices that were kept.
    """

    model: Model
    shapes: Mapping[str, Shape]
    nodes: Sequence[int]
    positions: Mapping[str, Positions]  # of every value that the nodes make

    @cached_property
    def inputs(self) -> list[str]:
        return [name for name in self.model.index.boundary(self.nodes)[0] if name not in self.model.weights]

    @cached_property
    def outputs(self) -> list[str]:
        return self.model.index.boundary(self.nodes)[1]

    @cached_property
    def indexed(self) -> list[Maps]:
        nodes = (self.model.nodes[index] for index in self.nodes)
        users = (node for node in nodes if node.op_type == "Compress" or self._gathered(node))
        return list(dict.fromkeys(self.positions[node.output[0]].maps for node in users))

    @property
    def result_count(self) -> int:
        return len(self.outputs) + sum(map(self._is_chosen, self.outputs))

    @property
    def result_bytes(self) -> int:
        """The bytes of all devices' results together. The few positions that Compress keeps are not counted."""
        return sum(self.model.nbytes(name, self.shapes) for name in self.outputs if not self._is_chosen(name))

    def indices(self, rows: OwnRows) -> list[Array]:
        return [
            np.concatenate([np.arange(*span, dtype=np.int32) for span in _spans(maps, rows)]) for maps in self.indexed
        ]

    def subgraph(self) -> Subgraph:
        model, builder = self.model, self.model.builder()
        indices = {maps: builder.fresh_name("positions") for maps in self.indexed}
        outputs = {name: [self._declare(name, self.positions[name].axis)] for name in self.outputs}
        for node in (model.nodes[index] for index in self.nodes):
            axis, maps = self.positions[name := node.output[0]]
            if node.op_type in _RESHAPES:
                sizes = builder.constant([-1 if at == axis else n for at, n in enumerate(self.shapes[name])], np.int64)
                builder.add("Reshape", node.input[0], sizes, output=name)
                continue
            own = {
                each: builder.add("Gather", each, indices[maps], axis=at) for each, at in self._gathered(node).items()
            }
            builder.append(edited(node, inputs=[own.get(each, each) for each in node.input]))
            if node.op_type == "Compress":
                outputs[name].append(_declare_indices(builder.add("Compress", indices[maps], node.input[1], axis=0)))
        inputs = [self._declare(name, model.row_axis(name)) for name in self.inputs]
        inputs += map(_declare_indices, indices.values())
        return assemble(builder, builder.graph("tail", inputs, [v for each in outputs.values() for v in each]), model)

    def fits(self, result: Sequence[Array], rows: OwnRows) -> bool:
        """Return whether these arrays have the types and shapes of a device's result."""
        if len(result) != self.result_count:
            return False
        arrays = iter(result)
        for name in self.outputs:
            part, (axis, maps) = next(arrays), self.positions[name]
            count = sum(stop - start for start, stop in _spans(maps, rows))
            if self._is_chosen(name):
                if (kept := next(arrays)).dtype != np.int32 or kept.ndim != 1 or len(kept) > count:
                    return False
                count = len(kept)
            shape = self._shape(name)
            if part.dtype != self.model.dtype(name) or part.shape != (*shape[:axis], count, *shape[axis + 1 :]):
                return False
        return True

    def merge(self, results_: Sequence[tuple[Sequence[Array], OwnRows]]) -> list[Array]:
        """Return `outputs`, from the result and the rows of every device. Two devices may have the same position."""
        columns, merged = zip(*(result for result, _ in results_), strict=True), []
        for name in self.outputs:
            parts, (axis, maps) = next(columns), self.positions[name]
            if self._is_chosen(name):
                _, order = np.unique(np.concatenate(next(columns)), return_index=True)
                merged.append(np.concatenate(parts, axis).take(order, axis))
                continue
            merged.append(whole := np.empty(self.shapes[name], parts[0].dtype))
            for part, (_, rows) in zip(parts, results_, strict=True):
                source, target, offset = part.swapaxes(0, axis), whole.swapaxes(0, axis), 0
                for start, stop in _spans(maps, rows):
                    target[start:stop] = source[offset : (offset := offset + stop - start)]
        return merged

    def _is_chosen(self, name: str) -> bool:
        return self.model.nodes[self.model.index.producers[name]].op_type == "Compress"

    def _shape(self, name: str) -> Shape:
        """Return a value's shape, or for an output of Compress, the shape if it kept every position."""
        made_here = name in self.positions and self._is_chosen(name)
        return self.shapes[self.model.nodes[self.model.index.producers[name]].input[0] if made_here else name]

    def _gathered(self, node: onnx.NodeProto) -> dict[str, int]:
        """Return the node's constants that differ by position, such as anchors, each with its axis of positions."""
        if node.op_type not in ELEMENTWISE | _LOGICAL:
            return {}
        from_end = self.positions[node.output[0]].axis - len(self.shapes[node.output[0]])
        constants = {name: self.shapes[name] for name in operands(node) if name in self.model.weights}
        return {name: len(s) + from_end for name, s in constants.items() if len(s) >= -from_end and s[from_end] > 1}

    def _declare(self, name: str, free_axis: int) -> onnx.ValueInfoProto:
        return self.model.values[name].declare(
            [None if at == free_axis else n for at, n in enumerate(self._shape(name))]
        )


def find_tail(model: Model, shapes: Mapping[str, Shape], nodes: Sequence[int], banded: Container[str]) -> Tail | None:
    """Return the tail among these nodes that spares the gateway most, or None if none does.

    `banded` holds the feature maps of which each device has its own rows.
    """
    positions: dict[str, Positions] = {}
    followed = []
    for index in nodes if model.opset >= 9 else ():
        node = model.nodes[index]
        if not is_admitted(node.domain, node.op_type) or not model.is_separable(index):
            continue
        if is_exact_anywhere(model, index, shapes) and (found := _follow(model, index, shapes, positions, banded)):
            followed.append(index)
            positions.update(dict.fromkeys(results([node]), found))
    best, most, moved = None, 0, 0
    for count, index in enumerate(followed, 1):
        names = (*model.reads(index), *results([model.nodes[index]]))
        moved += sum(model.nbytes(name, shapes) for name in names if name in shapes)
        tail, inside = Tail(model, shapes, followed[:count], positions), set(followed[:count])
        spared = (n for n in tail.inputs if n not in model.index.outputs and inside.issuperset(model.index.readers(n)))
        gain = moved + MOVED_PER_SENT_BYTE * (sum(model.nbytes(name, shapes) for name in spared) - tail.result_bytes)
        if gain > most and any(model.nodes[each].op_type not in _RESHAPES for each in inside):
            best, most = tail, gain
    return best


def _follow(
    model: Model, index: int, shapes: Mapping[str, Shape], known: Mapping[str, Positions], banded: Container[str]
) -> Positions | None:
    """Return where the positions lie in the node's results, or None unless it treats each of them alone."""
    node, reads = model.nodes[index], model.reads(index)
    kind, result = node.op_type.removeprefix("QLinear"), shapes.get(node.output[0])
    if not reads or not all(name in shapes and all(shapes[name]) for name in reads):
        return None
    if kind in _RESHAPES and reads == (node.input[0],) and result is not None:
        if reads[0] in banded:
            _, _, height, width = model.map_shape(reads[0], shapes)
            return _reshaped(shapes[reads[0]][: model.row_axis(reads[0])], ((height, width),), result)
        found = known.get(reads[0])
        return found and _reshaped(shapes[reads[0]][: found.axis], found.maps, result)
    if not all(name in known for name in reads):
        return None
    sources, rank = [known[name] for name in reads], len(shapes[reads[0]])
    axis, maps = sources[0]
    alike = all(each.maps == maps for each in sources)
    if kind == "Compress":
        along = attribute(node, "axis", None) in (axis, axis - rank) and reads == tuple(node.input)
        return sources[0] if along and alike and len(shapes[reads[1]]) == 1 else None
    if result is None:
        return None
    if kind in ELEMENTWISE | _LOGICAL:
        aligned = len({known[name].axis - len(shapes[name]) for name in reads}) == 1
        scalars = all(math.prod(shapes[name]) == 1 for name in node.input if name and name not in operands(node))
        return Positions(axis - rank + len(result), maps) if alike and aligned and scalars else None
    if kind == "Concat":
        parts = [known.get(name) for name in operands(node)]
        if any(part is None or part.axis != axis for part in parts):
            return None
        if attribute(node, "axis", 1) % rank == axis:
            return Positions(axis, tuple(each for part in parts if part for each in part.maps))
        return sources[0] if alike else None
    if reads != (node.input[0],):
        return None
    if kind == "Transpose":
        return Positions(attribute(node, "perm", list(range(rank))[::-1]).index(axis), maps)
    crossed = [each % rank for each in _axes_crossed(model, node, rank)]
    if axis in crossed:
        return None
    return Positions(axis - sum(each < axis for each in crossed) * (len(result) < rank), maps)


def _axes_crossed(model: Model, node: onnx.NodeProto, rank: int) -> Sequence[int]:
    """Return the axes along which the node mixes or moves values. For a node that is not known, they are all."""
    kind = node.op_type.removeprefix("QLinear")
    if kind in ("Split", "ArgMax"):
        return [attribute(node, "axis", 0)]
    if kind == "Softmax":
        modern = attribute(node, "opset", model.opset) >= 13
        axis = attribute(node, "axis", -1 if modern else 1) % rank
        return [axis] if modern else range(axis, rank)
    if kind == "Slice" or kind in _REDUCTIONS:
        return [int(axis) for axis in attribute_or_input(model, node, "axes", 3 if kind == "Slice" else 1)] or range(
            rank
        )
    if kind == "Conv":
        kernel = model.weights[node.input[3 if node.op_type == "QLinearConv" else 1]].shape[2:]
        if max([*kernel, *attribute(node, "strides", [])]) == 1 and not any(attribute(node, "pads", [])):
            return [-1 if stated_layout(node) is Layout.CHANNELS_LAST else 1]
    return range(rank)


def _reshaped(before: Shape, maps: Maps, result: Shape) -> Positions | None:
    """A reshape keeps the positions apart if one axis holds them all, with as many values before it as there were."""
    count = sum(height * width for height, width in maps)
    axes = (axis for axis, size in enumerate(result) if size == count and math.prod(result[:axis]) == math.prod(before))
    return next((Positions(axis, maps) for axis in axes), None)


def _spans(maps: Maps, rows: OwnRows) -> list[tuple[int, int]]:
    """Return the ranges of positions that a device has."""
    spans, offset = [], 0
    for height, width in maps:
        start, stop = rows(height)
        spans.append((offset + start * width, offset + stop * width))
        offset += height * width
    return spans


def _declare_indices(name: str) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, onnx.TensorProto.INT32, [None])
