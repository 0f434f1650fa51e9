"""edge-master plan"""

import json
import shutil
import sys
import textwrap
from typing import Annotated, Any

import typer

from edge_master.cli.flags import ClusterFlags, MemoryFlags, ModelFlag, PlanFlags, ShapeFlag, make_dry_run
from edge_master.cli.logs import start_progress
from edge_master.cli.tables import print_table
from edge_master.errors import printable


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
    if sys.stdout.isatty():
        _print_paragraphs(steps)
    else:
        rows = (
            [each[key] for key in ("step", "kind", "name", "split")] + [*_figures(each), each["why"]] for each in steps
        )
        print_table(["step", "kind", "layers", "split", *numbers, "why"], rows, numbers=["step", *numbers])
    if made.costs and seconds and alone:
        link, answered = made.costs.link, len(made.costs.agents)
        gain = f"{alone / seconds:.2f}× the gateway alone ({alone * 1e3:.1f} ms)"
        speed = f", {link.up * 8 / 1e6:.0f} Mbit/s, {link.round_trip * 1e3:.1f} ms a round trip" if answered else ""
        print()
        _print_wrapped(f"Predicted: {seconds * 1e3:.1f} ms a frame, {gain}.")
        _print_wrapped(f"The cluster ({made.label}): {answered} of {made.agents} agents{speed}.")
    for line in lines:
        _print_wrapped(line)


def _print_paragraphs(steps: list[dict[str, Any]]) -> None:
    """Give each step a few short lines, as a terminal is too narrow for its row."""
    for step in steps:
        head = f"{step['step']:>{len(str(len(steps) - 1))}}  "
        indent = " " * (len(head) + 2)
        _print_wrapped(printable(f"{step['kind']}: {step['name']}"), head, indent)
        figures = "{} ms, {} kB sent, {} kB received".format(*_figures(step)) if _figures(step) else ""
        for line in filter(None, ("; ".join(filter(None, (step["split"], figures))), step["why"])):
            _print_wrapped(printable(line), indent, indent)


def _print_wrapped(text: str, first: str = "", rest: str = "") -> None:
    if sys.stdout.isatty():
        width = max(shutil.get_terminal_size().columns, 20)
        text = textwrap.fill(text, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)
    print(text)


def _figures(step: dict[str, Any]) -> list[str]:
    if "predicted_ms" not in step:
        return []
    return [f"{step['predicted_ms']:.1f}", f"{step['bytes_sent'] / 1e3:.0f}", f"{step['bytes_received'] / 1e3:.0f}"]
