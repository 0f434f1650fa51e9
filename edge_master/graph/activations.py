"""The memory that a frame's tensors take while a model runs."""

import itertools
from collections.abc import Mapping

from edge_master.coding.types import Shape
from edge_master.graph.model import Model

# ONNX Runtime holds more than the live tensors, as it copies some into a blocked layout and its arena has gaps.
OVERHEAD = 1.6
_FUSED = frozenset({"Relu", "LeakyRelu", "Clip"})  # After a convolution, these make no tensor of their own.


def activation_bytes(model: Model, shapes: Mapping[str, Shape]) -> int:
    """Return the most that the nodes' results take at one time. Those whose size depends on data are not counted."""
    change = [0] * (len(model.nodes) + 2)
    for name, producer in model.index.producers.items():
        reader = model.index.only_reader(name)
        fused = reader is not None and model.nodes[producer].op_type == "Conv" and model.nodes[reader].op_type in _FUSED
        if name in shapes:
            size = model.nbytes(name, shapes)
            change[producer] += size
            change[max(model.index.last_use(name), producer) + (not fused)] -= size
    return round(OVERHEAD * max(itertools.accumulate(change)))
