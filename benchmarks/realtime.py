"""The speed-up of `edge-master run` over one device, in real time, on the devices of `benchmarks.rig`. It needs root.

There is a row for each model and each --flags. Each run of a row is a new gateway, which measures and plans afresh, and
plain ONNX Runtime is timed on that device before and after it. The speed-up is the mean of those two times over the
median frame's. A row gives the median of its runs, but the worst frame and the largest error of them all.
`benchmarks.export_models` makes the detectors, and the int8 and ncnn forms.
"""

import argparse
import importlib.util
import json
import random
import shlex
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.accuracy import output_errors
from benchmarks.export_models import FILES, exports_dir, tools_dir
from benchmarks.namespaces import UnavailableError
from benchmarks.quotas import LEAST_SHARE
from benchmarks.rig import GATEWAY, Rig, RigError, in_background
from edge_master.errors import FcdccError, InputError, ModelError
from edge_master.experiments.bench import random_feed
from edge_master.graph.load import load_model
from edge_master.sim.faults import parse_faults
from edge_master.vision.conventions import read_description
from edge_master.vision.processor import Processor
from edge_master.zoo.named import find_model

BASELINE = Path(__file__).absolute().with_name("baseline.py")
PHOTOS = sorted((BASELINE.parents[1] / "photos").glob("*.png"))
RECOVERY_FRAMES = 5  # The speed-up after a freeze counts from this frame after the one that it hit.
NCNN_MOST_ERROR = 1e-2  # Past this, the ncnn form is not the same network.


@dataclass(frozen=True)
class Subject:
    name: str
    path: Path
    inputs: Sequence[Path]  # Frames take these in rotation, so that a value left from the last frame shows as an error.
    classes: int | None  # None unless the model is a detector
    ncnn: tuple[Path, Path] | None  # a Python that has ncnn, and the model's ncnn form


@dataclass(frozen=True)
class Freeze:
    """Frames' times over the gateway's alone, and the speed-up once the cluster should have recovered."""

    frame: float
    worst_between: float
    speedup_after: float


@dataclass(frozen=True)
class Figures:
    before_ms: float  # plain ONNX Runtime
    after_ms: float
    ncnn_ms: float | None
    p50_ms: float
    worst_ms: float
    speedup: float
    remote_share: float
    rounds: dict[str, float]  # in a mean frame, by kind
    errors: dict[str, float]  # the largest of any frame, those that warm up included
    freeze: Freeze | None


