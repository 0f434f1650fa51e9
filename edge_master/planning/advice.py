"""Why agents do or do not help, in plain words, and what would help more.

A limit is named as the cause only if planning again without it gives a faster plan. Planning is slow on a small board,
so a limit that the measurements already rule out is not tried.
"""

import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce

from edge_master.coding.types import Shape
from edge_master.graph.activations import activation_bytes
from edge_master.graph.model import Model
from edge_master.planning.costs import Costs, Speed, workload
from edge_master.planning.options import Options
from edge_master.planning.plan import TILE_HOLDERS, WEIGHTS_FRACTION, Plan, planned_form
from edge_master.planning.planner import LEAST_GAIN, measured_plan, obstacles_of

GIGABIT = 940e6 / 8  # bytes/s that gigabit Ethernet carries
SLOWER = 1.3  # A smaller difference between two speeds may be the measurements' noise.
MOSTLY = 0.5  # If more than this part of a model's time must stay on the gateway, that is said in any case.
_ENDLESS = 1e15


@dataclass(frozen=True)
class _Limit:
    cause: str
    lift: Callable[[Costs], Costs]
    cure: str = ""  # The change that lifts it, if the user could make one.


def advice(model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs, plan: Plan) -> list[str]:
    """Return sentences that say why the plan uses no agent, if so, and which changes would make it faster."""
    alone, seconds = plan.alone, plan.seconds
    if alone is None or not seconds:
        return []
    if not costs.agents:
        return ["No agent answered in time to be measured, so the gateway works alone."]

    def speedup(other_costs: Costs, other_options: Options = options) -> float:
        """Return the gain over the gateway alone after a change, or 0 if it is no clear gain over the plan."""
        other = measured_plan(model, shapes, other_options, other_costs, alone).seconds
        return alone / other if other and other * LEAST_GAIN <= seconds else 0.0

    kept, why_kept = _undistributable(model, shapes, options, costs)
    whole_frames = options.objective == "throughput" and options.plan == "auto" and not options.verify
    hopeless = kept * LEAST_GAIN >= 1 and not whole_frames
    limits = [] if hopeless else list(_cluster_limits(model, shapes, options, costs))
    gains = {limit: speedup(limit.lift(costs)) for limit in limits if limit.cure or not plan.agent_indices}
    lines = []
    if not plan.agent_indices:
        causes = [] if hopeless else _causes(gains, costs, speedup)
        if kept > MOSTLY and not whole_frames:
            causes.insert(0, why_kept)
        fallback = "the layers that can be split are too short to pay for the splitting, even on a perfect network"
        lines.append(f"Agents will not help here: {'; and '.join(causes) or fallback}.")
    elif kept > MOSTLY and not plan.pipelined:
        lines.append(f"Agents help only a little: {why_kept}.")

    changes = {limit.cure: gain for limit, gain in gains.items() if limit.cure}
    if options.wire == "f32" and not hopeless:
        rounded = replace(options, wire="i16")
        changes["--wire i16"] = speedup(costs, rounded)
        if _is_slow_link(costs):
            changes["Both a cable and --wire i16"] = speedup(_with_cable(costs), rounded)
    if options.plan == "coded" and not options.verify:
        changes["--plan auto"] = speedup(costs, replace(options, plan="auto"))
    if options.objective == "latency" and options.plan == "auto" and not options.verify:
        pipelined = replace(options, objective="throughput")
        changes["For frames a second, --objective throughput"] = speedup(costs, pipelined)
    return lines + [f"{text} would give about {gain:.1f}× the gateway alone." for text, gain in changes.items() if gain]


def _undistributable(model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs) -> tuple[float, str]:
    """Return the part of the model's time that no step can give to agents, and a clause that names most of it."""
    obstacles = obstacles_of(model, shapes, options, costs)
    form, sizes = planned_form(model, shapes, None if obstacles.model is model else obstacles.model)
    seconds = workload(form, sizes, costs.gateway.speed, 1.0).node_seconds(costs.gateway.speed)
    reasons: defaultdict[str, float] = defaultdict(float)
    for index, node in enumerate(form.nodes):
        if reason := obstacles.of(index):
            reasons[f"{node.op_type}, as {reason}"] += seconds[index]
    kept, chief = float(sum(reasons.values())), max(reasons, key=reasons.__getitem__, default="")
    return kept, f"{kept:.0%} of this model's time must stay on the gateway (above all, {chief})"


