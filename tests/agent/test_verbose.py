"""`edge-agent --verbose`: the debug log of gateways, loads and tasks."""

import logging
import os
import re

from onnx import helper

from edge_agent.logs import RateLimitedHandler
from edge_agent.protocol import Bye, Cancel, FailureCause, Task
from tests.support.agent_client import Graph, conv, dense, endless, noise, wait_for

X = noise(1, 4, 8, 8)


def debug_lines(process, client):
    """The messages about the client's gateway, without the time and the gateway's name."""
    start = rf"^edge-agent: \d\d:\d\d:\d\d\.\d{{3}} gateway {client.envelope.gateway[:8]}/0: "
    return re.findall(start + "(.*)$", process.log, re.MULTILINE)


def visit(client, tasks):
    graph = client.deploy(conv())
    for _ in range(tasks):
        client.check(graph, X)
    client.status()
    return graph


def test_a_gateway_is_followed_from_its_first_message_to_its_last_with_no_rate_limit(start):
    process, client = start("--verbose")
    graph = visit(client, tasks=30)
    client.send(Bye())
    wait_for(lambda: "disconnected" in process.log)
    ((blob, weights),) = graph.blobs.items()
    subgraph = f"subgraph {graph.name[:12]}"
    assert [re.sub(r"\d+\.\d ms", "N ms", line) for line in debug_lines(process, client)] == [
        "connected from 127.0.0.1",
        f"replies go to tcp://127.0.0.1:{client.envelope.port}",
        f"loading {subgraph} of {len(graph.data)} bytes",
        f"{subgraph} lacks 1 of its blobs",
        f"receiving blob {blob[:12]} of {len(weights)} bytes",
        f"loading {subgraph} of {len(graph.data)} bytes",
        f"{subgraph} is ready",
        *[f"round 1 share 0 arrived for {subgraph}", "round 1 share 0 computed in N ms"] * 30,
        "disconnected: it said Bye",
    ]


def test_without_the_flag_the_same_visit_logs_nothing(start):
    process, client = start()
    visit(client, tasks=2)
    assert process.log.count("\n") == 1


def test_every_other_end_of_a_task_is_logged_once(start):
    process, client = start("--verbose")
    assert client.ask(Task(1, 0, "0" * 64, (X,))).cause is FailureCause.MISSING
    graph, large = client.deploy(endless()), noise(700, 700)
    client.send(graph.task(2, large), graph.task(3, large, share=5))
    assert client.ask(graph.task(4, large)).cause is FailureCause.BUSY
    assert client.ask(Cancel(3)).cause is FailureCause.CANCELLED
    client.send(Bye())
    wait_for(lambda: "disconnected" in process.log)
    assert [line for line in debug_lines(process, client) if line.startswith("round") and "arrived" not in line] == [
        "round 1 share 0 failed (missing)",
        "round 4 share 0 failed (busy)",
        "round 3 share 5 failed (cancelled)",
        "round 2 share 0 dropped with no answer",
    ]


def test_unloading_reloading_and_a_silent_gateway_are_logged(start):
    prelude = "from edge_agent import limits; limits.GATEWAY_IDLE_SECONDS = 3"
    process, client = start("--verbose", config="memory_budget_mb = 2", prelude=prelude)
    first = client.deploy(dense(1))
    client.deploy(dense(1, seed=1))
    client.check(first, noise(1, 256))
    assert f"unloaded subgraph {first.name[:12]}" in process.log
    assert f"subgraph {first.name[:12]} is not in memory" in process.log
    wait_for(lambda: "disconnected: it fell silent" in debug_lines(process, client))


def test_a_gateways_text_stays_text(start):
    process, client = start("--verbose")
    graph = Graph.of([helper.make_node("Add", ["x", "%s\x1b[2J\nedge-agent: forged"], ["y"])])
    assert "forged" in client.ask(graph.load).reason
    client.status()
    (line,) = [line for line in debug_lines(process, client) if line.startswith("refused")]
    assert r"%s\x1b[2J" in line and "forged" in line
    assert "\x1b" not in process.log and "\nedge-agent: forged" not in process.log


def test_the_journal_gets_debug_lines_with_their_priority_and_warnings_stay_limited(capfd, monkeypatch):
    status = os.fstat(2)
    monkeypatch.setenv("JOURNAL_STREAM", f"{status.st_dev}:{status.st_ino}")
    log = logging.Logger("test")
    log.addHandler(RateLimitedHandler())
    for _ in range(2):
        log.debug("again: %s", "a\n<3>b")
        log.warning("again: %s", "c")
    assert capfd.readouterr().err.splitlines() == [r"<7>again: a\n<3>b", "<4>again: c", r"<7>again: a\n<3>b"]
