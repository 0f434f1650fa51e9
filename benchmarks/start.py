"""How soon the gateway answers, beside `--plan local`, on the devices of `benchmarks.rig`. It needs root.

`run` is timed to its first record, which must be a distributed frame's, and `serve` to its answer to a picture that is
sent as soon as the port takes it. A first start has no measurement and no plan in its cache, and a second has both.
"""

import argparse
import itertools
import json
import statistics
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from shutil import rmtree

from benchmarks.namespaces import UnavailableError
from benchmarks.realtime import PHOTOS, model_path
from benchmarks.rig import GATEWAY, Rig, RigError
from edge_master.errors import FcdccError

_ASK = """
import sys, time, urllib.request
for _ in range(6000):
    try:
        urllib.request.urlopen(sys.argv[1], open(sys.argv[2], "rb").read()).read()
        break
    except urllib.error.URLError as error:
        if not isinstance(error.reason, ConnectionRefusedError):
            raise
        time.sleep(0.05)
else:
    sys.exit("the port never opened")
"""


def time_run(rig: Rig, model: Path, plan: str) -> tuple[float, float]:
    """Return the seconds to the first record, and the longest that the command was silent before it."""
    command = ["run", PHOTOS[0], "--json", f"--model={model}", f"--cluster={rig.cluster_file}", f"--plan={plan}"]
    moments, said = [time.monotonic()], list[str]()
    gateway = rig.start(GATEWAY, rig.bin / "edge-master", *command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def listen(lines: Iterable[str]) -> None:
        for line in lines:
            moments.append(time.monotonic())
            said.append(line)

    (listener := threading.Thread(target=listen, args=(gateway.stderr,))).start()
    assert gateway.stdout
    record, answered_at = gateway.stdout.readline(), time.monotonic()
    listener.join()
    if gateway.wait() or bool(json.loads(record)["remote_share"]) != (plan != "local"):
        raise RigError(f"the first frame under --plan {plan} gave {record[:300]!r}: {''.join(said)[-2000:]}")
    moments = [*(moment for moment in moments if moment < answered_at), answered_at]
    return answered_at - moments[0], max(later - earlier for earlier, later in itertools.pairwise(moments))


def time_serve(rig: Rig, model: Path, plan: str) -> float:
    command = ["serve", f"--model={model}", f"--cluster={rig.cluster_file}", f"--plan={plan}"]
    url, start = f"http://127.0.0.1:8000/v2/models/{model.stem}/picture", time.monotonic()
    server = rig.start(GATEWAY, rig.bin / "edge-master", *command, stderr=subprocess.DEVNULL)
    try:
        # The client is in the gateway's network namespace, but not under its quota.
        subprocess.run(rig.devices[GATEWAY].host.command(sys.executable, "-Ic", _ASK, url, PHOTOS[0]), check=True)
        return time.monotonic() - start
    finally:
        server.terminate()
        server.wait()


def print_rows(arguments: argparse.Namespace) -> None:
    name, runs, plans = arguments.model, arguments.runs, (arguments.plan, "local")
    model, seconds, silences = model_path(name), defaultdict(list), []
    with Rig(arguments.agents, share=arguments.share) as rig:
        rig.start_agents()
        first, silence = time_run(rig, model, arguments.plan)
        print(f"{name}: a first `run` took {first:.1f} s, and was silent for at most {silence:.1f} s", flush=True)
        for _, plan in itertools.product(range(runs), plans):
            taken, silence = time_run(rig, model, plan)
            seconds["a second `run`", plan].append(taken)
            silences.append(silence)
        for _, plan in itertools.product(range(runs), plans):
            rmtree(rig.folder / "cache/measurements", ignore_errors=True)
            seconds["a first `serve`", plan].append(time_serve(rig, model, plan))
    for row in dict.fromkeys(row for row, _ in seconds):
        auto, local = (statistics.median(seconds[row, plan]) for plan in plans)
        print(f"{name}: {row} took {auto:.1f} s, {auto / local:.2f}× the {local:.1f} s of --plan local")
    print(f"{name}: a second `run` was silent for at most {max(silences):.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.start", description=__doc__)
    parser.add_argument("model", nargs="?", default="yolov8s", help="as for benchmarks.realtime; default yolov8s")
    parser.add_argument("--runs", type=int, default=3, help="each figure is the median of these; default 3")
    parser.add_argument("--plan", default="auto", help="the plan to compare with local; default auto")
    parser.add_argument("--agents", type=int, default=6, help="default 6")
    parser.add_argument("--share", type=float, default=0.2, help="each device's fraction of a core; default 0.2")
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs takes a number above 0")
    try:
        print_rows(arguments)
    except (FcdccError, RigError, UnavailableError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
