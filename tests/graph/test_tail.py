"""A detector's tail runs on each device's own rows. No socket is involved."""

import numpy as np
import pytest

from edge_master.graph.load import load_model
from tests.support.bands import check_layouts, staged_model
from tests.support.detectors import yolov8
from tests.support.models import Net

FEED = {"x": np.random.default_rng(0).random((1, 3, 96, 128), np.float32)}


def operators(staged, nodes):
    return [staged.model.nodes[index].op_type for index in nodes]


def table(net, batch=1):
    """(batch, 12, 100) from maps of 8×10 and 4×5."""
    x = net.input((batch, 3, 8, 10))
    maps = [net.conv(x, 3, 12, pads=[1] * 4, strides=[stride] * 2) for stride in (1, 2)]
    return net.op("Concat", *(net.op("Reshape", each, [batch, 12, -1]) for each in maps), axis=-1)


def test_nothing_of_yolov8_is_left_for_the_gateway():
    staged = check_layouts(yolov8(), FEED, seed=0, count=8)
    assert not staged.epilogue and not staged.outputs and "Softmax" in operators(staged, staged.tail.nodes)


ALONE = {
    "anchors": lambda net, x: net.op("Mul", net.op("Add", x, net.normal(12, 100)), net.normal(100)),
    "softmax": lambda net, x: net.op("Softmax", x, axis=1),
    "positions_first": lambda net, x: net.op("Softmax", net.op("Transpose", x, perm=[2, 0, 1])),
    "best_class": lambda net, x: net.op("ArgMax", x, axis=1, keepdims=0),
    "reduction": lambda net, x: net.op("Unsqueeze", net.op("ReduceMax", x, axes=[1], keepdims=0), [2]),
    "channels": lambda net, x: net.op("Slice", x, [2], [5], [1]),
}
TOGETHER = {
    "softmax": lambda net, x: net.op("Softmax", x),
    "reduction": lambda net, x: net.op("Sub", x, net.op("ReduceMax", x, axes=[2])),
    "reduction_of_all": lambda net, x: net.op("ReduceMax", x),
    "slice": lambda net, x: net.op("Slice", x, [10], [50], [2]),
    "reshape": lambda net, x: net.op("Neg", net.op("Reshape", x, [0, 100, 12])),
    "wide_kernel": lambda net, x: net.conv(x, 12, 4, (3,), pads=[1, 1]),
    "product": lambda net, x: net.op("MatMul", x, net.normal(100, 100)),
    "crossed": lambda net, x: net.op("Add", net.op("Unsqueeze", x, [2]), net.op("Unsqueeze", x, [3])),
}


@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("name", ALONE)
def test_what_treats_each_position_alone_is_in_the_tail(name, batch):
    net = Net()
    assert not check_layouts(*net.done(ALONE[name](net, table(net, batch))), seed=batch).epilogue


@pytest.mark.parametrize("name", TOGETHER)
def test_what_mixes_positions_is_left_to_the_gateway(name):
    net = Net()
    staged = check_layouts(*net.done(TOGETHER[name](net, net.op("Sigmoid", table(net)))), seed=0)
    assert staged.epilogue and "Sigmoid" in operators(staged, staged.tail.nodes)


def test_maps_whose_channels_come_last_are_flattened_too():
    net = Net()
    x = net.op("Transpose", net.conv(net.input((1, 3, 9, 7)), 3, 12, pads=[1] * 4), perm=[0, 2, 3, 1])
    assert not check_layouts(*net.done(net.op("Softmax", net.op("Reshape", x, [1, -1, 12]))), seed=0).epilogue


def chosen(least):
    net = Net()
    x = table(net)
    best = net.op("Reshape", net.op("ReduceMax", x, axes=[1]), [-1])
    return net.done(net.op("Compress", x, net.op("Greater", best, np.float32(least)), axis=2))


@pytest.mark.parametrize("least", [-99, 2, 99], ids=["all", "some", "none"])
def test_chosen_positions_come_back_once_each_and_in_order(least):
    staged = check_layouts(*chosen(least), seed=0, count=12)
    assert not staged.epilogue and staged.tail.result_bytes == 0


def test_a_result_of_the_wrong_form_does_not_fit():
    proto, feed = chosen(2)
    tail = staged_model(load_model(proto.SerializeToString()), feed).tail
    values, kept = np.zeros((1, 12, 3), np.float32), np.arange(3, dtype=np.int32)

    def fits(*result):
        return tail.fits(result, lambda height: (0, 1))

    assert fits(values, kept)
    assert not fits(values) and not fits(values, kept[:2]) and not fits(values[:, :5], kept)
    assert not fits(values.astype(np.float64), kept) and not fits(values, kept.astype(np.float32))
    assert not fits(np.zeros((1, 12, 16), np.float32), np.arange(16, dtype=np.int32))  # One row of each map has 15.
