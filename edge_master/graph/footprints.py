"""Which nodes can run on a tile, and which pixels of its inputs each reads for a rectangle of its output."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import onnx

from edge_agent.inspection import is_admitted
from edge_master.coding.geometry import resolved_pads
from edge_master.coding.types import Array, Shape, Window
from edge_master.graph.builder import GraphBuilder
from edge_master.graph.layouts import TO_CHANNELS_FIRST, TO_CHANNELS_LAST, Layout, stated_layout
from edge_master.graph.model import Model
from edge_master.graph.nodes import attribute, is_standard, optional_input

OLDEST_OPSET = 7  # before it, element-wise operators broadcast by other rules

# Discontinuous operators such as Floor and Sign are left out: a change in the last bit could change their result.
ELEMENTWISE = frozenset(
    {"Relu", "LeakyRelu", "PRelu", "Clip", "Elu", "Selu", "Celu", "Gelu", "Mish", "Softplus", "Softsign"}
    | {"Sigmoid", "HardSigmoid", "Swish", "HardSwish", "Tanh", "Erf", "Exp", "Sqrt", "Abs", "Neg", "Identity"}
    | {"Add", "Sub", "Mul", "Div", "Pow", "Sum", "Mean", "Min", "Max", "QuickGelu"}
    # These are reached only in a lowered model, whose every bit is kept.
    | {"QuantizeLinear", "DequantizeLinear", "QLinearAdd", "QLinearMul", "QLinearSigmoid", "QLinearLeakyRelu"}
)
_WINDOWS = ("Conv", "QLinearConv", "MaxPool", "NhwcMaxPool", "AveragePool", "QLinearAveragePool")
_MAP_TYPES = tuple(map(np.dtype, (np.float32, np.float16, np.uint8, np.int8)))
# The coordinate modes and roundings of Resize under which a whole factor repeats every pixel equally often.
_REPEATING = frozenset(
    {(b"asymmetric", b"floor"), (b"tf_half_pixel_for_nn", b"floor")}
    | {
        (mode, rounding)
        for mode in (b"half_pixel", b"pytorch_half_pixel", b"half_pixel_symmetric")
        for rounding in (b"round_prefer_floor", b"round_prefer_ceil")
    }
)


class FootprintKind(Enum):
    POINTWISE = auto()  # each output pixel depends on the same pixel of the inputs
    WINDOW = auto()  # a convolution or a pool
    PAD = auto()
    UPSAMPLE = auto()


@dataclass(frozen=True)
class Footprint:
    """The input pixels that a node reads for each pixel of its output.

    Along each axis, output pixel i reads `span` pixels from (i * stride - leading pad) // factor onwards.
    """

    kind: FootprintKind
    spans: tuple[int, int] = (1, 1)
    strides: tuple[int, int] = (1, 1)
    pads: tuple[int, int, int, int] = (0, 0, 0, 0)  # top, left, bottom, right
    factors: tuple[int, int] = (1, 1)
    fill: float = 0.0  # What the padding holds.

    def read(self, regions: Array) -> Array:
        """Return the input regions for (..., 4) output regions. They run past the edges where there is padding."""
        if self.kind is FootprintKind.POINTWISE:
            return regions
        scale, shift, divisor = self._terms
        read: Array = (regions * scale + shift) // divisor
        return read

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array]:
        shift = []
        for span, stride, pad, factor in zip(self.spans, self.strides, self.pads[:2], self.factors, strict=True):
            shift += [-pad, span - stride - pad + factor - 1]
        return np.repeat(self.strides, 2), np.array(shift), np.repeat(self.factors, 2)


_POINTWISE = Footprint(FootprintKind.POINTWISE)


def find_footprint(model: Model, index: int, shapes: Mapping[str, Shape]) -> Footprint | None:
    """Return the node's footprint, or None unless each output pixel certainly depends on just those input pixels."""
    if not _works_on_feature_maps(model, index, shapes):
        return None
    node = model.nodes[index]
    layout, rows = model.layout(node.output[0]), model.row_axis(node.output[0])
    if node.op_type == "Transpose":
        order = TO_CHANNELS_LAST if layout is Layout.CHANNELS_LAST else TO_CHANNELS_FIRST
        return _POINTWISE if attribute(node, "perm", []) == order and model.layout(node.input[0]) != layout else None
    if any(model.layout(name) != layout for name in model.reads(index)) or stated_layout(node) not in (None, layout):
        return None
    channel_axes = (3, -1) if layout is Layout.CHANNELS_LAST else (1, -3)
    if node.op_type in ELEMENTWISE:
        constants = [(1, 1, 1, 1, *shapes[name])[-4:] for name in operands(node) if name in model.weights]
        scales = [shapes[name] for name in node.input if name and name not in operands(node)]
        by_channel = attribute(node, "axis", 1) in channel_axes and not attribute(node, "block_size", 0)
        uniform = by_channel or all(math.prod(shape) == 1 for shape in scales)
        return _POINTWISE if uniform and all(shape[rows : rows + 2] == (1, 1) for shape in constants) else None
    if node.op_type in ("Concat", "QLinearConcat"):
        maps_only = not any(name in model.weights for name in operands(node))
        return _POINTWISE if maps_only and attribute(node, "axis", 1) in channel_axes else None
    if node.input[0] in model.weights or any(name not in model.weights for name in node.input[1:] if name):
        return None
    source, result = (model.map_shape(names[0], shapes) for names in (node.input, node.output))
    if node.op_type in _WINDOWS:
        return _window(model, node, source, result)
    match node.op_type:
        case "Resize" | "Upsample":
            return _upsample(model, node, source, result)
        case "Pad":
            return _pad(model, node)
    return _POINTWISE if _is_pointwise(model, node, channel_axes) else None


