"""Which nodes of a lowered model give the very same bits on a part of a tensor, or on another device.

In a quantised model a change in a float's last bit can flip a rounding. Integer operators, and float operators that
round once, are safe. For the others it depends on ONNX Runtime's kernels, so they are tried on this machine. A kernel's
order of arithmetic follows from shapes and threads and never from values, so one trial on random values settles it.

`threads` is the gateway's number of threads, or None unless every agent has one. Threads divide a sum in ways that
cannot be tried beforehand for every band.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np
import onnx
from onnx import helper

from edge_agent.engine import open_session, session_options
from edge_master.coding.types import Array, Shape
from edge_master.graph.builder import GraphBuilder, edited, new_header
from edge_master.graph.model import Model
from edge_master.graph.row_windows import RowWindow, append_banded
from edge_master.graph.subgraph import Subgraph, assemble, cut

_EXACT = frozenset(
    {"Identity", "Cast", "Transpose", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Gather", "Compress", "Expand"}
    | {"Concat", "Split", "Slice", "Pad", "Resize", "Upsample", "MaxPool", "NhwcMaxPool", "ReduceMax", "ReduceMin"}
    | {"Relu", "LeakyRelu", "PRelu", "Clip", "Abs", "Neg", "Add", "Sub", "Mul", "Div", "Min", "Max", "Sum"}
    | {"Less", "Greater", "Not", "And", "Or", "Where", "ArgMax", "Softmax"}
    | {"QuantizeLinear", "DequantizeLinear", "QLinearConv", "QLinearMul", "QLinearSigmoid", "QLinearLeakyRelu"}
    | {"QLinearConcat", "QLinearSoftmax", "QLinearMatMul", "QGemm", "QLinearGlobalAveragePool"}
)
# Their kernels change where an operand has only one pixel, which a tile may have and a band of whole rows has not.
_EXACT_ON_ROWS = frozenset({"QLinearAdd", "QLinearAveragePool"})
# A kernel may compute the last few values of a run by another formula than its vector loop.
_CURVES = frozenset(
    {"Sigmoid", "HardSigmoid", "HardSwish", "QuickGelu", "Tanh", "Erf", "Exp", "Sqrt", "Elu", "Selu", "Celu"}
    | {"Softplus", "Softsign", "BatchNormalization"}
)
_SUMS = frozenset({"Conv", "AveragePool"})
_PRODUCTS = frozenset({"Conv", "MatMul", "Gemm"})

_TRIALS: dict[tuple[object, ...], int | None] = {}


def is_exact_anywhere(model: Model, index: int, shapes: Mapping[str, Shape]) -> bool:
    """Return whether any part of the node's output may be computed alone. In a float model every node's may."""
    node = model.nodes[index]
    if not model.lowered or node.op_type in _EXACT:
        return True
    if node.op_type == "QLinearAdd":
        one, other = (shapes.get(name, ()) for name in node.input[0:4:3])
        return one == other and len(one) > 1 and min(one[1], one[-1]) > 1
    if node.op_type not in _CURVES or any(node.output[1:]) or model.dtype(node.input[0]) != np.float32:
        return False
    bare = edited(node, inputs=["x"], outputs=["y"])
    bare.ClearField("name")
    return _ignores_position(bare.SerializeToString(), model.opset)


def least_rows(
    model: Model, index: int, shapes: Mapping[str, Shape], window: RowWindow, threads: int | None
) -> int | None:
    """Return the fewest rows that a band of this node must have to be exact, or None if no band is."""
    node = model.nodes[index]
    if is_exact_anywhere(model, index, shapes):
        return 1
    if node.op_type in _EXACT_ON_ROWS:
        return 1 if model.map_shape(node.output[0], shapes)[3] > 1 else None
    if node.op_type not in _SUMS or threads is None:
        return None
    return _remembered(
        model, index, shapes, ("band", threads), lambda: _try_bands(model, index, shapes, window, threads)
    )


def is_exact_elsewhere(model: Model, index: int, shapes: Mapping[str, Shape], threads: int | None) -> bool:
    """Return whether every device gets the gateway's own bits when it runs the whole node."""
    node = model.nodes[index]
    if (
        is_exact_anywhere(model, index, shapes)
        or node.op_type in (*_EXACT_ON_ROWS, "GlobalAveragePool")
        or threads == 1
    ):
        return True
    if node.op_type not in _PRODUCTS or threads is None:
        return False

    def trial() -> int:
        graph, arrays = cut(model, [index]), _noise(model, index, shapes)
        return np.array_equal(_opened(graph, threads)(arrays), _opened(graph, 1)(arrays))

    return bool(_remembered(model, index, shapes, ("whole", threads), trial))


