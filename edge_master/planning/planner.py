"""The fastest sequence of local, coded and tiled steps on a measured cluster."""

import math
from collections.abc import Mapping, Sequence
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
    Estimate,
    LocalStep,
    Plan,
    Step,
    TiledStep,
    WholeStep,
)
from edge_master.planning.tiled import Tiler

# Predictions err. Below these gains, for a plan and for one step, distribution is not worth the risk of losing.
LEAST_GAIN = 1.15
LEAST_STEP_GAIN = 1.05
SLOWEST_WHOLE = 3.0  # results come in order, so a device this much slower than the fastest would hold the rest up

_TEAM_SIZES = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32)


def measured_plan(model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs, alone: float) -> Plan:
    """Return the plan with the least predicted time, or the local plan if no other gains LEAST_GAIN over it.

    `alone` is the measured time in seconds of the whole model on the gateway, at these shapes.
    """
    load = workload(model, shapes, costs.gateway.speed, alone)
    local = np.concatenate([[0], np.cumsum(load.node_seconds(costs.gateway.speed))])
    plans = [_with_local(model, [], local, alone)]
    if costs.agents and local[-1] > 0:
        plans.append(_with_local(model, _remote_steps(model, shapes, options, costs, load, local), local, alone))
        if options.objective == "throughput" and options.plan == "auto" and not options.verify:
            plans += [Plan((step,), alone) for step in _whole_frames(model, shapes, costs, load)]
    best = min(plans, key=lambda plan: plan.seconds or 0)
    return best if (best.seconds or 0) * LEAST_GAIN <= alone else plans[0]


def _remote_steps(
    model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs, load: Workload, local: Array
) -> list[Step]:
    """Return the coded and tiled steps of the fastest plan whose weights fit in the agents' memory."""
    teams = _teams(costs)
    tiler = Tiler(model, shapes, options.wire, costs, load, teams)
    ending: list[list[Candidate]] = [[] for _ in model.nodes]
    for index, candidates in enumerate(ending):
        layer = linear_layer(model, index)
        if isinstance(layer, Linear) and layer.input in shapes and all(shapes[layer.input]):
            shape = layer.folded_shape(shapes[layer.input])
            ending[layer.nodes[-1]] += coded_candidates(layer, shape, options, costs, load, teams)
        # Activations are not linear, so no projection can check a tile.
        splits_a_pair = index + 1 < len(ending) and load.fused[index + 1]
        if options.plan == "auto" and not options.verify and not splits_a_pair and model.can_cut(index + 1):
            candidates += tiler.candidates(index)
    # Memory gets a price in seconds, raised until the cheapest plan fits.
    for price in (0, *np.geomspace(0.002, 20, 21) * local[-1]):
        path = _cheapest_path(ending, local, price)
        if sum(candidate.memory for candidate in path) <= WEIGHTS_FRACTION:
            return [
                (tiler.refine(candidate) if isinstance(candidate.step, TiledStep) else candidate).step
                for candidate in path
            ]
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
