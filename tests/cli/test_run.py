"""edge-master run, and the demonstration built on it."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, suppress

import numpy as np
import onnx
import psutil
import pytest

from tests.support.agent_client import AgentProcess, wait_for
from tests.support.command import COMMAND, ROOT, TWO_LATE, edge_master, forked, records
from tests.support.models import AWKWARD, reference, relative_error, small_cnn

CODED = "--model net.onnx --plan every-conv"


def assert_saved(folder, number, feed):
    proto = onnx.load(folder / "net.onnx")
    want = dict(zip((output.name for output in proto.graph.output), reference(proto, feed), strict=True))
    with np.load(folder / f"out/{number:06d}.npz") as saved:
        assert list(saved) == list(want)
        assert relative_error([saved[name] for name in want], list(want.values())) <= 1e-4


def free_addresses(count):
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]


def unaided(words, folder, stragglers=0):
    """The records of a run in which the agents finished a frame. On a busy machine the gateway may rightly step in."""
    for _ in range(4):
        frames = records(edge_master(words, cwd=folder))
        if any(not frame["rounds"]["fallback"] and len(frame["stragglers"]) == stragglers for frame in frames):
            return frames
    pytest.fail(f"the gateway helped with every frame: {frames}")


def test_resnet50_with_two_late_agents(folder):
    frames = unaided(f"run coffee.png chelsea.png coffee.png {TWO_LATE} --json", folder, stragglers=2)
    for record in frames:
        assert (record["rounds"]["coded"], record["rounds"]["tiled"]) == (53, 0)
        assert record["rounds"]["fallback"] or record["remote_share"] > 0.99
    coffee, cat, _ = frames
    assert coffee["top"][0] == {"index": 967, "label": "espresso", "score": pytest.approx(1, abs=0.02)}
    assert {entry["index"]: entry["score"] for entry in cat["top"][:3]} == pytest.approx(
        {285: 0.50, 281: 0.25, 282: 0.23}, abs=0.02
    )


def test_the_demonstration(tmp_path):
    (tmp_path / "small.onnx").write_bytes(small_cnn()[0].SerializeToString())
    command = [sys.executable, ROOT / "examples/demo.py", "--time", "small.onnx"]
    shown = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert shown.count("espresso 1.00") == 2
    assert "with six more as agents" in shown and "These times are emulated" in shown


@pytest.mark.parametrize("objective", ["latency", "throughput"])
def test_bad_frames_fail_alone_and_the_rest_are_saved_and_traced_in_order(folder, objective):
    (folder / "page.jpg").write_text("<html>")
    np.save(folder / "small.npy", np.zeros((1, 3, 4, 4), np.float32))
    sources = ["0.npy", "page.jpg", "absent.png", "small.npy", "1.npz", "coffee.png"]
    flags = f"{CODED} --sim 3 --objective {objective} --json --save-outputs out --trace trace.json"
    frames = records(edge_master(f"run {' '.join(sources)} {flags}", cwd=folder, status=1))
    assert [(frame["frame"], frame["source"]) for frame in frames] == list(enumerate(sources))
    assert [frame["frame"] for frame in frames if "error" in frame] == [1, 2, 3]
    fields = "frame source latency_ms top rounds remote_share bytes_sent bytes_received stragglers"
    assert frames[0].keys() == set(fields.split())
    assert min(frames[0]["bytes_sent"], frames[0]["bytes_received"]) > 0
    assert sorted(os.listdir(folder / "out")) == ["000000.npz", "000004.npz", "000005.npz"]
    assert_saved(folder, 0, {"x": np.load(folder / "0.npy")})
    assert_saved(folder, 4, dict(np.load(folder / "1.npz")))
    events = json.loads((folder / "trace.json").read_text())
    assert {event["args"]["frame"] for event in events if event["ph"] == "X"} == {0, 4, 5}
    assert any(event["args"]["name"].startswith("127.0.0.1:") for event in events if event["ph"] == "M")


def test_several_inputs_and_outputs_under_the_default_plan(folder):
    proto, feed = AWKWARD["three_inputs"]()
    onnx.save(proto, folder / "net.onnx")
    np.savez(folder / "frame.npz", **feed)
    (line,) = edge_master("run frame.npz --model net.onnx --sim 2 --save-outputs out", cwd=folder).stdout.splitlines()
    assert line.startswith(f"frame.npz: {proto.graph.output[0].name} [1, 2, 4, 4]")
    assert_saved(folder, 0, feed)


def test_seeded_weights_are_owned_up_to_on_stderr(folder):
    done = edge_master("run coffee.png --model lenet5 --plan local --json", cwd=folder)
    assert "seeded" in done.stderr
    assert [record["remote_share"] for record in records(done)] == [0]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run absent.png --model net.onnx --sim 2", "'absent.png' does not exist"),
        ("run 0.npy --model absent.onnx --sim 2", "'absent.onnx' does not exist"),
        ("run 0.npy --model coffee.png --sim 2", "ONNX"),
        ("run 0.npy --model net.onnx --plan coded", "give one of"),
        ("run 0.npy --model net.onnx --sim 2 --agent 127.0.0.1:1", "give one of"),
        ("run 0.npy --model net.onnx --sim 0", "from 1 to"),
        ("run 0.npy --model net.onnx --sim 2 --tolerate 2", "from 0 to 1"),
        ("run 0.npy --model net.onnx --sim 6 --split 2x2 --tolerate 1", "tolerates 2"),
        ("run 0.npy --model net.onnx --sim 2 --split 4x1", "needs 4 agents"),
        ("run 0.npy --model net.onnx --sim 6 --split 3x2 --code crme", "1 or even"),
        ("run 0.npy --model net.onnx --sim 2 --split four", "such as 4x1"),
        ("run 0.npy --model net.onnx --sim 2 --wire f16", "f32, i16"),
        ("run 0.npy --model net.onnx --sim 2 --fault 2:delay=1", "2:delay=1"),
        ("run 0.npy --model net.onnx --agent 127.0.0.1:1 --fault 0:delay=1", "--sim"),
        ("run 0.npy --model net.onnx --agent 127.0.0.1:port", "port"),
        ("run 0.npy --model net.onnx --cluster absent.toml", "absent.toml"),
        ("run 0.npy --model net.onnx --sim 2 --save-outputs 0.npy", "0.npy"),
        ("run 0.npy --model net.onnx --sim 2 --trace absent/trace.json", "absent/trace.json"),
        ("run 0.npy --model net.onnx --sim two", "--sim"),
        ("run 0.npy --model net.onnx --simulate 2", "--simulate"),
        ("run 0.npy --sim 2", "--model"),
        ("plan --model net.onnx --sim 2 --shape big", "1x3x224x224"),
        ("export --model net.onnx --sim 2 --out .", "not an empty folder"),
        ("fly", "fly"),
    ],
)
def test_bad_usage_is_one_line(folder, words, cause):
    status, stdout, stderr = forked(words, folder)
    (line,) = stderr.splitlines()
    assert line.startswith("edge-master: ")
    assert cause in line
    assert (status, stdout) == (2, "")


def test_an_unreachable_hub_is_one_line(folder):
    empty = {"FCDCC_CACHE": str(folder / "cache"), "HF_HOME": str(folder / "hub"), "HF_HUB_CACHE": str(folder / "hub")}
    env = os.environ | empty | {"HF_ENDPOINT": f"http://{free_addresses(1)[0]}", "no_proxy": "127.0.0.1"}
    done = edge_master("run coffee.png --model resnet18 --sim 2", cwd=folder, status=2, env=env)
    (line,) = done.stderr.splitlines()
    assert "cannot download" in line


@pytest.mark.parametrize("words", ["", "--help"])
def test_help_lists_the_commands(tmp_path, words):
    assert {"run", "plan", "export", "keys"} <= set(edge_master(words, cwd=tmp_path).stdout.split())


def test_agents_named_on_the_command_line_one_of_them_absent(folder):
    with closing(AgentProcess(folder / "a")) as one, closing(AgentProcess(folder / "b")) as two:
        (absent,) = free_addresses(1)
        agents = f"--agent {absent} --agent {one.address} --agent {two.address}"
        words = f"run 0.npy {CODED} {agents} --json --save-outputs out"
        done = wait_for(lambda: not records(done := edge_master(words, cwd=folder))[0]["rounds"]["fallback"] and done)
    (record,) = records(done)
    assert absent in done.stderr
    assert record["stragglers"] == [absent]
    assert record["rounds"] == {"coded": 4, "tiled": 0, "fallback": 0}
    assert_saved(folder, 0, {"x": np.load(folder / "0.npy")})


def test_keys_and_then_the_cluster_file(folder):
    addresses = free_addresses(2)
    edge_master(f"keys {' '.join(addresses)} --out keys", cwd=folder)
    with ExitStack() as stack:
        for address in addresses:
            home = folder / "keys" / address.replace(":", "_")
            stack.enter_context(closing(AgentProcess(home, "--config", home / "agent.toml", listen=address)))
        flags = "--cluster keys/cluster.toml --tolerate 0 --json --save-outputs out"
        (record,) = unaided(f"run 0.npy {CODED} {flags}", folder)
    assert record["remote_share"] > 0.99
    assert_saved(folder, 0, {"x": np.load(folder / "0.npy")})


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize(
    ("ending", "objective", "status"),
    [
        ("SIGINT", "latency", 130),
        ("SIGINT", "throughput", 130),
        ("SIGTERM", "latency", 143),
        ("SIGKILL", "latency", -9),
        ("closed pipe", "throughput", 1),
    ],
)
def test_however_it_ends_it_is_quiet_and_leaves_no_agent(folder, objective, ending, status):
    words = ["run", *["0.npy"] * 5000, *f"{CODED} --sim 2 --objective {objective}".split()]
    # A test runner that was started in the background passes on an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    gateway = subprocess.Popen(
        [*COMMAND, *words], cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    signal.signal(signal.SIGINT, inherited)
    with gateway:
        try:
            assert gateway.stdout.readline().startswith("0.npy: class ")
            children = psutil.Process(gateway.pid).children(recursive=True)
            assert len(children) >= 2
            if ending == "closed pipe":
                gateway.stdout.close()
            else:
                gateway.send_signal(signal.Signals[ending])
            _, notices = gateway.communicate(timeout=60)
        finally:
            gateway.kill()
    assert gateway.returncode == status, notices
    assert not any(word in notices for word in ("Traceback", "Exception", "Error", "pipe"))
    wait_for(lambda: all(map(is_gone, children)))
