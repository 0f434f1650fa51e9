"""The layers that can be coded, each described as a 2-D convolution, and the reasons why others cannot."""

import math
from dataclasses import dataclass, field
from enum import Enum
from weakref import WeakKeyDictionary

import numpy as np
import onnx

from edge_master.coding.types import Array, Shape, Window
from edge_master.graph.mapping import drop_pages
from edge_master.graph.model import Model
from edge_master.graph.nodes import attribute, is_standard, optional_input


class Obstacle(Enum):
    """Why a convolution or dense layer cannot be coded. Each value is the text for users, with {} for a detail."""

    QUANTISED = "it is quantised, and a code would not keep its rounding"
    DYNAMIC = "it is quantised dynamically, by a scale that depends on the whole tensor"
    QUANTISED_LATER = "its result is quantised later, where the smallest difference could change the rounding"
    FUSED = "it is fused with another operator"
    TRANSPOSED = "it is a transposed convolution"
    DEFORMABLE = "it is a deformable convolution"
    NOT_2D = "it is a {}-D convolution, and only 2-D ones are coded"
    NOT_FLOAT32 = "it works in {}, and only float32 is coded"
    INSEPARABLE = "it lies among operators that must run together"
    CONSTANT_INPUT = "its input is a constant"
    COMPUTED_WEIGHTS = "its weights are computed at run time"
    EMPTY_WEIGHTS = "it has no weights"
    STACKED_WEIGHTS = "its weights are not one matrix"
    NON_FINITE_WEIGHTS = "its weights are not all finite"
    BIAS_BY_ROW = "its bias differs from row to row"
    MISMATCHED_BIAS = "its bias does not match its weights"


@dataclass(frozen=True)
class Uncodable:
    """A convolution or dense layer that cannot be coded. As a string, it is the reason for users."""

    obstacle: Obstacle
    detail: str = ""

    def __str__(self) -> str:
        return self.obstacle.value.format(self.detail)


_NEVER_CODED = {
    "ConvTranspose": Obstacle.TRANSPOSED,
    "DeformConv": Obstacle.DEFORMABLE,
    **dict.fromkeys(("FusedConv", "FusedGemm", "FusedMatMul"), Obstacle.FUSED),
    **dict.fromkeys(("QLinearConv", "QGemm", "QLinearMatMul", "MatMulNBits"), Obstacle.QUANTISED),
    **dict.fromkeys(
        ("ConvInteger", "MatMulInteger", "MatMulIntegerToFloat", "DynamicQuantizeMatMul"), Obstacle.DYNAMIC
    ),
}


@dataclass(frozen=True, eq=False)
class Linear:
    """A Conv, Gemm or MatMul node as output = unfold(convolve(fold(input), weight, window) + bias).

    A dense layer is a 1×1 convolution, with each row of its input as one item of the batch.
    """

    index: int
    name: str
    input: str
    output: str
    dense: bool
    weight: Array = field(repr=False)  # (filters, channels / groups, height, width), float32, maybe not contiguous
    bias: Array | None = field(repr=False)  # (filters,)
    window: Window
    transposed: bool = False  # the rows of a dense layer arrive as columns
    relu_output: str = ""  # the output of the next node, if that is a Relu and nothing else reads the layer's own

    @property
    def nodes(self) -> range:
        """The layer's node and its Relu, if it has one. The decoder applies the Relu at almost no cost."""
        return range(self.index, self.index + 1 + bool(self.relu_output))

    def folded_shape(self, shape: Shape) -> Shape:
        if not self.dense:
            return tuple(shape)
        *rows, channels = shape[::-1] if self.transposed else shape
        return (math.prod(rows), channels, 1, 1)

    def fold(self, x: Array) -> Array:
        """Return the layer's input as (batch, channels, height, width)."""
        return (x.T if self.transposed else x).reshape(self.folded_shape(x.shape)) if self.dense else x

    def unfold(self, y: Array, x_shape: Shape) -> Array:
        """Return the convolution's result in the layer's output shape. `x_shape` is the input's before folding."""
        rows = x_shape[1:] if self.transposed else x_shape[:-1]
        return y.reshape(*rows, len(self.weight)) if self.dense else y


_LAYERS: WeakKeyDictionary[Model, dict[int, Linear | Uncodable]] = WeakKeyDictionary()


