"""edge-master plan"""

import json
from typing import Annotated, Any

import typer

from edge_master.cli.flags import ClusterFlags, MemoryFlags, ModelFlag, PlanFlags, ShapeFlag, make_dry_run
from edge_master.cli.logs import start_progress
from edge_master.cli.tables import print_table


def plan(
    model: ModelFlag,
    cluster_flags: ClusterFlags,
    plan_flags: PlanFlags,
    memory_flags: MemoryFlags,
    shape: ShapeFlag = None,
    remeasure: Annotated[bool, typer.Option("--remeasure", help="Do not use the cached measurements.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the plan as one JSON object.")] = False,
) -> None:
    """Show each step of the plan, its split, its predicted time and traffic, and why it was chosen."""
    progress = start_progress()
    from edge_master.planning.advice import advice
    from edge_master.planning.describe import describe

    memory_flags.apply()
    made = make_dry_run(model, cluster_flags, plan_flags, shape, afresh=remeasure)
    steps = describe(made.model, made.plan)
    seconds, alone = made.plan.seconds, made.plan.alone
    lines = advice(made.model, made.shapes, made.options, made.costs, made.plan) if made.costs else []
    progress.set()
    if as_json:
        times = {"predicted_ms": seconds and seconds * 1e3, "alone_ms": alone and alone * 1e3}
        print(json.dumps({"model": made.model.name, "figures": made.label, **times, "steps": steps, "advice": lines}))
        return
    numbers = ["ms", "sent kB", "received kB"] if made.costs else []
    rows = ([step["step"], step["kind"], step["name"], step["split"], *_figures(step), step["why"]] for step in steps)
    print_table(["step", "kind", "layers", "split", *numbers, "why"], rows, numbers=["step", *numbers])
    if made.costs and seconds and alone:
        link, answered = made.costs.link, len(made.costs.agents)
        gain = f"{alone / seconds:.2f}× the gateway alone ({alone * 1e3:.1f} ms)"
        speed = f", {link.up * 8 / 1e6:.0f} Mbit/s, {link.round_trip * 1e3:.1f} ms a round trip" if answered else ""
        print(f"\nPredicted: {seconds * 1e3:.1f} ms a frame, {gain}.")
        print(f"The cluster ({made.label}): {answered} of {made.agents} agents{speed}.")
    for line in lines:
        print(line)


def _figures(step: dict[str, Any]) -> list[str]:
    if "predicted_ms" not in step:
        return []
    return [f"{step['predicted_ms']:.1f}", f"{step['bytes_sent'] / 1e3:.0f}", f"{step['bytes_received'] / 1e3:.0f}"]
