"""The `edge-agent` command: starting, refusing to start, idling and stopping."""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

from edge_agent import store
from edge_agent.command import build_parser, run
from edge_agent.config import ConfigError
from edge_agent.logs import RateLimitedHandler
from tests.support.agent_client import ROOT, endless

COMMAND = [sys.executable, "-m", "edge_agent"]


def refusal(*arguments):
    done = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, cwd=ROOT, timeout=60)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1), done.stderr
    return done.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--unheard"], "--unheard"),
        (["--threads", "0"], "from 1 to"),
        (["--listen", "127.0.0.1:http"], "port"),
        (["--listen", "0.0.0.0:0"], "--insecure"),
        (["--config", "absent.toml"], "absent.toml"),
        (["--listen", "127.0.0.1:0", "--state-dir", "pyproject.toml/state"], "cannot write to the state folder"),
    ],
)
def test_bad_usage_gets_one_line(arguments, words):
    assert words in refusal(*arguments)


def test_a_busy_port_and_a_busy_state_folder_are_named(agent, tmp_path):
    assert f"cannot listen on {agent.address}" in refusal("--listen", agent.address, "--state-dir", tmp_path)
    assert "another agent" in refusal("--listen", "127.0.0.1:0", "--state-dir", agent.state)


def test_a_newer_store_is_refused_untouched(tmp_path):
    marker = tmp_path / store.MARKER
    marker.write_text(content := json.dumps({"format": store.FORMAT + 1}))
    assert f"format {store.FORMAT + 1}" in refusal("--listen", "127.0.0.1:0", "--state-dir", tmp_path)
    assert list(tmp_path.iterdir()) == [marker] and marker.read_text() == content


def test_insecure_allows_any_address_and_options_override_the_file(tmp_path):
    (config := tmp_path / "agent.toml").write_text('format = 1\nlisten = "0.0.0.0:7"\nthreads = 3\nstore_mb = 2\n')
    seen = []

    def record(settings):
        seen.append(settings)
        raise ConfigError("far enough")

    run(build_parser().parse_args(["--config", str(config), "--threads", "2", "--insecure"]), record)
    logging.getLogger("edge_agent").handlers.clear()
    assert [(s.ip, s.port, s.threads, s.store_bytes) for s in seen] == [("0.0.0.0", 7, 2, 2 << 20)]


def test_two_agents_with_default_state_folders_both_start(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        ports = [holder.getsockname()[1] for holder in (first, second)]
    environment = os.environ | {"XDG_STATE_HOME": str(tmp_path)}
    with ExitStack() as stack:
        for port in ports:
            command = [*COMMAND, "--listen", f"localhost:{port}"]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, env=environment, cwd=ROOT))
            stack.callback(process.kill)
            assert f"listening on 127.0.0.1:{port}".encode() in process.stderr.readline()
    assert len(list(tmp_path.rglob(store.MARKER))) == 2


@pytest.mark.parametrize(("number", "busy"), [(signal.SIGINT, False), (signal.SIGTERM, True)])
def test_a_signal_stops_it_cleanly(start, number, busy):
    process, client = start()
    if busy:
        client.send(client.deploy(endless()).task(1, np.zeros((700, 700), np.float32)))
        assert client.status().holding == (1,)
    process.process.send_signal(number)
    assert process.process.wait(30) == 0
    assert process.log.count("\n") == 1


def test_an_idle_agent_is_small_and_quiet(start):
    started, client = start()
    process = psutil.Process(started.process.pid)
    client.status()
    time.sleep(0.5)
    before = sum(process.cpu_times()[:2])
    for _ in range(8):
        client.status()
        time.sleep(0.5)
    assert sum(process.cpu_times()[:2]) - before < 0.01 * 4
    assert process.memory_info().rss <= 80e6


def test_it_imports_only_its_five_dependencies():
    program = """
import sys
import msgpack, numpy, onnxruntime, psutil, zmq
before = set(sys.modules)
import importlib, pkgutil, edge_agent
for module in pkgutil.iter_modules(edge_agent.__path__):
    importlib.import_module("edge_agent." + module.name)
print(*{name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    imported = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT, check=True)
    assert set(imported.stdout.split()) - {"msgpack", "numpy", "onnxruntime", "psutil", "zmq"} == {"edge_agent"}


def test_logs_are_rate_limited_and_a_peers_text_stays_text(capsys):
    log = logging.Logger("test")
    log.addHandler(RateLimitedHandler())
    for _ in range(100):
        log.warning("refused: %s", "a\nedge-agent: forged \x1b[2J%s")
    log.warning("another kind")
    assert capsys.readouterr().err.splitlines() == [
        r"edge-agent: refused: a\nedge-agent: forged \x1b[2J%s",
        "edge-agent: another kind",
    ]