def operands(node: onnx.NodeProto) -> Sequence[str]:
    """Return the inputs of an element-wise node or a concatenation, without any scales and zero points."""
    if node.op_type in ("QLinearAdd", "QLinearMul"):
        return node.input[0:4:3]
    if node.op_type == "QLinearConcat":
        return node.input[2::3]
    return node.input[:1] if "Linear" in node.op_type else [name for name in node.input if name]


def append_padding(builder: GraphBuilder, model: Model, node: onnx.NodeProto, x: str, pads: Sequence[int]) -> None:
    """Add a Pad node again, on `x` and with these amounts for the top, left, bottom and right."""
    amounts = [*_on_axes(model, node, pads[:2], 0), *_on_axes(model, node, pads[2:], 0)]
    builder.pad(x, amounts, value=optional_input(node, 2), output=node.output[0])


def append_upsampling(
    builder: GraphBuilder, model: Model, node: onnx.NodeProto, x: str, factors: Sequence[int]
) -> None:
    """Add a Resize node again, on `x`. The original may state the size of its output, which is not that of a part."""
    builder.upsample(x, _on_axes(model, node, factors, 1), output=node.output[0])


def has_unreliable_shape(node: onnx.NodeProto) -> bool:
    """Return whether the node is a pool whose inferred size may differ from the size that ONNX Runtime gives it."""
    dilated = any(step > 1 for step in attribute(node, "dilations", ()))
    automatic = attribute(node, "auto_pad", b"").startswith(b"SAME")
    return node.op_type.endswith("Pool") and automatic and bool(dilated or attribute(node, "ceil_mode", 0))


def _works_on_feature_maps(model: Model, index: int, shapes: Mapping[str, Shape]) -> bool:
    """Return whether the node maps 4-D values to others, and can run on an agent apart from its neighbours."""
    node, reads = model.nodes[index], model.reads(index)
    if not is_admitted(node.domain, node.op_type) or model.opset < OLDEST_OPSET or not reads:
        return False
    # Released agents lack ONNX Runtime's own operators, and get no part of a lowered model.
    if not model.is_separable(index) or not (
        model.lowered or (is_standard(node, node.op_type) and "Linear" not in node.op_type)
    ):
        return False
    outputs = list(filter(None, node.output))
    if node.op_type == "Dropout":  # exporters name the mask though nothing reads it
        outputs[1:] = [name for name in outputs[1:] if model.index.is_used(name)]
    if not node.output[0] or (len(outputs) > 1 and node.op_type != "Split"):
        return False
    return all(
        len(shapes.get(name, ())) == 4
        and min(shapes[name]) > 0
        and model.dtype(name) in _MAP_TYPES
        and model.layout(name) is not Layout.BLOCKED
        for name in (*reads, *outputs)
    )


def _on_axes(model: Model, node: onnx.NodeProto, spatial: Sequence[int], other: int) -> list[int]:
    """Return a value for each axis of the node's result: `spatial` for its rows and columns, and else `other`."""
    rows = model.row_axis(node.output[0])
    return [*[other] * rows, *spatial, *[other] * (2 - rows)]


def _is_pointwise(model: Model, node: onnx.NodeProto, channel_axes: tuple[int, int]) -> bool:
    match node.op_type:
        case "Cast":  # To an integer it is discontinuous.
            return model.lowered or np.dtype(model.dtype(node.output[0])).kind == "f"
        case "LRN":
            return 1 in channel_axes
        case "BatchNormalization":
            return 1 in channel_axes and attribute(node, "spatial", 1) == 1 and not attribute(node, "training_mode", 0)
        case "Dropout":
            return not any(attribute_or_input(model, node, "training_mode", 2))
        case "Split":
            return attribute(node, "axis", 0) in channel_axes
        case "Slice":
            axes = attribute_or_input(model, node, "axes", 3)
            return len(axes) == 1 and axes[0] in channel_axes
    return False


