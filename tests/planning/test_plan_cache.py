from dataclasses import replace

import pytest

from edge_master.execution.program import agent_graphs
from edge_master.graph.load import load_model
from edge_master.planning import plan_cache
from edge_master.planning.describe import describe
from edge_master.planning.options import make_options
from edge_master.planning.plan import CodedStep, LocalStep, StripStep, TiledStep, WholeStep, planned_form
from edge_master.planning.plan_cache import PlanCache
from edge_master.planning.planner import ranked_plans
from edge_master.planning.tiled import Tiler
from tests.support.costs import conv_stack, eager_costs, made_up_costs, with_agents
from tests.support.models import Net

COSTS = replace(made_up_costs(3), linked=frozenset(range(3)))
MODEL = load_model(conv_stack()[0].SerializeToString())
SHAPES, OPTIONS = MODEL.shapes(MODEL.nominal_shapes()), make_options(3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FCDCC_CACHE", str(tmp_path))
    return tmp_path / "plans/v1"


def half_model():
    net = Net(dtype="float16")
    return load_model(net.done(net.conv(net.conv(net.input((1, 8, 32, 32)), 8, 8), 8, 8))[0].SerializeToString())


def contents(model, shapes, plan):
    form = planned_form(model, shapes, plan.lowered)
    graphs = [{i: [g.digest for g in each] for i, each in agent_graphs(*form, step).items()} for step in plan.steps]
    return describe(model, plan), graphs, [getattr(step, "layout", None) for step in plan.steps], plan.alone


@pytest.mark.parametrize(
    ("model", "options", "costs", "kinds"),
    [
        (MODEL, {}, COSTS, {TiledStep, CodedStep}),
        (MODEL, {}, COSTS, {StripStep}),
        (MODEL, {"plan": "coded", "code": "crme", "wire": "i16"}, eager_costs(3), {CodedStep}),
        (MODEL, {"objective": "throughput"}, COSTS, {WholeStep}),
        (MODEL, {}, replace(COSTS, agents={}), {LocalStep}),
        (half_model(), {"plan": "tiled"}, COSTS, {StripStep}),
    ],
)
def test_plans_come_back_as_they_were(model, options, costs, kinds, monkeypatch):
    shapes, options = model.shapes(model.nominal_shapes()), make_options(3, **options)
    if StripStep in kinds:
        monkeypatch.setattr(Tiler, "candidates", lambda *_: [])
    plans = ranked_plans(model, shapes, options, costs, 0.75)
    assert {type(step) for plan in plans for step in plan.steps} >= kinds
    PlanCache(model, shapes, options, "figures").write(plans, costs, 0.75)
    cache = PlanCache(model, shapes, options, "figures")
    assert cache.alone() == 0.75
    assert [contents(model, shapes, p) for p in cache.plans(costs)] == [contents(model, shapes, p) for p in plans]


@pytest.fixture
def cache():
    cache = PlanCache(MODEL, SHAPES, OPTIONS, "figures")
    cache.write(ranked_plans(MODEL, SHAPES, OPTIONS, COSTS, 0.75), COSTS, 0.75)
    assert cache.plans(COSTS)
    return cache


def test_an_entry_is_for_one_model_size_cluster_and_version(cache, monkeypatch):
    other = load_model(conv_stack(layers=3)[0].SerializeToString())
    assert cache.plans(with_agents(COSTS, [0], memory=1 << 20)) is None
    assert cache.plans(replace(COSTS, linked=frozenset())) is None
    assert PlanCache(other, SHAPES, OPTIONS, "figures").alone() is None
    assert PlanCache(MODEL, {"x": (1, 256, 8, 8)}, OPTIONS, "figures").alone() is None
    assert PlanCache(MODEL, SHAPES, make_options(3, wire="i16"), "figures").alone() is None
    assert PlanCache(MODEL, SHAPES, OPTIONS, "newer figures").alone() is None
    monkeypatch.setattr(plan_cache, "_code_version", lambda: "other")
    assert PlanCache(MODEL, SHAPES, OPTIONS, "figures").alone() is None


def test_a_damaged_entry_is_ignored(cache, folder):
    (file,) = folder.iterdir()
    text = file.read_text()
    for damaged in ("", "[]", text[:-9], text.replace('"nodes": [0', '"nodes": [1'), text.replace("0.75", "7.5")):
        file.write_text(damaged)
        assert cache.alone() is None and cache.plans(COSTS) is None
