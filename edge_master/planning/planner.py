"""The fastest sequence of local steps, coded steps, tiles and strips on a measured cluster."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from edge_agent import limits
from edge_agent.inspection import RefusalError, inspect_graph
from edge_master.coding.types import Array, Shape
from edge_master.graph.linear import Linear, linear_layer
from edge_master.graph.model import Model
from edge_master.graph.subgraph import cut
from edge_master.planning.coded import coded_candidates
from edge_master.planning.costs import Costs, Workload, workload
from edge_master.planning.fixed import fill_with_local
from edge_master.planning.options import Options
from edge_master.planning.plan import (
    GATEWAY,
    WEIGHTS_FRACTION,
    Candidate,
    CodedStep,
    Estimate,
    LocalStep,
    Plan,
    Step,
    StripStep,
    TiledStep,
    WholeStep,
)
from edge_master.planning.strips import MOST_DEVICES, strip_candidates
from edge_master.planning.tiled import Tiler

# Predictions err. Below these gains, for a plan and for one step, distribution is not worth the risk of losing.
LEAST_GAIN = 1.15
LEAST_STEP_GAIN = 1.05
SLOWEST_WHOLE = 3.0  # results come in order, so a device this much slower than the fastest would hold the rest up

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
    local = np.concatenate([[0], np.cumsum(load.node_seconds(costs.gateway.speed))])
    plans = []
    if costs.agents and local[-1] > 0:
        plans = [
            _with_local(model, steps, local, alone) for steps in _paths(model, shapes, options, costs, load, local)
        ]
        if options.objective == "throughput" and options.plan == "auto" and not options.verify:
            whole = [Plan((step,), alone) for step in _whole_frames(model, shapes, costs, load)]
            plans = sorted(plans[:1] + whole, key=lambda plan: plan.seconds or 0)[:1]
    if options.plan != "tiled":
        plans = [plan for plan in plans if (plan.seconds or 0) * LEAST_GAIN <= alone]
    return plans or [_with_local(model, [], local, alone)]


def _paths(
    model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs, load: Workload, local: Array
) -> Iterator[list[Step]]:
    """Yield the remote steps of the fastest plan, and then of the fastest that do without its strips and its tiles."""
    forced = options.plan == "tiled"
    teams = _teams(costs)[-1:] if forced else _teams(costs)
    tiler = Tiler(model, shapes, options.wire, costs, load, teams)
    # Activations are not linear, so no projection can check a tile or a band.
    spatial = options.plan in ("auto", "tiled") and not options.verify
    candidates: list[Candidate] = []
    for index in range(len(model.nodes)):
        layer = linear_layer(model, index)
        if not forced and isinstance(layer, Linear) and layer.input in shapes and all(shapes[layer.input]):
            shape = layer.folded_shape(shapes[layer.input])
            candidates += coded_candidates(layer, shape, options, costs, load, teams)
        splits_a_pair = index + 1 < len(model.nodes) and load.fused[index + 1]
        if spatial and not splits_a_pair and model.can_cut(index + 1):
            candidates += tiler.candidates(index)
    if spatial:
        candidates += strip_candidates(model, shapes, costs, load, _strip_teams(teams, costs))
    # Under the tiled plan the gateway's own time is priced out of reach, so the path leaves it as little as it can.
    while path := _fitting_path(candidates, local * (1e9 if forced else 1)):
        yield [(tiler.refine(each) if isinstance(each.step, TiledStep) else each).step for each in path]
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


def _with_local(model: Model, remote: Sequence[Step], local: Array, alone: float) -> Plan:
    """Return the plan of these remote steps and local ones between them, with estimates and reasons filled in."""
    steps: list[Step] = []
    for step in fill_with_local(model, remote, "sending it would take longer than it saves"):
        here = float(local[step.nodes.stop] - local[step.nodes.start])
        if isinstance(step, LocalStep):
            steps.append(replace(step, estimate=Estimate(here)))
        else:
            steps.append(replace(step, why=f"the gateway alone would take {here * 1e3:.1f} ms"))
    return Plan(tuple(steps), alone)


def _whole_frames(model: Model, shapes: Mapping[str, Shape], costs: Costs, load: Workload) -> list[WholeStep]:
    """Return the step that gives whole frames to single devices, or no step if agents cannot take the model."""
    nodes = range(len(model.nodes))
    graph = cut(model, nodes, named=False)
    sizes = []
    for names in (graph.inputs, graph.outputs):
        dtypes = [model.dtype(name) for name in names]
        if any(
            name not in shapes or dtype is None or dtype.hasobject for name, dtype in zip(names, dtypes, strict=True)
        ):
            return []
        sizes.append(sum(math.prod(shapes[n]) * np.dtype(d).itemsize for n, d in zip(names, dtypes, strict=True)))
    sent, received = sizes
    link, gateway = costs.link, costs.gateway
    seconds = {
        agent_index: float(load.node_seconds(agent.speed).sum())
        for agent_index, agent in costs.agents.items()
        if graph.weight_bytes <= WEIGHTS_FRACTION * agent.memory
    }
    own = float(load.node_seconds(gateway.crowded).sum())
    team = {index: time for index, time in seconds.items() if time <= SLOWEST_WHOLE * min(own, *seconds.values())}
    if not team or max(sizes) >= limits.MESSAGE_BYTES or not _agents_accept(model):
        return []
    up, down = sent / link.up, received / link.down
    pace = max(up + down if link.half_duplex else max(up, down), gateway.message, 1 / sum(1 / t for t in team.values()))
    estimate = Estimate(1 / (1 / pace + 1 / own), sent, received)
    why = "whole frames need the least traffic and repeat no work"
    return [WholeStep(nodes, why, (*team, GATEWAY), estimate, max(team.values()) + len(team) * (up + down))]


def _agents_accept(model: Model) -> bool:
    """Return whether agents would load the whole model. They refuse control flow and custom operators."""
    try:
        inspect_graph(cut(model, range(len(model.nodes))).onnx)
    except RefusalError:
        return False
    return True
