"""Seeded test models, and plain ONNX Runtime as the reference for what they give."""

import math
import os
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

import edge_agent  # noqa: F401  (turns ONNX Runtime's telemetry off, so it must come first)

# isort: split
import onnxruntime as ort


def plain_session(model):
    """`model` is a ModelProto, its bytes or a path."""
    options = ort.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4
    if isinstance(model, onnx.ModelProto):
        model = model.SerializeToString()
    source = model if isinstance(model, bytes) else os.fspath(model)
    return ort.InferenceSession(source, options, providers=["CPUExecutionProvider"])


def reference(model, feed):
    """The list of the model's outputs."""
    return plain_session(model).run(None, feed)


def relative_error(got, want):
    """The largest difference over the largest wanted magnitude; for lists of outputs, the worst. NaN counts as inf."""
    if isinstance(want, list | tuple):
        return max((relative_error(a, b) for a, b in zip(got, want, strict=True)), default=0.0)
    if isinstance(want, dict):
        assert got.keys() == want.keys()
        return relative_error(np.array([got[key] for key in want]), np.array(list(want.values())))
    assert (got.shape, got.dtype) == (want.shape, want.dtype)
    if np.array_equal(got, want):
        return 0.0
    if want.dtype.hasobject or not want.any():
        return math.inf
    error = float(np.abs(got.astype(np.float64) - want).max() / np.abs(want.astype(np.float64)).max())
    return math.inf if math.isnan(error) else error


