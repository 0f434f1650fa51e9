"""Classify a photo with ResNet-50 on six agents, first all healthy and then with two of them late."""

import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from edge_master import FcdccError
from edge_master.graph.load import load_model
from edge_master.vision.processor import Processor
from edge_master.zoo.named import find_model

# isort: split
import onnxruntime  # after edge_master, which turns its telemetry off

ROOT = Path(__file__).resolve().parents[1]
PHOTO = "photos/coffee.png"
FRAMES = 5
DELAY = 2
CONVOLUTIONS = 53
CONTRACT = 1e-4
HEALTHY = ["--model", "resnet50", "--sim", "6", "--tolerate", "2", "--plan", "every-conv"]
LATE = [*HEALTHY, "--fault", f"0:delay={DELAY}", "--fault", f"1:delay={DELAY}"]


def plain_output() -> np.ndarray:
    path = find_model("resnet50", print)
    with Image.open(ROOT / PHOTO) as photo:
        frame = Processor(load_model(path), path).prepare(photo)
    return onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"]).run(None, frame.feed)[0]


def classify(flags: list[str], plain: np.ndarray) -> tuple[dict, float]:
    """The record of the frame with the median time, and the largest error of any frame."""
    print(f"$ edge-master run {PHOTO} {shlex.join(flags)}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "edge_master", "run", *[PHOTO] * FRAMES, *flags]
        done = subprocess.run([*command, "--json", "--save-outputs", folder], cwd=ROOT, stdout=subprocess.PIPE)
        if done.returncode:
            sys.exit(done.returncode)
        outputs = np.stack([output for path in Path(folder).iterdir() for output in np.load(path).values()])
    records = sorted(map(json.loads, done.stdout.splitlines()), key=lambda record: record["latency_ms"])
    return records[FRAMES // 2], float(np.abs(outputs - plain).max() / np.abs(plain).max())


def main() -> None:
    plain = plain_output()
    print(f"ResNet-50 on six agent processes. Any four of them can finish each of its {CONVOLUTIONS} convolutions.\n")
    runs = {"all six healthy": classify(HEALTHY, plain), f"two {DELAY} s late on every task": classify(LATE, plain)}

    print(f"\n{'':28}{'answer':15}{'a frame':>10}{'on agents':>11}{'error':>8}")
    failures = []
    for name, (record, error) in runs.items():
        best, rounds = record["top"][0], record["rounds"]
        answer = f"{best['label']} {best['score']:.2f}"
        print(f"{name:28}{answer:15}{record['latency_ms'] / 1e3:8.2f} s{record['remote_share']:11.0%}{error:8.0e}")
        if best["label"] != "espresso":
            failures.append(f"{name}: the answer is not espresso")
        if not error <= CONTRACT:
            failures.append(f"{name}: the output differs from plain ONNX Runtime's by more than {CONTRACT:.0e}")
        if rounds["coded"] != CONVOLUTIONS or rounds["fallback"]:
            failures.append(f"{name}: the agents did not finish every convolution: {rounds}")
    print(f"{'waiting for the late two':43}{CONVOLUTIONS * DELAY:8} s  (calculated: {CONVOLUTIONS} × {DELAY} s)\n")
    if failures:
        sys.exit("\n".join(failures))
    print(
        "No round waited for a late agent, and the output agrees with plain ONNX Runtime: the error is the\n"
        f"largest difference over the largest value, and may be {CONTRACT:.0e} at most.\n"
        f"Times are measured, the median of {FRAMES} frames. All seven processes share this machine's cores, so\n"
        "they are no speed-up figure, and the run with two agents idle can even be the quicker one."
    )


if __name__ == "__main__":
    try:
        main()
    except FcdccError as problem:
        sys.exit(f"demo: {problem}")
