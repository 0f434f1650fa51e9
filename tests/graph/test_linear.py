import numpy as np
import pytest

from edge_master.coding.types import Window
from edge_master.graph.linear import Linear, Obstacle, Uncodable, linear_layer
from edge_master.graph.load import load_model
from tests.support.models import AWKWARD, Net, one_conv

NOT_ALL_CODED = {
    "float16": ["float16"] * 5,
    "runtime_weights": [None, "at run time"],
    "other_convolutions": [None, "transposed", "1-D", "3-D"],
    "quantised": ["quantised later", "it is quantised", None],
    "dynamically_quantised": ["quantised later", "it is quantised"],
    "optional": [None, "must run together", None],
    "gemm_bias_by_row": ["from row to row"],
    "matmul_stacked_weights": ["not one matrix"],
}


def verdicts(case):
    model = load_model(case[0].SerializeToString())
    return [verdict for index in range(len(model.nodes)) if (verdict := linear_layer(model, index))]


@pytest.mark.parametrize("name", AWKWARD)
def test_each_layer_is_coded_or_says_why_not(name):
    found = verdicts(AWKWARD[name]())
    assert found or name == "no_nodes"
    for verdict, words in zip(found, NOT_ALL_CODED.get(name, [None] * len(found)), strict=True):
        assert isinstance(verdict, Linear) if words is None else words in str(verdict)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_weights_must_be_finite(bad):
    net = Net()
    weight = net.normal(4, 3, 3, 3)
    weight[2, 1, 0, 1] = bad
    assert verdicts(net.done(net.op("Conv", net.input((1, 3, 5, 5)), weight))) == [
        Uncodable(Obstacle.NON_FINITE_WEIGHTS)
    ]


def test_the_window_is_the_nodes():
    (layer,) = verdicts(one_conv(kernel=(3, 2), strides=[2, 1], dilations=[1, 2], pads=[0, 1, 2, 3], group=2))
    assert layer.window == Window((3, 2), (2, 1), (1, 2), (0, 1, 2, 3), "NOTSET", 2)
    assert verdicts(AWKWARD["valid"]())[0].window == Window((3, 3))


@pytest.mark.parametrize("name", ["gemm", "gemm_no_bias", "matmul_leading_axes"])
def test_a_dense_weight_is_a_view(name):
    proto, feed = AWKWARD[name]()
    model = load_model(proto.SerializeToString())
    layer = linear_layer(model, 0)
    assert layer.weight.shape == (12, 40, 1, 1)
    assert np.shares_memory(layer.weight, model.weights[model.nodes[0].input[1]])
    assert layer.fold(feed["x"]).shape == layer.folded_shape(feed["x"].shape) == (feed["x"].size // 40, 40, 1, 1)
