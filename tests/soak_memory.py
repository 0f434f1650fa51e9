"""Runs a model on a live stream while agents are killed and restarted, with a memory limit on every process.

It fails if a frame is lost, if the agents did little of the work, or if any process's peak resident memory passed
its limit.
"""

import argparse
import io
import itertools
import json
import random
import subprocess
import sys
import threading
import time
from contextlib import suppress

from PIL import Image

from benchmarks.baseline import peak_mib
from benchmarks.realtime import PHOTOS, model_path
from benchmarks.rig import GATEWAY, Rig, in_background
from edge_agent.memory import parse_size

CHANGE_SECONDS = 15


def feed_camera(pipe, stop):
    jpegs = []
    for photo in PHOTOS:
        Image.open(photo).convert("RGB").resize((1280, 720)).save(jpeg := io.BytesIO(), "JPEG")
        jpegs.append(jpeg.getvalue())
    for jpeg in itertools.cycle(jpegs):
        if stop.wait(0.2):
            break
        pipe.write(jpeg)
        pipe.flush()


def soak(rig, arguments):
    """Return the records, the gateway's peak in bytes, the agents' peaks, and the number of kills."""
    rig.start_agents(flags=[f"--memory-limit={arguments.agents}"])
    command = [rig.bin / "edge-master", "run", "-", "--json", f"--model={model_path(arguments.model)}"]
    command += [f"--cluster={rig.cluster_file}", f"--memory-limit={arguments.gateway}", f"--plan={arguments.plan}"]
    gateway = rig.start(GATEWAY, *command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    records, peaks, generator = [], [], random.Random(0)
    (reader := threading.Thread(target=lambda: records.extend(map(json.loads, gateway.stdout)))).start()
    with in_background(lambda stop: feed_camera(gateway.stdin.buffer, stop)):
        for _ in range(round(arguments.minutes * 60 / 2 / CHANGE_SECONDS)):
            time.sleep(CHANGE_SECONDS)
            for index in (victims := generator.sample(range(len(rig.agents)), generator.choice([1, 1, 2, 6]))):
                peaks.append(peak_mib(rig.agents[index].pid))
                rig.agents[index].kill()
            time.sleep(CHANGE_SECONDS)
            for index in victims:
                rig.restart_agent(index)
    kills, own = len(peaks), peak_mib(gateway.pid)
    peaks += [peak_mib(agent.pid) for agent in rig.agents]
    with suppress(BrokenPipeError):
        gateway.stdin.close()
    reader.join()
    assert gateway.wait() == 0
    return records, own * 2**20, max(peaks) * 2**20, kills


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak_memory", description=__doc__)
    parser.add_argument("model", nargs="?", default="yolo11n", help="as for benchmarks.realtime, which needs root too")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--plan", default="auto")
    parser.add_argument("--gateway", default="600MB", metavar="SIZE")
    parser.add_argument("--agents", default="350MB", metavar="SIZE")
    arguments = parser.parse_args()
    with Rig() as rig:
        records, gateway, agents, kills = soak(rig, arguments)
    lost = sum("error" in record for record in records)
    remote = sum(record.get("remote_share", 0) for record in records) / len(records)
    print(f"{len(records)} frames, {lost} lost, {remote:.0%} of the work by agents, {kills} agents killed")
    print(f"peak: the gateway {gateway / 1e6:.0f} MB, the largest agent {agents / 1e6:.0f} MB")
    sys.exit(
        lost > 0 or remote < 0.3 or gateway > parse_size(arguments.gateway) or agents > parse_size(arguments.agents)
    )


if __name__ == "__main__":
    main()
