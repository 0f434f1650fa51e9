"""Pictures in and boxes out, in real time on the devices of `benchmarks.rig`, against `--plan local`. It needs root.

Runs of `edge-master run` alternate between `--plan local` and the flags under test, and each is compared with the mean
of its two neighbours. The rate is the slope of the records' count over time, without the first and last frames. A
seeded detector's class bias is first shifted so that about fifty candidates pass the threshold, as in a trained one.
"""

import argparse
import json
import math
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
import onnx
from onnx import numpy_helper
from PIL import Image, ImageOps

from benchmarks.baseline import open_onnxruntime
from benchmarks.namespaces import UnavailableError
from benchmarks.realtime import PHOTOS, model_path, note
from benchmarks.rig import GATEWAY, Rig, RigError
from edge_master.errors import FcdccError
from edge_master.graph.load import load_model
from edge_master.vision.processor import Processor
from edge_master.vision.yolo import MIN_SCORE

CANDIDATES = 50
SIZES = {"jpeg": (1280, 720), "4k": (3840, 2160), "h264": (1920, 1080)}
PAN = 4  # Pixels by which each frame of the video moves.


class Run(NamedTuple):
    rate: float  # frames a second
    latency_ms: float
    wire_bytes: float  # a frame that went to the agents, both ways
    boxes: list[list[dict[str, Any]]]


def scene(kind: str, frame: int) -> Image.Image:
    """JPEGs take the photos in turn, and the video pans across the first."""
    width, height = SIZES[kind]
    if kind != "h264":
        return ImageOps.fit(Image.open(PHOTOS[frame % len(PHOTOS)]).convert("RGB"), (width, height))
    left = PAN * (frame % 50)
    wide = ImageOps.fit(Image.open(PHOTOS[0]).convert("RGB"), (width + 50 * PAN, height))
    return wide.crop((left, 0, left + width, height))


def write_inputs(kind: str, frames: int, folder: Path) -> list[Path]:
    if kind != "h264":
        files = [folder / f"{index}.jpg" for index in range(len(PHOTOS))]
        for index, file in enumerate(files):
            scene(kind, index).save(file, quality=85)
        return [files[frame % len(files)] for frame in range(frames)]
    with av.open(path := folder / "camera.mp4", "w") as container:
        # Like a camera's stream, it has 4 Mbit/s and no B-frames.
        stream = container.add_stream("libx264", 25, options={"preset": "veryfast", "b": "4M", "bf": "0", "g": "50"})
        stream.width, stream.height = SIZES[kind]
        for frame in range(frames):
            container.mux(stream.encode(av.VideoFrame.from_image(scene(kind, frame))))  # type: ignore[no-untyped-call]
        container.mux(stream.encode())
    return [path]


def with_shifted_bias(path: Path, pictures: list[Image.Image], target: Path, candidates: int = CANDIDATES) -> Path:
    """Return a copy of a float Ultralytics export in which `candidates` pass in a mean picture. Others are kept."""
    proto = onnx.load(path)
    names = {node.input[2] for node in proto.graph.node if "/cv3." in node.name and node.name.endswith(".2/Conv")}
    biases = [tensor for tensor in proto.graph.initializer if tensor.name in names]
    if not biases:
        return path
    processor, engine = Processor(load_model(path), path), open_onnxruntime(path)
    tables = [next(iter(engine(*processor.prepare(picture).feed.values()).values())) for picture in pictures]
    last = float(np.sort(np.concatenate(tables)[:, 4:].max(1), None)[-candidates * len(pictures)])
    shift = math.log(MIN_SCORE / (1 - MIN_SCORE)) - math.log(last / (1 - last))
    for bias in biases:
        bias.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(bias) + np.float32(shift), bias.name))
    onnx.save(proto, target)
    return target


def run(rig: Rig, model: Path, inputs: list[Path], frames: int, margin: int, flags: str) -> Run:
    command = [rig.bin / "edge-master", "run", *inputs, "--json", f"--model={model}", f"--cluster={rig.cluster_file}"]
    command += [f"--max-frames={frames + 2 * margin}", *shlex.split(flags)]
    with (log := rig.folder / "gateway.log").open("w") as stderr:
        gateway = rig.start(GATEWAY, *command, stdout=subprocess.PIPE, stderr=stderr)
        assert gateway.stdout
        lines = [(time.monotonic(), json.loads(line)) for line in gateway.stdout]
    if gateway.wait() or len(lines) != frames + 2 * margin:
        raise RigError(f"edge-master ended with status {gateway.returncode}: {log.read_text()[-2000:].strip()}")
    times, records = zip(*lines[margin : margin + frames], strict=True)
    sizes = [size for record in records if (size := record["bytes_sent"] + record["bytes_received"])]
    return Run(
        rate=1 / statistics.linear_regression(range(frames), times).slope,
        latency_ms=statistics.median(record["latency_ms"] for record in records),
        wire_bytes=statistics.mean(sizes or [0]),
        boxes=[record.get("detections", []) for _, record in lines],
    )


