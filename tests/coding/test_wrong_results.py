"""Results that must be refused, and honest ones that must not be."""

import numpy as np
import pytest

from edge_master.coding.codec import FailedCheck, LayerCodec
from edge_master.coding.codes import make_code
from edge_master.coding.types import Split, Window
from edge_master.coding.wire import NotFinite, WrongResult
from tests.support.coded_layer import answer, conv, error, from_wire, normal, run_coded, supply, to_wire

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.parametrize("wire", ["f32", "i16"])]

PADDED = Window((3, 3), pads=(1, 1, 1, 1))
WHOLE = make_code("systematic", 1, Split(1, 1))
CODES = [
    make_code("systematic", 6, Split(4, 1)),
    make_code("systematic", 6, Split(2, 2)),
    make_code("crme", 6, Split(4, 4)),
]


def small_layer(code, wire, verify=False):
    random = np.random.default_rng(0)
    codec = LayerCodec(normal(random, 8, 3, 3, 3), normal(random, 8), PADDED, code, 2, wire, verify)
    return codec, normal(random, 1, 3, 12, 9)


def test_a_wrong_count_shape_or_type_is_refused(wire):
    codec, x = small_layer(CODES[0], wire)
    exchange = codec.start(x)
    y, *scales = good = answer(codec, exchange, 0)
    wrong = [(), (*good, y), (y[:, 1:], *scales), (y[0], *scales), (y.astype(np.float64), *scales)]
    if scales:
        wrong += [(y,), (y, scales[0][1:]), (y, scales[0].astype(np.float64)), (y.view(np.uint16), *scales)]
    for arrays in wrong:
        with pytest.raises(WrongResult, match="in place of") as caught:
            exchange.accept(0, arrays)
        assert caught.type is WrongResult


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize(("value", "refusal"), [(np.nan, NotFinite), (-np.inf, NotFinite), (100, FailedCheck)])
def test_a_refused_result_leaves_no_trace(code, value, refusal, wire):
    codec, x = small_layer(code, wire, verify=refusal is FailedCheck)
    exchange = codec.start(x)
    for share in range(6):
        good = answer(codec, exchange, share)
        if share >= 2:
            exchange.accept(share, good)
        y = from_wire(good).copy()
        y[0, 1, 1, 1] = value
        with pytest.raises(refusal):
            exchange.accept(share, to_wire(y, wire))
    assert np.array_equal(exchange.finish(), run_coded(codec, x, range(2, 6)))


@pytest.mark.parametrize("verify", [False, True])
@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("value", [np.nan, -np.nan, np.inf, -np.inf])
def test_an_input_that_is_not_finite_ends_as_in_onnx_runtime(code, value, verify, wire):
    codec, x = small_layer(code, wire, verify)
    x[0, 1, 1, 4] = value
    exchange, held = codec.start(x), set()
    for share in code.order:
        try:
            exchange.accept(share, answer(codec, exchange, share))
            held.add(share)
        except NotFinite:
            pass
    supply(codec, exchange, exchange.missing(frozenset(held)))
    found, expected = exchange.finish(), conv(x, codec.weight, codec.bias, PADDED)
    finite = np.isfinite(expected)
    assert 0 < finite.mean() < 1
    assert np.array_equal(found[~finite], expected[~finite], equal_nan=True)
    assert error(found[finite], expected[finite]) <= {"f32": 1e-4, "i16": 3e-3}[wire]


@pytest.mark.parametrize(
    ("window", "shape", "filters"),
    [
        (PADDED, (1, 3, 40, 40), 64),
        (PADDED, (1, 256, 4, 14), 512),
        (Window(), (1, 512, 7, 7), 2048),
        (Window(), (1, 64, 12, 12), 4096),
        (Window(), (1, 2048, 1, 1), 4096),
        (Window((3, 3), (2, 2), pads=(1, 1, 1, 1), groups=1024), (2, 1024, 9, 9), 2048),
        (Window((3, 5), (1, 2), (2, 1), groups=4), (1, 32, 12, 12), 64),
    ],
)
def test_an_error_of_a_hundredth_of_the_largest_value_is_caught(window, shape, filters, wire):
    random = np.random.default_rng(0)
    x, weight = (
        np.maximum(normal(random, *shape), 0),
        normal(random, filters, shape[1] // window.groups, *window.kernel),
    )
    codec = LayerCodec(weight, None, window, WHOLE, 2, wire, verify=True, seed=1)
    exchange = codec.start(x)
    honest = conv(from_wire(exchange.share(0)), weight, None, codec.agent_window)
    exchange.accept(0, to_wire(honest, wire))
    for count in [1, 1, 2, 4] * 15:
        y = honest.copy()
        y.flat[random.choice(y.size, count, replace=False)] += random.choice([-0.01, 0.01], count) * np.abs(y).max()
        with pytest.raises(FailedCheck):
            exchange.accept(0, to_wire(y, wire))


def test_a_result_of_zeros_or_of_another_share_is_caught(wire):
    codec, x = small_layer(CODES[0], wire, verify=True)
    exchange = codec.start(x)
    y, *scales = answer(codec, exchange, 0)
    for arrays in [answer(codec, exchange, 1), (np.zeros_like(y), *(1e20 * vast for vast in scales))]:
        with pytest.raises(FailedCheck):
            exchange.accept(0, arrays)


def awkward_layers(random, channels, filters, kernel, size):
    """Inputs and filters on which rounding is at its largest beside the result."""
    x, weight = normal(random, 1, channels, size, size), normal(random, filters, channels, kernel, kernel)
    by_channel = (10 ** random.uniform(-6, 6, (channels, 1, 1))).astype(np.float32)
    by_filter = (10 ** random.uniform(-6, 6, (filters, 1, 1, 1))).astype(np.float32)
    halves = np.where(np.arange(channels) < channels // 2, 1, -1).astype(np.float32)[:, None, None]
    yield "ordinary", np.maximum(x, 0), weight
    yield "sparse", np.maximum(x - 2.5, 0), weight
    yield "unequal channels", x * by_channel, weight
    yield "unequal channels, undone by the filters", x * by_channel, weight / by_channel
    yield "unequal filters", x, weight * by_filter
    yield "positive", np.abs(x), np.abs(weight)
    yield "constant", np.full_like(x, 0.7), np.full_like(weight, 0.02)
    yield "equal filters", x, np.repeat(weight[:1], filters, axis=0)
    yield "an offset that cancels", x + 1e4, weight - weight.mean(axis=(1, 2, 3), keepdims=True)
    yield "halves that cancel", np.full_like(x, 0.7), np.abs(weight[:, :1]) * halves
    yield "flat input", np.full_like(x, 0.7), np.abs(weight)
    yield "minute", x * np.float32(1e-30), weight * np.float32(1e-8)
    yield "vast", x * np.float32(1e25), weight


@pytest.mark.parametrize(
    "sizes", [(2, 4096, 1, 12), (4, 8, 7, 20), (512, 64, 3, 12), (2048, 1, 3, 5), (2048, 16, 3, 8), (25088, 32, 1, 1)]
)
def test_an_honest_agent_is_never_accused(sizes, wire):
    window = Window((sizes[2], sizes[2]))
    for case, x, weight in awkward_layers(np.random.default_rng(0), *sizes):
        result = None
        for seed in range(3):
            codec = LayerCodec(weight, None, window, WHOLE, 2, wire, verify=True, seed=seed)
            exchange = codec.start(x)
            result = result or answer(codec, exchange, 0)
            try:
                exchange.accept(0, result)
            except WrongResult as accusation:
                pytest.fail(f"{case}: {accusation}")
