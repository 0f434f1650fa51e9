"""Quantised models give ONNX Runtime's very bits in strips and in tiles. No socket is involved."""

import functools
import random

import numpy as np
import pytest

from edge_agent.engine import open_session, session_options
from edge_master.graph.load import load_model
from edge_master.graph.lowering import lowered
from edge_master.graph.regions import Region, walk_back
from edge_master.graph.subgraph import cut
from edge_master.graph.tiles import tile_graph
from tests.support.bands import check_layouts, opened, staged_model
from tests.support.detectors import yolov8
from tests.support.models import AWKWARD, Net, reference, small_cnn
from tests.support.quantised import FORMS, quantised
from tests.support.random_graphs import OPSETS, random_graph

SEEDS = [seed for seed in range(72) if OPSETS[seed % len(OPSETS)] in (13, 17, 21)]


def banded_operators(staged):
    return {staged.model.nodes[index].op_type for index in staged.windows} if staged else set()


@functools.cache
def quantised_graph(seed, form):
    try:
        reference(*(case := quantised(*random_graph(seed), form)))
    except Exception:
        return None
    return case


def runnable(seeds, form):
    """(seed, model, feed) for each random graph that the tool can quantise and ONNX Runtime can then run."""
    return [(seed, *case) for seed in seeds if (case := quantised_graph(seed, form))]


@pytest.mark.parametrize("form", FORMS)
def test_random_quantised_graphs_are_exact_in_strips(form):
    staged = [check_layouts(proto, feed, seed, count=3, bound=0) for seed, proto, feed in runnable(SEEDS, form)]
    assert sum("QLinearConv" in banded_operators(each) and len(each.stages) > 1 for each in staged) >= len(SEEDS) // 3


@pytest.mark.parametrize("form", FORMS)
def test_random_quantised_graphs_are_exact_in_tiles(form):
    tiled = set()
    for seed, proto, feed in runnable(SEEDS[::2], form):
        model, dice = lowered(load_model(proto.SerializeToString())), random.Random(seed)
        shapes, values, last = model.shapes({"x": feed["x"].shape}), dict(feed), len(model.nodes) - 1
        stretches = []
        while last >= 0:  # Each is the longest that ends where the next one starts.
            first = min((each.first for each in walk_back(model, shapes, last, np.array([[0, 1, 0, 1]]))), default=None)
            stretches.append((first, last))
            last = (last if first is None else first) - 1
        for first, last in reversed(stretches):
            if first is None:
                graph = cut(model, [last])
                values |= zip(graph.outputs, opened(graph)([values[name] for name in graph.inputs]), strict=True)
                continue
            name = model.nodes[last].output[0]
            values[name] = np.empty(shapes[name], model.dtype(name))
            rows, columns = (sorted({0, 1, dice.randint(1, size), size}) for size in model.map_shape(name, shapes)[2:])
            for region in (
                Region(*rows[i : i + 2], *columns[j : j + 2]) for i, j in np.ndindex(len(rows) - 1, len(columns) - 1)
            ):
                tile = tile_graph(model, shapes, first, last, region, wire="i16")
                crops = [np.ascontiguousarray(part.of(values[n], model.row_axis(n))) for n, part in tile.inputs]
                (region.of(values[name], model.row_axis(name))[...],) = opened(tile.subgraph)(crops)
            tiled |= {node.op_type for node in model.nodes[first : last + 1]}
        np.testing.assert_array_equal(values[model.outputs[0].name], reference(proto, feed)[0], err_msg=f"seed {seed}")
    assert {"QLinearConv", "QuantizeLinear"} <= tiled


@pytest.mark.parametrize("form", FORMS)
def test_every_convolution_of_a_quantised_detector_leaves_the_gateway(form):
    feed = {"x": np.random.default_rng(0).random((1, 3, 96, 128), np.float32)}
    staged = check_layouts(*quantised(yolov8(), feed, form), seed=0, count=3, bound=0)
    on_gateway = [staged.model.nodes[index] for index in staged.prologue + staged.epilogue]
    assert sum("Conv" in node.op_type for node in on_gateway) <= 1  # The head's decoding has one.


def test_quantised_maps_travel_as_bytes():
    proto, feed = quantised(*small_cnn_without_norms())
    staged = staged_model(load_model(proto.SerializeToString()), feed)
    crossing = {read.value for groups in staged.stages[1:] for group in groups for read in group.reads}
    assert {staged.model.dtype(name) for name in crossing} == {np.dtype(np.uint8)}


def small_cnn_without_norms():
    net = Net()
    x = net.op("Relu", net.conv(net.input((1, 3, 24, 24)), 3, 16, pads=[1] * 4))
    branch = net.conv(net.op("Relu", net.conv(x, 16, 16, pads=[1] * 4)), 16, 16, pads=[1] * 4)
    return net.done(net.conv(net.op("Relu", net.op("Add", x, branch)), 16, 16, pads=[1] * 4))


def float_convolution_among_quantised():
    """Its filters are dequantised and its result is not rounded at once, so it has no integer kernel."""
    net, grid = Net(), (np.float32(0.02), np.uint8(128))
    x = net.op("DequantizeLinear", net.op("QuantizeLinear", net.input((1, 64, 20, 20)), *grid), *grid)
    filters = net.op("DequantizeLinear", net.random.integers(-60, 60, (64, 64, 3, 3), np.int8), np.float32(0.001))
    return net.done(net.op("Abs", net.op("Conv", x, filters, pads=[1] * 4)))


def test_a_float_convolution_gets_bands_on_which_it_sums_as_on_the_whole():
    assert "Conv" in banded_operators(check_layouts(*float_convolution_among_quantised(), seed=1, count=8, bound=0))


@pytest.mark.parametrize("threads", [2, 4])
def test_it_goes_to_agents_only_if_the_gateways_threads_give_the_same_bits(threads):
    proto, feed = float_convolution_among_quantised()
    threaded = open_session(proto.SerializeToString(), {}, session_options(threads)).run(None, feed)
    staged = staged_model(load_model(proto.SerializeToString()), feed, threads)
    assert (staged is not None) == np.array_equal(threaded, reference(proto, feed))


def test_it_stays_on_the_gateway_if_agents_would_divide_it_among_threads():
    proto, feed = float_convolution_among_quantised()
    assert staged_model(load_model(proto.SerializeToString()), feed, threads=None) is None


def test_a_first_layer_that_was_left_in_float_does_not_keep_the_rest_on_the_gateway():
    proto, feed = small_cnn_without_norms()
    staged = check_layouts(*quantised(proto, feed, keep_float=[proto.graph.node[0].name]), seed=0, bound=0)
    assert sum(staged.model.nodes[index].op_type == "QLinearConv" for index in staged.windows) == 3


def test_float16_runs_in_strips_within_a_last_bit():
    assert "Conv" in banded_operators(check_layouts(*small_cnn(dtype=np.float16), seed=0, bound=2**-10))


@pytest.mark.parametrize("case", ["dynamically_quantised", "batch"])
def test_other_models_have_no_lowered_form(case):
    assert lowered(load_model(AWKWARD[case]()[0].SerializeToString())) is None
