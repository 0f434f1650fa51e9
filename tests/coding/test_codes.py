"""The code matrices, and the guard on their conditioning."""

import itertools
import math

import numpy as np
import pytest

from edge_master.coding.codec import LayerCodec
from edge_master.coding.codes import Code, make_code, needed_for, splits_for
from edge_master.coding.decoding import GAIN_LIMITS, missing_blocks, noise_gain
from edge_master.coding.types import Split, Window
from edge_master.errors import OptionError
from tests.support.coded_layer import conv, error, normal, run_coded

NOTHING = frozenset()


def survivor_sets(code):
    return map(frozenset, itertools.combinations(range(code.agents), code.needed))


@pytest.mark.parametrize(
    ("agents", "points", "split"),
    [(6, 7, Split(4, 4)), (7, 7, Split(6, 4)), (18, 19, Split(2, 32)), (5, 5, Split(8, 1)), (20, 21, Split(1, 32))],
)
def test_crme_is_made_of_powers_of_one_rotation(agents, points, split):
    angle = 2 * math.pi / points
    rotation = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])

    def side(size, step):
        if size == 1:
            return np.ones((1, agents))
        power = np.linalg.matrix_power
        return np.block([[power(rotation, j * i * step) for j in range(agents)] for i in range(size // 2)])

    code = make_code("crme", agents, split)
    np.testing.assert_allclose(code.slab_mix, side(split.slabs, 1), atol=1e-12)
    np.testing.assert_allclose(code.group_mix, side(split.groups, max(1, split.slabs // 2)), atol=1e-12)
    assert code.needed == math.prod(split) // (2 if 1 in split else 4)


@pytest.mark.parametrize("name", ["systematic", "crme"])
def test_the_first_shares_to_be_sent_decode_well(name):
    for agents in [*range(1, 8), 12, 32]:
        for needed in range(1, agents + 1):
            for split in splits_for(name, agents, needed):
                code = make_code(name, agents, split)
                assert (code.split, code.needed, needed_for(name, split)) == (split, needed, needed)
                assert sorted(code.order) == list(range(agents))
                first = code.order[:needed]
                assert missing_blocks(code, "i16", frozenset(first), NOTHING) == (), (agents, split)
                if name == "systematic":
                    assert [code.plain_blocks[share] for share in first] == [(block,) for block in range(needed)]


def test_the_baselines_hold_plain_blocks():
    code = make_code("replication", 6, Split(2, 2))
    assert code.plain_blocks == ((0,), (1,), (2,), (3,), (0,), (1,))
    assert code.order == tuple(range(6))
    assert missing_blocks(code, "f32", frozenset({0, 1, 4, 5}), NOTHING) == (2, 3)
    assert noise_gain(code, frozenset({0, 1, 4, 5})) == math.inf
    assert missing_blocks(make_code("uncoded", 4, Split(4, 1)), "f32", frozenset({0, 1, 3}), NOTHING) == (2,)


def test_two_sided_systematic_codes_are_offered_up_to_eight_agents_and_made_for_more():
    assert splits_for("systematic", 8, 4) == (Split(4, 1), Split(2, 2), Split(1, 4))
    assert splits_for("systematic", 9, 4) == (Split(4, 1), Split(1, 4))
    code = make_code("systematic", 10, Split(2, 4))
    assert max(noise_gain(code, held) for held in survivor_sets(code)) <= GAIN_LIMITS["f32"]


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: needed_for("crme", Split(3, 2)), "1 or even"),
        (lambda: needed_for("systematic", Split(0, 2)), "at least 1"),
        (lambda: needed_for("fountain", Split(2, 2)), "no code named"),
        (lambda: splits_for("crme", 4, 0), "tolerate 0 to 3"),
        (lambda: make_code("crme", 3, Split(4, 4)), "needs 4 agents"),
        (lambda: make_code("uncoded", 6, Split(4, 1)), "needs 4 agents"),
        (lambda: Code("mine", np.ones((2, 5)), np.ones((1, 4)), 4), "as many columns"),
        (lambda: Code("mine", np.ones((2, 4)), np.zeros((1, 4)), 4), "zero"),
        (lambda: Code("mine", np.ones((3, 4)), np.ones((2, 4)), 4), "needs 6 agents"),
    ],
)
def test_impossible_codes_are_refused(attempt, words):
    with pytest.raises(OptionError, match=words):
        attempt()


@pytest.mark.parametrize(
    ("name", "agents", "split", "worst"),
    [
        ("systematic", 6, Split(4, 1), 3.9),
        ("systematic", 6, Split(2, 2), 3.9),
        ("crme", 6, Split(8, 1), 4.2),
        ("systematic", 12, Split(1, 8), 55),
        ("crme", 12, Split(1, 16), 67),
    ],
)
def test_worst_noise_gains(name, agents, split, worst):
    code = make_code(name, agents, split)
    assert max(noise_gain(code, held) for held in survivor_sets(code)) == pytest.approx(worst, rel=0.03)


@pytest.mark.parametrize("wire", ["f32", "i16"])
@pytest.mark.parametrize("name", ["systematic", "crme"])
def test_any_four_of_six_are_enough_and_three_lack_one_share(name, wire):
    for split in splits_for(name, 6, 4):
        code = make_code(name, 6, split)
        for held in survivor_sets(code):
            assert missing_blocks(code, wire, held, NOTHING) == ()
            assert len(missing_blocks(code, wire, held - {min(held)}, NOTHING)) == code.slabs_each * code.groups_each
        assert missing_blocks(code, wire, NOTHING, NOTHING) == tuple(range(math.prod(split)))


@pytest.mark.parametrize(("wire", "contract"), [("f32", 1e-4), ("i16", 3e-3)])
@pytest.mark.parametrize(
    ("name", "split"),
    [("systematic", Split(24, 1)), ("systematic", Split(1, 24)), ("crme", Split(48, 1)), ("crme", Split(8, 12))],
)
def test_eight_dead_neighbours_of_thirty_two_cost_few_blocks(name, split, wire, contract):
    code = make_code(name, 32, split)
    for first in range(32):
        held = frozenset((first + step) % 32 for step in range(24))
        blocks = frozenset(missing_blocks(code, wire, held, NOTHING))
        assert 0 < len(blocks) <= math.prod(split) / 4
        assert missing_blocks(code, wire, held, blocks) == ()
    assert noise_gain(code, held, blocks) <= GAIN_LIMITS[wire] < noise_gain(code, held)

    random, window = np.random.default_rng(0), Window((3, 3))
    x, weight = normal(random, 1, 4, 50, 8), normal(random, 24, 4, 3, 3)
    found = run_coded(LayerCodec(weight, None, window, code, 2, wire), x, range(8, 32))
    assert error(found, conv(x, weight, None, window)) <= contract


def test_one_more_result_can_stand_in_for_a_block():
    code = make_code("systematic", 8, Split(4, 1))
    worst = max(survivor_sets(code), key=lambda held: noise_gain(code, held))
    assert missing_blocks(code, "f32", worst, NOTHING) == ()
    assert len(missing_blocks(code, "i16", worst, NOTHING)) == 1
    assert all(missing_blocks(code, "i16", worst | {share}, NOTHING) == () for share in set(range(8)) - worst)
