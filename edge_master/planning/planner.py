"""The fastest sequence of local steps, coded steps, tiles and strips on a measured cluster."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from edge_master.coding.types import Array, Shape
from edge_master.graph.linear import Linear, linear_layer
from edge_master.graph.lowering import lowered
from edge_master.graph.model import Model
from edge_master.planning.coded import coded_candidates
from edge_master.planning.costs import Costs, Workload, workload
from edge_master.planning.fixed import fill_with_local
from edge_master.planning.obstacles import Obstacles
from edge_master.planning.options import Options
from edge_master.planning.plan import (
    WEIGHTS_FRACTION,
    Candidate,
    CodedStep,
    Estimate,
    LocalStep,
    Plan,
    Step,
    StripStep,
    TiledStep,
    planned_form,
)
from edge_master.planning.strips import MOST_DEVICES, exact_threads, strip_candidates
from edge_master.planning.tiled import Tiler
from edge_master.planning.whole import fully_busy, whole_frames

# Predictions err. Below these gains, for a plan and for one step, distribution is not worth the risk of losing.
LEAST_GAIN = 1.15
LEAST_STEP_GAIN = 1.05

_NO_GAIN = "sending it would take longer than it saves"
_TEAM_SIZES = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32)


def measured_plan(model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs, alone: float) -> Plan:
    """Return the plan that the measurements favour."""
    return ranked_plans(model, shapes, options, costs, alone)[0]


def ranked_plans(model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs, alone: float) -> list[Plan]:
    """Return the plans worth trying, best first: with every kind of step, without strips, and with coded steps alone.

    Each promises LEAST_GAIN over `alone`, the measured seconds of the whole model on the gateway at these shapes. If
    none does, the one plan is the local one. Under the tiled plan there is only one, whatever it promises.
    """
    load = workload(model, shapes, costs.gateway.speed, alone)
    local = _gateway_times(load, costs)
    plans = []
    if costs.agents and local[-1] > 0:
        if options.objective == "throughput" and options.plan == "auto" and not options.verify:
            plans = [Plan((step,), alone) for step in whole_frames(model, shapes, costs, load)]
            # Whole frames repeat no work, so when they keep every device busy no other plan can be faster.
            if not plans or (plans[0].seconds or 0) > LEAST_GAIN * fully_busy(costs, load):
                plans += itertools.islice(_split_plans(model, shapes, options, costs, alone), 1)
            plans = sorted(plans, key=lambda plan: plan.seconds or 0)[:1]
        else:
            plans = list(_split_plans(model, shapes, options, costs, alone))
    if options.plan != "tiled":
        plans = [plan for plan in plans if (plan.seconds or 0) * LEAST_GAIN <= alone + plan.pipelined * costs.handling]
    if plans:
        return plans
    found = obstacles_of(model, shapes, options, costs)
    why = found.of_step(range(len(found.model.nodes)), _NO_GAIN)
    return [Plan((LocalStep(range(len(model.nodes)), why, Estimate(float(local[-1]))),) if model.nodes else (), alone)]


def obstacles_of(model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs) -> Obstacles:
    """Return the obstacles in that form of the model which these options would divide."""
    return _obstacles(*planned_form(model, shapes, _lowered(model, options)), options, costs)


def _obstacles(form: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs) -> Obstacles:
    return Obstacles(form, shapes if options.cuts_rows else None, exact_threads(costs))


def _lowered(model: Model, options: Options) -> Model | None:
    """A lowered quantised model must keep every bit, which no code does."""
    return lowered(model) if options.cuts_rows or not model.quantised else None


def _split_plans(
    model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs, alone: float
) -> Iterator[Plan]:
    """Yield the plans that divide each frame, best first, for that form of the model which divides best."""

    def plans_for(form: Model | None, costs: Costs) -> Iterator[Plan]:
        planned, sizes = planned_form(model, shapes, form)
        load = workload(planned, sizes, costs.gateway.speed, alone)
        local = _gateway_times(load, costs)
        for steps in _paths(planned, sizes, options, costs, load, local) if costs.agents else ():
            yield replace(_with_local(_obstacles(planned, sizes, options, costs), steps, local, alone), lowered=form)

    forms = [plans_for(None, costs)]
    if form := _lowered(model, options):
        # The float layers after a model's last rounding need not be exact, and may be most of it.
        forms = [*forms, plans_for(form, costs.among_quantised())] if form.lowered else [plans_for(form, costs)]
    if begun := [(first, rest) for rest in forms if (first := next(rest, None))]:
        first, rest = min(begun, key=lambda each: each[0].seconds or 0)
        yield from itertools.chain([first], rest)


def _gateway_times(load: Workload, costs: Costs) -> Array:
    """Return the gateway's time up to each position among the nodes."""
    return np.concatenate([[0], np.cumsum(load.node_seconds(costs.gateway.speed))])


