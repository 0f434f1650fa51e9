"""The agent as a service: what it tells systemd, how much it logs, and the memory cap."""

import logging
import os
import signal
import subprocess
import sys

import psutil
import pytest

from edge_agent.logs import RateLimitedHandler
from edge_agent.memory import usable_memory
from edge_agent.notify import Notifier
from tests.support.agent_client import ROOT, conv, noise, wait_for
from tests.support.services import Supervisor

HANG_ON_A_FILE = """
import os, time
from edge_agent import server, watchdog
watchdog.STUCK_SECONDS = 0.3
compute = server.Agent.compute
def hang(*arguments):
    while os.path.exists({path!r}):
        time.sleep(0.02)
    return compute(*arguments)
server.Agent.compute = hang
"""
END_THE_WORKER = """
from edge_agent import server
server.Agent.admit = lambda self, connection, task: self._worker_thread.stop(10)
"""


@pytest.fixture
def supervisor():
    with Supervisor() as listening:
        yield listening


def test_an_idle_agent_says_ready_feeds_the_watchdog_and_says_stopping(start, supervisor):
    process, _ = start(launcher=supervisor.launcher)
    assert [supervisor.receive() for _ in range(4)] == ["READY=1", *["WATCHDOG=1"] * 3]
    process.process.send_signal(signal.SIGTERM)
    assert supervisor.after_feeds() == "STOPPING=1"
    assert process.process.wait(30) == 0


def test_the_watchdog_starves_while_a_task_is_stuck(start, supervisor, tmp_path):
    (block := tmp_path / "block").touch()
    process, client = start(launcher=supervisor.launcher, prelude=HANG_ON_A_FILE.format(path=str(block)))
    client.send(client.deploy(conv()).task(1, noise(1, 4, 8, 8)))
    wait_for(lambda: supervisor.drain() is not None and "the worker has been stuck" in process.log)
    wait_for(lambda: supervisor.receive(1) is None)
    assert client.status().holding == (1,)  # the loop still turns
    assert supervisor.receive(0.3) is None
    block.unlink()
    assert supervisor.receive() == "WATCHDOG=1"


def test_the_watchdog_starves_when_the_worker_has_ended(start, supervisor):
    process, client = start(launcher=supervisor.launcher, prelude=END_THE_WORKER)
    assert [supervisor.receive() for _ in range(3)] == ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
    client.send(conv().task(1, noise(1, 4, 8, 8)))
    wait_for(lambda: supervisor.drain() is not None and "the worker has ended" in process.log)
    supervisor.drain()
    client.status()
    assert supervisor.receive(0.3) is None


def test_feeds_are_rate_limited_and_a_socket_may_be_a_file(tmp_path_factory):
    with Supervisor(tmp_path_factory.mktemp("n") / "s", watchdog_seconds=3600) as supervisor:
        notifier = Notifier(supervisor.environment)
        for _ in range(5):
            notifier.alive()
        assert supervisor.drain() == ["WATCHDOG=1"]


@pytest.mark.parametrize("change", [{"WATCHDOG_USEC": text} for text in ("", "0", "soon")] + [{"WATCHDOG_PID": "0"}])
def test_no_feed_is_sent_without_a_watchdog_of_its_own(supervisor, change):
    notifier = Notifier(supervisor.environment | change)
    notifier.alive()
    notifier.ready()
    assert (notifier.interval, supervisor.drain()) == (None, ["READY=1"])


def test_a_socket_that_is_gone_does_no_harm(tmp_path):
    notifier = Notifier({"NOTIFY_SOCKET": str(tmp_path / "gone"), "WATCHDOG_USEC": "4000000"})
    notifier.ready()
    notifier.alive()
    assert notifier.interval == 1


def test_a_fault_that_lasts_all_day_takes_few_lines_and_is_counted_in_full(capsys):
    log, now = logging.Logger("test"), 0
    log.addHandler(RateLimitedHandler(lambda: now))
    for now in range(0, 86400, 15):  # noqa: B007
        log.warning("again")
    for now in (90000, 90011):  # noqa: B007
        log.warning("again")
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) < 40 and lines[-1] == "edge-agent: again"
    assert sum(1 + int(line.split()[3]) if "more" in line else 1 for line in lines) == 86400 // 15 + 2


@pytest.mark.parametrize(("same", "start_of_line"), [(True, "<3>cannot read"), (False, "edge-agent: cannot read")])
def test_the_journal_gets_priorities_in_place_of_the_name(tmp_path, same, start_of_line):
    with (tmp_path / "log").open("w") as log:
        status = os.fstat(log.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino if same else 0}"}
        command = [sys.executable, "-m", "edge_agent", "--config", tmp_path / "absent.toml"]
        subprocess.run(command, stderr=log, env=environment, cwd=ROOT, timeout=60)
    assert (tmp_path / "log").read_text().startswith(start_of_line)


@pytest.mark.parametrize(
    ("groups", "files", "cap"),
    [
        ("0::/a/b", {"a/b/memory.max": "300000\n", "a/memory.max": "max\n"}, 300000),
        ("0::/a/b", {"a/b/memory.max": "300000\n", "a/memory.high": "200000\n"}, 200000),
        ("0::/", {"memory.max": "100000\n"}, 100000),
        ("4:memory:/a\n1:cpu:/\n0::/", {"memory/a/memory.limit_in_bytes": "400000\n"}, 400000),
        ("4:memory:/a", {"memory/a/memory.limit_in_bytes": "9223372036854771712\n"}, None),
        ("0::/a", {"b/memory.max": "1\n"}, None),
        (None, {}, None),
    ],
)
def test_memory_is_the_lowest_cap_above_the_process(tmp_path, groups, files, cap):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_memory(tmp_path) == (cap or psutil.virtual_memory().total)


def test_the_default_budget_is_half_of_the_cap(start, tmp_path):
    (cap := tmp_path / "memory.max").write_text(f"{300 << 20}\n")
    prelude = f"import pathlib, edge_agent.memory as m; m._cap_files = lambda _: [pathlib.Path({str(cap)!r})]"
    assert start(prelude=prelude)[1].status().memory_budget == 150 << 20
