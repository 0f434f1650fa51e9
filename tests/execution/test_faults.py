"""Frames through real agent processes that fail. Every frame is checked against plain ONNX Runtime."""

import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from edge_agent import limits
from edge_master.cluster.roster import make_roster
from edge_master.execution.handle import ClusterHandle
from edge_master.sim.cluster import SimulatedCluster
from edge_master.sim.processes import Simulation
from tests.support.agent_client import PATIENCE, ROOT, AgentProcess, wait_for
from tests.support.relay import Relay
from tests.support.streams import Stream, stream_to, wait_until_ready
from tests.support.strips import Patient


@pytest.fixture(scope="module")
def pair():
    with Simulation(2) as simulation:
        yield simulation


def all_remote(report):
    return report.remote_fraction == 1


def test_frames_go_on_as_agents_die_and_a_restarted_one_rejoins(caplog):
    with SimulatedCluster(4) as cluster, Stream(cluster, tolerate=1, split="3x1") as stream:
        for agent_index, share in enumerate([1, 2 / 3, 1 / 3, 0]):
            cluster.simulation.kill(agent_index)
            stream.until(lambda _, agent_index=agent_index: not stream.agent(agent_index).state.up)
            report = stream.until(lambda report, share=share: report.remote_fraction == pytest.approx(share))
            assert report.fallback == (2 if agent_index else 0)
            assert set(cluster.fleet.addresses[: agent_index + 1]) <= set(report.stragglers)
        assert "the gateway had to finish" in caplog.text
        with ThreadPoolExecutor(1) as pool:
            restart = pool.submit(cluster.simulation.restart, 2)
            stream.until_used(2)
            restart.result()


def test_agents_absent_at_the_start_are_named_and_join_later(caplog):
    with Simulation(1) as simulation:
        simulation.kill(0)
        with ClusterHandle.connect(make_roster(simulation.addresses)) as cluster, Stream(cluster) as stream:
            assert stream.frame().remote_fraction == 0
            assert f"agent {simulation.addresses[0]}: " in caplog.text
            assert cluster.caveats() == ["no agent ever answered: the gateway ran every frame alone"]
            simulation.restart(0)
            stream.until(all_remote)
            assert cluster.caveats() == []


def test_nothing_piles_up_behind_a_frozen_agent(pair):
    with stream_to(pair.addresses, tolerate=1) as stream:
        wait_until_ready(stream.fleet, [0, 1])
        pair.freeze(0)
        try:
            spans = [span for report in stream.frames(100) for span in report.spans]
            assert 1 <= sum(span.device == pair.addresses[0] for span in spans) <= limits.TASKS_PER_GATEWAY
            stream.until(all_remote)
        finally:
            pair.thaw(0)
        stream.until_used(0)


@pytest.mark.parametrize("fault", ["deaf", "drop", "delay=30", "crash=3"])
def test_with_no_tolerance_the_gateway_makes_up_for_a_faulty_agent(fault):
    with SimulatedCluster(2, faults=[f"1:{fault}"]) as cluster, Stream(cluster, tolerate=0) as stream:
        stream.frames(5)
        report = stream.until(lambda report: report.remote_fraction == 0.5)
        assert report.fallback == 2


def test_several_gateways_share_the_agents(pair):
    together = threading.Barrier(3, timeout=PATIENCE)

    def gateway(seed):
        with (
            ClusterHandle.connect(make_roster(pair.addresses)) as cluster,
            Stream(cluster, seed=seed, tolerate=0, policy=Patient()) as stream,
        ):
            stream.until(all_remote)
            served_by_both = 0
            for _ in range(40):
                together.wait()  # Each frame competes with one of each other gateway.
                report = stream.frame()
                served_by_both += all_remote(report) and set(report.wins) == set(pair.addresses)
            return served_by_both

    with ThreadPoolExecutor(3) as pool:
        assert min(pool.map(gateway, range(3))) >= 36


def test_a_power_cut_closes_nothing_and_the_agent_still_rejoins(pair):
    with Relay(pair.addresses[0]) as relay, stream_to([relay.address, pair.addresses[1]]) as stream:
        stream.until(all_remote)
        relay.cut()
        stream.until(lambda _: not stream.agent(0).state.up)
        relay.mend()
        stream.until(all_remote)


