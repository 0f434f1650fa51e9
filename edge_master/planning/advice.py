"""Why agents do or do not help, in plain words, and what would help more."""

from collections.abc import Mapping
from dataclasses import replace

from edge_master.coding.types import Shape
from edge_master.graph.model import Model
from edge_master.planning.costs import Costs
from edge_master.planning.options import Options
from edge_master.planning.plan import Plan
from edge_master.planning.planner import LEAST_GAIN, measured_plan

GIGABIT = 940e6 / 8  # bytes/s that gigabit Ethernet carries


def advice(model: Model, shapes: Mapping[str, Shape], options: Options, costs: Costs, plan: Plan) -> list[str]:
    """Return sentences that say why the plan uses no agent, if so, and which changes would make it faster."""
    if plan.alone is None or not plan.seconds:
        return []
    if not costs.agents:
        return ["No agent answered in time to be measured, so the gateway works alone."]
    lines = [] if plan.agent_indices else [f"Agents will not help here: {_cause(costs)}."]
    changes = []
    if costs.link.up < GIGABIT / 2:
        agents = {index: replace(agent, link=GIGABIT) for index, agent in costs.agents.items()}
        link = replace(
            costs.link, up=GIGABIT, down=GIGABIT, half_duplex=False, round_trip=min(costs.link.round_trip, 2e-3)
        )
        changes.append(("A gigabit cable to each device", options, replace(costs, link=link, agents=agents)))
    if options.wire == "f32":
        changes.append(("--wire i16", replace(options, wire="i16"), costs))
    if len(changes) == 2:
        changes.append(("Both a cable and --wire i16", changes[1][1], changes[0][2]))
    if options.plan == "coded" and not options.verify:
        changes.append(("--plan auto", replace(options, plan="auto"), costs))
    if options.objective == "latency" and options.plan == "auto" and not options.verify:
        changes.append(("For frames a second, --objective throughput", replace(options, objective="throughput"), costs))
    for change, other_options, other_costs in changes:
        seconds = measured_plan(model, shapes, other_options, other_costs, plan.alone).seconds
        if seconds and seconds * LEAST_GAIN <= plan.seconds:
            lines.append(f"{change} would give about {plan.alone / seconds:.1f}× the gateway alone.")
    return lines


def _cause(costs: Costs) -> str:
    together = costs.gateway.crowded.macs + sum(agent.speed.macs for agent in costs.agents.values())
    if together < 1.5 * costs.gateway.speed.macs:
        return "they add too little to the gateway's own speed (they are much slower, or share its cores)"
    return f"moving this model's data at {costs.link.up * 8 / 1e6:.0f} Mbit/s takes longer than the arithmetic it saves"
