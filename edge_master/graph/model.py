"""A normalised ONNX model, and what planning needs to know about it."""

import hashlib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import accumulate
from types import MappingProxyType
from typing import Any

import numpy as np
import onnx
from onnx import helper

from edge_master.coding.types import Array, Shape
from edge_master.errors import InputError, one_line
from edge_master.graph.analysis import analysis_session, shape_equivalent, untyped, with_graph
from edge_master.graph.builder import GraphBuilder
from edge_master.graph.index import GraphIndex
from edge_master.graph.layouts import Layout, find_layouts
from edge_master.graph.nodes import attribute, is_standard, nested, results, standard_opset
from edge_master.graph.weight_store import blob_hash

NOMINAL_SIDE = 224
CACHED_SHAPES = 32

# Where each operator's filters or right-hand matrix stand among its inputs.
_CONVOLUTIONS = {"Conv": 1, "FusedConv": 1, "ConvInteger": 1, "QLinearConv": 3}
_GEMMS = ("Gemm", "FusedGemm", "QGemm")
_MATMULS = ("MatMul", "MatMulInteger", "QLinearMatMul", "MatMulIntegerToFloat", "DynamicQuantizeMatMul", "MatMulNBits")


def is_native(dtype: np.dtype[Any]) -> bool:
    """Return whether numpy has this type itself. ONNX Runtime takes and returns no other, such as bfloat16."""
    return dtype.isbuiltin == 1


@dataclass(frozen=True)
class ValueSpec:
    """A value's name, type and shape, as in ONNX Runtime's NodeArg. An empty shape is a scalar or an unknown rank."""

    name: str
    type: str
    shape: list[int | str | None]

    @property
    def dtype(self) -> np.dtype[Any] | None:
        """The tensor's element type, or None for a sequence, a map or an optional value."""
        element = _parse_type(self.type).tensor_type.elem_type
        return helper.tensor_dtype_to_np_dtype(element) if element else None

    @property
    def portable(self) -> bool:
        """Whether the value can leave one session and enter another."""
        dtype = ValueSpec(self.name, re.sub(r"^seq\((.*)\)$", r"\1", self.type), []).dtype
        return dtype is not None and is_native(dtype)

    def declare(self, shape: Sequence[int | str | None] | None = None) -> onnx.ValueInfoProto:
        """Declare the value as a graph's input or output, with this shape or else its own rank and free sizes."""
        value = onnx.ValueInfoProto(name=self.name, type=_parse_type(self.type))
        if shape is None and len(self.shape) == 1 and isinstance(self.shape[0], int):
            shape = (self.shape[0],)  # Resize, for one, takes a rank from the length of a vector of sizes
        if value.type.HasField("tensor_type") and (len(self.shape) > 1 or shape is not None):
            sizes = [None] * len(self.shape) if shape is None else shape
            value.type.CopyFrom(helper.make_tensor_type_proto(value.type.tensor_type.elem_type, sizes))
        return value


@dataclass(frozen=True)
class Metadata:
    """A model's metadata, with the fields of ONNX Runtime's ModelMetadata."""

    producer_name: str
    graph_name: str
    graph_description: str
    domain: str
    description: str
    version: int
    custom_metadata_map: dict[str, str]


