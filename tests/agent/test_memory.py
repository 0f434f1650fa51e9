"""The agent's memory limit."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from onnx import helper

from edge_agent import limits, memory_guard
from edge_agent.memory import BASE_BYTES, LEAST_LIMIT, MemoryShares, parse_size
from edge_agent.protocol import WORK_BYTES, BandTask, Failed, FailureCause, Need, Ready, Refused, Result
from edge_agent.schedule import ArrayType, BorderIn, Schedule, Stage
from tests.support.agent_client import ROOT, Client, Graph, conv, dense, noise, wait_for
from tests.support.endless import EMPTY, LARGE, is_cut_off

LIMIT = 250_000_000


def peak(agent):
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{agent.process.pid}/status").read_text())[1])


def test_sizes():
    sizes = {"350MB": 350e6, "350MiB": 350 << 20, "1.5GB": 1.5e9, "2G": 2 << 30, "600M": 600 << 20, "1 kb": 1e3, "7": 7}
    assert {text: parse_size(text) for text in sizes} == sizes
    for text in ("", "0", "-1G", "1.5", "MB", "1e9", "3 pints", "５G", "9" * 19 + "T"):  # noqa: RUF001
        with pytest.raises(ValueError, match="such as 350MB"):
            parse_size(text)


@pytest.mark.parametrize("limit", [LEAST_LIMIT, 350_000_000, 1 << 30, 64 << 30])
@pytest.mark.parametrize("budget", [None, 1 << 20, 1 << 40])
def test_the_shares_add_up_to_the_limit(limit, budget):
    shares = MemoryShares.of(limit, budget)
    assert min(shares.budget, shares.work, shares.queues) > 0
    assert BASE_BYTES + shares.budget + shares.work + shares.queues <= limit


@pytest.mark.parametrize(("size", "words"), [("lots", "such as 350MB"), ("50MB", "needs 128 MiB")])
def test_a_bad_limit_is_one_line(size, words):
    command = [sys.executable, "-m", "edge_agent", "--memory-limit", size]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=60)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and words in done.stderr


@pytest.mark.parametrize("kind", ["AS", "DATA"])
def test_an_rlimit_counts_for_what_is_not_mapped_yet(start, kind):
    prelude = f"""
import resource, psutil, edge_agent.command
usage = psutil.Process().memory_info()
resource.setrlimit(resource.RLIMIT_{kind}, (usage.{"vms" if kind == "AS" else "data"} + (300 << 20),) * 2)
"""
    _, client = start(config="memory_limit_mb = 4096", prelude=prelude)
    assert 250 << 20 < client.status().health["memory_limit"] < 350 << 20
    client.check(client.deploy(dense(20)), noise(1, 256))


def test_weights_and_tensors_stay_under_the_limit_in_any_order(start):
    agent, client = start("--memory-limit", "250MB", config="memory_limit_mb = 4096")
    status, shares = client.status(), MemoryShares.of(LIMIT)
    assert (status.memory_budget, status.health[WORK_BYTES]) == (shares.budget, shares.work)
    steps = [("Transpose", ["x"], ["t"]), ("Add", ["x", "t"], ["square"]), ("ReduceMax", ["square"], ["y"])]
    square = client.deploy(Graph.of([helper.make_node(*step) for step in steps]))

    def squares():
        return [type(client.ask(square.task(1, noise(1, side)))) for side in (2000, 4000, 5500, 8000)]

    assert squares()[::3] == [Result, Failed]
    assert isinstance(client.ask(square.task(1, noise(1, 4000))), Result)  # and the arena keeps what that took
    for seed in range(12):
        client.check(client.deploy(dense(10, seed)), noise(1, 256))
    assert squares()[::3] == [Result, Failed]

    large = dense(60)
    assert isinstance(client.ask(large.load), Need)
    client.upload(*large.blobs.values())
    assert isinstance(refused := client.ask(large.load), Refused) and "--memory-limit" in refused.reason
    assert client.ask(square.load) == Ready(square.name) and peak(agent) < LIMIT


@pytest.mark.parametrize(
    ("frames", "most_bytes"),
    [(LARGE, 400 << 20), (EMPTY, 16 << 20), (EMPTY, 4 << 20)],
    ids=["large", "empty", "too few to come near the limit"],
)
def test_an_endless_message_costs_only_its_own_connection(start, frames, most_bytes):
    agent, client = start("--memory-limit", "250MB")
    graph = client.deploy(conv())
    for _ in range(2):
        assert is_cut_off(int(agent.address.rpartition(":")[2]), frames, most_bytes)
    client.check(graph, noise(1, 4, 5, 5))
    wait_for(lambda: "has no end" in agent.log)
    assert peak(agent) < LIMIT


def test_a_message_of_very_many_frames_is_dropped(client):
    client.requests.send_multipart([b""] * 100 * limits.MESSAGE_ARRAYS)
    client.status()


def test_an_agent_that_stays_past_its_limit_ends(start):
    prelude = (
        "from edge_agent import server; server.Agent.admit = lambda self, *_: vars(self).update(x=b'x' * 200_000_000)"
    )
    agent, client = start("--memory-limit", "200MB", prelude=prelude)
    client.send(conv().task(1, noise(1)))
    assert agent.process.wait(60) == memory_guard.EXIT_STATUS and "past the memory limit" in agent.log


def chain(graph, stages):
    return Schedule(1, tuple(Stage((), graph.name, (slot,), 1, ()) for slot in range(stages))).encode()


def test_bands_and_waiting_tasks_keep_to_their_shares(start):
    agent, client = start("--memory-limit", "250MB")
    shares, graph = MemoryShares.of(LIMIT), client.deploy(conv(channels=1, filters=16))
    failed = client.ask(BandTask(1, 0, chain(graph, 1), (noise(1, 1, 1000, shares.work // 50_000),)))
    assert f"past the limit of {shares.work >> 20} MiB" in failed.reason

    waiting = Schedule(1, (Stage((BorderIn(1, 0, (ArrayType((1, 1, 1, 1)),)),), graph.name, (0,), 1, ()),)).encode()
    x = np.zeros(shares.queues + 1, np.uint8)
    client.send(BandTask(2, 0, waiting, (x,)))
    assert client.status().holding == (2,)
    with Client(agent.address) as second:
        assert second.ask(BandTask(1, 0, waiting, (x,))).cause is FailureCause.BUSY
        second.check(graph, noise(1, 1, 5, 5))
