"""`edge-master status`: its table, its JSON and its exit statuses."""

import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from benchmarks.namespaces import ip
from edge_agent import __version__
from edge_master.deploy.keys import AGENT_CONFIG, CLUSTER_FILE, enrol
from edge_master.sim.devices import LINKS
from tests.support.agent_client import AgentProcess
from tests.support.command import COMMAND, ROOT, edge_master, forked
from tests.support.fake_board import prelude, write_sysfs
from tests.support.namespaces import network

ODD_HEALTH = """
import edge_agent
edge_agent.__version__ = "[red]9\\x1b]0;title\\x07\\n"
from edge_agent.server import Agent
Agent.health = lambda self: {
    "host": "pi\\x1b[2J", "load": float("nan"), "memory_total": "much", "memory_available": -1, "temperature": True,
    "throttled": 0x30000, "wifi_power_save": "wlan0; reboot",
}
"""
# A gateway at work: it holds the cluster file's reply port, and checks a frame for each line on stdin.
GATEWAY = """
import sys
from edge_master.cluster.cluster_file import read_cluster
from edge_master.execution.handle import ClusterHandle
from tests.support.streams import Stream

with ClusterHandle.connect(read_cluster(sys.argv[1])) as cluster, Stream(cluster, tolerate=0) as stream:
    for line in sys.stdin:
        stream.until_used(0)
        print("served", flush=True)
"""


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_an_emulated_link_is_measured(tmp_path):
    _, out, _ = forked("status --sim 1 --link wifi --json --timeout 60", tmp_path)
    report = strict_json(out)
    assert report["version"] == __version__ and report["figures"].startswith("emulated")
    (agent,) = report["agents"]
    documented = re.findall(r"`(\w+)`", (ROOT / "docs/status.md").read_text())
    assert agent["reachable"] and set(agent) | set(report) <= set(documented)
    assert (agent["strips"], agent["cannot_reach"], agent["warnings"]) == (True, [], [])
    assert 0 < agent["link_mbit_s"] <= 2 * LINKS["wifi"].rate * 8 / 1e6  # a busy machine can only make it lower


def test_whatever_an_agent_reports_stays_text(tmp_path):
    (tmp_path / "table").mkdir()
    with closing(AgentProcess(tmp_path, prelude=ODD_HEALTH)) as agent:
        status, table, _ = forked(f"status --agent {agent.address} --timeout 60", tmp_path / "table")
        json_status, document, _ = forked(f"status --agent {agent.address} --timeout 60 --json", tmp_path)
    assert status == json_status == 3
    assert table.replace("\n", "").isprintable() and "reboot" not in table + document
    row = table.splitlines()[1].split()
    assert row[:2] == [agent.address, r"[red]9\x1b]0;title\x07\n"] and row[4:8] == ["-", "-", "-", "yes"]
    assert f"{agent.address}: low voltage\n  Cause: " in table and "in the last ten minutes, at which" in table
    (found,) = strict_json(document)["agents"]
    assert found["host"] == r"pi\x1b[2J"
    assert [found[key] for key in ("load", "memory_total", "memory_available", "temperature")] == [None] * 4


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("status", "--cluster FILE"),
        ("status --cluster absent.toml", "absent.toml"),
        ("status --sim 1 --timeout nan", "--timeout"),
        ("status --sim 1 --timeout 0", "--timeout"),
    ],
)
def test_bad_usage_gets_one_line(tmp_path, words, reason):
    status, out, error = forked(words, tmp_path)
    assert (status, out, error.count("\n")) == (2, "", 1) and reason in error


def test_faults_of_the_network_are_told_apart_even_beside_a_running_gateway(tmp_path):
    with network(1) as net, ExitStack() as stack:
        # The kernel gives up its search for a device that is off after 3 s, just when the gateway has dialled again.
        words = "status --agent 10.77.0.9 --agent 10.88.0.9 --insecure --json --timeout 4.5"
        absent = stack.enter_context(ThreadPoolExecutor()).submit(
            edge_master, words, cwd=tmp_path, status=1, command=net.gateway.command(*COMMAND)
        )
        (host,) = net.agents
        (entry,) = enrol([host.address], tmp_path)
        cluster = tmp_path / CLUSTER_FILE
        cluster.write_text(cluster.read_text().replace("# reply", "reply"))
        options = {"listen": "0.0.0.0:5580", "launcher": host.command(), "prelude": prelude(write_sysfs(tmp_path))}
        stack.enter_context(closing(AgentProcess(entry.folder, "--config", entry.folder / AGENT_CONFIG, **options)))

        def firewall(verb, port):
            """The gateway's answers to a connection to that port are lost, as if it had been dropped."""
            ip("-n", net.gateway.namespace, "rule", verb, "ipproto", "tcp", "sport", str(port), "blackhole")

        def status(words, expected):
            command = net.gateway.command(*COMMAND)
            return edge_master(
                f"status --cluster {CLUSTER_FILE} {words}", cwd=tmp_path, status=expected, command=command
            )

        def problem(done):
            (agent,) = strict_json(done.stdout)["agents"]
            assert not agent["reachable"] and agent["round_trip_ms"] is None
            return agent["problems"][0]

        firewall("add", 5581)
        blocked = problem(status("--json --timeout 1.5", 1))
        assert blocked["symptom"] == "reply port blocked" and "open TCP port 5581" in blocked["cure"]
        firewall("delete", 5581)

        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = net.gateway.command(sys.executable, "-c", GATEWAY, cluster)
        gateway = stack.enter_context(subprocess.Popen(command, cwd=ROOT, **pipes))
        stack.callback(gateway.kill)

        def serves():
            print(file=gateway.stdin, flush=True)
            return gateway.stdout.readline() == "served\n"

        assert serves()
        done = status("--timeout 60", 0)
        assert "5581 is in use" in done.stderr and "5582" in done.stderr
        row = done.stdout.splitlines()[1].split()
        assert row[:2] == [f"{host.address}:5580", __version__] and row[-3:] == ["45", "no", "ok"]
        firewall("add", 5582)
        blocked = problem(status("--json --timeout 1.5", 1))
        assert blocked["symptom"] == "spare port blocked" and "open TCP port 5582" in blocked["cure"]
        assert serves()
        agents = strict_json(absent.result().stdout)["agents"]
        assert [agent["problems"][0]["symptom"] for agent in agents] == ["no answer", "no route"]