def test_an_agent_whose_address_went_to_another_for_a_while_is_heard_again(pair):
    with Relay(pair.addresses[0]) as relay, stream_to([relay.address]) as stream:
        for address in reversed(pair.addresses):
            former, relay.target = stream.agent(0).run_id, address
            relay.cut()
            relay.mend()
            stream.until(lambda report, former=former: stream.agent(0).run_id != former and all_remote(report))


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a second loopback address")
def test_an_agent_on_a_new_address_is_found_by_name(tmp_path, monkeypatch):
    real, place = socket.getaddrinfo, ["127.0.0.1"]
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest, **named: real(place[0], *rest, **named))
    with closing(AgentProcess(tmp_path)) as agent:
        port = agent.address.rpartition(":")[2]
        with stream_to([f"agent.test:{port}"], insecure=True, reply="127.0.0.1:0") as stream:
            stream.until(all_remote)
            agent.close()
            stream.until(lambda _: not stream.agent(0).state.up)
            place[0] = "127.0.0.2"
            with closing(AgentProcess(tmp_path, listen=f"127.0.0.2:{port}")):
                stream.until(all_remote)


def test_two_agents_from_one_cloned_card_both_work(tmp_path):
    with closing(AgentProcess(tmp_path / "original")) as original:
        shutil.copytree(original.state, tmp_path / "clone" / "state")
        with closing(AgentProcess(tmp_path / "clone")) as clone, stream_to([original.address, clone.address]) as stream:
            assert len(stream.until(all_remote).wins) == 2
            assert len({agent.status.identity for agent in stream.fleet.snapshot()}) == 1


def test_one_agent_under_two_addresses_counts_once(pair):
    with Relay(pair.addresses[0]) as relay, stream_to([pair.addresses[0], relay.address]) as stream:
        (twin,) = wait_for(lambda: [agent for agent in stream.fleet.snapshot() if agent.incompatible])
        assert "the same agent as" in twin.problem
        stream.until(lambda report: report.remote_fraction == 0.5)
        assert sum(agent.state.usable for agent in stream.fleet.snapshot()) == 1


def test_a_step_of_the_wall_clock_has_no_effect(tmp_path, monkeypatch, caplog):
    """On both sides, every reading of it is a day from the one before."""
    jumpy = "import itertools, time; time.time = itertools.cycle([time.time(), time.time() + 86400]).__next__"
    monkeypatch.setattr(time, "time", time.time)  # so that it is put back
    with closing(AgentProcess(tmp_path, prelude=jumpy)) as agent, stream_to([agent.address]) as stream:
        exec(jumpy, {})
        started = time.monotonic()
        stream.until(lambda report: all_remote(report) and time.monotonic() > started + 1.2)
    assert "is gone" not in caplog.text


def test_agents_serve_a_new_gateway_after_one_is_killed_at_work(pair):
    program = f"""
from tests.support.streams import stream_to
with stream_to({pair.addresses}) as stream:
    stream.until_used(0, 1)
    print("working", flush=True)
    stream.frames(20_000)
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, cwd=ROOT) as gateway:
        try:
            assert gateway.stdout.readline() == b"working\n"
            time.sleep(0.1)
        finally:
            gateway.kill()
    with stream_to(pair.addresses) as stream:
        stream.until(all_remote)


def test_two_corrupting_agents_are_named_and_no_output_is_wrong(caplog):
    with (
        SimulatedCluster(6, faults=["1:corrupt", "4:corrupt=0.3"]) as cluster,
        Stream(cluster, verify=True) as stream,
    ):
        stream.until(lambda _: stream.agent(1).state.quarantined and stream.agent(4).state.quarantined)
        stream.frames(30)
        stream.until(all_remote)
        named = [f"agent {address} is set aside" in caplog.text for address in cluster.fleet.addresses]
        assert named == [False, True, False, False, True, False]


@pytest.fixture(scope="module")
def crowd():
    """32 agents, of which eight neighbours are dead."""
    with SimulatedCluster(32) as cluster:
        wait_until_ready(cluster.fleet, range(32))
        for agent_index in range(8, 16):
            cluster.simulation.kill(agent_index)
        yield cluster


@pytest.mark.parametrize(
    ("code", "split", "wire"),
    [("systematic", split, "f32") for split in ("24x1", "6x4", "1x24")]
    + [("crme", split, "f32") for split in ("48x1", "12x8", "4x24")]
    + [("systematic", "6x4", "i16"), ("crme", "12x8", "i16")],
)
def test_thirty_two_agents_hold_the_contract_with_eight_neighbours_dead(crowd, code, split, wire):
    with Stream(crowd, side=96, tolerate=8, code=code, split=split, wire=wire) as stream:
        wait_until_ready(crowd.fleet, [*range(8), *range(16, 32)])
        shares = [report.remote_fraction for report in stream.frames(3)]
    assert sum(shares) / len(shares) >= 0.5
