"""Full and read-only disks, on an agent and on the gateway."""

import json
import os
import subprocess
from contextlib import closing

import av
import numpy as np
import pytest
from PIL import Image

from edge_agent.protocol import Refused
from tests.support.agent_client import AgentProcess, Client, dense
from tests.support.command import COMMAND, forked
from tests.support.disks import small_disk


@pytest.fixture
def disk(tmp_path):
    with small_disk(tmp_path / "disk", 24) as mounted:
        yield mounted


def symptoms(agent, folder):
    status, out, _ = forked(f"status --json --agent {agent.address}", folder)
    problems = json.loads(out)["agents"][0]["problems"]
    assert status == (3 if problems else 0) and all(str(agent.state) in each["cause"] for each in problems)
    return [each["symptom"] for each in problems]


@pytest.mark.parametrize("fault", ["full", "read-only"])
def test_an_agent_starts_on_a_bad_disk_and_status_and_run_name_it(disk, folder, fault):
    (disk.path / "state").mkdir()
    disk.fill() if fault == "full" else disk.remount("ro")
    with closing(AgentProcess(folder, "--state-dir", disk.path / "state")) as agent:
        agent.state = disk.path / "state"
        assert symptoms(agent, folder) == [f"disk {fault}"]
        status, _, errors = forked(
            f"run 0.npy --model net.onnx --agent {agent.address} --tolerate 0 --plan every-conv", folder
        )
        assert status == 0 and f"disk is {fault}" in errors and str(agent.state) in errors
        assert not disk.files()

        disk.empty() if fault == "full" else disk.remount("rw")
        assert symptoms(agent, folder) == []
        with Client(agent.address) as client:
            client.deploy(dense(0.1))


def test_a_disk_with_room_is_full_for_weights_that_need_more(disk, folder):
    with closing(AgentProcess(folder, "--state-dir", disk.path)) as agent:
        agent.state = disk.path
        with Client(agent.address) as client:
            assert isinstance(client.upload(bytes(30 << 20)), Refused)
        assert symptoms(agent, folder) == ["disk full"]


def failure(words, disk, folder, **environment):
    """Return the last line of a command that must fail on the disk."""
    status, _, errors = forked(words, folder, {key: str(value) for key, value in environment.items()})
    line = errors.splitlines()[-1]
    assert status == 2 and f"cannot write {disk.path}" in line and "Traceback" not in errors, errors
    return line


@pytest.mark.parametrize(
    ("words", "variable", "mode", "cure"),
    [
        ("run 0.npy --model net.onnx --sim 1 --save-outputs {}/out", "", "ro", "--save-outputs"),
        ("run coffee.png --model net.onnx --sim 1 --annotate {}/out.png", "", "full", "--annotate"),
        ("run 0.npy --model net.onnx --sim 1 --trace {}/trace.json", "", "ro", "--trace"),
        ("bench --model net.onnx --sim 1 --tolerate 0 --out {}", "", "full", "--out"),
        ("experiment layers --out {}", "", "ro", "--out"),
        ("keys 127.0.0.1 --out {}", "", "full", "--out"),
        ("plan --model lenet5 --sim 2", "FCDCC_CACHE", "full", "FCDCC_CACHE"),
        ("status --sim 1", "TMPDIR", "nearly full", "TMPDIR"),
    ],
)
def test_the_gateway_gives_the_path_and_the_cure_and_leaves_nothing(disk, folder, words, variable, mode, cure):
    disk.remount("ro") if mode == "ro" else disk.fill(leaving=0 if mode == "full" else 8192)
    line = failure(words.format(disk.path), disk, folder, **({variable: disk.path} if variable else {}))
    assert cure in line and ("disk is read-only" if mode == "ro" else "disk is full") in line
    assert [name for name in disk.files() if not name.endswith(".lock")] == []


def test_a_failed_export_leaves_its_folder_empty(disk, folder):
    disk.fill(leaving=8192)
    assert "full" in failure(f"export --model net.onnx --sim 2 --plan every-conv --out {disk.path}/out", disk, folder)
    assert not list((disk.path / "out").iterdir())


def test_keys_that_do_not_fit_leave_the_cluster_file_as_it_was(disk, folder):
    assert forked(f"keys 127.0.0.1:1 --out {disk.path}", folder)[0] == 0
    text = (path := disk.path / "cluster.toml").read_text()
    path.write_text(text := text + "#" * (os.sysconf("SC_PAGESIZE") - 20 - len(text)) + "\n")
    disk.fill(leaving=2 * os.sysconf("SC_PAGESIZE"))  # for the agent's two files
    failure(f"keys 127.0.0.1:2 --out {disk.path}", disk, folder)
    assert path.read_text() == text
    disk.empty()
    assert forked(f"keys 127.0.0.1:2 --out {disk.path}", folder)[0] == 0


def many(name, count):
    return f"run {' '.join([name] * count)} --sim 1 --plan local"


def test_a_disk_that_fills_keeps_the_outputs_and_the_trace_so_far(disk, folder):
    disk.fill(leaving=16 << 10)
    failure(f"{many('0.npy', 300)} --model net.onnx --trace {disk.path}/trace.json", disk, folder)
    assert len(json.loads((disk.path / "trace.json").read_text().removesuffix("]") + "]")) > 10

    disk.fill(leaving=16 << 10)
    failure(f"{many('0.npy', 30)} --model net.onnx --save-outputs {disk.path}/out", disk, folder)
    assert (saved := list((disk.path / "out").iterdir())) and all(dict(np.load(path)) for path in saved)


def test_a_disk_that_fills_keeps_a_video_that_plays(disk, folder):
    for seed in range(2):
        Image.fromarray(np.random.default_rng(seed).integers(0, 256, (240, 320, 3), np.uint8)).save(
            folder / f"{seed}.png"
        )
    disk.fill(leaving=1 << 20)
    assert "full" in failure(f"{many('0.png 1.png', 50)} --model net.onnx --annotate {disk.path}/out.mp4", disk, folder)
    assert disk.files() == ["out.mp4"]
    with av.open(disk.path / "out.mp4") as video:
        assert 2 < sum(1 for _ in video.decode()) < 100


def test_standard_output_on_a_disk_that_fills_ends_with_a_whole_line(disk, folder):
    disk.fill(leaving=8192)
    with open(disk.path / "out.jsonl", "w") as out:
        words = f"{many('0.npy', 200)} --model net.onnx --json".split()
        done = subprocess.run(
            [*COMMAND, *words], cwd=folder, stdout=out, stderr=subprocess.PIPE, text=True, timeout=240
        )
    assert done.returncode == 2 and "out.jsonl): the disk is full" in done.stderr.splitlines()[-1]
    assert [json.loads(line) for line in (disk.path / "out.jsonl").read_text().splitlines()]


def test_a_device_that_takes_no_output_is_one_line(tmp_path):
    with open("/dev/full", "w") as out:
        words = ["keys", "127.0.0.1", "--out", tmp_path]
        done = subprocess.run([*COMMAND, *words], stdout=out, stderr=subprocess.PIPE, text=True, timeout=240)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "standard output" in done.stderr
