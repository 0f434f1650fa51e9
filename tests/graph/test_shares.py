"""Share graphs, and sixteen bits on the wire."""

import numpy as np
import onnx
import pytest

from edge_agent.engine import open_session, session_options
from edge_master.coding.types import Window
from edge_master.graph.load import load_model
from edge_master.graph.shares import share_graph
from edge_master.graph.subgraph import cut, save
from edge_master.graph.wire import with_i16
from tests.support.cuts import run_subgraph
from tests.support.models import Net, reference, relative_error, small_cnn


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def narrow(x):
    scales = np.abs(x).max(axis=(0, 2, 3)) / np.float32(32767)
    return np.rint(x / scales[:, None, None]).astype(np.int16), scales


def widen(whole, scales):
    assert (whole.dtype, scales.dtype) == (np.int16, np.float32)
    return whole * scales.reshape(-1, *[1] * (whole.ndim - 2))


def negation(shape, opset):
    """A graph whose i16 output can be given any values."""
    net = Net(opset=opset)
    graph = cut(load_model(net.done(net.op("Neg", net.input(shape)))[0].SerializeToString()), [0])
    return with_i16(graph, [], graph.outputs)


@pytest.mark.parametrize("wire", ["f32", "i16"])
@pytest.mark.parametrize("dense", [False, True])
def test_equal_filters_give_equal_valid_graphs(wire, dense, tmp_path):
    filters = normal(40, 16, 1, 1)
    share = share_graph(filters, Window(), dense=dense, wire=wire)
    assert share_graph(np.asfortranarray(filters), Window(), dense=dense, wire=wire).digest == share.digest
    assert share_graph(-filters, Window(), dense=dense, wire=wire).digest != share.digest
    save(share, tmp_path / "share.onnx")
    onnx.checker.check_model(tmp_path / "share.onnx", full_check=True)
    arrays = narrow(normal(2, 16, 1, 1)) if wire == "i16" else [normal(2, 16, 1, 1)]
    saved = reference(tmp_path / "share.onnx", dict(zip(share.inputs, arrays, strict=True)))
    assert relative_error(run_subgraph(share, *arrays), saved) == 0


@pytest.mark.parametrize(
    ("filters", "shape", "groups", "dense"),
    [
        ((32, 16, 3, 3), (2, 16, 9, 7), 1, False),
        ((16, 1, 3, 3), (1, 16, 9, 7), 16, False),
        ((1, 1, 3, 3), (1, 1, 3, 3), 1, False),
        ((12, 40, 1, 1), (3, 40, 1, 1), 1, True),
    ],
)
def test_i16_adds_only_the_rounding_of_the_output(filters, shape, groups, dense):
    weight = normal(*filters) * np.logspace(-6, 6, filters[0], dtype=np.float32)[:, None, None, None]
    window, pair = Window(filters[2:], groups=groups), narrow(normal(*shape))
    (want,) = run_subgraph(share_graph(weight, window, dense=dense, wire="f32"), widen(*pair))
    whole, scales = run_subgraph(share_graph(weight, window, dense=dense, wire="i16"), *pair)
    np.testing.assert_allclose(scales, np.abs(want).max(axis=(0, 2, 3)) / 32767, rtol=1e-6)
    assert (np.abs(widen(whole, scales) - want) <= 0.51 * scales[:, None, None]).all()


def test_onnx_runtime_leaves_the_convolution_in_float32(tmp_path):
    share = share_graph(normal(32, 16, 3, 3), Window((3, 3)), dense=False, wire="i16")
    options = session_options(1)
    options.optimized_model_filepath = str(tmp_path / "optimised.onnx")
    open_session(share.onnx, share.blobs, options)
    graph = onnx.load(tmp_path / "optimised.onnx", load_external_data=False).graph
    operators = [node.op_type for node in graph.node]
    assert [operators.count(name) for name in ("DequantizeLinear", "Conv", "QuantizeLinear")] == [1, 1, 1]


@pytest.mark.parametrize("opset", [7, 13, 18, 21])
@pytest.mark.parametrize("shape", [(1, 3, 5, 7), (2, 3, 5, 7), (9, 3)])
def test_zeros_and_values_that_are_not_finite(opset, shape):
    graph = negation(shape, opset)
    session = open_session(graph.onnx, graph.blobs, session_options(1))
    x = normal(*shape)
    x[:, 0] = 0
    whole, scales = session.run(None, {"x": x})
    assert scales[0] == 0 and not whole[:, 0].any()
    assert relative_error(widen(whole, scales), -x) < 2e-5
    for bad in (np.nan, np.inf, -np.inf):
        for place in range(x[:, 1].size):
            spoilt = x.copy()
            spoilt[:, 1].flat[place] = bad
            assert np.isfinite(session.run(None, {"x": spoilt})[1]).tolist() == [True, False, True]


@pytest.mark.parametrize("opset", [7, 11, 17, 21])
def test_any_cut_can_be_wrapped(opset):
    model = load_model(small_cnn(opset=opset)[0].SerializeToString())
    plain = cut(model, range(5, 10))  # from the residual sum, through pooling, to a Relu
    wrapped = with_i16(plain, plain.inputs[:1], plain.outputs)
    pair, other = narrow(normal(1, 16, 6, 10)), normal(1, 16, 6, 10)[..., ::-1]
    (want,) = run_subgraph(plain, widen(*pair), other)
    assert relative_error(widen(*run_subgraph(wrapped, *pair, other)), want) < 2e-5
    assert wrapped.blobs is plain.blobs
