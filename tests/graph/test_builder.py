"""The node builder's operators give numpy's results in every opset."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from edge_agent.engine import open_session, session_options
from edge_master.graph.builder import GraphBuilder, edited, new_header
from edge_master.graph.nodes import attribute

X = np.random.default_rng(0).standard_normal((2, 3, 5, 7), np.float32)
SCALES = np.float32([2**-10, 2**-11, 2**-12])[:, None, None]


def rounded(builder):
    scales = builder.constant(SCALES.ravel())
    return builder.dequantise_i16(builder.quantise_i16("x", scales), scales)


CASES = {
    "slice": (lambda b: b.slice("x", [1, 2], [None, -1], [2, 3]), X[:, :, 1:, 2:-1]),
    "pad": (lambda b: b.pad("x", [0, 0, 1, 2, 0, 0, 3, 0]), np.pad(X, [(0, 0), (0, 0), (1, 3), (2, 0)])),
    "unsqueeze": (lambda b: b.unsqueeze("x", [1]), X[:, None]),
    "sum": (lambda b: b.reduce("Sum", "x", [0, 2]), X.sum((0, 2))),
    "mean": (lambda b: b.reduce("Mean", "x", [2, 3]), X.mean((2, 3))),
    "max": (lambda b: b.reduce("Max", "x", [1]), X.max(1)),
    "min": (lambda b: b.reduce("Min", "x", [3]), X.min(3)),
    "concat": (lambda b: b.concat(["x", b.concat([b.add("Neg", "x")], 0)], 2), np.concatenate([X, -X], 2)),
    "upsample": (lambda b: b.upsample("x", [1, 1, 2, 3]), X.repeat(2, 2).repeat(3, 3)),
    "int16": (rounded, np.rint(X / SCALES) * SCALES),
}


def run(builder, output):
    x = helper.make_tensor_value_info("x", TensorProto.FLOAT, X.shape)
    model = builder.model(builder.graph("test", [x], [onnx.ValueInfoProto(name=output)]))
    return open_session(model.SerializeToString(), {}, session_options(1)).run(None, {"x": X})[0]


@pytest.mark.parametrize("case", CASES)
def test_an_operator_means_the_same_in_every_opset(case):
    build, expected = CASES[case]
    for opset in range(7, 22):
        builder = GraphBuilder(new_header(opset))
        np.testing.assert_allclose(run(builder, build(builder)), expected, atol=1e-6, strict=True)


def test_a_slice_takes_steps_from_opset_10():
    builder = GraphBuilder(new_header(10))
    np.testing.assert_array_equal(run(builder, builder.slice("x", [1], [None], [3], [2])), X[..., 1::2])
    with pytest.raises(ValueError, match="opset 9"):
        GraphBuilder(new_header(9)).slice("x", [1], [None], [3], [2])


def test_fresh_names_avoid_every_name_in_use():
    builder = GraphBuilder(new_header(17), {"taken"})
    builder.append(helper.make_node("Relu", ["read"], ["made"]))
    used = ["taken", "read", "made", builder.constant(1), builder.add("Neg", "made")]
    fresh = [builder.fresh_name(stem) for stem in used * 2]
    assert len({*used, *fresh}) == 15


def test_a_new_domain_is_imported_once_and_not_into_the_given_header():
    header = new_header(13)
    builder = GraphBuilder(header)
    rounded(builder)
    assert [item.domain for item in builder.header.opset_import] == ["", "com.microsoft"]
    assert header == new_header(13)


def test_an_edited_node_is_a_copy():
    node = helper.make_node("Conv", ["x", "w"], ["y"], "conv", group=2, auto_pad="VALID", strides=[1, 1])
    copy = edited(node, inputs=["z", "w"], auto_pad=None, strides=[2, 2])
    assert copy == helper.make_node("Conv", ["z", "w"], ["y"], "conv", group=2, strides=[2, 2])
    assert (node.input[0], attribute(node, "auto_pad", None)) == ("x", b"VALID")
