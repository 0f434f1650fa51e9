"""The ONNX graph of DETR (Carion et al., 2020), from weights that are named as in Hugging Face's transformers.

It takes "input" (batch, 3, height, width). It gives "logits" (batch, queries, classes + 1), whose last class means no
object, and "pred_boxes" (batch, queries, 4): centres and sizes in fractions of the input. No picture is padded, so
attention needs no mask.
"""

import math
from collections.abc import Mapping

import numpy as np
import onnx
from onnx import helper

from edge_agent.protocol import Array
from edge_master.graph.builder import GraphBuilder, new_header
from edge_master.zoo.card import ResNet, Transformer
from edge_master.zoo.networks import OPSET, add_backbone, add_layer

_TEMPERATURE = 10_000  # of the position embeddings: the ratio of their longest wave to their shortest
_FLOAT = onnx.TensorProto.FLOAT


def detr_model(name: str, resnet: ResNet, transformer: Transformer, tensors: Mapping[str, Array]) -> onnx.ModelProto:
    """Build the network from PyTorch's `tensors`, for any height and width."""
    builder = GraphBuilder(new_header(OPSET))
    projection = {part: tensors[f"{resnet.head}.{part}"] for part in ("weight", "bias")}
    features = add_backbone(builder, resnet, tensors)
    features = add_layer(builder, "Conv", resnet.head, features, weights=projection, kernel_shape=[1, 1])
    width, layers = len(projection["bias"]), _Layers(builder, tensors, transformer.attention_heads)

    positions = _add_positions(builder, features, width)
    memory = builder.add("Transpose", _reshape(builder, features, 0, width, -1), perm=[0, 2, 1])
    for number in range(transformer.encoder_layers):
        layer, placed = f"model.encoder.layers.{number}", builder.add("Add", memory, positions)
        memory = layers.feed_forward(layer, layers.attention(f"{layer}.self_attn", memory, placed, placed, memory))

    # The decoder starts from zeros, so all before its first look at the picture is folded when the model is loaded.
    embeddings = tensors["model.query_position_embeddings.weight"][None]
    queries, state = builder.constant(embeddings, stem="queries"), builder.constant(np.zeros_like(embeddings))
    keys = builder.add("Add", memory, positions)
    for number in range(transformer.decoder_layers):
        layer, placed = f"model.decoder.layers.{number}", builder.add("Add", state, queries)
        state = layers.attention(f"{layer}.self_attn", state, placed, placed, state)
        state = layers.attention(f"{layer}.encoder_attn", state, builder.add("Add", state, queries), keys, memory)
        state = layers.feed_forward(layer, state)
    state = layers.norm("model.decoder.layernorm", state)

    layers.dense("class_labels_classifier", state)
    builder.nodes[-1].output[0] = "logits"
    for number in range(2):
        state = builder.add("Relu", layers.dense(f"bbox_predictor.layers.{number}", state))
    builder.add("Sigmoid", layers.dense("bbox_predictor.layers.2", state), output="pred_boxes")

    columns = {"logits": len(tensors["class_labels_classifier.bias"]), "pred_boxes": 4}
    x = helper.make_tensor_value_info("input", _FLOAT, ["batch", 3, "height", "width"])
    ys = [helper.make_tensor_value_info(y, _FLOAT, ["batch", embeddings.shape[1], n]) for y, n in columns.items()]
    return builder.model(builder.graph(name, [x], ys))


