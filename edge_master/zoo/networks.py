"""ONNX graphs for the classifiers' cards. Each takes "input" (batch, channels, height, width) and gives "logits"."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import onnx
from onnx import helper

from edge_agent.protocol import Array
from edge_master.graph.builder import GraphBuilder, new_header
from edge_master.zoo.card import Chain, ResNet

OPSET = 17
BIAS_DEVIATION = 0.1  # not zero, which would hide a bias that is lost or added twice


def add_layer(
    builder: GraphBuilder,
    operator: str,
    name: str,
    *inputs: str,
    weights: Mapping[str, Array] | None = None,
    **attributes: Any,
) -> str:
    """Add a node that takes `inputs` and then `weights`. Its result and its weights are named after it."""
    stored = [builder.constant(array, stem=f"{name}.{part}") for part, array in (weights or {}).items()]
    return builder.add(operator, *inputs, *stored, output=name, name=name, **attributes)


def _square(kernel: int, stride: int, pad: int) -> dict[str, Any]:
    """Return the attributes of a square convolution or pool."""
    return {"kernel_shape": [kernel] * 2, "strides": [stride] * 2, "pads": [pad] * 4}


def _finish(builder: GraphBuilder, name: str, picture: Sequence[int | str], classes: int) -> onnx.ModelProto:
    """Return the model, with the last node's result as its logits. `picture` is (channels, height, width)."""
    builder.nodes[-1].output[0] = "logits"
    x = helper.make_tensor_value_info("input", onnx.TensorProto.FLOAT, ["batch", *picture])
    y = helper.make_tensor_value_info("logits", onnx.TensorProto.FLOAT, ["batch", classes])
    return builder.model(builder.graph(name, [x], [y]))


def resnet_model(name: str, resnet: ResNet, tensors: Mapping[str, Array]) -> onnx.ModelProto:
    """Build the network from PyTorch's `tensors`, for any height and width."""
    builder = GraphBuilder(new_header(OPSET))
    add = partial(add_layer, builder)
    value = add("Flatten", "flatten", add("GlobalAveragePool", "pool", add_backbone(builder, resnet, tensors)))
    head = {part: tensors[f"{resnet.head}.{part}"] for part in ("weight", "bias")}
    add("Gemm", resnet.head, value, weights=head, transB=1)
    return _finish(builder, name, (3, "height", "width"), len(head["bias"]))


def add_backbone(builder: GraphBuilder, resnet: ResNet, tensors: Mapping[str, Array]) -> str:
    """Add the layers from "input" to the last feature map, and return that. BatchNorm stays unfolded, as trained."""
    add = partial(add_layer, builder)

    def weights(prefix: str, *parts: str) -> dict[str, Array]:
        return {part: tensors[f"{prefix}.{part}"] for part in parts}

    def normalised_convolution(source: str, prefixes: Sequence[str], kernel: int, stride: int, **place: int) -> str:
        convolution, norm = (prefix.format(**place) for prefix in prefixes)
        add("Conv", convolution, source, weights=weights(convolution, "weight"), **_square(kernel, stride, kernel // 2))
        statistics = weights(norm, "weight", "bias", "running_mean", "running_var")
        return add("BatchNormalization", norm, convolution, weights=statistics)

    def relu(source: str) -> str:
        return add("Relu", f"{source}.relu", source)

    def residual_block(source: str, stride: int, **place: int) -> str:
        branch = source
        for index, kernel in enumerate(resnet.kernels):
            step = stride if index == resnet.kernels.index(3) else 1  # the first 3×3 layer takes the stride
            branch = relu(branch) if index else branch
            branch = normalised_convolution(
                branch, resnet.layer, kernel, step, layer=index + resnet.count_from, **place
            )
        if f"{resnet.shortcut[0].format(**place)}.weight" in tensors:
            source = normalised_convolution(source, resnet.shortcut, 1, stride, **place)
        return relu(add("Add", f"{branch}.sum", branch, source))

    value = relu(normalised_convolution("input", resnet.stem, 7, 2))
    value = add("MaxPool", "stem.pool", value, **_square(3, 2, 1))
    for stage, depth in enumerate(resnet.depths):
        for block in range(depth):
            value = residual_block(value, 2 if stage and not block else 1, stage=stage + resnet.count_from, block=block)
    return value


def chain_model(name: str, chain: Chain, channels: int, height: int, width: int) -> onnx.ModelProto:
    """Build the network with He-scaled random weights. Its dense layers fix the height and width."""
    builder = GraphBuilder(new_header(OPSET))
    add = partial(add_layer, builder)
    picture = (channels, height, width)
    random = np.random.default_rng(chain.seed)

    def weights(*shape: int) -> dict[str, Array]:
        weight = random.standard_normal(shape, np.float32)
        weight *= math.sqrt(2 / math.prod(shape[1:]))
        return {"weight": weight, "bias": random.standard_normal(shape[0], np.float32) * BIAS_DEVIATION}

    value, size = "input", [height, width]
    for layer in chain.convolutions:
        filters = weights(layer.filters, channels, layer.kernel, layer.kernel)
        value = add("Conv", layer.name, value, weights=filters, **_square(layer.kernel, layer.stride, layer.padding))
        value = add("Relu", f"{layer.name}.relu", value)
        channels = layer.filters
        size = [(side + 2 * layer.padding - layer.kernel) // layer.stride + 1 for side in size]
        if layer.pool:
            value = add("MaxPool", f"{layer.name}.pool", value, **_square(layer.pool, 2, 0))
            size = [(side - layer.pool) // 2 + 1 for side in size]

    value, features = add("Flatten", "flatten", value), channels * math.prod(size)
    for number, units in enumerate(chain.dense, 1):
        value = add("Gemm", f"dense{number}", value, weights=weights(units, features), transB=1)
        if number < len(chain.dense):
            value = add("Relu", f"{value}.relu", value)
        features = units
    return _finish(builder, name, picture, features)
