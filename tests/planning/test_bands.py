"""Strips hold the contract on random branching graphs, under random layouts. No socket is involved."""

import random

import pytest

from edge_master.graph.load import load_model
from edge_master.planning.plan import GATEWAY, BandLayout
from tests.support.bands import Strips, staged_model
from tests.support.models import reference, relative_error
from tests.support.random_graphs import random_graph, yolo_like


def random_layout(staged, dice):
    devices = list(range(dice.randint(0, 8)))
    devices.insert(dice.randint(0, len(devices)), GATEWAY)
    chance = dice.choice([0, 0.5, 1, 1])
    exchanges = frozenset(stage for stage in range(len(staged.stages) - 1) if dice.random() < chance)
    return BandLayout(tuple(devices), tuple(dice.uniform(0.05, 1) for _ in devices), exchanges)


def check_layouts(proto, feed, seed, count=4):
    """Return the staged model, after running it under random layouts."""
    model, want, dice = load_model(proto.SerializeToString()), reference(proto, feed), random.Random(seed)
    if staged := staged_model(model, feed):
        strips = Strips(staged)
        for _ in range(count):
            got = strips.run(layout := random_layout(staged, dice), feed)
            assert relative_error([got[spec.name] for spec in model.outputs], want) <= 1e-4, (seed, layout)
    return staged


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_random_graphs_hold_the_contract_under_random_layouts(first):
    staged = [check_layouts(*random_graph(seed), seed) for seed in range(first, first + 30)]
    assert sum(each is not None and len(each.stages) > 2 for each in staged) >= 15


def test_every_convolution_of_a_detector_is_in_one_stretch():
    staged = check_layouts(*yolo_like(), 0, count=8)
    on_gateway = [staged.model.nodes[index].op_type for index in staged.prologue + staged.epilogue]
    assert "Conv" not in on_gateway and len(staged.outputs) > 1
