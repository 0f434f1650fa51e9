"""What the gateway makes of replies that it should not use."""

from dataclasses import replace

import numpy as np
import pytest

from edge_agent import limits
from edge_agent.protocol import Cancel, Failed, Task
from edge_master.sim.cluster import SimulatedCluster
from tests.support.agent_client import AgentProcess, wait_for
from tests.support.endless import LARGE, is_cut_off
from tests.support.scripted_agent import ScriptedAgent, honest, zeroed
from tests.support.streams import stream_to, wait_until_ready


def test_late_duplicate_and_foreign_replies_are_dropped():
    earlier = []

    def script(envelope, result):
        wrong = zeroed(result)
        decoys = [
            *earlier[-2:],
            (replace(envelope, gateway="ab" * 16), wrong),
            (replace(envelope, seat=1), wrong),
            (replace(envelope, agent=""), wrong),
            (envelope, replace(wrong, round=result.round + 1000)),
            (envelope, replace(wrong, share=result.share + 1)),
        ]
        earlier.append((envelope, result))
        return [*decoys, (envelope, result), (envelope, wrong)]

    with ScriptedAgent(script) as agent, stream_to([agent.address]) as stream:
        for _ in range(10):
            stream.until(lambda report: report.remote_fraction == 1)
        assert stream.agent(0).state.usable


@pytest.mark.parametrize(
    "spoil",
    [lambda y: (y[:, 1:],), lambda y: (y.astype(np.float64),), lambda y: (y, y), lambda y: ()],
    ids=["shape", "type", "too many", "none"],
)
def test_a_malformed_result_is_refused_and_its_agent_set_aside(spoil, caplog):
    def script(envelope, result):
        return [(envelope, replace(result, arrays=spoil(result.arrays[0])))]

    with ScriptedAgent(script) as agent, stream_to([agent.address]) as stream:
        stream.until(lambda report: any(span.outcome == "refused" for span in report.spans))
        assert f"agent {agent.address} is set aside until it restarts: it returned" in caplog.text
        assert not any(report.bytes_sent for report in stream.frames(3))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_value_that_is_not_finite_is_refused_and_the_agent_may_recover(value, caplog):
    def script(envelope, result):
        result.arrays[0].flat[7] = value
        return [(envelope, result)]

    with ScriptedAgent(script) as agent, stream_to([agent.address]) as stream:
        report = stream.until(lambda report: any(span.outcome == "refused" for span in report.spans))
        assert (report.remote_fraction, report.stragglers) == (0, [agent.address])
        assert "not finite" in caplog.text
        agent.script = honest
        stream.until_used(0)


def test_a_failed_task_is_done_by_the_gateway_and_its_reason_shown(caplog):
    def script(envelope, result):
        return [(envelope, Failed(result.round, result.share, "error", "out of memory\x1b[2J"))]

    with ScriptedAgent(script) as agent, stream_to([agent.address]) as stream:
        stream.until(lambda report: any(span.outcome == "lost" for span in report.spans))
    assert "a task failed: out of memory\\x1b[2J" in caplog.text


def test_a_task_that_is_no_longer_needed_is_cancelled():
    with ScriptedAgent(honest) as quick, ScriptedAgent(lambda *_: []) as mute:
        with stream_to([quick.address, mute.address], tolerate=1) as stream:
            stream.until(lambda _: any(isinstance(message, Cancel) for message in mute.heard))
        rounds = [{message.round for message in mute.heard if isinstance(message, kind)} for kind in (Cancel, Task)]
        assert rounds[0] <= rounds[1]


def test_another_protocol_version_is_named(tmp_path):
    agent = AgentProcess(tmp_path, prelude="from edge_agent import protocol; protocol.VERSION = 99")
    try:
        with stream_to([agent.address]) as stream:
            problem = wait_for(lambda: stream.agent(0).incompatible and stream.agent(0).problem)
            assert "version 99" in problem and "install the same release" in problem
            assert stream.frame().remote_fraction == 0
    finally:
        agent.close()


def test_an_endless_reply_costs_only_its_own_connection(caplog):
    with SimulatedCluster(1) as cluster:
        wait_until_ready(cluster.fleet, [0])
        assert is_cut_off(cluster.fleet._transport.port, LARGE, 2 * limits.MESSAGE_BYTES)
        assert cluster.fleet.snapshot()[0].state.usable
        wait_for(lambda: "has no end" in caplog.text)
    assert "is gone" not in caplog.text
