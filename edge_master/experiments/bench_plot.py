"""The benchmark's picture."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from edge_master.experiments.bench import BenchRow


def plot(results: Sequence[BenchRow], heading: str, path: Path) -> None:
    rows = list(dict.fromkeys(result.row for result in results))
    scenarios = list(dict.fromkeys(result.scenario for result in results))
    figure = Figure((10, 1.4 + 0.5 * len(rows)), layout="constrained")
    latency, rate = figure.subplots(1, 2, sharey=True)
    height = 0.8 / len(scenarios)
    for index, scenario in enumerate(scenarios):
        chosen = [result for result in results if result.scenario == scenario]
        places = [rows.index(result.row) + (index + 0.5) * height - 0.4 for result in chosen]
        tails = [[0.0] * len(chosen), [result.p99_ms - result.p50_ms for result in chosen]]
        latency.barh(places, [result.p50_ms for result in chosen], height, xerr=tails, capsize=3, label=scenario)
        rate.bar_label(rate.barh(places, [result.frames_per_second for result in chosen], height), fmt=" %.4g")
    latency.set_yticks(range(len(rows)), rows)
    latency.invert_yaxis()
    latency.set_xlabel("ms a frame: p50, with a whisker to p99")
    rate.set_xlabel("frames a second")
    rate.margins(x=0.15)
    latency.legend()
    figure.suptitle(heading, parse_math=False)
    figure.savefig(path, format="png", dpi=110)
