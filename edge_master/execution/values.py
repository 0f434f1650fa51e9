"""A frame's tensors by name, from the caller's inputs to the model's outputs."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from edge_master.coding.types import Shape
from edge_master.graph.model import Model

# The inputs, and the outputs of the steps so far that a later step or the caller still needs. All are on the gateway.
# Most are numpy arrays, but ONNX also has sequences and maps.
Values: TypeAlias = dict[str, Any]
# The shape of each tensor input, in a form that can key a dict.
InputShapes: TypeAlias = tuple[tuple[str, Shape], ...]


def input_shapes(feed: Mapping[str, Any]) -> InputShapes:
    return tuple((name, value.shape) for name, value in feed.items() if isinstance(value, np.ndarray))


def model_outputs(model: Model, values: Values, feed: Mapping[str, Any]) -> Values:
    """Return the model's outputs. The caller may write to them, so a weight or one of its own inputs is copied."""
    outputs = {}
    for name in (spec.name for spec in model.outputs):
        value = values[name] if name in values else model.weights[name]
        borrowed = isinstance(value, np.ndarray) and (name in feed or name not in values)
        outputs[name] = value.copy() if borrowed else value
    return outputs
