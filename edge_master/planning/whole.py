"""The step that gives whole frames to single devices, and the rate that it would reach on a measured cluster."""

from collections.abc import Mapping

import numpy as np

from edge_agent import limits
from edge_agent.inspection import QUANTISED_OPERATORS, RUNTIME_DOMAIN, RefusalError, inspect_graph
from edge_master.coding.types import Shape
from edge_master.graph.activations import activation_bytes
from edge_master.graph.model import Model
from edge_master.graph.subgraph import cut
from edge_master.planning.costs import Costs, Workload
from edge_master.planning.plan import GATEWAY, WEIGHTS_FRACTION, Estimate, WholeStep

SLOWEST_WHOLE = 3.0  # Results come in order, so a device this much slower than the fastest would hold the rest up.


def whole_frames(model: Model, shapes: Mapping[str, Shape], costs: Costs, load: Workload) -> list[WholeStep]:
    """Return the step, or no step if agents cannot take the model.

    The gateway runs frames itself only in the time that it has left from preparing and sending the agents' frames.
    """
    nodes = range(len(model.nodes))
    graph = cut(model, nodes)
    largest = {name: largest_shape(model, name, shapes) for name in (*graph.inputs, *graph.outputs)}
    known = {name: shape for name, shape in largest.items() if shape is not None}
    if len(known) < len(largest) or any(model.dtype(n) is None or np.dtype(model.dtype(n)).hasobject for n in known):
        return []
    if (
        max(sum(model.nbytes(n, known) for n in names) for names in (graph.inputs, graph.outputs))
        >= limits.MESSAGE_BYTES
    ):
        return []
    # What Compress keeps is usually next to nothing.
    sent, received = (sum(model.nbytes(n, shapes) for n in ns if n in shapes) for ns in (graph.inputs, graph.outputs))
    if any(node.domain == RUNTIME_DOMAIN and node.op_type in QUANTISED_OPERATORS for node in model.nodes):
        costs = costs.among_quantised()
    link, gateway, tensors = costs.link, costs.gateway, activation_bytes(model, shapes)
    seconds = {
        agent_index: float(load.node_seconds(agent.speed).sum())
        for agent_index, agent in costs.agents.items()
        if graph.weight_bytes <= WEIGHTS_FRACTION * agent.memory and tensors <= agent.work
        if agent.can_load(graph.weight_bytes)
    }
    own = float(load.node_seconds(gateway.crowded).sum())
    team = {index: time for index, time in seconds.items() if time <= SLOWEST_WHOLE * min(own, *seconds.values())}
    if not team or not _agents_accept(model):
        return []
    up, down, serving = sent / link.up, received / link.down, costs.handling + gateway.message
    pace = max(up + down if link.half_duplex else max(up, down), serving, 1 / sum(1 / t for t in team.values()))
    spare = 1 - serving / pace
    helps = own <= SLOWEST_WHOLE * spare * max(own, *team.values())
    estimate = Estimate(1 / (1 / pace + helps * spare / (own + costs.handling)), sent, received)
    why = "whole frames need the least traffic and repeat no work"
    why += "" if helps else "; the gateway has no time for frames of its own"
    slowest = max(team.values()) + len(team) * (up + down)
    return [WholeStep(nodes, why, (*team, *[GATEWAY] * helps), estimate, slowest)]


def largest_shape(model: Model, name: str, shapes: Mapping[str, Shape]) -> Shape | None:
    """Return a value's shape, or if it is chosen by Compress along an axis, the shape of what it is chosen from."""
    if name in shapes or name not in model.index.producers:
        return shapes.get(name)
    node = model.nodes[model.index.producers[name]]
    return shapes.get(node.input[0]) if node.op_type == "Compress" and node.attribute else None


def fully_busy(costs: Costs, load: Workload) -> float:
    """Return the seconds between frames if every device were always at work, and no work were done twice."""
    own, *others = (
        float(load.node_seconds(speed).sum())
        for speed in (costs.gateway.crowded, *(a.speed for a in costs.agents.values()))
    )
    return max(costs.handling, (1 + costs.handling / own) / (1 / own + sum(1 / each for each in others)))


def _agents_accept(model: Model) -> bool:
    """Return whether agents would load the whole model. They refuse control flow and custom operators."""
    try:
        inspect_graph(cut(model, range(len(model.nodes))).onnx)
    except RefusalError:
        return False
    return True
