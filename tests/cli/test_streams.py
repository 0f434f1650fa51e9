"""edge-master run, on videos and cameras."""

import fcntl
import itertools
import json
import os
import pty
import re
import select
import signal
import struct
import subprocess
import sys
import termios
import time
from contextlib import contextmanager

import av
import numpy as np
import onnx
import pytest

from tests.support.agent_client import PATIENCE, wait_for
from tests.support.cameras import (
    MjpegServer,
    RtspServer,
    jpeg,
    one_step_model,
    stand_in_rpicam,
    with_thumbnail,
    write_video,
)
from tests.support.command import COMMAND, edge_master, forked, records, without_progress

LOCAL = "--model net.onnx --plan local"
CODED = "--model step.onnx --plan every-conv --sim 2 --tolerate 0"
KEYS = {"frame", "source", "latency_ms", "top", "rounds", "remote_share", "bytes_sent", "bytes_received", "stragglers"}
KEYS |= {"time", "width", "height"}


@pytest.fixture(autouse=True)
def models(folder, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    onnx.save(one_step_model(), folder / "step.onnx")


@contextmanager
def running(words, folder, **streams):
    # A test runner that was started in the background passes on an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    process = subprocess.Popen([*COMMAND, *words.split()], cwd=folder, text=True, **streams)
    signal.signal(signal.SIGINT, inherited)
    with process:
        try:
            yield process
        finally:
            process.kill()


def frames_in(path):
    with av.open(path) as container:
        return sum(1 for _ in container.decode(video=0))


@pytest.mark.parametrize("objective", ["latency", "throughput"])
def test_a_video_among_stills_gives_every_frame_in_order(folder, objective):
    write_video(folder / "clip.mp4", 12)
    flags = f"{LOCAL} --objective {objective} --json --max-frames 14 --annotate drawn"
    done = edge_master(f"run coffee.png clip.mp4 0.npy chelsea.png {flags}", cwd=folder)
    frames = records(done)
    assert [frame["source"] for frame in frames] == ["coffee.png", *["clip.mp4"] * 12, "0.npy"]
    assert [frame["position"] for frame in frames[1:-1]] == list(range(12))
    assert (frames[0].keys(), frames[1].keys()) == (KEYS, KEYS | {"position", "seconds"})
    assert len(os.listdir(folder / "drawn")) == 13
    assert done.stderr.count("assuming") == 1
    assert "summary: 14 frames, 0 failed" in done.stderr


def test_a_camera_faster_than_the_model(folder):
    """tests/pipeline/test_frames.py shows that the newest frame is the one run, and soak_camera measures its age."""
    with RtspServer() as server:
        slow = "--fault 0:delay=0.2 --fault 1:delay=0.2"
        with running(f"run {server.url} {CODED} {slow} --json --max-frames 2000", folder) as gateway:
            every = map(json.loads, gateway.stdout)
            # The first frames run on the gateway, while the agents are made ready.
            frames = list(itertools.islice(itertools.dropwhile(lambda frame: not frame["rounds"]["coded"], every), 10))
    assert frames[0].keys() == KEYS | {"position", "seconds", "age_ms", "dropped"}
    assert [frame["position"] - frame["dropped"] - frames[0]["frame"] for frame in frames] == list(range(10))
    assert frames[-1]["dropped"] > frames[0]["dropped"] + 9
    assert min(frame["latency_ms"] for frame in frames if frame["remote_share"]) >= 200
    assert all(frame["age_ms"] >= frame["latency_ms"] for frame in frames)


@pytest.mark.parametrize("objective", ["latency", "throughput"])
def test_no_frame_waits_through_planning(folder, objective):
    onnx.save(one_step_model((1, 3, "height", "width")), folder / "any.onnx")
    slow_planning = (
        "import time; from edge_master.execution import plan_manager; from edge_master.cli.main import main; "
        "plan_manager.time_graph = lambda *_: open('planning', 'w') and time.sleep(240); main()"
    )
    with MjpegServer() as server:
        words = f"run {server.url} --model any.onnx --sim 1 --objective {objective} --json --max-frames 2000"
        command = [sys.executable, "-c", slow_planning, *words.split()]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as gateway:
            try:
                lines = itertools.dropwhile(lambda _: not (folder / "planning").exists(), gateway.stdout)
                frames = list(map(json.loads, itertools.islice(lines, 3)))
            finally:
                gateway.kill()
    assert len(frames) == 3
    assert all(frame["age_ms"] < 1000 * PATIENCE for frame in frames)
    assert any(frame["age_ms"] < frame["latency_ms"] + 1000 for frame in frames)  # a busy machine may hold up one


@pytest.mark.parametrize(("ending", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("closed pipe", 1)])
def test_however_a_stream_ends_its_files_are_whole_and_hold_no_password(folder, ending, status):
    flags = f"{LOCAL} --json --save-outputs out --trace trace.json --annotate drawn.mp4"
    with RtspServer() as server, running(f"run {server.url} {flags}", folder) as gateway:
        lines = [gateway.stdout.readline() for _ in range(5)]
        if ending == "closed pipe":
            gateway.stdout.close()
        else:
            gateway.send_signal(signal.Signals[ending])
            lines += gateway.stdout.readlines()
        notices = gateway.stderr.read()
        assert gateway.wait(PATIENCE) == status, notices
    events = json.loads(trace := (folder / "trace.json").read_text())
    count = len({event["args"]["frame"] for event in events if event["ph"] == "X"})
    assert frames_in(folder / "drawn.mp4") == count >= 5
    assert all(dict(np.load(path)) for path in (folder / "out").iterdir())
    assert not list(folder.rglob("*.partial"))
    if ending == "closed pipe":
        assert len(without_progress(notices).splitlines()) == 1  # what was assumed
    else:
        assert [json.loads(line)["frame"] for line in lines] == list(range(count))
        assert len(os.listdir(folder / "out")) == count
        assert f"summary: {count} frames, 0 failed" in notices
    assert "s3cr" not in "".join([*lines, notices, trace, *map(str, folder.rglob("*"))])


@pytest.mark.parametrize("objective", ["latency", "throughput"])
def test_as_many_cameras_as_devices_are_pointed_to_throughput_and_each_stays_in_order(folder, objective):
    with MjpegServer() as first, MjpegServer() as second:
        words = f"run {first.url} {second.url} --model step.onnx --sim 1 --objective {objective} --max-frames 20 --json"
        done = edge_master(words, cwd=folder)
    assert ("2 cameras take turns on 2 devices" in done.stderr) == (objective == "latency")
    for camera in (first, second):
        positions = [record["position"] for record in records(done) if f":{camera.port}/" in record["source"]]
        assert len(positions) > 2 and positions == sorted(set(positions))


def test_a_signal_ends_a_run_whose_camera_is_silent_and_whose_reader_has_stopped(folder):
    with (
        MjpegServer() as server,
        running(f"run {server.url} *.png {' 0.npy' * 2000} {LOCAL} --json", folder) as gateway,
    ):
        fcntl.fcntl(gateway.stdout, fcntl.F_SETPIPE_SZ, 4096)
        wait_for(lambda: select.select([gateway.stdout], [], [], 0)[0])
        server.frozen = True
        time.sleep(0.3)
        gateway.terminate()
        assert gateway.wait(PATIENCE) == 143
        assert f"summary: {len(list(map(json.loads, gateway.stdout)))} frame" in gateway.stderr.read()


def test_a_second_signal_ends_a_run_that_is_stuck_in_a_long_line(folder):
    with running(f"run {'./' * 1990}0.npy 0.npy {LOCAL} --json", folder) as gateway:
        fcntl.fcntl(gateway.stdout, fcntl.F_SETPIPE_SZ, 4096)
        wait_for(lambda: select.select([gateway.stdout], [], [], 0)[0])
        gateway.terminate()
        time.sleep(0.5)
        assert gateway.poll() is None
        gateway.terminate()
        assert gateway.wait(PATIENCE) == 143
        assert "summary: 1 frame" in gateway.stderr.read()


def test_mjpeg_on_standard_input(folder):
    (folder / "clip").write_bytes(b"".join([with_thumbnail(jpeg(0)), jpeg(1)[:-60], jpeg(2)]))
    with (folder / "clip").open() as file, running(f"run - {LOCAL} --json", folder, stdin=file) as gateway:
        assert ["error" in json.loads(line) for line in gateway.stdout] == [False, True, False]
        assert gateway.wait(PATIENCE) == 1
    with running(f"run - {LOCAL} --json", folder, stdin=subprocess.PIPE) as gateway:
        for number in range(3):
            os.write(gateway.stdin.fileno(), with_thumbnail(jpeg(number)))
            record = json.loads(gateway.stdout.readline())
            assert (record["source"], record["position"], record["dropped"], "top" in record) == ("-", number, 0, True)
        gateway.stdin.close()
        assert gateway.wait(PATIENCE) == 0


def test_a_camera_command_that_fails_has_its_error_shown(folder):
    path = stand_in_rpicam(folder, r"sys.exit('\x1b[2JERROR: *** no cameras available ***')")
    done = edge_master(f"run rpicam {LOCAL}", cwd=folder, status=1, env=os.environ | {"PATH": path})
    assert r"rpicam-vid ended with status 1: \x1b[2JERROR: *** no cameras available ***" in done.stdout


@pytest.mark.parametrize("redirected", [False, True])
def test_the_live_view_on_a_terminal(folder, redirected):
    (folder / "labels.txt").write_text("".join(f"[red]cat\x1b]0;title\x07{index}\n" for index in range(8)))
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("HHHH", 30, 120, 0, 0))
    shown = bytearray()

    def text():
        while select.select([screen], [], [], 0)[0]:
            shown.extend(os.read(screen, 1 << 16))
        return re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", shown.decode(errors="replace"))

    flags = "--model step.onnx --plan every-conv --sim 2 --fault 1:crash=3 --labels labels.txt --max-fps 10"
    env = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with MjpegServer() as server, (folder / "lines").open("w") as file:
        streams = {"stdout": file if redirected else terminal, "stderr": terminal, "env": env}
        with running(f"run {server.url}/[bold]x {flags}", folder, **streams) as gateway:
            wait_for(lambda: re.search(r"127.0.0.1:\d+ +up +[1-9]\d*\s+127.0.0.1:\d+ +down +\d", text()))
            gateway.send_signal(signal.SIGINT)
            wait_for(lambda: text() and gateway.poll() == 130)
    assert re.search(r"\d+ dropped \| [\d.]+ frames/s \| latency \d+ ms \| age \d+ ms", text())
    assert re.search(r"admin:\*\*\*@\S+/\[bold\]x +live +\d+", text())
    assert re.search(r"summary: .*agent 127.0.0.1:\d+: \d+ wins[^\n]*; lost", text(), re.DOTALL)
    assert r"[red]cat\x1b]0;title" in ((folder / "lines").read_text() if redirected else text())
    assert ("on agents" in text()) != redirected
    assert b"\x1b]" not in shown
    assert shown.rfind(b"\x1b[?25h") > shown.rfind(b"\x1b[?25l")  # the cursor is back
    os.close(screen)
    os.close(terminal)


@pytest.mark.parametrize("limit", ["--max-frames 0", "--max-fps -1", "--max-fps nan"])
def test_a_bad_limit_is_one_line(folder, limit):
    status, _, stderr = forked(f"run 0.npy {LOCAL} {limit}", folder)
    (line,) = stderr.splitlines()
    assert status == 2
    assert f"{limit.split()[0]} takes a number above 0" in line
