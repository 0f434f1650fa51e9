"""Which nodes can run on a tile, and which pixels of its inputs each reads for a rectangle of its output."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import onnx

from edge_master.coding.geometry import resolved_pads
from edge_master.coding.types import Array, Shape, Window
from edge_master.graph.model import Model
from edge_master.graph.nodes import STANDARD_DOMAINS, attribute, is_standard, optional_input

OLDEST_OPSET = 7  # before it, element-wise operators broadcast by other rules

# Discontinuous operators such as Floor and Sign are left out: a change in the last bit could change their result.
_ELEMENTWISE = frozenset(
    {"Relu", "LeakyRelu", "PRelu", "Clip", "Elu", "Selu", "Celu", "Gelu", "Mish", "Softplus", "Softsign"}
    | {"Sigmoid", "HardSigmoid", "Swish", "HardSwish", "Tanh", "Erf", "Exp", "Sqrt", "Abs", "Neg", "Identity"}
    | {"Add", "Sub", "Mul", "Div", "Pow", "Sum", "Mean", "Min", "Max"}
)
_CHANNEL_AXES = (1, -3)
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
    """Return the node's footprint, or None unless it certainly gives the same values on a tile as on the whole."""
    if not _works_on_feature_maps(model, index, shapes):
        return None
    node = model.nodes[index]
    if node.op_type in _ELEMENTWISE:
        constants = [shapes[name] for name in node.input if name in model.weights]
        return _POINTWISE if all(size == 1 for shape in constants for size in shape[-2:]) else None
    if node.op_type == "Concat":
        maps_only = not any(name in model.weights for name in node.input)
        return _POINTWISE if maps_only and attribute(node, "axis", 1) in _CHANNEL_AXES else None
    if node.input[0] in model.weights or any(name not in model.weights for name in node.input[1:] if name):
        return None
    source, result = shapes[node.input[0]], shapes[node.output[0]]
    match node.op_type:
        case "Conv" | "MaxPool" | "AveragePool":
            return _window(model, node, source, result)
        case "Resize" | "Upsample":
            return _upsample(model, node, source, result)
        case "Pad":
            return _pad(model, node)
    return _POINTWISE if _is_pointwise(model, node) else None


def has_unreliable_shape(node: onnx.NodeProto) -> bool:
    """Return whether the node is a pool whose inferred size may differ from the size that ONNX Runtime gives it."""
    dilated = any(step > 1 for step in attribute(node, "dilations", ()))
    automatic = attribute(node, "auto_pad", b"").startswith(b"SAME")
    is_pool = is_standard(node, "MaxPool", "AveragePool", "LpPool")
    return is_pool and automatic and bool(dilated or attribute(node, "ceil_mode", 0))


def _works_on_feature_maps(model: Model, index: int, shapes: Mapping[str, Shape]) -> bool:
    """Return whether the node maps float32 4-D values to others, outside every quantised part of the model."""
    node, reads = model.nodes[index], model.reads(index)
    if node.domain not in STANDARD_DOMAINS or model.opset < OLDEST_OPSET or not reads:
        return False
    if index in model.index.before_rounding or not (model.can_cut(index) and model.can_cut(index + 1)):
        return False
    if model.index.reads_dequantised(index):
        return False
    outputs = list(filter(None, node.output))
    if node.op_type == "Dropout":  # exporters name the mask though nothing reads it
        outputs[1:] = [name for name in outputs[1:] if model.index.is_used(name)]
    if not node.output[0] or (len(outputs) > 1 and node.op_type != "Split"):
        return False
    return all(
        len(shapes.get(name, ())) == 4 and min(shapes[name]) > 0 and model.dtype(name) == np.float32
        for name in (*reads, *outputs)
    )


def _is_pointwise(model: Model, node: onnx.NodeProto) -> bool:
    match node.op_type:
        case "LRN":
            return True
        case "BatchNormalization":
            return attribute(node, "spatial", 1) == 1 and not attribute(node, "training_mode", 0)
        case "Dropout":
            return not any(_attribute_or_input(model, node, "training_mode", 2))
        case "Split":
            return attribute(node, "axis", 0) in _CHANNEL_AXES
        case "Slice":
            axes = _attribute_or_input(model, node, "axes", 3)
            return len(axes) == 1 and axes[0] in _CHANNEL_AXES
    return False


def _attribute_or_input(model: Model, node: onnx.NodeProto, name: str, position: int) -> list[float]:
    """Return a list that old opsets give as an attribute and new ones as an input. It is empty if absent."""
    given = optional_input(node, position)
    values: list[float] = np.ravel(model.weights[given] if given else attribute(node, name, ())).tolist()
    return values


def _window(model: Model, node: onnx.NodeProto, source: Shape, result: Shape) -> Footprint | None:
    is_conv = node.op_type == "Conv"
    kernel = tuple(model.weights[node.input[1]].shape[2:] if is_conv else attribute(node, "kernel_shape", None))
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
    return Footprint(FootprintKind.WINDOW, (rows, columns), window.strides, pads)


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
    if any(scale % 1 for scale in _attribute_or_input(model, node, "scales", 2 if modern else 1)):
        return None
    if result[:2] != source[:2] or result[2] % source[2] or result[3] % source[3]:
        return None
    return Footprint(FootprintKind.UPSAMPLE, factors=(result[2] // source[2], result[3] // source[3]))


def _pad(model: Model, node: onnx.NodeProto) -> Footprint | None:
    if attribute(node, "mode", b"constant") != b"constant" or any(_attribute_or_input(model, node, "value", 2)):
        return None
    pads = [int(pad) for pad in _attribute_or_input(model, node, "pads", 1)]
    if optional_input(node, 3) or min(pads) < 0 or any(pads[:2] + pads[4:6]):
        return None
    return Footprint(FootprintKind.PAD, pads=(pads[2], pads[3], pads[6], pads[7]))