def _cluster_limits(model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs) -> Iterator[_Limit]:
    """Yield each way in which this cluster falls short of equal devices with room to spare on a gigabit switch."""
    agents, gateway = costs.agents, costs.gateway
    if options.cuts_rows and (unlinked := len(agents.keys() - costs.linked)):
        yield _Limit(
            f"{unlinked} of the {len(agents)} agents cannot reach the others, or are too old to exchange borders "
            "(`edge-master status` tells which)",
            lambda each: replace(each, linked=frozenset(agents)),
            "Agents of this release that all reach each other",
        )
    if model.quantised and (old := sum(not agent.runs_quantised for agent in agents.values())):
        yield _Limit(
            f"{old} of the {len(agents)} agents are too old for quantised models",
            lambda each: replace(each, agents={i: replace(a, runs_quantised=True) for i, a in each.agents.items()}),
            "Upgrading the agents",
        )
    weights, memory = model.weight_bytes, min(a.memory for a in agents.values())
    if TILE_HOLDERS * weights > WEIGHTS_FRACTION * memory:
        yield _Limit(
            f"an agent's memory budget of {memory / 1e6:.3g} MB is too small for its part of "
            f"{weights / 1e6:.3g} MB of weights",
            partial(_with_agents, memory=int(_ENDLESS)),
            "More memory on the agents",
        )
    elif (tensors := activation_bytes(model, shapes)) > (work := min(agent.work for agent in agents.values())):
        yield _Limit(
            f"an agent has room for {work / 1e6:.3g} MB of tensors, too little for its part of {tensors / 1e6:.3g} MB",
            partial(_with_agents, memory=int(_ENDLESS)),
            "More memory on the agents",
        )
    speed = statistics.median(agent.speed.macs for agent in agents.values()) / gateway.speed.macs
    if (crowded := gateway.crowded.macs / gateway.speed.macs) * SLOWER < 1:
        cause = f"they share the gateway's cores, so it keeps only {crowded:.0%} of its speed while they work"
        yield _Limit(cause, _with_equal_devices)
    elif speed * SLOWER < 1:
        yield _Limit(f"at {speed:.0%} of the gateway's speed each, they add too little", _with_equal_devices)
    if _is_slow_link(costs):
        yield _Limit(
            _traffic_cause(f"{costs.link.up * 8 / 1e6:.0f} Mbit/s"), _with_cable, "A gigabit cable to each device"
        )


def _causes(gains: Mapping[_Limit, float], costs: Costs, speedup: Callable[[Costs], float]) -> list[str]:
    """Return what keeps the model on the gateway. `gains` has the speed-up with each of the cluster's limits lifted."""
    if any(gains.values()):
        return [max(gains, key=gains.__getitem__).cause]
    sound = reduce(lambda each, limit: limit.lift(each), gains, costs)
    if len(gains) > 1 and speedup(sound):
        return [limit.cause for limit in gains]
    # A sound cluster would not help either, so the model is too light for its messages or for its bytes.
    fixed = costs.link.round_trip + costs.gateway.message
    small = f"the model is too small for the fixed cost of a message, {fixed * 1e3:.1f} ms there and back"
    heavy = _traffic_cause(f"even {sound.link.up * 8 / 1e6:.0f} Mbit/s")
    ideal = {small: speedup(_with_free_messages(sound)), heavy: speedup(_with_free_bytes(sound))}
    if any(ideal.values()):
        return [max(ideal, key=ideal.__getitem__)]
    return [small, heavy] if speedup(_with_free_bytes(_with_free_messages(sound))) else []


def _traffic_cause(rate: str) -> str:
    return f"moving this model's data at {rate} takes longer than the arithmetic it saves"


def _is_slow_link(costs: Costs) -> bool:
    return min(costs.link.up, statistics.median(agent.link for agent in costs.agents.values())) < GIGABIT / 2


def _with_agents(costs: Costs, *, memory: int = 0, link: float = 0, speed: Speed | None = None) -> Costs:
    """Return the costs with every agent at least this good."""
    agents = {
        index: replace(
            agent,
            memory=max(agent.memory, memory),
            work=max(agent.work, memory),
            link=max(agent.link, link),
            speed=speed if speed and speed.macs > agent.speed.macs else agent.speed,
        )
        for index, agent in costs.agents.items()
    }
    return replace(costs, agents=agents)


def _with_equal_devices(costs: Costs) -> Costs:
    speed = costs.gateway.speed
    return replace(_with_agents(costs, speed=speed), gateway=replace(costs.gateway, crowded=speed))


def _with_cable(costs: Costs) -> Costs:
    link = replace(costs.link, up=GIGABIT, down=GIGABIT, half_duplex=False, round_trip=min(costs.link.round_trip, 2e-3))
    return replace(_with_agents(costs, link=GIGABIT), link=link)


def _with_free_messages(costs: Costs) -> Costs:
    gateway = replace(costs.gateway, message=1 / _ENDLESS)
    return replace(costs, gateway=gateway, link=replace(costs.link, round_trip=1 / _ENDLESS))


def _with_free_bytes(costs: Costs) -> Costs:
    free = dict.fromkeys(costs.gateway.encode, 0.0)
    gateway, link = replace(costs.gateway, encode=free, decode=free), replace(costs.link, up=_ENDLESS, down=_ENDLESS)
    return replace(_with_agents(costs, link=_ENDLESS), gateway=gateway, link=link)
