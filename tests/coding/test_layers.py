"""Coded layers against plain ONNX Runtime."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_master.coding.codec import LayerCodec
from edge_master.coding.codes import Code, make_code, splits_for
from edge_master.coding.geometry import output_shape
from edge_master.coding.types import Remainder, Split, Window
from edge_master.errors import InputError, OptionError
from tests.support.coded_layer import answer, conv, error, normal, run_coded, supply

pytestmark = pytest.mark.filterwarnings("error")

CONTRACT = {"f32": 1e-4, "i16": 3e-3}
PADDED = Window((3, 3), pads=(1, 1, 1, 1))


@pytest.mark.parametrize("name", ["systematic", "crme"])
@pytest.mark.parametrize("agents", range(1, 9))
def test_every_survivor_set_decodes_without_the_gateway(name, agents):
    random = np.random.default_rng(agents)
    x, weight, bias = normal(random, 1, 3, 17, 6), normal(random, 17, 3, 3, 3), normal(random, 17)
    expected = conv(x, weight, bias, PADDED)
    for needed in range(1, agents + 1):
        for split in splits_for(name, agents, needed):
            codec = LayerCodec(weight, bias, PADDED, make_code(name, agents, split), 2, "f32")
            results = [answer(codec, codec.start(x), share) for share in range(agents)]
            for held in itertools.combinations(range(agents), needed):
                exchange = codec.start(x)
                for share in held:
                    exchange.accept(share, results[share])
                assert exchange.missing(frozenset(held)) == (), (split, held)
                assert error(exchange.finish(), expected) <= 1e-4, (split, held)


@st.composite
def layers(draw):
    """A window, an input shape that it fits, and a number of filters."""

    def pair(most):
        return draw(st.integers(1, most)), draw(st.integers(1, most))

    auto_pad = draw(st.sampled_from(["NOTSET", "NOTSET", "SAME_UPPER", "SAME_LOWER"]))
    explicit = auto_pad == "NOTSET"
    kernel, dilations = pair(5), pair(3 if explicit else 1)  # ONNX Runtime has no automatic padding with dilation
    pads = tuple(draw(st.integers(0, 3 * explicit)) for _ in range(4))
    groups = draw(st.sampled_from([1, 1, 1, 2, 5]))
    least = [max(1, (kernel[i] - 1) * dilations[i] + 1 - pads[i] - pads[2 + i]) if explicit else 1 for i in (0, 1)]
    sizes = [size + draw(st.integers(0, 16)) for size in least]
    shape = (draw(st.integers(1, 3)), groups * draw(st.integers(1, 4)), *sizes)
    return Window(kernel, pair(4), dilations, pads, auto_pad, groups), shape, groups * draw(st.integers(1, 9))


@settings(max_examples=600, derandomize=True, database=None, deadline=None)
@given(layers(), st.integers(0, 1 << 32), st.booleans())
def test_any_layer_holds_the_contract_whoever_answers(layer, seed, leave_some):
    window, shape, filters = layer
    random = np.random.default_rng(seed)
    name, wire = random.choice(["systematic", "crme", "replication"]), random.choice(["f32", "i16"])
    agents = int(random.integers(1, 9))
    needed = int(random.integers(1, agents + 1))
    splits = [split for split in splits_for(name, agents, needed) if window.groups == 1 or split.groups == 1]
    code = make_code(name, agents, splits[random.integers(len(splits))])
    x, weight = normal(random, *shape), normal(random, filters, shape[1] // window.groups, *window.kernel)
    bias = normal(random, filters) if random.integers(2) else None
    held = random.permutation(agents)[: random.integers(needed - 1, agents + 1)].tolist()
    axis, left_out = int(random.integers(2, 4)), leave_some * int(random.integers(1, 12))
    by_filters = code.split.slabs == window.groups == 1 and random.integers(2)
    remainder = Remainder(filters=left_out) if by_filters else Remainder(rows=left_out)

    codec = LayerCodec(weight, bias, window, code, axis, wire, verify=True, remainder=remainder, seed=seed)
    found, expected = run_coded(codec, x, held), conv(x, weight, bias, window)
    assert output_shape(window, shape, filters) == expected.shape
    assert found.flags.c_contiguous and found.dtype == np.float32
    assert error(found, expected) <= CONTRACT[wire]


@pytest.mark.parametrize(
    ("split", "remainder", "share_shape", "fraction"),
    [
        (Split(4, 1), Remainder(rows=2), (1, 16, 3, 14), 2 / 14),
        (Split(4, 1), Remainder(rows=5), (1, 16, 3, 14), 2 / 14),
        (Split(2, 2), Remainder(rows=4), (1, 8, 5, 14), 4 / 14),
        (Split(1, 4), Remainder(filters=4), (1, 3, 14, 14), 4 / 16),
    ],
)
def test_a_remainder_shrinks_the_shares_and_no_result_replaces_it(split, remainder, share_shape, fraction):
    random = np.random.default_rng(0)
    x, weight, bias = normal(random, 1, 3, 14, 14), normal(random, 16, 3, 3, 3), normal(random, 16)
    codec = LayerCodec(weight, bias, PADDED, make_code("systematic", 6, split), 2, "f32", remainder=remainder)
    for held in itertools.combinations(range(6), 4):
        exchange = codec.start(x)
        for share in held:
            result = answer(codec, exchange, share)
            assert result[0].shape == share_shape
            exchange.accept(share, result)
        assert exchange.missing(frozenset(held)) == exchange.missing(frozenset(range(6))) == (4,)
        with pytest.raises(RuntimeError, match="without its remainder"):
            exchange.finish()
        supply(codec, exchange, [4])
        assert not exchange.missing(frozenset(held), frozenset([4]))
        assert error(exchange.finish(), conv(x, weight, bias, PADDED)) <= CONTRACT["f32"]
        assert exchange.gateway_fraction() == pytest.approx(fraction)


def test_filters_cannot_be_left_out_where_the_input_is_cut():
    weight, code = np.ones((8, 3, 3, 3), np.float32), make_code("systematic", 6, Split(2, 2))
    with pytest.raises(ValueError, match="whole input"):
        LayerCodec(weight, None, PADDED, code, 2, "f32", remainder=Remainder(filters=2))


@pytest.mark.parametrize("auto_pad", ["SAME_UPPER", "SAME_LOWER"])
@pytest.mark.parametrize("channels", [1, 16])
def test_automatic_padding_is_that_of_onnx_runtime(auto_pad, channels):
    random = np.random.default_rng(0)
    for kernel, stride in itertools.product((1, 2, 3), (1, 2, 3, 6)):
        window = Window((kernel, kernel), (stride, stride), auto_pad=auto_pad)
        weight = normal(random, channels, channels, kernel, kernel)
        codec = LayerCodec(weight, None, window, make_code("systematic", 3, Split(2, 1)), 2, "f32")
        for size in [(7, 5), (8, 8), (12, 9), (10, 11)]:
            x = normal(random, 1, channels, *size)
            assert error(run_coded(codec, x, [1, 2]), conv(x, weight, None, window)) <= 1e-4, (window, size)


@pytest.mark.parametrize("wire", ["f32", "i16"])
@pytest.mark.parametrize(
    ("name", "split"), [("systematic", Split(4, 1)), ("systematic", Split(2, 2)), ("crme", Split(4, 4))]
)
@pytest.mark.parametrize("axis", [2, 3])
def test_a_layer_of_many_chunks(name, split, axis, wire):
    random = np.random.default_rng(0)
    x, weight, bias = normal(random, 2, 21, 151, 139), normal(random, 29, 21, 3, 3), normal(random, 29)
    codec = LayerCodec(weight, bias, PADDED, make_code(name, 6, split), axis, wire, verify=True, seed=0)
    assert error(run_coded(codec, x, [0, 2, 4, 5]), conv(x, weight, bias, PADDED)) <= CONTRACT[wire]


@pytest.mark.parametrize("wire", ["f32", "i16"])
@pytest.mark.parametrize(
    ("name", "split"), [("systematic", Split(1, 4)), ("systematic", Split(2, 2)), ("crme", Split(4, 4))]
)
def test_a_tiny_filter_is_not_drowned_by_a_large_one(name, split, wire):
    random = np.random.default_rng(0)
    x = normal(random, 1, 8, 12, 12)
    weight = normal(random, 15, 8, 3, 3) * (10 ** random.uniform(-12, 12, (15, 1, 1, 1))).astype(np.float32)
    weight[3] = 0
    found = run_coded(LayerCodec(weight, None, PADDED, make_code(name, 6, split), 2, wire), x, [2, 3, 4, 5])
    expected = conv(x, weight, None, PADDED)
    for channel in range(15):
        assert error(found[:, channel], expected[:, channel]) <= CONTRACT[wire]


def test_zero_and_minute_channels_survive_sixteen_bits():
    random = np.random.default_rng(0)
    x, weight = normal(random, 1, 4, 8, 8), normal(random, 4, 4, 3, 3)
    x[:, 1], x[:, 2], weight[2] = 0, 1e-42, 0
    codec = LayerCodec(weight, None, PADDED, make_code("systematic", 6, Split(4, 1)), 2, "i16", verify=True)
    assert error(run_coded(codec, x, [2, 3, 4, 5]), conv(x, weight, None, PADDED)) <= 3e-3
    assert not run_coded(codec, np.zeros_like(x), [2, 3, 4, 5]).any()


@pytest.mark.parametrize("wire", ["f32", "i16"])
def test_an_empty_batch(wire):
    weight = np.ones((4, 2, 3, 3), np.float32)
    codec = LayerCodec(weight, None, PADDED, make_code("crme", 6, Split(4, 4)), 2, wire, verify=True)
    assert run_coded(codec, np.ones((0, 2, 8, 8), np.float32), range(4)).shape == (0, 4, 8, 8)


def test_a_dense_layer_shares_its_weight_and_its_input():
    random = np.random.default_rng(0)
    x, weight = normal(random, 3, 500, 1, 1), normal(random, 40, 500, 1, 1)
    code = make_code("systematic", 6, Split(1, 4))
    codec = LayerCodec(weight, None, Window(), code, 2, "f32")
    assert [np.shares_memory(codec.filters(share), weight) for share in code.order] == [True] * 4 + [False] * 2
    assert len({codec.filter_key(share) for share in range(6)}) == 6
    exchange = codec.start(x)
    assert all(exchange.share(share)[0] is x for share in range(6))
    assert error(run_coded(codec, x, [2, 3, 4, 5]), conv(x, weight, None, Window())) <= 1e-4


@pytest.mark.parametrize("wire", ["f32", "i16"])
def test_shares_are_contiguous_and_never_change(wire):
    random = np.random.default_rng(0)
    x, weight = normal(random, 1, 9, 9, 4).transpose(0, 3, 1, 2), normal(random, 4, 4, 3, 3)
    codec = LayerCodec(weight, None, PADDED, make_code("systematic", 6, Split(4, 1)), 2, wire)
    assert all(codec.filters(share) is weight and codec.filter_key(share) == codec.filter_key(0) for share in range(6))
    exchange, sent = codec.start(x), {}
    for share in codec.code.order:
        sent[share] = [(array, array.copy()) for array in exchange.share(share)]
        exchange.accept(share, answer(codec, exchange, share))
    assert error(exchange.finish(), conv(x, weight, None, PADDED)) <= CONTRACT[wire]
    for share, arrays in sent.items():
        for again, (array, copy) in zip(exchange.share(share), arrays, strict=True):
            assert again is array and array.flags.c_contiguous and np.array_equal(array, copy)


@pytest.mark.parametrize(
    ("split", "axis", "pads"),
    [(Split(2, 1), 2, (0, 2, 0, 4)), (Split(2, 1), 3, (1, 0, 3, 0)), (Split(1, 2), 2, (1, 2, 3, 4))],
)
def test_padding_that_is_not_cut_stays_with_the_agent(split, axis, pads):
    window, weight = Window((3, 3), pads=(1, 2, 3, 4)), np.ones((2, 1, 3, 3), np.float32)
    codec = LayerCodec(weight, None, window, make_code("systematic", 3, split), axis, "f32")
    assert codec.agent_window == Window((3, 3), pads=pads)


@pytest.mark.parametrize(("slabs_each", "groups_each"), [(1, 1), (3, 1), (2, 2)])
def test_a_code_of_ones_own(slabs_each, groups_each):
    random = np.random.default_rng(0)
    code = Code("gaussian", random.normal(size=(3, 8 * slabs_each)), random.normal(size=(2, 8 * groups_each)), 8)
    x, weight = normal(random, 2, 3, 10, 7), normal(random, 5, 3, 3, 3)
    codec = LayerCodec(weight, None, PADDED, code, 2, "f32", verify=True)
    assert codec.start(x).missing(frozenset(range(8))) == ()
    assert error(run_coded(codec, x, range(8)), conv(x, weight, None, PADDED)) <= 1e-4


def test_threads_share_a_codec_at_different_sizes():
    random = np.random.default_rng(0)
    weight, inputs = normal(random, 8, 3, 3, 3), [normal(random, 1, 3, size, 20) for size in range(5, 21)]
    codec = LayerCodec(weight, None, PADDED, make_code("crme", 6, Split(4, 4)), 2, "f32", verify=True)
    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(lambda x: run_coded(codec, x, [0, 1, 2, 3]), inputs))
    assert max(error(y, conv(x, weight, None, PADDED)) for x, y in zip(inputs, outputs, strict=True)) <= 1e-4


def test_the_gateways_blocks_stand_whatever_agents_return():
    random = np.random.default_rng(0)
    x, weight, bias = normal(random, 1, 3, 9, 9), normal(random, 5, 3, 3, 3), normal(random, 5)
    codec = LayerCodec(weight, bias, PADDED, make_code("systematic", 6, Split(2, 2)), 2, "i16")
    exchange = codec.start(x)
    for share in range(3):
        exchange.accept(share, answer(codec, exchange, share))
    supply(codec, exchange, range(4))
    for share in range(3, 6):
        exchange.accept(share, answer(codec, exchange, share))
    assert np.array_equal(exchange.finish(), run_coded(codec, x, []))


def test_what_cannot_work_is_refused():
    weight, code = np.ones((4, 2, 3, 3), np.float32), make_code("systematic", 3, Split(1, 2))
    with pytest.raises(OptionError, match="grouped"):
        LayerCodec(weight, None, Window((3, 3), groups=2), code, 2, "f32")
    codec = LayerCodec(weight, None, Window((3, 3)), code, 2, "f32")
    with pytest.raises(InputError, match="too small"):
        codec.start(np.ones((1, 2, 2, 8), np.float32))
    with pytest.raises(InputError, match="2 float32 channels"):
        codec.start(np.ones((1, 3, 8, 8), np.float32))
    with pytest.raises(RuntimeError, match="without blocks"):
        codec.start(np.ones((1, 2, 8, 8), np.float32)).finish()


@pytest.mark.parametrize("name", ["systematic", "crme"])
@pytest.mark.parametrize("wire", CONTRACT)
@pytest.mark.parametrize("axis", [2, 3])
def test_rectifying_comes_after_decoding_and_the_bias(name, wire, axis):
    random = np.random.default_rng(0)
    x, weight, bias = normal(random, 2, 3, 11, 9), normal(random, 7, 3, 3, 3), 3 * normal(random, 7)
    expected = np.maximum(conv(x, weight, bias, PADDED), 0)
    for split in splits_for(name, 6, 4):
        codec = LayerCodec(weight, bias, PADDED, make_code(name, 6, split), axis, wire, rectify=True)
        for held in [(0, 1, 2, 3), (5, 4, 3, 1), (0, 5), ()]:
            found = run_coded(codec, x, held)
            assert found.min() == 0
            assert error(found, expected) <= CONTRACT[wire], (split, held)