def linear_layer(model: Model, index: int) -> Linear | Uncodable | None:
    """Return the node as a codable layer, or why it is not one, or None if it is no convolution or dense layer.

    The model can always be cut just before and just after a layer that is returned.
    """
    node = model.nodes[index]
    if not is_standard(node, "Conv", "Gemm", "MatMul"):
        return Uncodable(_NEVER_CODED[node.op_type]) if node.op_type in _NEVER_CODED else None
    layers = _LAYERS.setdefault(model, {})
    if index not in layers:
        layers[index] = _check_node(model, index) or _layer(model, index)
    return layers[index]


def _check_node(model: Model, index: int) -> Uncodable | None:
    node = model.nodes[index]
    if model.index.reads_dequantised(index):
        return Uncodable(Obstacle.QUANTISED)
    if index in model.index.before_rounding:
        return Uncodable(Obstacle.QUANTISED_LATER)
    if (dtype := model.dtype(node.output[0])) != np.float32:
        return Uncodable(Obstacle.NOT_FLOAT32, str(dtype))
    if any(name not in model.weights for name in node.input[1:] if name):
        return Uncodable(Obstacle.COMPUTED_WEIGHTS)
    if node.input[0] in model.weights:
        return Uncodable(Obstacle.CONSTANT_INPUT)
    if not (model.can_cut(index) and model.can_cut(index + 1)):
        return Uncodable(Obstacle.INSEPARABLE)
    return None


def _layer(model: Model, index: int) -> Linear | Uncodable:
    node = model.nodes[index]
    weight, bias = model.weights[node.input[1]], model.weights.get(optional_input(node, 2))
    dense = node.op_type != "Conv"
    if not weight.size:
        return Uncodable(Obstacle.EMPTY_WEIGHTS)
    if dense:
        if weight.ndim != 2:
            return Uncodable(Obstacle.STACKED_WEIGHTS)
        if bias is not None and math.prod(bias.shape[:-1]) != 1:
            return Uncodable(Obstacle.BIAS_BY_ROW)
        weight = _scaled(weight if attribute(node, "transB", 0) else weight.T, attribute(node, "alpha", 1.0))
        weight = weight[:, :, None, None]
        bias = None if bias is None else _scaled(bias.reshape(-1), attribute(node, "beta", 1.0))
        if bias is not None and bias.size == 1:
            bias = bias.repeat(len(weight))
    elif weight.ndim != 4:
        return Uncodable(Obstacle.NOT_2D, str(weight.ndim - 2))
    if bias is not None and bias.shape != weight.shape[:1]:
        return Uncodable(Obstacle.MISMATCHED_BIAS)
    # Mixing would spread one bad value over every filter. Two reductions need no array the size of the weights.
    finite = np.isfinite(weight.min()) and np.isfinite(weight.max())
    drop_pages(weight)
    if not finite:
        return Uncodable(Obstacle.NON_FINITE_WEIGHTS)
    window = Window() if dense else _window(node, weight.shape)
    name = node.name or node.output[0]
    transposed = bool(attribute(node, "transA", 0))
    return Linear(
        index, name, node.input[0], node.output[0], dense, weight, bias, window, transposed, _rectified(model, index)
    )


def _rectified(model: Model, index: int) -> str:
    """Return the output of a Relu that follows the node and can be applied while decoding, or "" if none does."""
    if model.index.only_reader(model.nodes[index].output[0]) != index + 1:
        return ""
    follower = model.nodes[index + 1]
    return follower.output[0] if is_standard(follower, "Relu") and model.can_cut(index + 2) else ""


def _scaled(array: Array, factor: float) -> Array:
    return array if factor == 1 else array * np.float32(factor)


def _window(node: onnx.NodeProto, filters: Shape) -> Window:
    auto_pad = attribute(node, "auto_pad", b"").decode()
    pads = attribute(node, "pads", None) if auto_pad in ("", "NOTSET") else None
    top, left, bottom, right = pads or (0, 0, 0, 0)
    return Window(
        kernel=(filters[2], filters[3]),
        strides=_pair(node, "strides"),
        dilations=_pair(node, "dilations"),
        pads=(top, left, bottom, right),
        auto_pad=auto_pad if auto_pad.startswith("SAME") else "NOTSET",
        groups=attribute(node, "group", 1),
    )


def _pair(node: onnx.NodeProto, name: str) -> tuple[int, int]:
    down, across = attribute(node, name, None) or (1, 1)
    return down, across