def same_boxes(got: list[dict[str, Any]], want: list[dict[str, Any]]) -> bool:
    """Boxes are printed to a hundredth of a pixel, so a last bit may change one by that much."""
    rows = [sorted([box["index"], *box["box"], 100 * box["score"]] for box in boxes) for boxes in (got, want)]
    return len(got) == len(want) and np.allclose(*rows, rtol=0, atol=0.011)


def measure(name: str, arguments: argparse.Namespace, folder: Path) -> str:
    scenes = [scene(arguments.input, frame) for frame in range(len(PHOTOS))]
    model = with_shifted_bias(model_path(name), scenes, folder / f"{Path(name).stem}.onnx")
    devices = arguments.agents + 1
    frames, margin = (arguments.frames * devices, 2 * devices) if arguments.throughput else (arguments.frames, 3)
    inputs = write_inputs(arguments.input, frames + 2 * margin, folder)
    flags = f"{arguments.flags}{' --objective throughput' * arguments.throughput}".strip()
    with Rig(arguments.agents, share=arguments.share) as rig:
        rig.start_agents()
        alone, runs = [run(rig, model, inputs, max(2, arguments.frames // 2), 1, "--plan local")], []
        for _ in range(arguments.runs):
            rig.forget_measurements()
            runs.append(run(rig, model, inputs, frames, margin, flags))
            alone.append(run(rig, model, inputs, max(2, arguments.frames // 2), 1, "--plan local"))
    if not all(all(map(same_boxes, each.boxes, alone[0].boxes)) for each in runs):
        raise RigError(f"{name}: the boxes differ from those of --plan local")
    around = list(zip(runs, alone, alone[1:], strict=False))
    rates = [2 * each.rate / (before.rate + after.rate) for each, before, after in around]
    latencies = [(before.latency_ms + after.latency_ms) / 2 / each.latency_ms for each, before, after in around]
    ratios, what = (rates, "the rate") if arguments.throughput else (latencies, "shorter latency")
    lines = [
        f"{name} {flags}".strip()
        + f": {statistics.median(ratios):.2f}× {what} (runs: {', '.join(f'{r:.2f}' for r in ratios)})"
    ]
    for label, rows in (("cluster", runs), ("--plan local", alone)):
        rate, latency, size = (statistics.median(row[field] for row in rows) for field in range(3))  # type: ignore[type-var]
        lines.append(f"{label}: {rate:.2f} frames/s, latency {latency:.1f} ms, {size / 1e6:.2f} MB a frame")
    lines.append(f"the same boxes in both: {statistics.mean(map(len, alone[0].boxes)):.0f} a frame")
    return "\n  ".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pictures", description=__doc__)
    add = parser.add_argument
    add("models", nargs="*", default=["yolov8s", "yolo11n"], help="exports or .onnx files; default yolov8s yolo11n")
    add("--throughput", action="store_true", help="compare rates under --objective throughput, and not latencies")
    add("--input", choices=SIZES, default="jpeg", help="720p or 4K JPEGs, or a 1080p H.264 video; default jpeg")
    add("--flags", default="", help="more flags for `edge-master run`, as in --flags='--wire i16'")
    add("--runs", type=int, default=3, help="default 3")
    add("--frames", type=int, default=12, help="timed frames of a run, for each device under --throughput; default 12")
    add("--agents", type=int, default=6, help="default 6")
    add("--share", type=float, default=0.2, help="each device's CPU quota, as a fraction of a core; default 0.2")
    arguments = parser.parse_args()
    if min(arguments.runs, arguments.frames - 1, arguments.agents) < 1:
        parser.error("--runs and --agents take numbers from 1, and --frames from 2")
    note(f"A gateway and {arguments.agents} agents, each {arguments.share:g} of a core")
    try:
        for name in arguments.models:
            with tempfile.TemporaryDirectory() as folder:
                print(measure(name, arguments, Path(folder)), flush=True)
    except (FcdccError, RigError, UnavailableError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
