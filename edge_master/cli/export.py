"""edge-master export"""

import json
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edge_master.cli.flags import ClusterFlags, MemoryFlags, ModelFlag, PlanFlags, ShapeFlag, make_dry_run
from edge_master.cli.logs import start_progress
from edge_master.disk import OTHER_OUT, check_room, writing
from edge_master.errors import OptionError

if TYPE_CHECKING:
    from edge_master.execution.dry_run import DryRun

FORMAT = 1


def export(
    model: ModelFlag,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    cluster_flags: ClusterFlags,
    plan_flags: PlanFlags,
    memory_flags: MemoryFlags,
    shape: ShapeFlag = None,
) -> None:
    """Write each agent's subgraphs as ONNX files, with their weights and plan.json beside them."""
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise OptionError(f"{str(out)!r} is not an empty folder; give --out a new one")
    with writing(out, OTHER_OUT):
        check_room(out)
    progress = start_progress()
    memory_flags.apply()
    made = make_dry_run(model, cluster_flags, plan_flags, shape)
    with writing(out, OTHER_OUT):
        out.mkdir(parents=True, exist_ok=True)
        # A failure leaves the folder empty, so that the command can be repeated.
        with tempfile.TemporaryDirectory(".partial", dir=out) as scratch:
            count = _write(made, Path(scratch))
            for path in list(Path(scratch).iterdir()):
                path.rename(out / path.name)
    progress.set()
    hint = "" if count else "; the plan gives the agents nothing, and --plan every-conv would code every convolution"
    print(f"wrote {count} subgraphs and plan.json{hint}")


def _write(made: "DryRun", out: Path) -> int:
    """Write the files, and return the number of subgraphs."""
    from edge_master.execution.program import agent_graphs
    from edge_master.graph.subgraph import save
    from edge_master.planning.describe import describe
    from edge_master.planning.plan import planned_form

    records, count = describe(made.model, made.plan), 0
    form = planned_form(made.model, made.shapes, made.plan.lowered)
    for record, step in zip(records, made.plan.steps, strict=True):
        stem = f"step{record['step']:03d}-{re.sub(r'[^A-Za-z0-9]+', '_', record['name'])[:60].strip('_')}"
        record["files"] = {}
        for agent_index, graphs in sorted(agent_graphs(*form, step).items()):
            suffixes = [f"-stage{number:03d}" for number in range(len(graphs))] if len(graphs) > 1 else [""]
            names = [f"agent{agent_index}-{stem}{suffix}.onnx" for suffix in suffixes]
            record["files"][agent_index] = names[0]
            if len(graphs) > 1:
                record.setdefault("stage_files", {})[agent_index] = names
            for file_name, graph in zip(names, graphs, strict=True):
                unwritten = {name: blob for name, blob in graph.blobs.items() if not (out / name).exists()}
                save(replace(graph, blobs=unwritten), out / file_name)
            count += len(graphs)
    (out / "plan.json").write_text(json.dumps({"format": FORMAT, "model": made.model.name, "steps": records}, indent=1))
    return count
