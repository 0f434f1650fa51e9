"""A model with the first and last steps of vision inside its graph, so that they run wherever its layers run.

Pixels are a quarter of the bytes of the tensor that they become, and a detector's candidates that reach the threshold
are a hundredth of all. Both changes keep every bit of the answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import onnx
from onnx import helper

from edge_master.graph.builder import GraphBuilder, edited
from edge_master.graph.layouts import TO_CHANNELS_FIRST
from edge_master.graph.load import rebuilt
from edge_master.graph.model import Model
from edge_master.vision.preprocessing import PictureInput, Preprocessing, channel_statistics

OLDEST_OPSET = 9  # Compress came with it.


class ModelForm(NamedTuple):
    pixels: bool  # Its input is uint8 with the channels last, under the same name, and it normalises that itself.
    filtered: bool  # Its one output is the detector's, under the same name, without the candidates that cannot count.


PLAIN, LEAN = ModelForm(pixels=False, filtered=False), ModelForm(pixels=True, filtered=True)


class OutputFilter(NamedTuple):
    """`add(builder, source, output)` adds the nodes that make `output` from the whole of it, which is `source`."""

    output: str
    add: Callable[[GraphBuilder, str, str], object]


def in_form(model: Model, pixels: tuple[PictureInput, Preprocessing] | None, chosen: OutputFilter | None) -> Model:
    """Return the model with either change or both. It shares the weights."""
    builder, declared = model.builder(), model.header.graph
    inputs, outputs = list(declared.input), list(declared.output)
    names = {
        name: builder.fresh_name(f"{name}/plain")
        for name in (pixels and pixels[0].name, chosen and chosen.output)
        if name
    }
    if pixels:
        target = pixels[0]
        sizes = list(model.values[target.name].shape) or [None] * 4
        rows = 1 if target.channels_last else 2
        shape = [sizes[0], *sizes[rows : rows + 2], target.channels]
        picture = helper.make_tensor_value_info(target.name, onnx.TensorProto.UINT8, shape)
        inputs = [picture if value.name == target.name else value for value in inputs]
        _add_normalising(builder, *pixels, names[target.name])
    for node in model.nodes:
        if not names.keys().isdisjoint([*node.input, *node.output]):
            node = edited(
                node, inputs=map(names.get, node.input, node.input), outputs=map(names.get, node.output, node.output)
            )
        builder.append(node)
    if chosen:
        chosen.add(builder, names[chosen.output], chosen.output)
        outputs = [model.values[chosen.output].declare()]
    hints = [value for value in declared.value_info if value.name not in names]
    return rebuilt(model, builder, onnx.GraphProto(input=inputs, output=outputs, value_info=hints))


def _add_normalising(builder: GraphBuilder, target: PictureInput, preprocessing: Preprocessing, output: str) -> None:
    """Add the arithmetic of `preprocessing.normalised`, in the same order."""
    x = target.name if target.channels_last else builder.add("Transpose", target.name, perm=TO_CHANNELS_FIRST)
    x = builder.add("Div", builder.add("Cast", x, to=onnx.TensorProto.FLOAT), builder.constant(255, np.float32))
    mean, deviation = (each.ravel() if target.channels_last else each for each in channel_statistics(preprocessing))
    if mean.any():
        x = builder.add("Sub", x, builder.constant(mean))
    if (deviation != 1).any():
        x = builder.add("Div", x, builder.constant(deviation))
    if target.dtype != "float32":
        builder.add("Cast", x, to=helper.np_dtype_to_tensor_dtype(np.dtype(target.dtype)))
    builder.nodes[-1].output[0] = output