@dataclass(frozen=True, eq=False)
class Model:
    """A normalised model. Its nodes are in running order, and the outputs need them all.

    Nothing in it may be changed, the weights included.
    """

    name: str
    nodes: tuple[onnx.NodeProto, ...] = field(repr=False)
    weights: Mapping[str, Array] = field(repr=False)
    inputs: tuple[ValueSpec, ...]
    outputs: tuple[ValueSpec, ...]
    meta: Metadata = field(repr=False)
    values: Mapping[str, ValueSpec] = field(repr=False)  # every input and every node's results
    header: onnx.ModelProto = field(repr=False)  # versions, opsets, functions, and the inputs as declared
    lowered: bool = False  # Its nodes are ONNX Runtime's own kernels, to be run as written. See lowering.py.

    @cached_property
    def digest(self) -> str:
        """The model's key in caches."""
        graph = onnx.GraphProto(node=self.nodes, input=self.header.graph.input, output=self.header.graph.output)
        digest = hashlib.sha256(with_graph(self.header, graph))
        for name, array in sorted(self.weights.items()):
            content = array.tolist() if array.dtype.hasobject else blob_hash(array)
            digest.update(repr((name, array.dtype.name, array.shape, content)).encode())
        return digest.hexdigest()

    @cached_property
    def index(self) -> GraphIndex:
        return GraphIndex(self.nodes, (spec.name for spec in self.outputs))

    @cached_property
    def opset(self) -> int:
        return standard_opset(self.header)

    @cached_property
    def quantised(self) -> bool:
        """Whether some of its activations are rounded to a fixed grid, as static quantisation has them."""
        rounding = (index for index, node in enumerate(self.nodes) if node.op_type in ("QuantizeLinear", "QLinearConv"))
        return any(map(self.reads, rounding))

    @cached_property
    def weight_bytes(self) -> int:
        return sum(array.nbytes for array in self.weights.values())

    @property
    def has_fixed_size(self) -> bool:
        return all(spec.shape and all(isinstance(size, int) for size in spec.shape) for spec in self.inputs)

    def builder(self) -> GraphBuilder:
        """Return an empty builder in the model's opsets, whose fresh names avoid all of the model's."""
        return GraphBuilder(self.header, self._names)

    def dtype(self, name: str) -> np.dtype[Any] | None:
        return self.weights[name].dtype if name in self.weights else self.values[name].dtype

    def nbytes(self, name: str, shapes: Mapping[str, Shape]) -> int:
        return np.dtype(self.dtype(name)).itemsize * math.prod(shapes[name])

    def layout(self, name: str) -> Layout:
        return self._layouts.get(name, Layout.CHANNELS_FIRST)

    def row_axis(self, name: str) -> int:
        """Return the axis of a 4-D value's rows. Its columns are on the next."""
        return 1 if self.layout(name) is Layout.CHANNELS_LAST else 2

    def map_shape(self, name: str, shapes: Mapping[str, Shape]) -> Shape:
        """Return a value's shape with its channels first, whatever its layout. It is empty if that is not known."""
        shape = shapes.get(name, ())
        return (shape[0], shape[3], *shape[1:3]) if len(shape) == 4 and self.row_axis(name) == 1 else shape

    def is_separable(self, index: int) -> bool:
        """Return whether the node may run in another session than the nodes around it."""
        fused = not self.lowered and (index in self.index.before_rounding or self.index.reads_dequantised(index))
        return not fused and self.can_cut(index) and self.can_cut(index + 1)

    def reads(self, index: int) -> tuple[str, ...]:
        """Return the values other than weights that a node reads, including those that its bodies capture."""
        return self._reads[index]

    def can_cut(self, position: int) -> bool:
        """Return whether nodes[:position] and nodes[position:] give the same results in separate sessions."""
        return self._cuttable[position]

    def shapes(self, input_shapes: Mapping[str, Shape]) -> Mapping[str, Shape]:
        """Return the shape of every tensor and weight, except those that depend on data.

        Raises InputError if the model cannot take inputs of these shapes.
        """
        return self._cached_shapes(tuple(sorted((name, tuple(shape)) for name, shape in input_shapes.items())))

    def macs(self, index: int, shapes: Mapping[str, Shape]) -> int:
        """Return the multiply-adds of a convolution or matrix product, and 0 for other nodes or unknown shapes."""
        node = self.nodes[index]
        try:
            if node.op_type in _CONVOLUTIONS:
                filters = shapes[node.input[_CONVOLUTIONS[node.op_type]]]
                return math.prod(shapes[node.output[0]]) * math.prod(filters[1:])
            if node.op_type == "ConvTranspose":
                return math.prod(shapes[node.input[0]]) * math.prod(shapes[node.input[1]][1:])
            if node.op_type in _GEMMS:
                return math.prod(shapes[node.output[0]]) * shapes[node.input[0]][not attribute(node, "transA", 0)]
            if node.op_type in _MATMULS:
                return math.prod(shapes[node.output[0]]) * shapes[node.input[0]][-1]
        except KeyError:
            pass
        return 0

    def nominal_shapes(self) -> dict[str, Shape]:
        """Return the input shapes to plan for before any frame is seen: one picture of the usual size."""
        metadata = self.meta.custom_metadata_map
        own = re.search(r'"size"\s*:\s*(\[[^]]*]|\d+)', metadata.get("fcdcc.preprocessing", ""))
        stated = [int(side) for side in re.findall(r"\d+", own[1] if own else metadata.get("imgsz", ""))]
        sides = (stated[0], stated[-1]) if len(stated) in (1, 2) and all(stated) else (NOMINAL_SIDE, NOMINAL_SIDE)
        ranked = {value.name for value in self.header.graph.input if value.type.tensor_type.HasField("shape")}
        return {
            spec.name: _nominal(spec.shape if spec.name in ranked else [None] * 4, self._channels(spec.name), sides)
            for spec in self.inputs
            if spec.dtype is not None
        }

    @cached_property
    def _names(self) -> frozenset[str]:
        return frozenset([*self.values, *self.weights, *results(nested(self.nodes))])

    @cached_property
    def _layouts(self) -> Mapping[str, Layout]:
        return find_layouts(self.index, {name for name, spec in self.values.items() if len(spec.shape) == 4})

    @cached_property
    def _reads(self) -> list[tuple[str, ...]]:
        return [tuple(name for name in names if name not in self.weights) for names in self.index.needs]

    @cached_property
    def _cuttable(self) -> list[bool]:
        # ONNX Runtime fuses a quantised region into integer operators, and would round otherwise if it were split.
        change = [0] * (len(self.nodes) + 1)
        exact = frozenset() if self.lowered else self.index.before_rounding
        for name, producer in self.index.producers.items():
            portable = self.values[name].portable
            if tied := [reader for reader in self.index.readers(name) if not portable or reader in exact]:
                change[producer + 1] += 1
                change[tied[-1] + 1] -= 1
        return [not ties for ties in accumulate(change)]

    @cached_property
    def _cached_shapes(self) -> Callable[[tuple[tuple[str, Shape], ...]], Mapping[str, Shape]]:
        return lru_cache(CACHED_SHAPES)(lambda given: MappingProxyType(self._infer_shapes(dict(given))))

    def _infer_shapes(self, given: Mapping[str, Shape]) -> dict[str, Shape]:
        inputs = [
            self.values[value.name].declare(given[value.name]) if value.name in given else value
            for value in self.header.graph.input
        ]
        tensors = [name for name in results(self.nodes) if self.values[name].dtype is not None]
        # A scalar and a value of unknown rank both show an empty shape. The shapes of their shapes differ.
        builder = self.builder()
        builder.append(*map(shape_equivalent, self.nodes))
        ranks = {name: builder.add("Shape", name) for name in tensors if not self.values[name].shape}
        outputs = untyped([*tensors, *ranks.values()])
        shapes = {name: array.shape for name, array in self.weights.items()} | dict(given)
        if not tensors:
            return shapes
        try:
            session = analysis_session(self.header, builder.nodes, self.weights, inputs, outputs, fold=True)
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            sizes = ", ".join(f"{name} {list(shape)}" for name, shape in given.items())
            raise InputError(f"{self.name} cannot take {sizes}: {one_line(error)}") from error
        found = {value.name: value.shape for value in session.get_outputs()}
        for name in tensors:
            shape = found[name]
            if all(isinstance(size, int) for size in shape) and (shape or found.get(ranks.get(name)) == [0]):
                shapes[name] = tuple(shape)
        return shapes

    def _channels(self, name: str) -> int:
        """Return the channels that a convolution reading this value expects, or else those of a colour picture."""
        for node in (self.nodes[index] for index in self.index.readers(name)):
            if is_standard(node, "Conv") and node.input[1] in self.weights:
                return int(self.weights[node.input[1]].shape[1] * attribute(node, "group", 1))
        return 3


