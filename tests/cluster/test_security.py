"""Keys, end to end through the fleet."""

from contextlib import closing, contextmanager, suppress
from dataclasses import replace

import numpy as np
import pytest
import zmq

from edge_agent import curve, protocol
from edge_agent.borders import pack_border
from edge_agent.protocol import GATEWAY_SEAT, Envelope, Status
from edge_master.cluster import fleet
from tests.support.agent_client import AgentProcess, wait_for
from tests.support.relay import Relay
from tests.support.scripted_agent import ScriptedAgent, honest, zeroed
from tests.support.streams import stream_to, wait_until_ready

GATEWAY, AGENT, OTHER, STRANGER = (curve.new_keys() for _ in range(4))


@pytest.fixture(autouse=True)
def brief_gathering(monkeypatch):
    monkeypatch.setattr(fleet, "STARTUP_SECONDS", 0.3)


@pytest.fixture
def agent(tmp_path):
    curve.write_key_file(tmp_path / "agent.key", AGENT)
    with closing(AgentProcess(tmp_path, config=f'key_file = "agent.key"\ngateways = ["{GATEWAY.public}"]')) as agent:
        yield agent


@contextmanager
def reply_socket(port, keys):
    with zmq.Context() as context, context.socket(zmq.PUSH) as push:
        push.linger = 0
        if keys:
            curve.secure_client(push, keys, GATEWAY.public)
        push.connect(f"tcp://127.0.0.1:{port}")
        yield push


def test_the_right_keys_get_work_done_and_nothing_travels_in_the_clear(agent):
    with Relay(agent.address) as relay, stream_to([relay.address], keys=GATEWAY, public_keys=[AGENT.public]) as stream:
        stream.until_used(0)
    assert len(relay.carried) > 30_000
    assert b"gateway" not in relay.carried and b"Conv" not in relay.carried


@pytest.mark.parametrize(
    ("roster", "reason"),
    [({}, "keys"), ({"keys": STRANGER, "public_keys": [AGENT.public]}, "key refused")],
    ids=["no key", "wrong key"],
)
def test_a_gateway_without_the_key_gets_no_work_done(agent, roster, reason):
    files = set(agent.state.rglob("*"))
    with stream_to([agent.address], **roster) as stream:
        wait_for(lambda: reason in stream.agent(0).problem)
        assert not any(report.remote_fraction or report.bytes_sent for report in stream.frames(5))
        assert stream.agent(0).status is None
    assert set(agent.state.rglob("*")) == files


@pytest.mark.parametrize("keys", [None, STRANGER], ids=["no key", "wrong key"])
def test_an_impostor_at_an_agents_address_receives_nothing(keys):
    with (
        ScriptedAgent(honest, keys=keys, gateway_key=GATEWAY.public) as impostor,
        stream_to([impostor.address], keys=GATEWAY, public_keys=[AGENT.public]) as stream,
    ):
        wait_for(lambda: stream.agent(0).problem.startswith(("handshake failed", "keys on one")))
        assert not any(report.bytes_sent for report in stream.frames(5))
    assert impostor.heard == []


def test_an_impostor_that_knows_the_gateways_id_has_no_reply_accepted():
    """The same reply under the pinned key is accepted, so only the key made the difference."""
    with (
        ScriptedAgent(honest) as unreachable,
        stream_to([unreachable.address], keys=GATEWAY, public_keys=[AGENT.public]) as stream,
    ):
        port = stream.fleet._transport.port
        envelope = Envelope(stream.fleet._dispatcher.gateway_id, 0, port, "ab")
        frames = protocol.pack(envelope, Status(1, (), "0", "card", 1, 1, {}))
        for keys in None, STRANGER:
            with reply_socket(port, keys) as push:
                for _ in range(50):
                    with suppress(zmq.Again):
                        push.send_multipart(frames, zmq.NOBLOCK)
                    stream.frame()
            assert not stream.agent(0).run_id
        with reply_socket(port, AGENT) as push:
            push.send_multipart(frames, zmq.NOBLOCK)
            wait_for(lambda: stream.agent(0).run_id == "ab")


def test_one_agents_key_cannot_answer_for_anothers_seat():
    held = []

    def withhold(envelope, result):
        held.append((envelope, zeroed(result)))
        return []

    def forge(envelope, result):
        wait_for(lambda: held)
        return [held[-1], (replace(envelope, seat=0), held[-1][1]), (envelope, result)]

    with (
        ScriptedAgent(honest, keys=AGENT, gateway_key=GATEWAY.public) as victim,
        ScriptedAgent(honest, keys=OTHER, gateway_key=GATEWAY.public) as forger,
        stream_to([victim.address, forger.address], keys=GATEWAY, public_keys=[AGENT.public, OTHER.public]) as stream,
    ):
        stream.until(lambda report: report.remote_fraction == 1)
        wait_until_ready(stream.fleet, [0, 1])
        run = stream.agent(0).run_id
        victim.script, forger.script = withhold, forge
        report = stream.frame()
        assert held and victim.address not in report.wins
        assert stream.agent(0).run_id == run


def test_the_gateway_keeps_only_the_borders_that_it_expects_and_only_from_their_senders_keys():
    with (
        ScriptedAgent(honest, keys=AGENT, gateway_key=GATEWAY.public) as one,
        ScriptedAgent(honest, keys=OTHER, gateway_key=GATEWAY.public) as other,
        stream_to([one.address, other.address], keys=GATEWAY, public_keys=[AGENT.public, OTHER.public]) as stream,
        reply_socket(stream.fleet._transport.port, OTHER) as push,
    ):
        stale, round_ = stream.fleet.open_round(), stream.fleet.open_round()
        for each in stale, round_:
            stream.fleet.submit_bands(each, {}, {(0, 3): 8, (1, 3): 8, (1, 4): 8}, 1.0)
        stream.fleet.close_band_round(stale, (), finished=False)
        tag = stream.fleet._dispatcher.gateway_tag

        def send(value, sender=1, receiver=GATEWAY_SEAT, stage=3, gateway=tag, number=round_.number, size=2):
            push.send(pack_border(sender, receiver, stage, gateway, number, [np.full(size, value, np.float32)]))

        wrongs = {"sender": (0, 2), "receiver": (0,), "stage": (2,), "gateway": (bytes(16),), "size": (0, 3)}
        for name, values in (wrongs | {"number": (stale.number,)}).items():
            for value in values:
                send(-1, **{name: value})
        send(1)
        send(-1)
        send(2, stage=4)
        kept = []
        wait_for(lambda: kept.extend(stream.fleet.take_events(round_, 0)) or len(kept) >= 2)
        assert [np.frombuffer(border.rows, np.float32).tolist() for border in kept] == [[1, 1], [2, 2]]
        assert not stream.fleet.take_events(stale, 0)