def attribute_or_input(model: Model, node: onnx.NodeProto, name: str, position: int) -> list[float]:
    """Return a list that old opsets give as an attribute and new ones as an input. It is empty if absent."""
    given = optional_input(node, position)
    values: list[float] = np.ravel(model.weights[given] if given else attribute(node, name, ())).tolist()
    return values


def _window(model: Model, node: onnx.NodeProto, source: Shape, result: Shape) -> Footprint | None:
    filters = {"Conv": 1, "QLinearConv": 3}.get(node.op_type)
    kernel = tuple(model.weights[node.input[filters]].shape[2:] if filters else attribute(node, "kernel_shape", None))
    settings: dict[str, Any] = {
        name: tuple(values) for name in ("strides", "dilations", "pads") if (values := attribute(node, name, None))
    }
    auto_pad = attribute(node, "auto_pad", b"").decode()
    if auto_pad not in ("", "NOTSET") and any(settings.get("pads", ())):
        return None
    window = Window(kernel, auto_pad=auto_pad if auto_pad.startswith("SAME") else "NOTSET", **settings)
    pads, ceil_mode = resolved_pads(window, source), attribute(node, "ceil_mode", 0)
    rows, columns = ((size - 1) * step + 1 for size, step in zip(kernel, window.dilations, strict=True))
    # Operators and versions of ONNX Runtime disagree on where such windows lie.
    doubtful = ceil_mode or window.dilations != (1, 1) or min(pads[0] + pads[2], pads[1] + pads[3]) < -1
    if doubtful and window.auto_pad != "NOTSET":
        return None
    for axis, span in enumerate((rows, columns)):
        size, stride, before = source[2 + axis], window.strides[axis], pads[axis]
        slack = size + before + pads[2 + axis] - span
        last_start = (-(-slack // stride) if ceil_mode else slack // stride) * stride - before
        if ceil_mode and last_start >= size:
            last_start -= stride
        # A window that lies wholly in the padding would leave its tile with no input.
        if before >= span or last_start >= size or last_start != (result[2 + axis] - 1) * stride - before:
            return None
    return Footprint(FootprintKind.WINDOW, (rows, columns), window.strides, pads, fill=_window_fill(model, node))


def _window_fill(model: Model, node: onnx.NodeProto) -> float:
    if node.op_type.endswith("MaxPool"):
        dtype = np.dtype(model.dtype(node.input[0]))
        return -math.inf if dtype.kind == "f" else -128.0 * (dtype == np.int8)
    zero_point = optional_input(node, 2) if node.op_type.startswith("QLinear") else ""
    return float(model.weights[zero_point].item()) if zero_point else 0.0


def _upsample(model: Model, node: onnx.NodeProto, source: Shape, result: Shape) -> Footprint | None:
    modern = model.opset >= 11
    mapping = (
        attribute(node, "coordinate_transformation_mode", b"half_pixel"),
        attribute(node, "nearest_mode", b"round_prefer_floor"),
    )
    if attribute(node, "mode", b"nearest") != b"nearest" or (modern and mapping not in _REPEATING):
        return None
    if attribute(node, "keep_aspect_ratio_policy", b"stretch") != b"stretch":
        return None
    # A scale of 2.1 doubles a side of 4 too, but not pixel by pixel.
    if any(scale % 1 for scale in attribute_or_input(model, node, "scales", 2 if modern else 1)):
        return None
    if result[:2] != source[:2] or result[2] % source[2] or result[3] % source[3]:
        return None
    return Footprint(FootprintKind.UPSAMPLE, factors=(result[2] // source[2], result[3] // source[3]))


def _pad(model: Model, node: onnx.NodeProto) -> Footprint | None:
    fill = float(next(iter(attribute_or_input(model, node, "value", 2)), 0))
    if attribute(node, "mode", b"constant") != b"constant" or (fill and not (model.lowered and model.opset >= 11)):
        return None
    pads, rows = [int(pad) for pad in attribute_or_input(model, node, "pads", 1)], model.row_axis(node.output[0])
    if (
        optional_input(node, 3)
        or min(pads) < 0
        or sum(spatial := pads[rows : rows + 2] + pads[rows + 4 : rows + 6]) < sum(pads)
    ):
        return None
    top, left, bottom, right = spatial
    return Footprint(FootprintKind.PAD, pads=(top, left, bottom, right), fill=fill)
