"""Types and shapes from ONNX Runtime, which knows its own operators too, found without copying large weights."""

from collections.abc import Iterable, Mapping, Sequence

import onnx
import onnxruntime as ort
from onnx import helper, numpy_helper

from edge_agent.engine import OrtSession, open_session, session_options
from edge_master.coding.types import Array
from edge_master.graph.builder import edited
from edge_master.graph.nodes import attribute, is_standard

# Shape inference reads the contents of small weights (a Reshape's target, a Resize's scales), so they stay inline.
INLINE_BYTES = 1024


def with_graph(header: onnx.ModelProto, graph: onnx.GraphProto) -> bytes:
    """Serialise the graph as a model with the header's versions, opsets and functions, deterministically."""
    model = onnx.ModelProto(
        ir_version=header.ir_version, opset_import=header.opset_import, functions=header.functions, graph=graph
    )
    return model.SerializeToString(deterministic=True)


def untyped(names: Iterable[str]) -> list[onnx.ValueInfoProto]:
    """Declare values by name alone, so that ONNX Runtime infers their types."""
    return [onnx.ValueInfoProto(name=name) for name in names]


def shape_equivalent(node: onnx.NodeProto) -> onnx.NodeProto:
    """Return a node whose inferred shapes are those that `node` gives when it runs. Its values may differ.

    Before opset 22, inference counts a last ceil_mode window that starts in the padding, and ONNX Runtime does not.
    """
    if not is_standard(node, "MaxPool", "AveragePool", "LpPool") or not attribute(node, "ceil_mode", 0):
        return node
    if attribute(node, "auto_pad", b"").startswith(b"SAME"):
        return node
    kernel = attribute(node, "kernel_shape", [])
    axes = len(kernel)
    strides, dilations = (attribute(node, name, None) or [1] * axes for name in ("strides", "dilations"))
    pads = attribute(node, "pads", None) or [0] * 2 * axes
    spans = [(size - 1) * dilation + 1 for size, dilation in zip(kernel, dilations, strict=True)]
    ends = [min(pad + stride - 1, span - 1) for pad, stride, span in zip(pads[axes:], strides, spans, strict=True)]
    pads = pads[:axes] + ends
    return edited(node, kernel_shape=spans, strides=strides, pads=pads, auto_pad=None, ceil_mode=None, dilations=None)


def analysis_session(
    header: onnx.ModelProto,
    nodes: Sequence[onnx.NodeProto],
    weights: Mapping[str, Array],
    inputs: Iterable[onnx.ValueInfoProto],
    outputs: Iterable[onnx.ValueInfoProto],
    *,
    fold: bool,
    hints: Iterable[onnx.ValueInfoProto] = (),
) -> OrtSession:
    """Open a session in which large weights are declared as further inputs, and so are never copied.

    With `fold`, ONNX Runtime folds constants, and so infers shapes that are computed from other shapes.
    """
    graph = onnx.GraphProto(name="analysis", node=nodes, input=inputs, output=outputs, value_info=hints)
    for name, array in weights.items():
        if array.nbytes > INLINE_BYTES:
            element = helper.np_dtype_to_tensor_dtype(array.dtype)
            graph.input.append(helper.make_tensor_value_info(name, element, array.shape))
        else:
            graph.initializer.append(numpy_helper.from_array(array, name))
    options = session_options(1)
    levels = ort.GraphOptimizationLevel
    options.graph_optimization_level = levels.ORT_ENABLE_BASIC if fold else levels.ORT_DISABLE_ALL
    return open_session(with_graph(header, graph), {}, options)
