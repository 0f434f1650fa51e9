"""What ten times the pixels costs under a 6 GB address-space limit, and how soon a frame past that is refused."""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.baseline import peak_mib

LIMIT = 6 * 10**9
FRAMES = 3


def start(folder: Path, sides: list[int], flags: list[str]) -> subprocess.Popen[str]:
    for side in set(sides):
        np.lib.format.open_memmap(folder / f"{side}.npy", "w+", np.float32, (1, 3, side, side))
    command = [sys.executable, "-m", "edge_master", "run", *(str(folder / f"{side}.npy") for side in sides), *flags]
    return subprocess.Popen(
        [*command, "--json"],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (LIMIT, LIMIT)),
    )


def cost(folder: Path, side: int, flags: list[str]) -> tuple[float, float, float]:
    """Return a frame's median milliseconds, the peak in MiB, and the MiB that remain while small frames follow."""
    with start(folder, [side] * FRAMES + [32] * 40, [*flags, "--max-fps=20"]) as gateway:
        assert gateway.stdout
        times = [json.loads(gateway.stdout.readline())["latency_ms"] for _ in range(FRAMES)]
        for _ in range(30):
            gateway.stdout.readline()
        peak, after = peak_mib(gateway.pid), psutil.Process(gateway.pid).memory_info().rss / 2**20
        gateway.communicate()
    return statistics.median(times), peak, after


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large_frames", description=__doc__)
    parser.add_argument("--flags", default="--plan local", help="for `edge-master run`; default --plan local")
    parser.add_argument("--model", default="resnet18", help="one that takes any size; default resnet18")
    parser.add_argument("--side", type=int, default=1000, help="of the smaller frame; default 1000")
    parser.add_argument("--refused", type=int, default=8000, help="the side of the frame past the limit; default 8000")
    arguments = parser.parse_args()
    flags = [*arguments.flags.split(), f"--model={arguments.model}"]
    small, large = arguments.side, round(arguments.side * 10**0.5)
    with tempfile.TemporaryDirectory() as name:
        rows = {side: cost(Path(name), side, flags) for side in (small, large)}
        for side, (ms, peak, after) in rows.items():
            print(f"{side}×{side}: {ms:.0f} ms, a peak of {peak:.0f} MiB, and {after:.0f} MiB afterwards")
        time_ratio, memory_ratio = (rows[large][column] / rows[small][column] for column in (0, 1))
        print(f"ten times the pixels: {time_ratio:.1f}× the time and {memory_ratio:.1f}× the memory")
        began = time.monotonic()
        with start(Path(name), [arguments.refused, 32], flags) as gateway:
            for record in map(json.loads, gateway.stdout or ()):
                print(f"after {time.monotonic() - began:.1f} s: {record.get('error', 'the next frame ran')}")


if __name__ == "__main__":
    main()
