"""A service with four cameras, a viewer and a client, while cameras, agents and the broker are killed and restarted.

It fails unless every camera comes back, the viewer and the client are served throughout, no visit is announced twice,
the last one is heard from every camera, and the gateway's memory stays level. One camera has `detr`, and the others a
detector of coloured rectangles. It needs Mosquitto.
"""

import argparse
import io
import itertools
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import onnx
import psutil
from PIL import Image

from edge_master.sim.processes import Simulation
from tests.support.agent_client import ROOT, wait_for
from tests.support.cameras import MjpegServer, RtspServer
from tests.support.cameras_file import overview, streamed, write_cameras
from tests.support.colour_finder import colour_finder, scene
from tests.support.mqtt import Broker, Listener
from tests.support.serving import Server, agent_flags, metric

SIZE, BOX = (640, 480), (160, 120, 400, 360)
AGENTS, RETURN_SECONDS = 3, 90
MOST_GROWTH = 1.05  # of the median memory, from the second quarter of the run to the last
EMPTY, RED = scene(SIZE), scene(SIZE, red=BOX)
CUP = Image.open(ROOT / "photos/coffee.png").convert("RGB").resize(SIZE)
CAMERAS = {
    "door": (RtspServer, RED, {"model": "finder", "max_fps": 3}),
    "yard": (MjpegServer, RED, {"model": "finder", "max_fps": 1, "slices": "400x400"}),
    "gate": (MjpegServer, RED, {"model": "finder", "max_fps": 3, "zone": [[0, 0.5], [1, 0.5], [1, 1], [0, 1]]}),
    "table": (RtspServer, CUP, {"model": "detr", "max_fps": 0.25, "labels": ["cup"]}),
}


def view(server, stop):
    """Returns how many pictures came."""
    count = 0
    for jpeg in itertools.takewhile(lambda _: not stop.is_set(), streamed(server, "door")):
        assert Image.open(io.BytesIO(jpeg)).size == SIZE
        count += 1
    assert stop.is_set(), "the viewer's stream ended"
    return count


def ask(server, stop):
    """Returns how many answers came. All must be right."""
    RED.save(body := io.BytesIO(), "PNG")
    count = 0
    while not stop.wait(0.5):
        (found,) = server.post("/v2/models/finder/picture", body.getvalue()).json()["detections"]
        np.testing.assert_allclose(found["box"], BOX, atol=8)
        count += 1
    return count


def weigh(server, stop):
    process = psutil.Process(server.process.pid)
    return [process.memory_info().rss for _ in iter(lambda: stop.wait(1), True)]


def soak(seconds, seed, folder, stack):
    """Returns the lines of the report, and the faults."""
    enter, noise = stack.enter_context, random.Random(seed)
    broker, agents = enter(Broker(folder)), enter(Simulation(AGENTS))
    home = enter(Listener(broker, "fcdcc/+/events"))
    cameras = {name: enter(kind(SIZE, rate=5, showing=EMPTY)) for name, (kind, _, _) in CAMERAS.items()}
    tables = [{"name": name, "source": cameras[name].url} | keys for name, (_, _, keys) in CAMERAS.items()]
    onnx.save(colour_finder(), folder / "finder.onnx")
    words = ("--model", folder / "finder.onnx", "--model", "detr", "--plan", "tiled", *agent_flags(agents))
    server = enter(Server(*words, "--cameras", write_cameras(folder, *tables, broker=broker.address), token="t" * 32))
    pool, stop = enter(ThreadPoolExecutor(3)), threading.Event()
    stack.callback(stop.set)
    jobs = [pool.submit(job, server, stop) for job in (view, ask, weigh)]

    def comes_back(name):
        began, seen = time.monotonic(), overview(server)[name]["frame"] or 0
        wait_for(lambda: time.sleep(0.2) or (overview(server)[name]["frame"] or 0) > seen + 1, RETURN_SECONDS)
        return time.monotonic() - began

    def show(visitor):
        for name, camera in cameras.items():
            camera.showing = CAMERAS[name][1] if visitor else EMPTY

    kills, returns, end = Counter(), [], time.monotonic() + seconds
    while time.monotonic() < end and not any(job.done() for job in jobs):
        show(kills.total() // 3 % 2)
        victim, pause = noise.choice(["camera", "camera", "agent", "broker"]), noise.uniform(1, 12)
        kills[victim] += 1
        if victim == "camera":
            camera = cameras[name := noise.choice(list(cameras))]
            camera.frozen = noise.random() < 0.3  # It goes silent first, as after a power cut.
            time.sleep(pause * camera.frozen)
            camera.close()
            time.sleep(pause)
            camera.listen()
            returns.append(comes_back(name))
        elif victim == "agent":
            agents.kill(index := noise.randrange(AGENTS))
            time.sleep(pause)
            agents.restart(index)
        else:
            broker.kill()
            time.sleep(pause)
            broker.start()
        time.sleep(5)

    for visitor in (False, True, False):
        show(visitor)
        wait_for(lambda v=visitor: time.sleep(1) or all(bool(c["counts"]) == v for c in overview(server).values()), 300)
    wait_for(lambda: metric(server, "fcdcc_mqtt_waiting_events") == 0)
    stop.set()
    pictures, answers, memory = (job.result() for job in jobs)
    quarters = [float(np.median(part)) for part in np.array_split(memory, 4)]
    failed = sum(metric(server, "fcdcc_camera_frames_total", camera=name, outcome="failed") for name in cameras)
    frames = sum(camera["frame"] for camera in overview(server).values())
    status, made = server.stop(), sum(line.endswith((" appeared", " left")) for line in server.log.splitlines())
    # A message that the broker had not acknowledged when it was killed may come twice.
    heard = {name: list(dict.fromkeys((each["id"], each["event"]) for each in home.events(name))) for name in cameras}
    lines = [
        f"{seconds / 60:g} minutes; killed: {dict(kills)}; the slowest return took {max(returns, default=0):.0f} s",
        f"{frames} frames, {failed:g} failed; {pictures} pictures to the viewer; {answers} right answers to the client",
        f"{made} events, {sum(map(len, heard.values()))} heard",
        f"the gateway's median memory by quarters: {', '.join(f'{size / 1e6:.0f}' for size in quarters)} MB",
    ]
    faults = {
        "the memory grew": quarters[3] > MOST_GROWTH * quarters[1],
        f"the service ended with status {status}": status != 0,
        "a last visit was not heard": any(
            [kind for _, kind in its[-2:]] != ["appeared", "left"] for its in heard.values()
        ),
        "there were more events than visits": made > 2 * len(cameras) * (kills.total() // 6 + 2),
    }
    return lines, [fault for fault, found in faults.items() if found]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak_cameras", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        lines, faults = soak(60 * arguments.minutes, arguments.seed, Path(folder), stack)
    print("\n".join(lines))
    sys.exit("; ".join(faults) or 0)


if __name__ == "__main__":
    main()
