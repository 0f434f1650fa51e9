"""A sliced 3840×2160 JPEG in real time on the devices of `benchmarks.rig`, against `--plan local`. It needs root.

Runs of `edge-master run --slices` alternate between the gateway alone and the cluster, and each of the cluster's is
compared with the mean of its two neighbours. A picture's time is the time from one record to the next, so it includes
decoding and merging. In a last run, an agent is killed in the middle of a picture. Every run must give the same boxes.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.namespaces import UnavailableError
from benchmarks.pictures import SIZES, same_boxes, scene, with_shifted_bias
from benchmarks.realtime import model_path, note
from benchmarks.rig import GATEWAY, Rig, RigError
from edge_master.errors import FcdccError
from edge_master.vision.slices import Slicing, parse_slice_size

CANDIDATES = 10  # that pass the threshold in a mean slice of a seeded detector


class Run(NamedTuple):
    seconds: list[float]  # of each picture but the first
    records: list[dict[str, Any]]


def run(rig: Rig, words: list[object], picture: Path, count: int, upset: Callable[[], None] | None = None) -> Run:
    """Run the picture `count` times after a first. `upset` is called halfway through the third."""
    command = [rig.bin / "edge-master", "run", *[picture] * (count + 1), "--json", f"--cluster={rig.cluster_file}"]
    times, records = [], []
    with (log := rig.folder / "gateway.log").open("w") as stderr:
        gateway = rig.start(GATEWAY, *command, *words, stdout=subprocess.PIPE, stderr=stderr)
        assert gateway.stdout
        for line in gateway.stdout:
            times.append(time.monotonic())
            records.append(json.loads(line))
            if upset and len(times) == 2:
                threading.Timer((times[1] - times[0]) / 2, upset).start()
    if gateway.wait() or len(records) != count + 1:
        raise RigError(f"edge-master ended with status {gateway.returncode}: {log.read_text()[-2000:].strip()}")
    return Run([after - before for before, after in pairwise(times)], records)


def print_figures(arguments: argparse.Namespace, folder: Path) -> None:
    (picture := scene("4k", 0)).save(file := folder / "picture.jpg", quality=85)
    windows = Slicing(parse_slice_size(arguments.slices)).windows(SIZES["4k"], (640, 640))
    crops = [picture.crop(window) for window in windows]
    model = with_shifted_bias(model_path(arguments.model), crops, folder / "model.onnx", CANDIDATES)
    words: list[object] = [f"--model={model}", f"--slices={arguments.slices}"]
    with Rig(arguments.agents, share=arguments.share) as rig:
        rig.start_agents()
        alone, runs = [run(rig, [*words, "--plan=local"], file, 1)], []
        for _ in range(arguments.runs):
            rig.forget_measurements()
            runs.append(run(rig, words, file, arguments.frames))
            alone.append(run(rig, [*words, "--plan=local"], file, 1))
        upset = run(rig, words, file, 4, rig.agents[0].kill)
    wanted = alone[0].records[0]["detections"]
    if not wanted:
        raise RigError("nothing was found, so the boxes prove nothing")
    if not all(same_boxes(record["detections"], wanted) for each in (*runs, upset) for record in each.records):
        raise RigError("the boxes differ from those of --plan local")
    ours, baseline = ([statistics.median(each.seconds) for each in side] for side in (runs, alone))
    ratios = [statistics.mean(around) / seconds for seconds, around in zip(ours, pairwise(baseline), strict=True)]
    print(
        f"{arguments.model}, {len(windows)} slices and the whole: {statistics.median(ratios):.2f}× "
        f"(runs: {', '.join(f'{ratio:.2f}' for ratio in ratios)})",
        f"cluster: {statistics.median(ours):.2f} s a picture; --plan local: {statistics.median(baseline):.2f} s",
        f"with an agent killed in the second: {', '.join(f'{seconds:.2f}' for seconds in upset.seconds)} s",
        f"the same {len(wanted)} boxes in every picture",
        sep="\n  ",
    )
    if not upset.records[2]["stragglers"]:
        raise RigError("the killed agent held no slice, so the boxes of that run prove nothing")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.slices", description=__doc__)
    add = parser.add_argument
    add("model", nargs="?", default="yolo11n", help="an export or an .onnx file; default yolo11n")
    add("--slices", default="640x640", metavar="WxH", help="default 640x640")
    add("--runs", type=int, default=3, help="default 3")
    add("--frames", type=int, default=5, help="timed pictures of a run on the cluster; default 5")
    add("--agents", type=int, default=6, help="default 6")
    add("--share", type=float, default=0.2, help="each device's CPU quota, as a fraction of a core; default 0.2")
    arguments = parser.parse_args()
    if min(arguments.runs, arguments.frames, arguments.agents) < 1:
        parser.error("--runs, --frames and --agents take numbers from 1")
    note(f"A gateway and {arguments.agents} agents, each {arguments.share:g} of a core")
    try:
        with tempfile.TemporaryDirectory() as folder:
            print_figures(arguments, Path(folder))
    except (FcdccError, RigError, UnavailableError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