def _nominal(shape: list[int | str | None], channels: int, sides: tuple[int, int]) -> Shape:
    usual = [1] * len(shape)
    if len(shape) in (3, 4) and shape[-1] in (1, 3, 4) and shape[-3] not in (1, 3, 4):
        usual[-3:-1] = sides
    elif len(shape) >= 3:
        usual[-2:] = sides
        if len(shape) > 3:
            usual[1] = channels
    return tuple(size if isinstance(size, int) and size > 0 else fill for size, fill in zip(shape, usual, strict=True))


@lru_cache(256)
def _parse_type(text: str) -> onnx.TypeProto:
    """Parse a type as ONNX Runtime spells it, such as "seq(map(int64,tensor(float)))"."""
    kind, _, inner = text.removesuffix(")").partition("(")
    if kind == "seq":
        return helper.make_sequence_type_proto(_parse_type(inner))
    if kind == "optional":
        return helper.make_optional_type_proto(_parse_type(inner))
    if kind == "map":
        key, _, item = inner.partition(",")
        return helper.make_map_type_proto(onnx.TensorProto.DataType.Value(key.upper()), _parse_type(item))
    make = helper.make_sparse_tensor_type_proto if kind == "sparse_tensor" else helper.make_tensor_type_proto
    return make(onnx.TensorProto.DataType.Value(inner.upper()), None)
