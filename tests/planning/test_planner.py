import math
from dataclasses import replace

import numpy as np
import pytest

from edge_master.execution.program import agent_graphs
from edge_master.graph.load import load_model
from edge_master.planning.advice import advice
from edge_master.planning.costs import Speed
from edge_master.planning.describe import describe
from edge_master.planning.options import make_options
from edge_master.planning.plan import (
    GATEWAY,
    TILE_HOLDERS,
    WEIGHTS_FRACTION,
    CodedStep,
    LocalStep,
    TiledStep,
    WholeStep,
    planned_form,
)
from tests.support.costs import BOARD, WIFI, conv_stack, eager_costs, made_up_costs, plan_for, with_agents
from tests.support.models import AWKWARD, Net
from tests.support.random_graphs import random_graph, yolo_like

VARIANTS = (
    {},
    {"plan": "coded", "wire": "i16"},
    {"objective": "throughput"},
    {"verify": True},
    {"plan": "coded", "code": "crme"},
    {"plan": "coded", "split": "1x2"},
)


def loaded(case):
    return load_model(case[0].SerializeToString())


@pytest.fixture(scope="module")
def model():
    return loaded(conv_stack())


def steps_of(plan, kind):
    return [step for step in plan.steps if isinstance(step, kind)]


def areas(step):
    return {
        agent_index: (t.bottom - t.top) * (t.right - t.left)
        for agent_index, t in zip(step.agent_indices, step.tiles, strict=True)
    }


def advice_for(model, costs, **options):
    plan = plan_for(model, costs, **options)
    return " ".join(advice(model, model.shapes(model.nominal_shapes()), make_options(6, **options), costs, plan))


def check_plan(model, costs, feed=None, **options):
    """What holds for every plan."""
    plan = plan_for(model, costs, feed, **options)
    shapes = model.shapes({name: value.shape for name, value in feed.items()} if feed else model.nominal_shapes())
    model, shapes = planned_form(model, shapes, plan.lowered)
    assert [node for step in plan.steps for node in step.nodes] == list(range(len(model.nodes)))
    assert plan.agent_indices <= costs.agents.keys()
    assert (plan.seconds or 0) <= plan.alone * (1 + 1e-9)
    assert len(describe(model, plan)) == len(plan.steps)
    for step in plan.steps:
        assert model.can_cut(step.nodes.start)
        assert 0 <= step.estimate.seconds < math.inf
        if not isinstance(step, LocalStep):
            assert len(set(step.agent_indices)) == len(step.agent_indices)
            assert agent_graphs(model, shapes, step).keys() == set(step.agent_indices) - {GATEWAY}
    for step in steps_of(plan, TiledStep):
        covered = np.zeros((1, 1, *model.map_shape(model.nodes[step.nodes[-1]].output[0], shapes)[2:]))
        for tile in step.tiles:
            tile.of(covered)[...] += 1
        assert (covered == 1).all()
        assert min(areas(step).values()) > 0
    if options.get("verify") or options.get("plan") == "coded":
        assert not steps_of(plan, TiledStep | WholeStep)
    return plan


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models_are_covered_once_and_in_order(name):
    case = AWKWARD[name]()
    model = loaded(case)
    for options in VARIANTS:
        check_plan(model, eager_costs(3), case[1], **options)


@pytest.mark.parametrize("seed", range(18))
def test_random_graphs_are_covered_once_and_in_order(seed):
    model = loaded(random_graph(seed))
    for options in VARIANTS:
        check_plan(model, eager_costs(2 + seed % 3), **options)


def test_a_detector_is_distributed():
    assert steps_of(check_plan(loaded(yolo_like()), eager_costs(3)), TiledStep)


def test_a_model_with_no_work_stays_local():
    net = Net()
    model = loaded(net.done(net.op("Flatten", net.input((1, 3, 4, 4)))))
    assert not check_plan(model, eager_costs(2), objective="throughput").agent_indices


@pytest.mark.parametrize("agents", [1, 2, 32])
@pytest.mark.parametrize("options", VARIANTS[:4], ids=str)
def test_clusters_of_any_size_help(model, agents, options):
    assert check_plan(model, made_up_costs(agents, speed=Speed(2e9, 4e9)), **options).agent_indices


def test_with_no_agent_the_gateway_works_alone(model):
    costs = replace(made_up_costs(0), absent=6)
    assert not check_plan(model, costs).agent_indices
    assert "No agent answered" in advice_for(model, costs)


def test_a_slow_link_gives_a_local_plan_and_advice_of_a_cable(model):
    assert not check_plan(model, made_up_costs(link=WIFI)).agent_indices
    said = advice_for(model, made_up_costs(link=WIFI))
    assert "will not help" in said and "8 Mbit/s" in said and "gigabit cable" in said


