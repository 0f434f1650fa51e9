"""The codec as the paper has it: in float64, and with no guard on the conditioning."""

import numpy as np
import pytest

from edge_agent.engine import open_session, session_options
from edge_master.coding.codec import LayerCodec
from edge_master.coding.codes import make_code
from edge_master.coding.types import Split, Window
from edge_master.coding.wire import WrongResult
from edge_master.errors import InputError, OptionError
from edge_master.experiments.paper_codec import PaperCodec
from edge_master.graph.shares import share_graph
from tests.support.coded_layer import conv, error, normal, run_coded

PADDED = Window((3, 3), pads=(1, 1, 1, 1))


def float64_conv(x, filters, window):
    graph = share_graph(filters, window, dense=False, wire="f32")
    return open_session(graph.onnx, graph.blobs, session_options(1)).run(None, {"x": x})[0]


def whole_numbers(random, *shape):
    """Small enough that ONNX Runtime's float32 Conv is exact, and so a reference for float64."""
    return random.integers(-9, 10, shape).astype(np.float32)


@pytest.mark.parametrize("channels", [1, 20, 70])
@pytest.mark.parametrize(
    "window",
    [
        Window(),
        PADDED,
        Window((11, 11), (4, 4)),
        Window((2, 3), (3, 2), (2, 1), (2, 0, 1, 3)),
        Window((1, 1), (2, 2)),
    ],
)
def test_the_float64_graph_is_a_convolution(window, channels):
    random = np.random.default_rng(0)
    x, weight = whole_numbers(random, 2, channels, 20, 17), whole_numbers(random, 5, channels, *window.kernel)
    found = float64_conv(x.astype(np.float64), weight.astype(np.float64), window)
    np.testing.assert_array_equal(found, conv(x, weight, None, window).astype(np.float64), strict=True)


@pytest.mark.parametrize("held", [(0, 1, 2, 3), (1, 2, 4, 5), (0, 2, 3, 4, 5), (1, 2)])
@pytest.mark.parametrize(
    ("name", "split"), [("crme", Split(4, 4)), ("crme", Split(1, 8)), ("systematic", Split(2, 2))], ids=str
)
def test_float64_keeps_its_precision_through_the_codec(name, split, held):
    random = np.random.default_rng(0)
    x, weight = whole_numbers(random, 2, 3, 11, 9), whole_numbers(random, 10, 3, 3, 3)
    # Thirds and sevenths do not fit float32, so any pass through it would show.
    codec = PaperCodec(np.float64(weight) / 7, PADDED, make_code(name, 6, split))
    exchange = codec.start(np.float64(x) / 3)
    for share in held:
        exchange.accept(share, [float64_conv(*exchange.share(share), codec.filters(share), codec.agent_window)])
    missing = exchange.missing(frozenset(held))
    assert bool(missing) == (len(held) < 4)
    for block in missing:
        filters = codec.block_filters(block % split.groups)
        exchange.accept_block(block, float64_conv(exchange.block_input(block), filters, codec.agent_window))
    assert error(exchange.finish(), np.float64(conv(x, weight, None, PADDED)) / 21) < 1e-13


def test_without_the_guard_neighbours_are_decoded_and_break_the_contract():
    random, code = np.random.default_rng(0), make_code("crme", 32, Split(8, 12))
    x, weight = normal(random, 1, 4, 16, 8), normal(random, 24, 4, 3, 3)
    guarded, unguarded = (
        error(run_coded(codec, x, range(24)), conv(x, weight, None, PADDED))
        for codec in (LayerCodec(weight, None, PADDED, code, 2, "f32"), PaperCodec(weight, PADDED, code))
    )
    assert guarded <= 1e-4 < unguarded < 1


def test_what_float64_cannot_do_is_refused():
    weight, code = np.ones((4, 2, 3, 3)), make_code("crme", 3, Split(4, 1))
    with pytest.raises(InputError, match="float32 channels got float64"):
        LayerCodec(weight, None, PADDED, code, 2, "f32").start(np.ones((1, 2, 8, 8)))
    with pytest.raises(WrongResult, match=r"float32 .* in place of float64"):
        PaperCodec(weight, PADDED, code).start(np.ones((1, 2, 8, 8))).accept(0, [np.ones((2, 4, 2, 8), np.float32)])
    with pytest.raises(InputError, match="float64 channels got float32"):
        PaperCodec(weight, PADDED, code).start(np.ones((1, 2, 8, 8), np.float32))
    with pytest.raises(OptionError, match="one group"):
        share_graph(weight, Window((3, 3), groups=2), dense=False, wire="f32")
