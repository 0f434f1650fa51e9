from dataclasses import replace

import numpy as np
import pytest

from edge_master.graph.load import load_model
from edge_master.planning import advice as module
from edge_master.planning.costs import LinkCosts, Speed
from edge_master.planning.options import make_options
from tests.support.costs import BOARD, WIFI, conv_stack, made_up_costs, plan_for, with_agents
from tests.support.models import Net

CAUSES = {
    "quantised": "quantised",
    "memory": "memory budget",
    "slow": "add too little",
    "cores": "share the gateway's cores",
    "small": "fixed cost of a message",
    "rate": "Mbit/s",
    "unlinked": "cannot reach the others",
}


def loaded(case):
    return load_model(case[0].SerializeToString())


def linked(**settings):
    return replace(made_up_costs(**settings), linked=frozenset(range(6)))


def said(model, costs, **options):
    plan = plan_for(model, costs, **options)
    return module.advice(model, model.shapes(model.nominal_shapes()), make_options(6, **options), costs, plan)


def causes(model, costs, **options):
    first = said(model, costs, **options)[0]
    assert first.startswith("Agents will not help here")
    return {name for name, words in CAUSES.items() if words in first}


@pytest.fixture(scope="module")
def model():
    return loaded(conv_stack())


@pytest.fixture
def replans(monkeypatch):
    calls, plan = [], module.measured_plan
    monkeypatch.setattr(module, "measured_plan", lambda *arguments: calls.append(arguments) or plan(*arguments))
    return calls


def rounded_stack(dynamic=False):
    net, grid = Net(), (np.float32(0.05), np.uint8(128))
    x = net.input((1, 128, 56, 56))
    for _ in range(4):
        filters = net.random.integers(0, 120, (128, 128, 3, 3), np.uint8)
        if dynamic:
            x, _, zero = net.op("DynamicQuantizeLinear", x, outputs=3)
            x = net.op("Cast", net.op("ConvInteger", x, filters, zero, pads=[1] * 4), to=1)
        else:
            x = net.op("DequantizeLinear", net.op("QuantizeLinear", x, *grid), *grid)
            x = net.op("Conv", x, net.op("DequantizeLinear", filters, np.float32(0.002), np.uint8(60)), pads=[1] * 4)
    return loaded(net.done(net.op("QuantizeLinear", x, *grid) if not dynamic else x))


@pytest.mark.parametrize("costs", [linked(), linked(link=WIFI)], ids=["cable", "wifi"])
def test_dynamic_quantisation_is_the_cause_on_any_link(costs):
    assert causes(rounded_stack(dynamic=True), costs) == {"quantised"}
    assert not any("cable" in line for line in said(rounded_stack(dynamic=True), costs))


def test_such_a_model_is_pointed_to_whole_frames_with_one_replan(replans):
    assert "--objective throughput" in said(rounded_stack(dynamic=True), linked())[-1]
    assert len(replans) == 1


def test_static_quantisation_is_the_cause_only_of_a_coded_plan_or_with_old_agents():
    assert plan_for(rounded_stack(), linked()).agent_indices
    assert causes(rounded_stack(), linked(), plan="coded") == {"quantised"}
    assert (
        "too old for quantised models"
        in said(rounded_stack(), with_agents(linked(), range(6), runs_quantised=False))[0]
    )


def test_too_little_memory_is_the_cause(model):
    assert causes(model, linked(memory=1 << 16)) == {"memory"}
    assert said(model, linked(memory=1 << 16))[1].startswith("More memory on the agents would give")


def test_slow_agents_are_the_cause(model):
    assert causes(model, with_agents(linked(), range(6), speed=Speed(1e8, 4e9))) == {"slow"}


def test_shared_cores_are_the_cause(model):
    seventh = Speed(BOARD.macs / 7, BOARD.traffic / 7)
    costs = with_agents(linked(), range(6), speed=seventh)
    assert causes(model, replace(costs, gateway=replace(costs.gateway, crowded=seventh))) == {"cores"}


@pytest.mark.parametrize("link", [made_up_costs().link, WIFI], ids=["cable", "wifi"])
def test_a_small_model_is_the_cause_on_any_link(link):
    assert causes(loaded(conv_stack(channels=32, side=14, layers=8)), linked(link=link)) == {"small"}


def test_a_slow_link_is_the_cause_though_the_agents_are_a_little_slow_too(model):
    costs = with_agents(linked(link=WIFI), range(6), speed=Speed(6e9, 4e9))
    assert causes(model, costs) == {"rate"}
    assert "at 8 Mbit/s" in said(model, costs)[0] and "gigabit cable" in said(model, costs)[1]


def test_a_model_with_little_arithmetic_for_its_data_outruns_even_a_cable():
    assert "at even 936 Mbit/s" in said(loaded(conv_stack(channels=8, side=512, layers=1)), linked())[0]


def test_agents_that_cannot_exchange_borders_are_the_cause():
    deep = loaded(conv_stack(channels=64, side=21, layers=40))
    assert plan_for(deep, linked()).agent_indices
    assert causes(deep, made_up_costs()) == {"unlinked"}


def test_two_limits_that_each_suffice_are_both_named(model):
    assert causes(model, linked(link=WIFI, memory=1 << 16)) == {"memory", "rate"}


def test_a_sound_cluster_is_given_no_cause_and_two_replans(model, replans):
    assert not any(words in line for line in said(model, linked()) for words in CAUSES.values())
    assert len(replans) == 2


def test_i16_is_advised_where_traffic_sets_the_pace(model):
    costs = made_up_costs(link=LinkCosts(70e6, 70e6, False, 1e-3))
    assert any("--wire i16" in line for line in said(model, costs, plan="coded"))
    assert not any("--wire i16" in line for line in said(model, costs, plan="coded", wire="i16"))
