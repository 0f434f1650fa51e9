"""The real-time benchmark and its rig. A time is only ever held to a least value, which no busy machine can break."""

import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import onnx
import psutil
import pytest

from benchmarks.accuracy import output_errors
from benchmarks.namespaces import UnavailableError, network
from benchmarks.quotas import Cgroup, own_cgroup, quota
from benchmarks.rig import GATEWAY, Rig, RigError
from tests.support.benchmarks import figures, script
from tests.support.command import ROOT
from tests.support.detectors import described, exported, red_finder, yolov8
from tests.support.models import reference

SMALLEST = "--runs 1 --warm-up 1 --share 1"
SPIN = """
import time
start = time.monotonic()
while time.process_time() < 0.1: pass
print(time.monotonic() - start)
"""
RECEIVE = """
import socket, time
with socket.create_server(("", 9)) as server:
    print(flush=True)
    stream = server.accept()[0].makefile("rb")
    print(len(stream.read()), time.monotonic())
"""
SEND = """
import socket, sys, time
print(time.monotonic())
socket.create_connection((sys.argv[1], 9)).sendall(bytes(500_000))
"""


@pytest.fixture
def root():
    try:
        with network(0) as hosts, quota(hosts.gateway.namespace, 1):
            pass
    except UnavailableError as error:
        pytest.skip(str(error))


def leftovers(prefix):
    return [*Path("/run/netns").glob(f"{prefix}*"), *own_cgroup().path.glob(f"{prefix}*")]


def test_memory(root, tmp_path):
    onnx.save(yolov8(), path := tmp_path / "detector.onnx")
    done = script(f"memory {path} --agents 1 --share 1 --frames 2 --flags=--plan=every-conv --stall 0.01@0.1")
    line = f"{path} --plan=every-conv: peak # MiB, +# on ONNX Runtime's #; "
    line += "# after a quarter of the frames and # after the last"
    peak, more, plain, *resident = figures(done, line)
    assert peak == pytest.approx(plain + more, abs=1) and 20 < max(resident) <= peak + 1


def test_start(root, tmp_path):
    onnx.save(yolov8(), path := tmp_path / "detector.onnx")
    done = script(f"start {path} --agents 1 --share 1 --runs 1 --plan tiled")
    for row in ("a second `run`", "a first `serve`"):
        seconds, ratio, local = figures(done, f"{path}: {row} took # s, #× the # s of --plan local")
        assert ratio == pytest.approx(seconds / local, rel=0.2)


