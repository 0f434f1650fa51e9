"""Fault texts, and what each fault does to a real agent."""

import random
import time

import numpy as np
import psutil
import pytest

from edge_agent.protocol import Cancel, Failed, Hello, Result, Status
from edge_master.errors import OptionError
from edge_master.sim.agent import corrupt
from edge_master.sim.faults import Faults, parse_faults
from edge_master.sim.processes import Simulation
from tests.support.agent_client import Client, conv, noise, wait_for

X = noise(1, 4, 20, 20)


def test_every_kind_is_parsed():
    specs = ["0:delay=2", "0:slow=1.5", "0:stall=3@0.25", "2:deaf=0.1", "2:drop=1", "2:corrupt=0", "2:crash=7"]
    assert parse_faults(specs, 3) == (
        Faults(delay=2, slow=1.5, stall=(3, 0.25)),
        Faults(),
        Faults(deaf=0.1, drop=1, corrupt=0, crash=7),
    )
    assert parse_faults(["0:corrupt", "0:crash"], 1) == (Faults(corrupt=1, crash=0),)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        *((spec, "AGENT:KIND") for spec in ("", "delay=1", "-1:delay=1", "a:delay=1", "0:", "0:delay=1\nx")),
        ("2:delay=1", "0 to 1"),
        ("0:melt=1", "the kinds are"),
        ("1:drop=1", "already"),
        *((f"0:delay{value}", "SECONDS from 0") for value in ("", "=", "=nan", "=inf", "=-1", "=1e99", "=2s")),
        ("0:slow=0.5", "FACTOR from 1"),
        *((spec, "PROBABILITY from 0 to 1") for spec in ("0:stall=1", "0:stall=1@2", "0:deaf=1.1", "0:corrupt=nan")),
        *((f"0:crash={value}", "whole number") for value in ("-1", "1.5", "nan")),
    ],
)
def test_a_bad_fault_gets_one_clear_line(spec, words):
    with pytest.raises(OptionError, match=words) as caught:
        parse_faults(["1:drop=0.5", spec], 2)
    assert "\n" not in str(caught.value) and repr(spec) in str(caught.value)


@pytest.mark.parametrize(
    ("array", "step"),
    [
        (np.full((2, 5), 32767, np.int16), 328),
        (np.full((2, 5), -32768, np.int16), 328),
        (np.array([0, 0, 255], np.uint8), 3),
        (np.full(9, -np.finfo(np.float32).max), 0.01 * np.finfo(np.float32).max),
        (np.zeros(9, np.float32), 0.01),
        (np.array([np.inf, np.nan, 1, 2, -200], np.float32), 2),
    ],
)
def test_corruption_is_small_finite_and_never_wraps(array, step):
    changed, finite = corrupt(array, random.Random(0)), np.isfinite(array)
    assert (changed.dtype, changed.shape) == (array.dtype, array.shape)
    assert (np.isfinite(changed) == finite).all()
    moves = np.abs(changed[finite].astype(np.float64) - array[finite])
    assert moves[moves > 0] == pytest.approx([step] * 3, rel=1e-4)


FAULTS = ["delay=1", "stall=1@1", "slow=10000", "deaf=1", "drop=1", "corrupt=1", "crash=2", "corrupt=0.5"]


@pytest.fixture(scope="module")
def simulation():
    with Simulation(len(FAULTS), [f"{index}:{fault}" for index, fault in enumerate(FAULTS)]) as running:
        yield running


def connect(simulation, fault):
    return Client(simulation.addresses[FAULTS.index(fault)])


@pytest.mark.parametrize("fault", ["delay=1", "stall=1@1"])
def test_a_held_up_worker_ignores_a_cancel_while_heartbeats_go_on(simulation, fault):
    with connect(simulation, fault) as client:
        graph = client.deploy(conv())

        def cancelled_while_running():
            """On a busy machine the Cancel may come before the task has begun, or after it has ended."""
            start = time.monotonic()
            client.send(graph.task(1, X))
            before = client.ask(Hello(1))
            client.send(Cancel(1), Hello(1))
            after, last = client.receive(), client.receive()
            held = all(isinstance(reply, Status) and reply.holding == (1,) for reply in (before, after))
            return held and (last, time.monotonic() - start)

        answer, seconds = wait_for(cancelled_while_running)
        assert answer == Failed(1, 0, "cancelled") and seconds >= 1
        assert client.ask(graph.task(2, X)).seconds >= 1


def test_slow_stretches_the_run(simulation):
    with connect(simulation, "slow=10000") as client:
        client.send(client.deploy(conv()).task(1, noise(1, 4, 300, 300)))
        assert client.is_silent(0.3)  # the run takes milliseconds, and is stretched to many seconds
        assert client.status().holding == (1,)


@pytest.mark.parametrize("fault", ["deaf=1", "drop=1"])
def test_a_lost_task_or_result_shows_in_holding(simulation, fault):
    with connect(simulation, fault) as client:
        client.send(client.deploy(conv()).task(1, X))
        wait_for(lambda: client.status().holding == ())
        assert client.is_silent()


def test_corrupt_changes_a_few_values_by_one_per_cent(simulation):
    with connect(simulation, "corrupt=1") as client:
        graph = client.deploy(conv())
        expected = graph.reference(X)
        errors = np.abs(client.ask(graph.task(1, X)).arrays[0] - expected) / np.abs(expected).max()
    assert errors[errors > 1e-5] == pytest.approx([0.01] * 3, rel=1e-2)


def test_crash_ends_the_process_after_its_tasks(simulation):
    with connect(simulation, "crash=2") as client:
        graph = client.deploy(conv())
        assert all(isinstance(client.ask(graph.task(number, X)), Result) for number in range(2))
        assert isinstance(client.ask(Hello(1)), Status)
        client.send(graph.task(2, X))
        wait_for(lambda: psutil.Process(simulation.pids[FAULTS.index("crash=2")]).status() == psutil.STATUS_ZOMBIE)
        assert client.is_silent()


def test_faults_are_seeded(simulation):
    def results():
        with connect(simulation, "corrupt=0.5") as client:
            graph = client.deploy(conv())
            return [client.ask(graph.task(number, X)).arrays[0].tobytes() for number in range(20)]

    first = results()
    simulation.restart(FAULTS.index("corrupt=0.5"))
    assert results() == first and 3 < len(set(first)) < 20