def needs_one_thread(model: Model, index: int) -> bool:
    """Return whether the node's trials hold only for a session with one thread."""
    return model.lowered and model.nodes[index].op_type in _SUMS | _PRODUCTS


def _try_bands(model: Model, index: int, shapes: Mapping[str, Shape], window: RowWindow, threads: int) -> int | None:
    """Matrix products with few columns sum in longer runs, so only bands from some height on match the whole."""
    node, (x,) = model.nodes[index], _noise(model, index, shapes)
    # Dequantised filters may be all zeros, and any order of summing would then seem right.
    weights = {name: _random(model.weights[name].shape) for name in node.input if name in model.weights}
    model, index = replace(model, nodes=(node,), weights=weights, outputs=(model.values[node.output[0]],)), 0
    whole = _opened(graph := cut(model, [index]), 1)([x])
    if threads > 1 and not np.array_equal(_opened(graph, threads)([x]), whole):
        return None
    builder = model.builder()
    append_banded(builder, model, index, shapes, node.input)
    sides = ([model.values[names[0]].declare()] for names in (node.input, node.output))
    band = _opened(assemble(builder, builder.graph("band", *sides), model), 1)
    height, padding = whole.shape[2], window.span + window.stride
    padded = np.pad(x, [(0, 0), (0, 0), (window.pad, padding), (0, 0)])

    @lru_cache
    def matches(rows: int) -> bool:
        inputs = np.ascontiguousarray(padded[:, :, : window.rows(0, rows)[1] + window.pad])
        return np.array_equal(band([inputs]), whole[:, :, :rows])

    return next((rows for rows in range(1, height + 1) if matches(rows) and matches(min(rows + 1, height))), None)


@lru_cache(64)
def _ignores_position(node_bytes: bytes, opset: int) -> bool:
    node = onnx.NodeProto.FromString(node_bytes)
    builder = GraphBuilder(new_header(opset))
    settings = {item.name: helper.get_attribute_value(item) for item in node.attribute}
    statistics = [0.7, 0.3, 0.1, 0.9] if node.op_type == "BatchNormalization" else []
    constants = [builder.constant([value], np.float32) for value in statistics]
    builder.add(node.op_type, "x", *constants, output="y", domain=node.domain, **settings)
    x, y = (helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, 1, None]) for name in "xy")
    run = _opened(assemble(builder, builder.graph("curve", [x], [y])), 1)
    values = np.random.default_rng(0).standard_normal((128, 1, 1, 3), np.float32) * 3
    return run([values.reshape(1, 1, -1)]).tobytes() == np.stack([run([few]) for few in values]).tobytes()


def _remembered(
    model: Model, index: int, shapes: Mapping[str, Shape], question: tuple[object, ...], trial: Callable[[], int | None]
) -> int | None:
    """Nodes of one operator, settings and shapes share a trial."""
    node = model.nodes[index]
    if any(model.dtype(name) != np.float32 for name in model.reads(index)):
        return None
    settings = tuple(item.SerializeToString() for item in node.attribute)
    key = (*question, node.op_type, settings, *((shapes.get(name), name in model.weights) for name in node.input))
    if key not in _TRIALS:
        _TRIALS[key] = trial()
    return _TRIALS[key]


def _noise(model: Model, index: int, shapes: Mapping[str, Shape]) -> list[Array]:
    return [_random(shapes[name]) for name in model.reads(index)]


def _random(shape: Shape) -> Array:
    return np.random.default_rng(shape).random(shape, np.float32) - 0.5


def _opened(graph: Subgraph, threads: int) -> Callable[[list[Array]], Array]:
    session = open_session(graph.onnx, graph.blobs, session_options(threads, lowered=True))
    return lambda arrays: np.asarray(session.run(None, dict(zip(graph.inputs, arrays, strict=True)))[0])