def _paths(
    model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs, load: Workload, local: Array
) -> Iterator[list[Step]]:
    """Yield the remote steps of the fastest plan, and then of the fastest that do without its strips and its tiles."""
    forced = options.plan == "tiled"
    teams = _teams(costs)[-1:] if forced else _teams(costs)
    tiler = Tiler(model, shapes, "f32" if model.lowered else options.wire, costs, load, teams)
    candidates: list[Candidate] = []
    for index in range(len(model.nodes)):
        layer = linear_layer(model, index)
        if (
            not (forced or model.lowered)
            and isinstance(layer, Linear)
            and layer.input in shapes
            and all(shapes[layer.input])
        ):
            shape = layer.folded_shape(shapes[layer.input])
            candidates += coded_candidates(layer, shape, options, costs, load, teams)
        splits_a_pair = index + 1 < len(model.nodes) and load.fused[index + 1]
        if options.cuts_rows and not splits_a_pair and model.can_cut(index + 1):
            candidates += tiler.candidates(index)
    if options.cuts_rows:
        candidates += strip_candidates(model, shapes, costs, load, _strip_teams(teams, costs))
    # Under the tiled plan the gateway's own time is priced out of reach, so the path leaves it as little as it can.
    best = math.inf
    while path := _fitting_path(candidates, local * (1e9 if forced else 1)):
        seconds = local[-1] + sum(c.cost - local[c.step.nodes.stop] + local[c.step.nodes.start] for c in path)
        # Refining is half of the planner's time, and cannot make a plan that is far behind worth choosing.
        close, best = seconds < LEAST_GAIN * best, min(best, seconds)
        yield [(tiler.refine(each) if close and isinstance(each.step, TiledStep) else each).step for each in path]
        kinds = {type(each.step) for each in path}
        if forced or kinds == {CodedStep}:
            return
        left_out = (StripStep,) if StripStep in kinds else (StripStep, TiledStep)
        candidates = [each for each in candidates if not isinstance(each.step, left_out)]


def _fitting_path(candidates: Sequence[Candidate], local: Array) -> list[Candidate]:
    """Return the remote steps on the cheapest path whose weights fit in the agents' memory."""
    ending: list[list[Candidate]] = [[] for _ in local[1:]]
    for candidate in candidates:
        ending[candidate.step.nodes[-1]].append(candidate)
    # Memory gets a price in seconds, raised until the cheapest plan fits.
    for price in (0, *np.geomspace(0.002, 20, 21) * local[-1]):
        path = _cheapest_path(ending, local, price)
        if sum(candidate.memory for candidate in path) <= WEIGHTS_FRACTION:
            return path
    return []


def _teams(costs: Costs) -> list[tuple[int, ...]]:
    """Return the teams worth trying. A team is the few best agents, best first, and the last team has them all."""
    agents = costs.agents
    fastest = max(agent.speed.macs for agent in agents.values())
    roomiest = max(agent.memory for agent in agents.values())

    def grade(agent_index: int) -> tuple[bool, int, int]:
        """Return a sort key coarser than the measurements' noise, so that planning again moves no weights."""
        agent = agents[agent_index]
        slower = max(fastest / agent.speed.macs, costs.link.up / agent.link)
        return agent.stall_rate > 0, int(math.log(slower, 1.3)), int(math.log(roomiest / agent.memory, 3))

    ranked = sorted(sorted(agents), key=grade)
    last_of_grade = {grade(agent_index): size for size, agent_index in enumerate(ranked, 1)}
    sizes = {size for size in (*_TEAM_SIZES, *last_of_grade.values()) if size <= len(ranked)}
    return [tuple(ranked[:size]) for size in sorted(sizes)]


def _strip_teams(teams: Sequence[tuple[int, ...]], costs: Costs) -> list[tuple[int, ...]]:
    """Return the largest team of linked agents, and two smaller ones. Planning strips takes too long to try all."""
    linked = {tuple(index for index in team if index in costs.linked)[: MOST_DEVICES - 1] for team in teams} - {()}
    if not linked:
        return []
    largest = max(linked, key=len)
    steady = tuple(index for index in largest if not costs.agents[index].stall_rate)
    half = min(linked, key=lambda team: abs(len(team) - len(largest) / 2))
    return [team for team in dict.fromkeys([largest, steady, half]) if team]


def _cheapest_path(ending: Sequence[Sequence[Candidate]], local: Array, price: float) -> list[Candidate]:
    """Return the remote steps on the cheapest path through the nodes.

    `ending` lists the candidates that end at each node, `local` is the gateway's time up to each position, and `price`
    is the cost in seconds of an agent's whole memory budget.
    """
    cost = [0.0]
    taken: list[Candidate | None] = []
    for index, candidates in enumerate(ending):
        ways: list[tuple[float, Candidate | None]] = [(cost[index] + local[index + 1] - local[index], None)]
        ways += [(cost[c.step.nodes.start] + c.cost * LEAST_STEP_GAIN + c.memory * price, c) for c in candidates]
        seconds, candidate = min(ways, key=lambda way: way[0])
        cost.append(seconds)
        taken.append(candidate)
    path, position = [], len(ending)
    while position:
        candidate = taken[position - 1]
        path += [candidate] if candidate else []
        position = candidate.step.nodes.start if candidate else position - 1
    return path[::-1]


def _with_local(obstacles: Obstacles, remote: Sequence[Step], local: Array, alone: float) -> Plan:
    """Return the plan of these remote steps and local ones between them, with estimates and reasons filled in."""
    steps: list[Step] = []
    for step in fill_with_local(obstacles, remote, _NO_GAIN):
        here = float(local[step.nodes.stop] - local[step.nodes.start])
        if isinstance(step, LocalStep):
            steps.append(replace(step, estimate=Estimate(here)))
        else:
            steps.append(replace(step, why=f"the gateway alone would take {here * 1e3:.1f} ms"))
    return Plan(tuple(steps), alone)