def test_realtime(root, tmp_path):
    onnx.save(yolov8(), path := tmp_path / "detector.onnx")
    faults = "--slow 0.5 --fault 0:stall=0.01@0.1 --pause 0.01 0.1 --freeze 1"
    command = [sys.executable, "-m", "benchmarks.realtime", path, *f"{SMALLEST} --frames 3 --agents 3 {faults}".split()]
    flags = "--plan every-conv --code crme --tolerate 1"
    done = subprocess.run([*command, f"--flags={flags}"], cwd=ROOT, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    assert f"not timed under ncnn, as there is no {tmp_path}/detector.ncnn" in done.stderr
    speedup, only_run = figures(done, f"{path} {flags}: #× (runs: #)")
    p50, worst, remote_share = figures(done, "  cluster: p50 # ms, worst # ms, remote share #")
    before, after = figures(done, "  one device: ONNX Runtime # ms before and # ms after")
    assert speedup == only_run == pytest.approx((before + after) / 2 / p50, rel=0.1, abs=0.01)
    assert 0 < p50 <= worst
    assert 0 < remote_share <= 1
    assert figures(done, "  rounds: # coded, # tiled, # fallback")[0] > 0
    name = yolov8().graph.output[0].name
    assert all(0 < error <= 1e-4 for error in figures(done, f"  error: {name} boxes #, {name} scores #"))
    line = "  freeze: that frame took # of the gateway's time alone, and the next 4 at most #; then #×"
    assert min(figures(done, line)[:2]) > 0


@pytest.mark.parametrize("words", ["", "--throughput --input h264"])
def test_pictures(root, tmp_path, words):
    onnx.save(yolov8(), path := tmp_path / "detector.onnx")
    done = script(f"pictures {path} --runs 1 --frames 2 --agents 1 --share 1 {words}")
    ratio, only_run = figures(
        done,
        f"{path} --objective throughput: #× the rate (runs: #)" if words else f"{path}: #× shorter latency (runs: #)",
    )
    assert ratio == only_run > 0
    assert min(figures(done, "  --plan local: # frames/s, latency # ms")) > 0
    assert figures(done, "  the same boxes in both: # a frame")[0] > 0


def test_slices(root, tmp_path):
    onnx.save(described(red_finder("yolov8"), exported("yolov8", 2)), path := tmp_path / "detector.onnx")
    done = script(f"slices {path} --slices 2400x2160 --runs 1 --frames 1 --agents 1 --share 1", (0, 1))
    # So small a model may leave the agent idle when it is killed. No other failure is allowed.
    assert done.returncode == ("the killed agent held no slice" in done.stderr), done.stderr
    ratio, only_run = figures(done, f"{path}, 2 slices and the whole: #× (runs: #)")
    ours, local = figures(done, "  cluster: # s a picture; --plan local: # s")
    assert ratio == only_run > 0 and min(ours, local) > 0
    assert len(figures(done, "  with an agent killed in the second: #, #, #, # s")) == 4
    assert figures(done, "  the same # boxes in every picture")[0] > 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing_behind(root, model, number):
    words = f"-m benchmarks.realtime {model} {SMALLEST} --agents 1 --frames 1000"
    with psutil.Popen([sys.executable, *words.split()], cwd=ROOT, stderr=subprocess.PIPE, text=True) as benchmark:
        try:
            deadline = time.monotonic() + 120
            while not (logs := [file for file in benchmark.open_files() if file.path.endswith("gateway.log")]):
                assert benchmark.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
            children = benchmark.children()
            (agent,) = (child for child in children if "edge-agent" in " ".join(child.cmdline()))
            prefix = re.search(r"fcdcc-[0-9a-f]+", Path(f"/proc/{agent.pid}/cgroup").read_text())[0]
            assert len(leftovers(prefix)) == 3 + 4  # The switch and two devices, and two quotas for each device.
        finally:
            benchmark.send_signal(number)
        assert "Traceback" not in benchmark.communicate(timeout=120)[1]
    assert benchmark.returncode == 128 + number
    assert leftovers(prefix) == []
    assert not any(child.is_running() for child in children)
    assert not Path(logs[0].path).parent.exists()


def test_a_device_is_as_slow_as_asked_and_zeromq_has_its_own_quota(root):
    with Rig(1, share=0.5, mbit=10, speeds={1: 0.2}) as rig:
        assert float(rig.run(1, sys.executable, "-ISc", SPIN)) > 0.4

        receiver = rig.start(1, sys.executable, "-ISc", RECEIVE, stdout=subprocess.PIPE)
        receiver.stdout.readline()
        start = float(rig.run(GATEWAY, sys.executable, "-ISc", SEND, rig.devices[1].host.address))
        size, end = map(float, receiver.stdout.read().split())
        assert size == 500_000
        assert end - start > 0.3  # The first 96 kB pass at once.

        idle = "import time, zmq; socket = zmq.Context().socket(zmq.PULL); time.sleep(200)"
        stray = subprocess.Popen(rig.command(GATEWAY, sys.executable, "-c", idle))
        gateway, deadline = rig.devices[GATEWAY], time.monotonic() + 60
        while not gateway.io.threads():
            assert time.monotonic() < deadline
            time.sleep(0.05)
        assert stray.pid in gateway.work.threads()

        with pytest.raises(RigError, match="ended with status 1: no good"):
            rig.run(GATEWAY, sys.executable, "-ISc", "raise SystemExit('no good')")
    assert stray.wait(60) == -signal.SIGKILL
    assert leftovers(gateway.host.switch) == []


def test_baseline(model, tmp_path):
    inputs = np.random.default_rng(0).standard_normal((2, 1, 3, 32, 32), np.float32)
    for index, x in enumerate(inputs):
        np.save(tmp_path / f"{index}.npy", x)
    assert float(script(f"baseline {model} {tmp_path}/0.npy {tmp_path}/1.npy --save {tmp_path}").stdout) > 0
    for index, x in enumerate(inputs):
        (saved,) = np.load(tmp_path / f"{index}.npz").values()
        np.testing.assert_array_equal(saved, reference(model, {"x": x})[0])


def test_the_cgroup_is_the_one_that_has_the_cpu_controller(tmp_path):
    (unified := tmp_path / "unified/job").mkdir(parents=True)
    (unified / "cgroup.controllers").write_text("memory pids\n")
    mounts = f"30 20 0:26 /box {tmp_path}/unified rw shared:4 - cgroup2 cgroup2 rw\n"
    mounts += f"31 20 0:27 / {tmp_path}/cpuset rw - cgroup cgroup rw,cpuset\n"
    (tmp_path / "mountinfo").write_text(mounts)
    (tmp_path / "cgroup").write_text("3:cpuset:/other\n2:cpu,cpuacct:/old\n0::/box/job\n")
    with pytest.raises(UnavailableError, match="need the cpu controller"):
        own_cgroup(tmp_path)

    (tmp_path / "mountinfo").write_text(f"{mounts}32 20 0:28 / {tmp_path}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n")
    assert own_cgroup(tmp_path) == Cgroup(tmp_path / "cpu/old", 1)

    (tmp_path / "mountinfo").write_text(mounts)
    (unified / "cgroup.controllers").write_text("cpu memory\n")
    own_cgroup(tmp_path).limit(0.2)
    assert (unified / "cpu.max").read_text() == "1000 5000"


@pytest.mark.parametrize("fields_last", [False, True])
def test_a_wrong_score_is_not_hidden_by_the_boxes(fields_last):
    want = np.full((1, 4 + 3 + 2, 50), 0.5)
    want[:, :4], want[:, -1] = 640, 100
    got = want.copy()
    got[0, 6, 7] += 0.05
    got, want = ({"y": table.transpose(0, 2, 1) if fields_last else table} for table in (got, want))
    assert output_errors(got, want, 3) == pytest.approx({"y boxes": 0, "y scores": 0.1, "y extras": 0})
    assert output_errors(got, want, None) == pytest.approx({"y": 0.05 / 640})
    assert output_errors({}, want, 3) == {"y": np.inf}


def test_ranked_detections_may_swap_places_but_not_move():
    scores = [0.9, 0.8, 0.8, 0.6, 0.5, 0.4, 0.2, 0.1]
    want = np.array([[[10 * n, 0, 100, 100, score, n % 2] for n, score in enumerate(scores)]])
    got = want[:, [0, 2, 1, 3, 4, 5, 6, 7]]
    assert output_errors({"y": got}, {"y": want}, 2) == {"y boxes": 0, "y scores": 0}
    got[0, 3, 1] += 1
    assert output_errors({"y": got}, {"y": want}, 2) == {"y boxes": 0.01, "y scores": 0}