def note(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def model_path(name: str) -> Path:
    exported = f"{name}.onnx" in FILES
    path = exports_dir() / f"{name}.onnx" if exported else find_model(name, note).absolute()
    if not path.exists():
        raise ModelError(f"{name} is not exported yet; run `python -m benchmarks.export_models {name}.onnx`")
    return path


def prepare(name: str, folder: Path, *, ncnn: bool) -> Subject:
    """Find a model, and write its inputs into `folder`: the photos if it takes pictures, or else seeded noise."""
    model = load_model(path := model_path(name))
    if len(model.inputs) != 1:
        raise ModelError(f"{name} has {len(model.inputs)} inputs, and this benchmark feeds one")
    processor = Processor(model, path, pictures=False)
    try:
        tensors = [x for photo in PHOTOS for x in processor.prepare(Image.open(photo)).feed.values()]
    except InputError:
        (noise,) = random_feed(model, model.nominal_shapes()).values()
        tensors = [noise, np.flip(noise)]
    inputs = [folder / f"{index}.npy" for index in range(len(tensors))]
    for file, tensor in zip(inputs, tensors, strict=True):
        np.save(file, np.ascontiguousarray(tensor))
    classes = (processor.decoder.classes or 0) if processor.decoder.finds_objects else None
    described = read_description(model.meta.custom_metadata_map, path)
    if described.task in ("segment", "pose", "obb"):  # Their tables also begin with boxes and scores.
        classes = len(described.labels)
    return Subject(name, path, inputs, classes, find_ncnn(name) if ncnn else None)


def find_ncnn(name: str) -> tuple[Path, Path] | None:
    form = Path(name).absolute().with_suffix(".ncnn") if name.endswith(".onnx") else exports_dir() / f"{name}.ncnn"
    python = Path(sys.executable) if importlib.util.find_spec("ncnn") else tools_dir() / "bin/python"
    if not form.is_dir():
        cure = f"; `python -m benchmarks.export_models {form.name}` makes it" if f"{name}.ncnn" in FILES else ""
        note(f"{name} is not timed under ncnn, as there is no {form}{cure}")
    elif not python.exists():
        note(f"{name} is not timed under ncnn, which is not installed; run `pip install ncnn`")
    else:
        return python, form
    return None


def time_alone(rig: Rig, subject: Subject, python: Path, model: Path) -> tuple[float, list[dict[str, Any]]]:
    """Return the milliseconds of a frame on the gateway alone, and the outputs for each input."""
    folder = rig.folder / "alone"
    milliseconds = float(rig.run(GATEWAY, python, "-P", BASELINE, model, *subject.inputs, "--save", folder))
    return milliseconds, [dict(np.load(folder / f"{index}.npz")) for index in range(len(subject.inputs))]


def time_ncnn(rig: Rig, subject: Subject, want: dict[str, Any]) -> float | None:
    if subject.ncnn is None:
        return None
    milliseconds, (got, *_) = time_alone(rig, subject, *subject.ncnn)
    errors = output_errors(dict(zip(want, got.values(), strict=False)), want, subject.classes)
    if max(errors.values()) > NCNN_MOST_ERROR:
        raise RigError(f"{subject.ncnn[1]} is not {subject.name}: its errors are {errors}; make it again")
    return milliseconds


def pause_agents(rig: Rig, seconds: float, gap: float, spared: int | None, stop: threading.Event) -> None:
    """Stop a random agent for `seconds`, again and again, with random gaps whose mean is `gap`."""
    generator = random.Random(0)
    agents = [agent for index, agent in enumerate(rig.agents) if index != spared]
    while agents and not stop.wait(generator.expovariate(1 / gap)):
        agent = generator.choice(agents)
        agent.send_signal(signal.SIGSTOP)
        stop.wait(seconds)
        agent.send_signal(signal.SIGCONT)


def run_frames(
    rig: Rig, subject: Subject, flags: str, arguments: argparse.Namespace
) -> tuple[list[dict[str, Any]], int | None]:
    """Return the records of `edge-master run`, and the number of the frame in which an agent was frozen."""
    healthy = arguments.warm_up + arguments.frames
    total = healthy if arguments.freeze is None else healthy + RECOVERY_FRAMES + arguments.frames
    inputs = [subject.inputs[frame % len(subject.inputs)] for frame in range(total)]
    outputs, log = rig.folder / "outputs", rig.folder / "gateway.log"
    shutil.rmtree(outputs, ignore_errors=True)
    rig.forget_measurements()
    command = [rig.bin / "edge-master", "run", *inputs, "--json", f"--model={subject.path}"]
    command += [f"--cluster={rig.cluster_file}", f"--save-outputs={outputs}", *shlex.split(flags)]
    records, frozen = [], None
    with ExitStack() as stack:
        stderr = None if arguments.verbose else stack.enter_context(log.open("w"))
        gateway = rig.start(GATEWAY, *command, stdout=subprocess.PIPE, stderr=stderr)
        assert gateway.stdout
        for line in gateway.stdout:
            records.append(json.loads(line))
            if "error" in records[-1]:
                raise RigError(f"frame {len(records) - 1} failed: {records[-1]['error']}")
            if arguments.pause and len(records) == 1:
                stack.enter_context(in_background(partial(pause_agents, rig, *arguments.pause, arguments.freeze)))
            if arguments.freeze is not None and len(records) == healthy:
                # The next frame starts as this record is printed.
                time.sleep(statistics.median(each["latency_ms"] for each in records[arguments.warm_up :]) / 2e3)
                rig.agents[arguments.freeze].send_signal(signal.SIGSTOP)
                frozen = len({file.stem for file in outputs.iterdir()})
    if arguments.freeze is not None:
        rig.agents[arguments.freeze].send_signal(signal.SIGCONT)
    if gateway.wait() or len(records) != total:
        said = "see above" if arguments.verbose else log.read_text()[-2000:].strip()
        raise RigError(f"edge-master ended with status {gateway.returncode} after {len(records)} frames: {said}")
    if frozen is not None and frozen + RECOVERY_FRAMES >= total:
        raise RigError("the frames were too short to freeze an agent in one; give a larger model or more --frames")
    return records, frozen


def measure(subject: Subject, arguments: argparse.Namespace) -> Generator[tuple[str, list[Figures]], None, None]:
    """Make a rig, and yield each row's flags and runs. The agents keep their weights from one run to the next."""
    speeds = {arguments.agents: arguments.slow}
    with Rig(arguments.agents, share=arguments.share, mbit=arguments.mbit, speeds=speeds, bin=arguments.bin) as rig:
        rig.start_agents(arguments.fault, shlex.split(arguments.agent_flags))
        before, wanted = time_alone(rig, subject, rig.bin / "python", subject.path)
        ncnn = time_ncnn(rig, subject, wanted[0])
        for flags in arguments.flags or [""]:
            runs = []
            for _ in range(arguments.runs):
                records, frozen = run_frames(rig, subject, flags, arguments)
                after = time_alone(rig, subject, rig.bin / "python", subject.path)[0]
                errors = [
                    output_errors(dict(np.load(file)), wanted[int(file.stem) % len(wanted)], subject.classes)
                    for file in (rig.folder / f"outputs/{frame:06}.npz" for frame in range(len(records)))
                ]
                runs.append(figures(records, frozen, (before, after, ncnn), errors, arguments))
                before = after
            yield flags, runs


def figures(
    records: Sequence[dict[str, Any]],
    frozen: int | None,
    baselines: tuple[float, float, float | None],
    errors: Sequence[dict[str, float]],
    arguments: argparse.Namespace,
) -> Figures:
    before, after, ncnn = baselines
    alone, times = (before + after) / 2, [record["latency_ms"] for record in records]
    timed = slice(arguments.warm_up, arguments.warm_up + arguments.frames)
    freeze = None
    if frozen is not None:
        hit, *between = times[frozen : frozen + RECOVERY_FRAMES]
        freeze = Freeze(hit / alone, max(between) / alone, alone / statistics.median(times[frozen + RECOVERY_FRAMES :]))
    return Figures(
        before_ms=before,
        after_ms=after,
        ncnn_ms=ncnn,
        p50_ms=statistics.median(times[timed]),
        worst_ms=max(times[timed]),
        speedup=alone / statistics.median(times[timed]),
        remote_share=statistics.mean(record["remote_share"] for record in records[timed]),
        rounds=by_key(statistics.mean, [record["rounds"] for record in records[timed]]),
        errors=by_key(max, errors),
        freeze=freeze,
    )


def by_key(combine: Callable[[list[float]], float], rows: Sequence[dict[str, float]]) -> dict[str, float]:
    return {key: combine([row[key] for row in rows if key in row]) for row in rows for key in row}


def summarise(runs: Sequence[Figures]) -> Figures:
    def median(field: str) -> float:
        return float(statistics.median(getattr(run, field) for run in runs))

    freezes = [asdict(run.freeze) for run in runs if run.freeze]
    return Figures(
        **{field: median(field) for field in ("before_ms", "after_ms", "p50_ms", "speedup", "remote_share")},
        ncnn_ms=None if runs[0].ncnn_ms is None else median("ncnn_ms"),
        worst_ms=max(run.worst_ms for run in runs),
        rounds=by_key(statistics.median, [run.rounds for run in runs]),
        errors=by_key(max, [run.errors for run in runs]),
        freeze=Freeze(**by_key(statistics.median, freezes)) if freezes else None,
    )


def describe(label: str, runs: Sequence[Figures]) -> str:
    row = summarise(runs)
    alone = f"ONNX Runtime {row.before_ms:.1f} ms before and {row.after_ms:.1f} ms after"
    if row.ncnn_ms is not None:
        alone += f"; ncnn {row.ncnn_ms:.1f} ms, {(row.before_ms + row.after_ms) / 2 / row.ncnn_ms:.2f}×"
    rounds = ", ".join(f"{count:.1f} {kind}" for kind, count in row.rounds.items())
    lines = [
        f"{label}: {row.speedup:.2f}× (runs: {', '.join(f'{run.speedup:.2f}' for run in runs)})",
        f"cluster: p50 {row.p50_ms:.1f} ms, worst {row.worst_ms:.1f} ms, remote share {row.remote_share:.2f}",
        f"rounds: {rounds}",
        f"one device: {alone}",
        f"error: {', '.join(f'{name} {error:.1e}' for name, error in row.errors.items())}",
    ]
    if row.freeze:
        lines.append(
            f"freeze: that frame took {row.freeze.frame:.2f} of the gateway's time alone, "
            f"and the next {RECOVERY_FRAMES - 1} at most {row.freeze.worst_between:.2f}; "
            f"then {row.freeze.speedup_after:.2f}×"
        )
    return "\n  ".join(lines)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.realtime", description=__doc__)
    add, models = parser.add_argument, ["yolov8s", "yolo11n", "resnet50", "vgg16"]
    add("models", nargs="*", default=models, help=f"exports, named models or .onnx files; default {' '.join(models)}")
    add("--flags", action="append", help="a row's flags for `edge-master run`, as in --flags='--wire i16'; repeat it")
    add("--runs", type=int, default=3, help="default 3")
    add("--frames", type=int, default=12, help="timed frames of a run; default 12")
    add("--warm-up", type=int, default=4, help="frames before those; default 4")
    add("--agents", type=int, default=6, help="default 6")
    add("--mbit", type=float, default=940, help="each link's TCP payload rate; default 940")
    add("--share", type=float, default=0.2, help="each device's CPU quota, as a fraction of a core; default 0.2")
    add("--slow", type=float, default=1, metavar="FRACTION", help="the last agent's speed over the others'")
    add("--fault", action="append", default=[], help="as for `edge-master run --sim`: 0:stall=0.3@0.1; repeat it")
    add(
        "--pause",
        type=float,
        nargs=2,
        metavar=("SECONDS", "GAP"),
        help="stop random agents, GAP seconds apart on average",
    )
    add("--freeze", type=int, metavar="AGENT", help="after the timed frames, stop this agent (from 0) in mid-frame")
    add("--agent-flags", default="", metavar="FLAGS", help="more flags for every agent")
    add("--bin", type=Path, default=Path(sys.executable).parent, help="the bin folder of another installation to time")
    add("--no-ncnn", action="store_true", help="do not time ncnn")
    add("--json", action="store_true", help="print each row as a JSON object, with the figures of each run")
    add("--verbose", action="store_true", help="show the gateway's standard error")
    arguments = parser.parse_args()
    if min(arguments.runs, arguments.frames, arguments.agents, arguments.mbit, *(arguments.pause or ())) <= 0:
        parser.error("--runs, --frames, --agents, --mbit and --pause take numbers above 0")
    if arguments.warm_up < 0:
        parser.error("--warm-up takes a number from 0")
    if not all(LEAST_SHARE <= share <= 1 for share in (arguments.share, arguments.share * arguments.slow)):
        parser.error(f"--share, and --share times --slow, must be from {LEAST_SHARE} to 1")
    if arguments.freeze is not None and arguments.freeze not in range(arguments.agents):
        parser.error(f"--freeze takes an agent's number, from 0 to {arguments.agents - 1}")
    return arguments


def print_rows(arguments: argparse.Namespace) -> None:
    parse_faults(arguments.fault, arguments.agents)
    with ExitStack() as stack:
        # Every model is prepared first, so that a wrong name fails at once.
        folders = [Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in arguments.models]
        subjects = list(map(partial(prepare, ncnn=not arguments.no_ncnn), arguments.models, folders))
        note(f"A gateway and {arguments.agents} agents, each {arguments.share:g} of a core, {arguments.mbit:g} Mbit/s")
        for subject in subjects:
            for flags, runs in stack.enter_context(closing(measure(subject, arguments))):
                if arguments.json:
                    row = {"model": subject.name, "flags": flags, **asdict(summarise(runs))}
                    print(json.dumps(row | {"runs": [asdict(run) for run in runs]}), flush=True)
                else:
                    print(describe(f"{subject.name} {flags}".strip(), runs), flush=True)


def main() -> None:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        print_rows(arguments)
    except (FcdccError, RigError, UnavailableError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


if __name__ == "__main__":
    main()
