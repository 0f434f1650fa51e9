"""edge-master bench"""

import json
import logging
import math
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edge_master.cli.flags import ClusterFlags, ModelFlag, PlanFlags, ShapeFlag, input_shapes, model_file
from edge_master.cli.tables import print_table
from edge_master.disk import OTHER_OUT, make_folder, whole_file
from edge_master.errors import OptionError, printable

if TYPE_CHECKING:
    from edge_master.experiments.bench import BenchRow

log = logging.getLogger(__name__)

FORMAT = 1


def bench(
    model: ModelFlag,
    cluster_flags: ClusterFlags,
    plan_flags: PlanFlags,
    shape: ShapeFlag = None,
    frames: Annotated[int, typer.Option(metavar="N", min=1, max=100_000, help="Frames to time in each row.")] = 12,
    straggler_frames: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=100_000, help="The same with stragglers, if it differs.")
    ] = None,
    rows: Annotated[
        str | None,
        typer.Option(
            metavar="NAME,...",
            help="From uncoded, replication, paper, tiles-no-retry, every-conv, coded, verified, tiled, auto "
            "and throughput.",
        ),
    ] = None,
    healthy_only: Annotated[bool, typer.Option("--healthy-only", help="Leave out the runs with stragglers.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write bench.json and bench.png there.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")] = False,
) -> None:
    """Time the gateway alone, the baselines and the plans side by side.

    Simulated agents are timed healthy, and then with the faults given: by default, as many agents as are tolerated
    stall for a second on one task in five. A real cluster is timed as it is.
    """
    from edge_master.execution.feed import checked_feed
    from edge_master.experiments.bench import ROWS, USUAL_ROWS, Reference, random_feed, run_row
    from edge_master.graph.load import load_model
    from edge_master.sim.awake import cores_awake

    options = plan_flags.options(cluster_flags)
    cluster_flags.size()
    asked = (options.plan,) if options.plan in ("every-conv", "tiled") else ()
    names = [name.strip() for name in rows.split(",")] if rows is not None else [*USUAL_ROWS, *asked]
    if unknown := [name for name in names if name not in ROWS]:
        raise OptionError(f"there is no row named {unknown[0]!r}; choose from {', '.join(ROWS)}")
    scenarios = {"healthy": cluster_flags.with_faults(())}
    if cluster_flags.sim is not None and not healthy_only:
        stalls = [f"{agent}:stall=1@0.2" for agent in range(max(1, options.tolerate))]
        scenarios["stragglers"] = cluster_flags.with_faults(cluster_flags.fault or stalls)
    if out:
        make_folder(out, OTHER_OUT)
    path = model_file(model)
    loaded = load_model(path)
    feed = checked_feed(loaded, random_feed(loaded, input_shapes(loaded, shape)))

    results, reference = [], None
    awake = cores_awake if cluster_flags.device else nullcontext
    for scenario, flags in scenarios.items():
        count = frames if scenario == "healthy" else straggler_frames or frames
        for name in names:
            log.info("timing %s, %s", name, scenario)
            # Each row starts with fresh agents, so that none inherits another's memory or stalls.
            with awake(), flags.open() as cluster:
                reference = reference or Reference(path, feed, cluster.fleet.clock)
                results.append(run_row(name, scenario, cluster, loaded, ROWS[name](options), feed, reference, count))
    assert reference is not None
    results.insert(0, reference.result())

    heading = (
        f"{loaded.name}, {cluster_flags.size()} agents, tolerate {options.tolerate}, {options.wire}: {cluster.label}"
    )
    faults = scenarios["stragglers"].fault if "stragglers" in scenarios else []
    # JSON has no infinity.
    records = [asdict(each) | {"error": each.error if math.isfinite(each.error) else None} for each in results]
    document = json.dumps({"format": FORMAT, "heading": heading, "faults": faults, "results": records}, indent=1)
    if as_json:
        print(document)
    else:
        print(printable(heading))
        _print(results)
    if out:
        from edge_master.experiments.bench_plot import plot

        with whole_file(out / "bench.json", OTHER_OUT) as path:
            path.write_text(document + "\n")
        with whole_file(out / "bench.png", OTHER_OUT) as path:
            plot(results, printable(heading), path)


def _print(results: "list[BenchRow]") -> None:
    numbers = [
        "p50 ms",
        "p99 ms",
        "predicted",
        "frames/s",
        "speed-up",
        "MB out",
        "MB in",
        "error",
        "gateway MB",
        "agent MB",
    ]
    print_table(
        ["row", "agents", *numbers],
        (
            [
                each.row,
                each.scenario,
                f"{each.p50_ms:.1f}",
                f"{each.p99_ms:.1f}",
                f"{each.predicted_ms:.1f}" if each.predicted_ms else "",
                f"{each.frames_per_second:.2f}",
                f"{each.speedup:.2f}×",
                f"{each.bytes_sent / 1e6:.1f}",
                f"{each.bytes_received / 1e6:.1f}",
                f"{each.error:.0e}",
                f"{each.gateway_mb:.0f}",
                f"{each.agent_mb:.0f}",
            ]
            for each in results
        ),
        numbers=numbers,
    )
    for each in results:
        if each.warning:
            print(f"{each.row}, {each.scenario}: {each.warning}")
