"""Strips hold the contract on random branching graphs, under random layouts. No socket is involved."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from edge_master.graph.load import load_model
from edge_master.planning.costs import LinkCosts, Speed
from edge_master.planning.plan import GATEWAY, StripStep
from edge_master.planning.tiled import Tiler
from tests.support.bands import check_layouts
from tests.support.costs import BOARD, conv_stack, made_up_costs, plan_for, with_agents
from tests.support.models import Net
from tests.support.random_graphs import random_graph, yolo_like


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_random_graphs_hold_the_contract_under_random_layouts(first):
    staged = [check_layouts(*random_graph(seed), seed) for seed in range(first, first + 30)]
    assert sum(each is not None and len(each.stages) > 2 for each in staged) >= 15


def test_every_convolution_of_a_detector_is_in_one_stretch():
    staged = check_layouts(*yolo_like(), 0, count=8)
    on_gateway = [staged.model.nodes[index].op_type for index in staged.prologue + staged.epilogue]
    assert "Conv" not in on_gateway and len(staged.tail.inputs) == 3


def attention(net, x, channels, height, width):
    tokens = net.op("Reshape", x, net.weight(np.array([1, channels, -1])))
    weights = net.op("Softmax", net.op("MatMul", net.op("Transpose", tokens, perm=[0, 2, 1]), tokens), axis=-1)
    mixed = net.op("MatMul", tokens, weights)
    return net.op("Add", x, net.op("Reshape", mixed, net.weight(np.array([1, channels, height, width]))))


def squeeze_and_excite(net, x, channels, *_):
    return net.op(
        "Mul", x, net.op("Sigmoid", net.conv(net.op("GlobalAveragePool", x), channels, channels, kernel=(1, 1)))
    )


def average_without_its_padding(net, x, *_):
    return net.op("AveragePool", x, kernel_shape=[3, 3], pads=[1] * 4)


def wide_pool(net, x, *_):
    return net.op("MaxPool", x, kernel_shape=[13, 13], pads=[6] * 4)


def transposed(net, x, channels, *_):
    weight = np.random.default_rng(0).standard_normal((channels, channels, 2, 2), np.float32) / 8
    return net.op("ConvTranspose", x, net.weight(weight), strides=[2, 2])


def sized_by_its_shape(net, x, *_):
    channels = net.op("Gather", net.op("Shape", x), net.weight(np.array([1])))
    return net.op("Slice", x, net.weight(np.array([0])), channels, net.weight(np.array([1])))


MIDDLES = [attention, squeeze_and_excite, average_without_its_padding, wide_pool, transposed, sized_by_its_shape]


@pytest.mark.parametrize("middle", MIDDLES)
@pytest.mark.parametrize(("height", "width"), [(2, 9), (7, 7), (23, 4)])
def test_a_small_global_operation_does_not_end_the_stretch(middle, height, width):
    net = Net()
    x = net.conv(net.input((1, 3, height, width), declared=[1, 3, "height", "width"]), 3, 64, pads=[1] * 4)
    y = net.conv(middle(net, x, 64, height, width), 64, 64, pads=[1] * 4)
    staged = check_layouts(*net.done(y), seed=height)
    assert not staged.epilogue and not staged.prologue


def test_a_global_pool_gathers_one_number_for_each_row():
    net = Net()
    x = net.conv(net.input((1, 3, 12, 30)), 3, 64, pads=[1] * 4)
    staged = check_layouts(*net.done(net.op("Flatten", net.op("GlobalAveragePool", x))), seed=0)
    assert [staged.shapes[name] for name in staged.outputs] == [(1, 64, 12, 1)]


def test_parallel_branches_share_their_stages():
    net = Net()
    x = net.input((1, 8, 16, 16))
    branches = [net.conv(net.conv(x, 8, 8, pads=[1] * 4), 8, 8, pads=[1] * 4) for _ in range(3)]
    assert len(check_layouts(*net.done(*branches), seed=0).stages) == 2


def test_the_planner_takes_strips_only_among_agents_that_reach_each_other():
    model = load_model(conv_stack(layers=8)[0].SerializeToString())

    def strip_teams(linked, **options):
        plan = plan_for(model, replace(made_up_costs(), linked=frozenset(linked)), **options)
        return [set(step.agent_indices) for step in plan.steps if isinstance(step, StripStep)]

    assert strip_teams(range(6)) == [{GATEWAY, *range(6)}]
    assert strip_teams(range(1, 6)) == [{GATEWAY, *range(1, 6)}]
    assert not strip_teams(()) and not strip_teams(range(6), verify=True) and not strip_teams(range(6), plan="coded")


def test_a_slow_agent_gets_fewer_rows_and_a_slow_link_fewer_exchanges():
    model = load_model(conv_stack(layers=8)[0].SerializeToString())

    def layout(costs):
        with mock.patch.object(Tiler, "candidates", return_value=[]):
            return plan_for(model, replace(costs, linked=frozenset(range(6))), plan="tiled").steps[0].layout

    cable, slow = layout(made_up_costs()), layout(with_agents(made_up_costs(), [5], speed=Speed(BOARD.macs / 3, 4e9)))
    assert slow.sizes[slow.devices.index(5)] < 0.5 * slow.sizes[slow.devices.index(0)]
    assert len(layout(made_up_costs(link=LinkCosts(1e8, 1e8, False, 0.02))).exchanges) < len(cable.exchanges)
