"""A plan's steps as plain records, for people and for JSON."""

from typing import Any

from edge_master.graph.model import Model
from edge_master.planning.plan import GATEWAY, CodedStep, LocalStep, Plan, Step, StripStep, TiledStep, kind, title


def describe(model: Model, plan: Plan) -> list[dict[str, Any]]:
    return [_record(plan.lowered or model, number, step) for number, step in enumerate(plan.steps)]


def _record(model: Model, number: int, step: Step) -> dict[str, Any]:
    agent_indices = () if isinstance(step, LocalStep) else step.agent_indices
    record: dict[str, Any] = {
        "step": number,
        "kind": kind(step),
        "name": title(model, step),
        "split": _split(step),
        "agents": [index for index in agent_indices if index != GATEWAY],
        "why": step.why,
    }
    if estimate := step.estimate:
        record |= {
            "predicted_ms": round(estimate.seconds * 1e3, 3),
            "bytes_sent": estimate.sent,
            "bytes_received": estimate.received,
        }
    return record


def _split(step: Step) -> str:
    if isinstance(step, LocalStep):
        return ""
    own = step.agent_indices.count(GATEWAY)
    agents = len(step.agent_indices) - own
    gateway = " + gateway" if own or (isinstance(step, CodedStep) and any(step.remainder)) else ""
    if isinstance(step, CodedStep):
        along = " by width" if step.axis == 3 and step.code.split.slabs > 1 else ""
        return f"{step.code.split}{along}, any {step.code.needed} of {agents}{gateway}"
    if isinstance(step, StripStep):
        return f"{len(step.agent_indices)} strips, {len(step.layout.exchanges)} exchanges, {agents} agents{gateway}"
    return (
        f"{len(step.tiles)} tiles, {agents} agents{gateway}"
        if isinstance(step, TiledStep)
        else f"{agents} agents{gateway}"
    )