class _Layers:
    """Adds a transformer's layers, each named by the prefix of its weights. Values are (batch, tokens, width)."""

    def __init__(self, builder: GraphBuilder, tensors: Mapping[str, Array], heads: int) -> None:
        self._builder, self._tensors, self._heads = builder, tensors, heads

    def dense(self, name: str, x: str) -> str:
        return self._affine(name, x, *self._weights(name))

    def norm(self, name: str, x: str) -> str:
        weight, bias = self._weights(name)
        return add_layer(self._builder, "LayerNormalization", name, x, weights={"weight": weight, "bias": bias})

    def feed_forward(self, layer: str, x: str) -> str:
        hidden = self._builder.add("Relu", self.dense(f"{layer}.fc1", x))
        return self.norm(f"{layer}.final_layer_norm", self._builder.add("Add", self.dense(f"{layer}.fc2", hidden), x))

    def attention(self, name: str, x: str, queries: str, keys: str, values: str) -> str:
        """Add multi-head attention, its sum with `x`, and their normalisation.

        Three passes are saved. The scale is in the queries' weights. The keys' bias is left out, since it shifts all of
        a softmax's logits alike. The values' bias is in the last bias, since a softmax adds up to 1.
        """
        builder = self._builder
        (q, q_bias), (k, _), (v, v_bias), (out, out_bias) = (
            self._weights(f"{name}.{part}_proj") for part in ("q", "k", "v", "out")
        )
        depth = len(q) // self._heads
        scale = np.float32(depth**-0.5)

        def by_head(projected: str, *order: int) -> str:
            return builder.add("Transpose", _reshape(builder, projected, 0, 0, self._heads, depth), perm=order)

        queries = by_head(self._affine(f"{name}.q_proj", queries, q * scale, q_bias * scale), 0, 2, 1, 3)
        keys = by_head(self._affine(f"{name}.k_proj", keys, k), 0, 2, 3, 1)
        values = by_head(self._affine(f"{name}.v_proj", values, v), 0, 2, 1, 3)
        shares = builder.add("Softmax", builder.add("MatMul", queries, keys))
        mixed = builder.add("Transpose", builder.add("MatMul", shares, values), perm=[0, 2, 1, 3])
        bias = (out_bias + out.astype(np.float64) @ v_bias).astype(np.float32)
        attended = self._affine(f"{name}.out_proj", _reshape(builder, mixed, 0, 0, len(q)), out, bias)
        return self.norm(f"{name}_layer_norm", builder.add("Add", attended, x))

    def _weights(self, name: str) -> tuple[Array, Array]:
        return self._tensors[f"{name}.weight"], self._tensors[f"{name}.bias"]

    def _affine(self, name: str, x: str, weight: Array, bias: Array | None = None) -> str:
        x = add_layer(self._builder, "MatMul", name, x, weights={"weight": weight.T})
        return x if bias is None else add_layer(self._builder, "Add", f"{name}.sum", x, weights={"bias": bias})


def _reshape(builder: GraphBuilder, x: str, *shape: int) -> str:
    return builder.add("Reshape", x, builder.constant(shape, np.int64))


def _add_positions(builder: GraphBuilder, features: str, width: int) -> str:
    """Add the position embeddings (rows × columns, width) of a feature map, whose shape is all that is read.

    The first half of each encodes the row and the second the column, as sines and cosines in turn. The waves are
    computed once for each row and each column.
    """
    half, sides, one = width // 2, builder.add("Shape", features), builder.constant(1, np.float32)
    channels = np.arange(half)
    frequencies = builder.constant(2 * math.pi / _TEMPERATURE ** (channels // 2 * 2 / half), np.float32)
    phases = builder.constant(channels % 2 * math.pi / 2, np.float32)
    halves = []
    for axis, other_axes, pads in ((2, [1, 2], [0, 0, 0, 0, 0, half]), (3, [0, 2], [0, 0, half, 0, 0, 0])):
        side = builder.add("Cast", builder.add("Gather", sides, builder.constant(axis, np.int64)), to=_FLOAT)
        places = builder.add("Div", builder.add("Range", one, builder.add("Add", side, one), one), side)
        angles = builder.add("Add", builder.add("Mul", builder.unsqueeze(places, other_axes), frequencies), phases)
        halves.append(builder.pad(builder.add("Sin", angles), pads))
    return _reshape(builder, builder.add("Add", *halves), -1, width)