@pytest.mark.parametrize("options", [{}, {"plan": "coded"}, {"objective": "throughput"}], ids=str)
@pytest.mark.parametrize("flaw", [{"speed": Speed(2e8, 1e8)}, {"link": 5e5}, {"memory": 1 << 16}], ids=str)
def test_one_poor_agent_does_not_set_the_pace(model, flaw, options):
    options = {"tolerate": 1, "wire": "i16", **options}
    without = plan_for(model, made_up_costs(7), **options)
    assert without.agent_indices
    assert check_plan(model, with_agents(made_up_costs(8), [0], **flaw), **options).seconds <= 1.05 * without.seconds


@pytest.mark.parametrize("options", [{}, {"plan": "coded"}, {"objective": "throughput"}], ids=str)
@pytest.mark.parametrize("memory", [1 << 10, 4 << 20, 10 << 20])
def test_memory_budgets_hold(model, memory, options):
    plan = check_plan(model, made_up_costs(memory=memory), wire="i16", **options)
    shapes, held = model.shapes(model.nominal_shapes()), dict.fromkeys(range(6), 0)
    for step in plan.steps:
        copies = min(TILE_HOLDERS, len(step.agent_indices) - 1) if isinstance(step, TiledStep) else 1
        for agent_index, (graph,) in agent_graphs(model, shapes, step).items():
            held[agent_index] += copies * graph.weight_bytes
    assert max(held.values()) <= WEIGHTS_FRACTION * memory + 1024
    assert bool(plan.agent_indices) == (memory > 1 << 20)


def test_unsteady_agents_get_no_tiles_and_remain_in_coded_steps(model):
    costs = with_agents(made_up_costs(speed=Speed(2e9, 4e9)), [0, 1], stall_rate=0.2)
    tiled = steps_of(check_plan(model, costs), TiledStep)
    assert tiled and all({0, 1}.isdisjoint(step.agent_indices) for step in tiled)
    coded = steps_of(check_plan(model, costs, plan="coded"), CodedStep)
    assert coded and all(
        {0, 1} <= set(step.agent_indices) and len(step.agent_indices) - step.code.needed == 2 for step in coded
    )


def test_a_code_with_nothing_to_spare_avoids_unsteady_agents(model):
    plan = check_plan(model, with_agents(made_up_costs(), [0, 1], stall_rate=0.2), plan="coded", tolerate=0)
    assert plan.agent_indices and plan.agent_indices.isdisjoint({0, 1})


def test_a_steady_cluster_gets_tiles_and_an_unsteady_one_coding(model):
    costs = made_up_costs(speed=Speed(2e9, 4e9))
    steady, unsteady = check_plan(model, costs), check_plan(model, with_agents(costs, range(6), stall_rate=0.15))
    assert steps_of(steady, TiledStep) and not steps_of(steady, CodedStep)
    assert steps_of(unsteady, CodedStep) and not steps_of(unsteady, TiledStep)


def test_an_absent_agent_uses_up_a_tolerated_loss(model):
    coded = steps_of(check_plan(model, replace(made_up_costs(5), absent=1), plan="coded", wire="i16"), CodedStep)
    assert {len(step.agent_indices) - step.code.needed for step in coded} == {1}


def test_the_gateway_takes_as_large_a_remainder_as_it_has_time_for(model):
    def first_step(**gateway):
        costs = made_up_costs(speed=Speed(2e9, 4e9))
        plan = check_plan(model, replace(costs, gateway=replace(costs.gateway, **gateway)), plan="coded", wire="i16")
        step = steps_of(plan, CodedStep)[0]
        assert (len(step.agent_indices), step.code.needed) == (6, 4)
        assert describe(model, plan)[0]["split"].endswith("any 4 of 6" + " + gateway" * any(step.remainder))
        return step

    slow, equal, fast = (first_step(crowded=Speed(macs, 4e9)).remainder.rows for macs in (1e8, 2e9, 6e9))
    assert 0 == slow < equal < fast
    assert first_step(message=0.02).remainder.rows < equal


def test_a_split_that_was_asked_for_is_kept(model):
    coded = steps_of(check_plan(model, made_up_costs(), plan="coded", split="2x2", wire="i16"), CodedStep)
    assert {(step.code.split, len(step.agent_indices)) for step in coded} == {((2, 2), 6)}


def test_tile_sizes_follow_speed(model):
    (step,) = steps_of(
        check_plan(model, with_agents(made_up_costs(2), [1], speed=Speed(3 * BOARD.macs, 12e9))), TiledStep
    )
    assert areas(step)[1] > 2 * areas(step)[0]


def test_throughput_gives_whole_frames_to_every_device(model):
    (step,) = check_plan(model, made_up_costs(), objective="throughput").steps
    assert isinstance(step, WholeStep) and set(step.agent_indices) == {*range(6), GATEWAY}
