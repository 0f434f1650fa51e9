"""The gateway's peak resident memory beside plain ONNX Runtime's, on the devices of `benchmarks.rig`. It needs root.

Each row is one `edge-master run` with an empty cache, so it includes loading, measuring, planning and deploying.
"""

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import psutil

from benchmarks.baseline import peak_mib
from benchmarks.namespaces import UnavailableError
from benchmarks.realtime import BASELINE, Subject, prepare
from benchmarks.rig import GATEWAY, Rig, RigError
from edge_master.errors import FcdccError

PLANS = ("--plan local", "--plan coded --wire i16", "--plan auto")


def measure(rig: Rig, subject: Subject, flags: str, frames: int, plain: float) -> str:
    """Return a row. One more frame than is counted keeps the gateway alive while its peak is read."""
    rig.forget_measurements()
    inputs = [subject.inputs[frame % len(subject.inputs)] for frame in range(frames + 1)]
    command = [rig.bin / "edge-master", "run", *inputs, "--json", f"--model={subject.path}", *shlex.split(flags)]
    rounds, resident, peak = Counter[str](), [], 0.0
    with (log := rig.folder / "gateway.log").open("w") as stderr:
        gateway = rig.start(GATEWAY, *command, f"--cluster={rig.cluster_file}", stdout=subprocess.PIPE, stderr=stderr)
        assert gateway.stdout
        for number, line in enumerate(gateway.stdout):
            rounds.update(json.loads(line).get("rounds", {}))
            if number < frames:
                peak = peak_mib(gateway.pid)
                resident.append(psutil.Process(gateway.pid).memory_info().rss / 2**20)
    if gateway.wait():
        raise RigError(f"edge-master ended with status {gateway.returncode}: {log.read_text()[-2000:].strip()}")
    return (
        f"{subject.name} {flags}: peak {peak:.0f} MiB, {peak - plain:+.0f} on ONNX Runtime's {plain:.0f}; "
        f"{resident[len(resident) // 4]:.0f} after a quarter of the frames and {resident[-1]:.0f} after the last; "
        f"plans: {log.read_text().count('plan: ')}; rounds: {', '.join(f'{n} {kind}' for kind, n in rounds.items())}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.memory", description=__doc__)
    add = parser.add_argument
    add("models", nargs="*", default=["vgg16", "resnet50", "yolov8s"], help="as for benchmarks.realtime")
    add("--flags", action="append", help=f"a row's flags for `edge-master run`; by default {', '.join(PLANS)}")
    add("--frames", type=int, default=8, help="default 8")
    add("--stall", metavar="SECONDS@PROBABILITY", help="every agent stalls so, as in 1@0.03")
    add("--agents", type=int, default=6, help="default 6")
    add("--share", type=float, default=0.25, help="each device's fraction of a core; default 0.25")
    arguments = parser.parse_args()
    if arguments.frames < 1:
        parser.error("--frames takes a number above 0")
    try:
        for name in arguments.models:
            with tempfile.TemporaryDirectory() as folder, Rig(arguments.agents, share=arguments.share) as rig:
                subject = prepare(name, Path(folder), ncnn=False)
                rig.start_agents(
                    [f"{index}:stall={arguments.stall}" for index in range(arguments.agents) if arguments.stall]
                )
                python = [sys.executable, "-P", BASELINE, subject.path, *subject.inputs, "--peak"]
                plain = float(subprocess.check_output(python))
                for flags in arguments.flags or PLANS:
                    print(measure(rig, subject, flags, arguments.frames, plain), flush=True)
    except (FcdccError, RigError, UnavailableError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
