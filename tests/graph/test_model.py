from itertools import product

import onnx
import pytest

from edge_master.errors import InputError
from edge_master.graph.load import load_model
from tests.support.models import AWKWARD, Net, reference, small_cnn


def load(case):
    return load_model(case[0].SerializeToString())


def test_digest_follows_the_content():
    digests = [load(case).digest for case in (small_cnn(), small_cnn(), small_cnn(seed=1), small_cnn(batch=2))]
    assert digests[0] == digests[1]
    assert len(set(digests)) == 3
    assert load(AWKWARD["strings_and_maps"]()).digest == load(AWKWARD["strings_and_maps"]()).digest


def test_reads_include_captured_values_and_no_weights():
    model = load(AWKWARD["if_captures"]())
    (index,) = [i for i, node in enumerate(model.nodes) if node.op_type == "If"]
    assert {model.nodes[source].op_type for source in model.index.predecessors(index)} == {"Greater", "Relu", "Conv"}
    assert len(model.reads(index)) == 3


def test_shapes_that_depend_on_data_are_left_out():
    model = load(AWKWARD["data_dependent_shape"]())
    shapes = model.shapes(model.nominal_shapes())
    assert [shapes.get(spec.name) for spec in model.outputs] == [None, (1, 4, 8, 6)]
    assert model.shapes(model.nominal_shapes()) is shapes


def test_an_unknown_rank_is_not_taken_for_a_scalar():
    net = Net()
    x = net.input((2, 3))
    sizes = net.op("Compress", [2, 3], net.op("Greater", net.input((2,), "keep"), net.normal()))
    model = load(net.done(net.op("Reshape", x, sizes), net.op("ReduceSum", x, keepdims=0)))
    shapes = model.shapes(model.nominal_shapes())
    assert [shapes.get(spec.name) for spec in model.outputs] == [None, ()]


@pytest.mark.parametrize(("opset", "op_type"), [(11, "MaxPool"), (19, "AveragePool"), (22, "MaxPool")])
def test_ceil_mode_pooling_has_the_shape_that_it_runs_with(opset, op_type):
    net = Net(opset=opset)
    x = net.input((1, 1, 7, 8))
    windows = [
        {
            "kernel_shape": [size] * 2,
            "strides": [stride] * 2,
            "dilations": [dilation] * 2,
            "pads": [before, 0, after, 0],
        }
        for size, stride, dilation, before, after in product((1, 2, 3), (1, 2, 3), (1, 2), (0, 1), (0, 1, 2))
        if max(before, after) < size
    ]
    proto, feed = net.done(*(net.op(op_type, x, ceil_mode=1, **window) for window in windows))
    model = load_model(proto.SerializeToString())
    shapes, want = model.shapes(model.nominal_shapes()), [y.shape for y in reference(proto, feed)]
    assert [shapes[spec.name] for spec in model.outputs] == want
    assert [tuple(model.values[spec.name].shape) for spec in model.outputs] == want


def test_shapes_that_cannot_fit():
    with pytest.raises(InputError, match=r"cannot take x \[1, 3, 8\]"):
        load(AWKWARD["dynamic_axes"]()).shapes({"x": (1, 3, 8)})


@pytest.mark.parametrize(
    ("name", "macs"),
    [
        ("groups", [6 * 7 * 6 * 2 * 9]),
        ("gemm_transposed_input", [3 * 40 * 12]),
        ("gemm_scaled", [3 * 40 * 12]),
        ("matmul_leading_axes", [30 * 40 * 12]),
        ("dynamically_quantised", [80 * 8 * 27, 48 * 4 * 72]),
        ("other_convolutions", [80 * 8 * 27, 80 * 8 * 16, 318 * 2 * 12, 84 * 2 * 108]),
    ],
)
def test_multiply_adds(name, macs):
    model = load(AWKWARD[name]())
    shapes = model.shapes(model.nominal_shapes())
    assert [count for index in range(len(model.nodes)) if (count := model.macs(index, shapes))] == macs
    assert model.macs(0, {}) == 0


@pytest.mark.parametrize(
    ("declared", "imgsz", "nominal"),
    [
        (["n", 3, "h", "w"], "", (1, 3, 224, 224)),
        (["n", 3, "h", "w"], "[384, 640]", (1, 3, 384, 640)),
        (["n", "h", "w", 3], "320", (1, 320, 320, 3)),
        ([2, 3, 32, "w"], "nonsense", (2, 3, 32, 224)),
        ([-1, None, None, None], "", (1, 3, 224, 224)),
        ([3, "h", "w"], "", (3, 224, 224)),
        (["n", 10], "", (1, 10)),
    ],
)
def test_nominal_shapes(declared, imgsz, nominal):
    net = Net()
    proto, _ = net.done(net.op("Relu", net.input((), declared=declared)))
    onnx.helper.set_model_props(proto, {"imgsz": imgsz})
    assert load_model(proto.SerializeToString()).nominal_shapes() == {"x": nominal}


def test_an_input_with_no_declared_shape_takes_its_channels_from_the_filters():
    proto, _ = AWKWARD["groups"]()
    proto.graph.input[0].type.tensor_type.ClearField("shape")
    assert load_model(proto.SerializeToString()).nominal_shapes() == {"x": (1, 4, 224, 224)}


@pytest.mark.parametrize(
    ("name", "barred"), [("sequence", []), ("optional", [3, 4]), ("quantised", [1, 2, 3, 4, 5, 6])]
)
def test_where_a_model_cannot_be_cut(name, barred):
    model = load(AWKWARD[name]())
    assert [position for position in range(len(model.nodes) + 1) if not model.can_cut(position)] == barred
