"""A quantised or float16 model, rewritten as the operators that ONNX Runtime really runs for it on this machine.

ONNX Runtime fuses quantisers and the operators between them into integer kernels, by rules that look at the whole
graph. A part of the graph could get other kernels, which round differently. So the model is optimised once, as a
whole, and parts of the result run as they are written.

Most processors have no float16 kernels, and ONNX Runtime then computes in float32. Parts that were cut from the file
would round to float16 at every cut.
"""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
import onnx
import onnxruntime as ort

from edge_agent.engine import open_session, session_options
from edge_master.disk import OTHER_TEMP, temp_root, writing
from edge_master.errors import one_line
from edge_master.graph.builder import edited
from edge_master.graph.layouts import BLOCKED_DOMAIN, TO_CHANNELS_FIRST, TO_CHANNELS_LAST
from edge_master.graph.load import load_lowered, load_model
from edge_master.graph.model import Model
from edge_master.graph.nodes import attribute
from edge_master.graph.subgraph import cut

log = logging.getLogger(__name__)

_LOWERED: WeakKeyDictionary[Model, Model | None] = WeakKeyDictionary()
# These give the same bits in the plain layout as in the blocked one.
_UNBLOCKABLE = frozenset({"ReorderInput", "ReorderOutput", "MaxPool"})


def lowered(model: Model) -> Model | None:
    """Return the model's lowered form, or None if it needs none or ONNX Runtime cannot give one."""
    if model not in _LOWERED:
        try:
            _LOWERED[model] = _lower(model)
        except Exception as error:  # ONNX Runtime's errors share no narrower base.
            log.warning("%s stays on the gateway, as it could not be lowered: %s", model.name, one_line(error))
            _LOWERED[model] = None
    return _LOWERED[model]


def _lower(model: Model) -> Model | None:
    levels = ort.GraphOptimizationLevel
    if model.quantised:
        proto = _optimised(model, levels.ORT_ENABLE_ALL)
        _unblock(proto.graph.node)
        return replace(load_lowered(proto.SerializeToString()), name=model.name)
    if any("Conv" in node.op_type and model.dtype(node.output[0]) == np.float16 for node in model.nodes):
        return replace(load_model(_optimised(model, levels.ORT_ENABLE_BASIC).SerializeToString()), name=model.name)
    return None


def _optimised(model: Model, level: ort.GraphOptimizationLevel) -> onnx.ModelProto:
    graph = cut(model, range(len(model.nodes)), sized=True)
    with writing(temp_root(), OTHER_TEMP), tempfile.TemporaryDirectory(prefix="fcdcc-") as folder:
        options = session_options(1)
        options.graph_optimization_level = level
        options.optimized_model_filepath = str(path := Path(folder, "lowered.onnx"))
        open_session(graph.onnx, graph.blobs, options)
        return onnx.ModelProto.FromString(path.read_bytes())


def _unblock(nodes: Sequence[onnx.NodeProto]) -> None:
    """If only max pooling uses the blocked layout, return it to the plain one, in which it can be cut into rows."""
    blocked = [node for node in nodes if node.domain == BLOCKED_DOMAIN]
    if any(node.op_type not in _UNBLOCKABLE for node in blocked):
        return
    for node in blocked:
        if node.op_type != "MaxPool":
            order = TO_CHANNELS_FIRST if node.op_type == "ReorderInput" else TO_CHANNELS_LAST
            transposes = attribute(node, "channels_last", 0)
            node.CopyFrom(edited(node, channels=None, channels_last=None, perm=order if transposes else None))
            node.op_type = "Transpose" if transposes else "Identity"
        node.domain = ""