class Net:
    """Builds a model and a feed for it. Methods take and return the names of values."""

    def __init__(self, seed=0, opset=17, ir_version=10, dtype=np.float32):
        self.random = np.random.default_rng(seed)
        self.opset, self.ir_version, self.dtype = opset, ir_version, dtype
        self.graph = onnx.GraphProto(name="net")
        self.feed = {}

    def input(self, shape, name="x", declared=None, dtype=None):
        """`declared` is the shape that the model states, if it has symbolic axes."""
        dtype = np.dtype(dtype or self.dtype)
        values = self.random.integers(0, 256, shape) if dtype.kind in "ui" else self.random.standard_normal(shape)
        self.feed[name] = np.asarray(values, dtype)
        element = helper.np_dtype_to_tensor_dtype(dtype)
        self.graph.input.append(helper.make_tensor_value_info(name, element, declared or shape))
        return name

    def weight(self, array):
        name = f"w{len(self.graph.initializer)}"
        self.graph.initializer.append(numpy_helper.from_array(np.asarray(array), name))
        return name

    def normal(self, *shape, scale=1.0):
        return (self.random.standard_normal(shape) * scale).astype(self.dtype)

    def op(self, op_type, *inputs, outputs=1, **attributes):
        """An input that is not a name becomes a weight."""
        names = [value if isinstance(value, str) else self.weight(value) for value in inputs]
        name = f"{op_type.lower()}{len(self.graph.node)}"
        results = [f"{name}_{i}" for i in range(outputs)]
        self.graph.node.append(helper.make_node(op_type, names, results, name, **attributes))
        return results[0] if outputs == 1 else results

    def conv(self, x, channels, filters, kernel=(3, 3), bias=True, **attributes):
        shape = (filters, channels // attributes.get("group", 1), *kernel)
        weight = self.normal(*shape, scale=math.sqrt(2 / math.prod(shape[1:])))
        return self.op("Conv", x, weight, *([self.normal(filters, scale=0.1)] if bias else []), **attributes)

    def norm(self, x, channels):
        scale, variance = self.random.uniform(0.5, 1.5, (2, channels)).astype(self.dtype)
        shift, mean = self.normal(2, channels, scale=0.1)
        return self.op("BatchNormalization", x, scale, shift, mean, variance)

    def dense(self, x, channels, filters):
        weight = self.normal(filters, channels, scale=math.sqrt(2 / channels))
        return self.op("Gemm", x, weight, self.normal(filters, scale=0.1), transB=1)

    def done(self, *outputs):
        """(model, feed). Outputs are declared as ONNX infers them."""
        model = helper.make_model(self.graph, ir_version=self.ir_version, producer_name="tests")
        model.opset_import[0].version = self.opset
        model.opset_import.extend(helper.make_opsetid(d, 1) for d in sorted({n.domain for n in self.graph.node} - {""}))
        graph = model.graph
        held = {t.name: helper.make_tensor_value_info(t.name, t.data_type, t.dims) for t in graph.initializer}
        if self.ir_version < 4:
            graph.input.extend(held.values())
        inferred = onnx.shape_inference.infer_shapes(model).graph
        known = held | {value.name: value for value in [*inferred.input, *inferred.value_info]}
        graph.output.extend(known.get(name, onnx.ValueInfoProto(name=name)) for name in outputs)
        return model, self.feed


def one_conv(shape=(1, 4, 9, 8), filters=6, kernel=(3, 3), seed=0, **attributes):
    """(model, feed) for one Conv with these ONNX attributes."""
    net = Net(seed)
    return net.done(net.conv(net.input(shape), shape[1], filters, kernel, **attributes))


def widening_model():
    """It takes any size, and needs some thousands of bytes for each pixel."""
    net = Net()
    x = net.input((1, 3, 8, 8), declared=(1, 3, "height", "width"))
    return net.done(net.op("GlobalAveragePool", net.op("Relu", net.conv(x, 3, 512, (1, 1)))))[0]


def small_cnn(batch=1, **options):
    """(model, feed): four convolutions, a residual add, pooling and a Gemm, from "x" (3×32×32) to ten scores."""
    net = Net(**options)
    x = net.input((batch, 3, 32, 32))
    x = net.op("Relu", net.norm(net.conv(x, 3, 16, bias=False, pads=[1] * 4), 16))
    branch = net.op("Relu", net.conv(x, 16, 16, pads=[1] * 4))
    x = net.op("Relu", net.op("Add", x, net.norm(net.conv(branch, 16, 16, pads=[1] * 4), 16)))
    x = net.op("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2])
    x = net.op("Relu", net.conv(x, 16, 32, strides=[2, 2], pads=[1] * 4))
    return net.done(net.dense(net.op("Flatten", net.op("GlobalAveragePool", x)), 32, 10))


AWKWARD = {
    "stride": lambda: one_conv(strides=[2, 3], pads=[1] * 4),
    "stride_past_kernel": lambda: one_conv(kernel=(1, 1), strides=[2, 2]),
    "dilation": lambda: one_conv((1, 4, 12, 11), dilations=[2, 3], pads=[2] * 4),
    "groups": lambda: one_conv(group=2),
    "depthwise": lambda: one_conv(filters=4, group=4, pads=[1] * 4),
    "depthwise_multiplier": lambda: one_conv(filters=8, group=4),
    "no_bias": lambda: one_conv(bias=False),
    "non_square_kernel": lambda: one_conv(kernel=(1, 7), pads=[0, 3, 0, 3]),
    "uneven_padding": lambda: one_conv(pads=[2, 0, 1, 3]),
    "padding_past_kernel": lambda: one_conv(pads=[4] * 4),
    "valid": lambda: one_conv(auto_pad="VALID"),
    **{
        f"{name}_{height}x{width}": lambda size=(height, width), pad=pad: one_conv((1, 4, *size), strides=[2, 2], **pad)
        for height, width in [(7, 5), (8, 8)]
        for name, pad in [
            ("same_upper", {"auto_pad": "SAME_UPPER"}),
            ("same_lower", {"auto_pad": "SAME_LOWER"}),
            ("end_padding", {"pads": [0, 0, 1, 1]}),
        ]
    },
    "tiny": lambda: one_conv((1, 1, 1, 1), filters=1, kernel=(1, 1)),
    "one_output_pixel": lambda: one_conv((1, 2, 3, 3), filters=3),
    "batch": lambda: small_cnn(batch=3),
    "opset_7_ir_3": lambda: small_cnn(opset=7, ir_version=3),
    "opset_11": lambda: small_cnn(opset=11, ir_version=6),
    "opset_21": lambda: small_cnn(opset=21),
    "float16": lambda: small_cnn(dtype=np.float16),
}


def _case(**options):
    """Add to AWKWARD a function that builds on a Net and returns the outputs."""

    def register(build):
        def case():
            net = Net(**options)
            outputs = build(net)
            return net.done(*([outputs] if isinstance(outputs, str) else outputs))

        AWKWARD[build.__name__.lstrip("_")] = case
        return build

    return register


def _stem(net, **options):
    return net.op("Relu", net.conv(net.input((1, 3, 10, 8), **options), 3, 8, pads=[1] * 4))


def _body(nodes, inputs, outputs):
    values = [[onnx.ValueInfoProto(name=v) if isinstance(v, str) else v for v in side] for side in (inputs, outputs)]
    return helper.make_graph(nodes, "body", *values)


@_case()
def _dynamic_axes(net):
    x = net.input((2, 3, 13, 10), declared=["batch", 3, "height", "width"])
    return net.conv(net.op("Relu", net.conv(x, 3, 8, strides=[2, 2], auto_pad="SAME_UPPER")), 8, 4)


@_case()
def _computed_shapes(net):
    """As PyTorch exports interpolate(size=...) and view(x.size(0), -1)."""
    x = _stem(net, declared=["batch", 3, "height", "width"])
    small = net.conv(x, 8, 8, strides=[2, 2])
    sizes = [net.op("Slice", net.op("Shape", v), [start], [start + 2]) for v, start in ((small, 0), (x, 2))]
    x = net.conv(net.op("Add", x, net.op("Resize", small, "", "", net.op("Concat", *sizes, axis=0))), 8, 6)
    batch = net.op("Unsqueeze", net.op("Gather", net.op("Shape", x), 0), [0])
    rows = net.op("Reshape", net.op("GlobalAveragePool", x), net.op("Concat", batch, [-1], axis=0))
    return net.dense(rows, 6, 5)


@_case()
def _data_dependent_shape(net):
    x = _stem(net)
    return net.op("NonZero", net.op("Greater", "x", np.float32(0))), net.conv(x, 8, 4)


@_case()
def _branches(net):
    x = _stem(net)
    left, right = net.conv(x, 8, 4, (1, 1)), net.conv(x, 8, 4, (5, 5), pads=[2] * 4)
    return net.conv(net.op("Add", x, net.op("Concat", left, right, axis=1)), 8, 3)


@_case()
def _three_inputs(net):
    a, b, gain = net.input((1, 3, 8, 8), "a"), net.input((1, 2, 8, 8), "b"), net.input((), "gain")
    both = net.op("Mul", net.op("Add", net.conv(a, 3, 4), net.conv(b, 2, 4)), gain)
    return net.conv(both, 4, 2), both


@_case()
def _odd_outputs(net):
    """An input, a weight, a constant, a value that is read later, and one output twice."""
    x = _stem(net)
    net.input((2,), "unused")
    y = net.conv(x, 8, 4)
    return "x", net.weight(net.normal(400)), net.op("Neg", net.normal(3)), x, y, y


@_case()
def _no_nodes(net):
    return net.input((1, 3, 4, 4))


@_case()
def _unsorted_and_dead_nodes(net):
    x = _stem(net)
    net.conv(x, 8, 2)
    y = net.op("Sigmoid", net.conv(x, 8, 4))
    net.graph.node.reverse()
    return y


@_case()
def _constant_weights(net):
    weight = net.op("Constant", value=numpy_helper.from_array(net.normal(8, 8, 3, 3)))
    return net.op("Conv", _stem(net), weight, net.op("Constant", value_floats=net.normal(8).tolist()))


@_case()
def _foldable_weights(net):
    weight = net.op("Cast", net.normal(3, 3, 8, 8).astype(np.float16), to=onnx.TensorProto.FLOAT)
    bias = net.op("ConstantOfShape", [8], value=numpy_helper.from_array(np.float32([0.5])))
    return net.op("Conv", _stem(net), net.op("Identity", net.op("Transpose", weight, perm=[3, 2, 0, 1])), bias)


@_case()
def _sparse_weights(net):
    values, places = numpy_helper.from_array(net.normal(96), "sparse"), numpy_helper.from_array(np.arange(96) * 3)
    net.graph.sparse_initializer.append(helper.make_sparse_tensor(values, places, [4, 8, 3, 3]))
    return net.op("Conv", _stem(net), "sparse")


@_case()
def _shared_weights(net):
    x, weight = _stem(net), net.weight(net.normal(8, 8, 3, 3, scale=0.2))
    x = net.norm(net.op("Conv", x, weight, pads=[1] * 4), 8)
    seen = net.op("Conv", x, weight, pads=[1] * 4)
    return net.op("Add", seen, net.norm(seen, 8))


@_case()
def _runtime_weights(net):
    return net.op("Conv", _stem(net), net.input((4, 8, 3, 3), "filters"))


@_case()
def _other_convolutions(net):
    x = net.op("ConvTranspose", _stem(net), net.normal(8, 4, 2, 2), strides=[2, 2])
    line, volume = net.op("Reshape", x, [1, 4, -1]), net.op("Reshape", x, [1, 4, 4, 5, 16])
    return net.conv(line, 4, 2, (3,)), net.conv(volume, 4, 2, (3, 3, 3))


@_case()
def _float16_input(net):
    x = net.op("Cast", net.input((1, 3, 8, 8), dtype=np.float16), to=onnx.TensorProto.FLOAT)
    return net.conv(x, 3, 4)


@_case()
def _uint8_input(net):
    x = net.op("Cast", net.input((1, 3, 8, 8), dtype=np.uint8), to=onnx.TensorProto.FLOAT)
    return net.conv(net.op("Div", x, np.float32(255)), 3, 4)


@_case()
def _nhwc_input(net):
    x = net.input((1, 9, 8, 3), declared=["batch", "height", "width", 3])
    return net.conv(net.op("Transpose", x, perm=[0, 3, 1, 2]), 3, 4)


@_case()
def _quantised(net):
    """A float layer, a quantised one, and a float head."""

    def rounded(x, scale):
        grid = np.float32(scale), np.uint8(128)
        return net.op("DequantizeLinear", net.op("QuantizeLinear", x, *grid), *grid)

    x = rounded(net.norm(net.conv(net.input((1, 3, 10, 8)), 3, 16), 16), 0.05)
    filters = net.random.integers(-60, 60, (8, 16, 3, 3), np.int8)
    x = rounded(net.op("Conv", x, net.op("DequantizeLinear", filters, np.float32(0.002), np.int8(0))), 0.05)
    return net.conv(net.op("Sigmoid", x), 8, 4)


@_case()
def _dynamically_quantised(net):
    x, scale, zero = net.op("DynamicQuantizeLinear", _stem(net), outputs=3)
    y = net.op("ConvInteger", x, net.random.integers(0, 255, (4, 8, 3, 3), np.uint8), zero)
    return net.op("Mul", net.op("Cast", y, to=onnx.TensorProto.FLOAT), scale)


@_case()
def _if_captures(net):
    x = _stem(net)
    later, weight = net.conv(x, 8, 8, pads=[1] * 4), net.weight(net.normal(8, 8, 3, 3))
    then = _body([helper.make_node("Conv", [x, weight], ["yes"], pads=[1] * 4)], [], ["yes"])
    otherwise = _body([helper.make_node("Neg", [later], ["no"])], [], ["no"])
    condition = net.op("Greater", net.op("ReduceMax", later, keepdims=0), np.float32(0))
    return net.conv(net.op("If", condition, then_branch=then, else_branch=otherwise), 8, 4)


@_case()
def _loop_captures(net):
    x = _stem(net)
    steps = [helper.make_node("Identity", ["go"], ["again"]), helper.make_node("Add", ["sum", x], ["more"])]
    types = onnx.TensorProto
    turn, go = (helper.make_tensor_value_info(n, t, []) for n, t in (("turn", types.INT64), ("go", types.BOOL)))
    body = _body(steps, [turn, go, helper.make_tensor_value_info("sum", types.FLOAT, None)], ["again", "more"])
    return net.conv(net.op("Loop", 3, True, net.conv(x, 8, 8, pads=[1] * 4), body=body), 8, 4)


@_case()
def _sequence(net):
    parts = net.op("SplitToSequence", _stem(net), 4, axis=1)
    return parts, net.op("Add", *(net.conv(net.op("SequenceAt", parts, i), 4, 2) for i in (0, 1)))


@_case()
def _optional(net):
    x = _stem(net)
    maybe = net.op("Optional", x)
    x = net.op("Add", net.conv(x, 8, 8, pads=[1] * 4), net.op("OptionalGetElement", maybe))
    return net.conv(x, 8, 4)


@_case()
def _strings_and_maps(net):
    x = net.input((2, 6))
    words = net.op(
        "Gather", np.array(["no", "yes"], object), net.op("ArgMax", net.op("Split", x, outputs=3, axis=1)[0], axis=1)
    )
    scores = net.op("ZipMap", net.dense(x, 6, 3), domain="ai.onnx.ml", classlabels_strings=["a", "b", "c"])
    return scores, net.dense(x, 6, 4), net.op("Identity", words)


@_case()
def _contrib_operator(net):
    return net.conv(net.op("Gelu", _stem(net), domain="com.microsoft"), 8, 4)


def _local_function():
    net = Net()
    x = net.op("Block", _stem(net), net.normal(8, 8, 3, 3), domain="local")
    model, feed = net.done(net.conv(x, 8, 4))
    steps = [helper.make_node("Conv", ["a", "w"], ["b"]), helper.make_node("Relu", ["b"], ["c"])]
    model.functions.append(helper.make_function("local", "Block", ["a", "w"], ["c"], steps, model.opset_import[:1]))
    return model, feed


def _dense(op_type, x_shape, *weight_shapes, norm=0, **attributes):
    net = Net()
    y = net.op(op_type, net.input(x_shape), *(net.normal(*shape) for shape in weight_shapes), **attributes)
    return net.done(net.norm(y, norm) if norm else y)


AWKWARD |= {
    "local_function": _local_function,
    "gemm": lambda: _dense("Gemm", (1, 40), (40, 12), (12,)),
    "gemm_no_bias": lambda: _dense("Gemm", (3, 40), (12, 40), transB=1),
    "gemm_scaled": lambda: _dense("Gemm", (3, 40), (12, 40), (1, 12), transB=1, alpha=0.5, beta=-2.0),
    "gemm_transposed_input": lambda: _dense("Gemm", (40, 3), (40, 12), (), transA=1),
    "gemm_bias_by_row": lambda: _dense("Gemm", (3, 40), (40, 12), (3, 1)),
    "gemm_batch_norm": lambda: _dense("Gemm", (3, 40), (40, 12), (12,), norm=12, alpha=2.0, beta=0.5),
    "matmul": lambda: _dense("MatMul", (3, 40), (40, 12)),
    "matmul_vector": lambda: _dense("MatMul", (40,), (40, 12)),
    "matmul_leading_axes": lambda: _dense("MatMul", (2, 3, 5, 40), (40, 12)),
    "matmul_stacked_weights": lambda: _dense("MatMul", (2, 3, 40), (2, 40, 12)),
}

LIGHT_MODELS = (
    *("bvlc_alexnet", "densenet121", "inception_v1", "inception_v2", "resnet50"),
    *("shufflenet", "squeezenet", "vgg19", "zfnet512"),
)
NARROWED = ("vgg19", "zfnet512")  # Their dense layers of 4096 get 256, which saves 800 MB. AlexNet keeps its own.


def light_model(name):
    """(model, feed) for a real architecture from the onnx package, with seeded weights and without its Softmax."""
    model = onnx.load(Path(onnx.__file__).parent / f"backend/test/data/light/light_{name}.onnx")
    graph, random = model.graph, np.random.default_rng(0)
    held = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    (picture,) = [value for value in graph.input if value.name not in held]
    shapes = {key: array.shape for key, array in held.items() if array.dtype == np.float32}
    shapes |= {node.output[0]: tuple(held[node.input[0]]) for node in graph.node if node.op_type == "ConstantOfShape"}
    if name in NARROWED:
        shapes = {key: tuple(256 if side == 4096 else side for side in shape) for key, shape in shapes.items()}
    nodes = [node for node in graph.node if node.op_type != "ConstantOfShape"]
    if nodes[-1].op_type == "Softmax":
        graph.output[0].name = nodes.pop().input[0]
    uses = {}
    for node in reversed(nodes):
        for position, value in enumerate(node.input):
            passed_on = position == 0 and node.op_type in ("Reshape", "Unsqueeze")
            uses[value] = uses.get(node.output[0]) if passed_on else (node.op_type, position)
    sums = {value for node in nodes if node.op_type == "Sum" for value in node.input}
    damped = {node.input[1] for node in nodes if node.op_type == "BatchNormalization" and node.output[0] in sums}
    graph.CopyFrom(onnx.GraphProto(name=name, node=nodes, input=[picture], output=graph.output))
    for key in sorted(uses.keys() & {*held, *shapes}):
        array = _seeded(random, shapes[key], *uses[key]) if key in shapes else held[key]
        # A residual sum doubles the variance, unless what it adds is damped.
        tensor = graph.initializer.add(
            name=key, dims=array.shape, raw_data=(array / 2 if key in damped else array).tobytes()
        )
        tensor.data_type = helper.np_dtype_to_tensor_dtype(array.dtype)
        graph.input.append(helper.make_tensor_value_info(key, tensor.data_type, array.shape))
    size = [dim.dim_value for dim in picture.type.tensor_type.shape.dim]
    # Global pooling would average noise alone to much the same scores for every feed.
    x = random.standard_normal(size) + random.standard_normal((*size[:2], 1, 1))
    return model, {picture.name: x.astype(np.float32)}


def _seeded(random, shape, op_type, position):
    """Uniform weights, which are several times quicker to draw than normal ones."""
    centre, spread = 0, 0.05
    if op_type in ("Conv", "Gemm") and position == 1:
        spread = math.sqrt(6 / math.prod(shape[1:] if op_type == "Conv" else shape[-1:]))
    elif op_type == "Mul" or (op_type == "BatchNormalization" and position in (1, 4)):
        centre, spread = 1, 0.2
    array = random.random(shape, np.float32)
    array *= 2 * spread
    array += centre - spread
    return array
