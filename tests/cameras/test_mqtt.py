"""The publisher against a real Mosquitto."""

import json
import logging
import socket
import subprocess
import sys
import threading
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from edge_master.cameras import broker_connection, mqtt
from edge_master.cameras.broker import BrokerSettings
from edge_master.cameras.events import Event, EventKind
from edge_master.cameras.mqtt import Publisher
from edge_master.cameras.topics import Topics
from tests.support.agent_client import ROOT, wait_for
from tests.support.mqtt import USERNAME, Broker, Listener

DOOR = {"door": ["person", "dining table"]}
PASSWORD = "s3cret wörd"


@pytest.fixture(autouse=True)
def patient(monkeypatch, caplog):
    """Retry fast, and let no hold or stop end by the clock."""
    caplog.set_level(logging.WARNING, mqtt.log.name)
    monkeypatch.setattr(mqtt, "RETRY_SECONDS", (0.05,))
    monkeypatch.setattr(mqtt, "HOLD_SECONDS", 600)
    monkeypatch.setattr(mqtt, "STOP_SECONDS", 60)


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as broker:
        yield broker


def settings(broker, **fields):
    return BrokerSettings("127.0.0.1", broker.port, **fields)


def event(number, camera="door", label="person"):
    return Event(camera, EventKind.APPEARED, number, label, 0.9, (1, 2, 3, 4), datetime(2026, 1, 2, tzinfo=UTC))


def ids(listener, prefix="fcdcc"):
    return [fields["id"] for fields in listener.events("door", prefix)]


def retained(broker):
    """Return all that the broker has in store. It sends that before any later message."""
    with Listener(broker) as listener:
        listener.publish("end", b"end")
        listener.wait_for("end", b"end")
        return {message.topic: message.payload for message in listener.messages if message.retained}


def test_a_visit_is_published_in_order_and_a_stop_leaves_nothing_in_view(broker):
    with Listener(broker) as listener:
        with Publisher(settings(broker), DOOR) as publisher:
            listener.wait_for("fcdcc/status", b"online")
            assert (publisher.connected, publisher.problem) == (True, "")
            start = len(listener.messages)
            publisher.camera_state("door", True)
            for counts in ({"person": 2}, {"person": 2}):
                publisher.counts("door", counts)
                listener.wait_for("fcdcc/door/person/count", b"2")
            publisher.event(event(1), b"jpeg")
            publisher.counts("door", {"dining table": 1})
        wait_for(lambda: len(listener.messages) >= start + 9)
    assert [message[:2] for message in listener.messages[start:]] == [
        ("fcdcc/door/status", b"online"),
        ("fcdcc/door/person/count", b"2"),
        ("fcdcc/door/snapshot", b"jpeg"),
        ("fcdcc/door/events", json.dumps(event(1).json_fields()).encode()),
        ("fcdcc/door/person/count", b"0"),
        ("fcdcc/door/dining table/count", b"1"),
        ("fcdcc/status", b"offline"),
        ("fcdcc/door/status", b"offline"),
        ("fcdcc/door/dining table/count", b"0"),
    ]
    assert {topic: payload for topic, payload in retained(broker).items() if topic.startswith("fcdcc/")} == {
        "fcdcc/status": b"offline",
        "fcdcc/door/status": b"offline",
        "fcdcc/door/snapshot": b"jpeg",
        "fcdcc/door/person/count": b"0",
        "fcdcc/door/dining table/count": b"0",
    }
    assert (publisher.connected, publisher.waiting, publisher.dropped) == (False, 0, 0)
    publisher.event(event(2), None)  # a camera's thread may still be running


def test_events_wait_through_a_restart_for_a_subscriber_that_comes_back_later(broker, caplog):
    with Publisher(settings(broker), DOOR) as publisher:
        publisher.event(event(0), b"first")
        wait_for(lambda: not publisher.waiting)
        before = retained(broker)
        broker.kill()
        wait_for(lambda: publisher.problem == "connection refused")
        for number in range(1, 6):
            publisher.event(event(number), b"jpeg %d" % number)
            publisher.counts("door", {"person": number})
        broker.start()
        with Listener(broker) as listener:
            listener.wait_for("fcdcc/status", b"online")
            assert retained(broker) == before | {"fcdcc/door/snapshot": b"jpeg 5", "fcdcc/door/person/count": b"5"}
            assert publisher.waiting == 5
            listener.announce_birth()
            wait_for(lambda: 5 in ids(listener))
            assert ids(listener) == [1, 2, 3, 4, 5]
            assert all(len(listener.payloads(topic)) == 2 for topic in before), "the birth repeats all that is retained"
    assert len(set(caplog.messages)) == len(caplog.messages)
    assert caplog.messages[0] == f"lost the MQTT broker at {broker.address}: it closed the connection"
    assert caplog.messages[-1] == f"connected to the MQTT broker at {broker.address}"


def test_a_full_queue_drops_the_oldest_and_the_hold_ends_by_itself(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(mqtt, "HOLD_SECONDS", 0.1)
    with Broker(tmp_path, persistent=True) as broker, Listener(broker) as listener:
        broker.stop()
        with Publisher(settings(broker), DOOR) as publisher:
            wait_for(lambda: publisher.problem == "connection refused")
            for number in range(1007):
                publisher.event(event(number), None)
            assert (publisher.connected, publisher.waiting, publisher.dropped) == (False, 1000, 7)
            broker.start()
            wait_for(lambda: 1006 in ids(listener))
        assert ids(listener) == list(range(7, 1007))
    assert [message for message in caplog.messages if "dropped" in message] == [
        "1000 events wait for the MQTT broker, so the oldest are being dropped",
        "the MQTT broker has caught up; events dropped: 7",
    ]


def test_a_frozen_broker_blocks_nobody_and_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(broker_connection, "KEEPALIVE_SECONDS", 1)
    with Broker(tmp_path, persistent=True) as broker, Listener(broker, "fcdcc/+/events") as listener:
        broker.restart()  # which stores the listener's session
        with Publisher(settings(broker), DOOR) as publisher:
            publisher.event(event(0), None)
            wait_for(lambda: publisher.connected)
            broker.freeze()
            for number in range(1, 20):
                publisher.event(event(number), bytes([number]) * 1_000_000 if number > 1 else None)
            wait_for(lambda: publisher.problem == "it does not answer")
            assert publisher.waiting >= 19
            monkeypatch.setattr(broker_connection, "KEEPALIVE_SECONDS", 60)
            broker.thaw()
        wait_for(lambda: 19 in ids(listener))
        heard = ids(listener)
    assert heard == sorted(heard) and set(heard) == set(range(20))
    assert len(heard) <= 22, "only the event in flight when a connection ends may come twice"


@pytest.mark.parametrize("outage", [Broker.freeze, Broker.kill])
def test_a_stop_does_not_wait_for_ever_and_counts_what_is_lost(broker, outage, monkeypatch, caplog):
    monkeypatch.setattr(mqtt, "STOP_SECONDS", 0.2)
    with Publisher(settings(broker), DOOR) as publisher:
        wait_for(lambda: publisher.connected)
        outage(broker)
        publisher.event(event(1), None)
        publisher.event(event(2), None)
    assert (publisher.waiting, publisher.dropped) == (0, 2)
    assert "stopping before the MQTT broker has caught up; events dropped: 2" in caplog.text
    wait_for(lambda: "mqtt" not in [thread.name for thread in threading.enumerate()])


def test_a_killed_gateway_goes_offline_and_the_next_run_clears_its_counts(broker):
    script = f"""
import sys
from edge_master.cameras.broker import BrokerSettings
from edge_master.cameras.mqtt import Publisher
assert "paho" not in sys.modules
with Publisher(BrokerSettings("127.0.0.1", {broker.port}), {{"door": [], "shed": []}}) as publisher:
    publisher.camera_state("shed", True)
    publisher.counts("shed", {{"fox": 1}})
    publisher.counts("door", {{"cat": 3}})
    sys.stdin.read()
"""
    with Listener(broker) as listener:
        with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, cwd=ROOT) as gateway:
            listener.wait_for("fcdcc/door/cat/count", b"3")
            listener.wait_for("fcdcc/shed/fox/count", b"1")
            listener.wait_for("fcdcc/status", b"online")
            gateway.kill()
        listener.wait_for("fcdcc/status", b"offline")
        with Publisher(settings(broker), {"door": []}) as publisher:
            listener.wait_for("fcdcc/door/cat/count", b"0")
            listener.wait_for("fcdcc/shed/fox/count", b"0")
            listener.wait_for("fcdcc/shed/status", b"offline")
            publisher.counts("door", {"cat": 1})
            listener.wait_for("fcdcc/door/cat/count", b"1")


def test_gateways_with_different_prefixes_share_nothing(broker, caplog):
    with Listener(broker) as listener, Publisher(settings(broker, prefix="home/shed"), DOOR) as first:
        first.counts("door", {"person": 1})
        listener.wait_for("home/shed/status", b"online")
        listener.wait_for("home/shed/door/person/count", b"1")
        alone = retained(broker)
        with Publisher(settings(broker, prefix="home"), DOOR):
            listener.wait_for("home/status", b"online")
        both = retained(broker)
    assert len(both) == 2 * len(alone) and alone.items() <= both.items()
    assert not caplog.messages


def test_the_broker_takes_any_name_and_keeps_them_apart(broker, caplog):
    names = ["status", "events", "Door", "door", "a/b", "a%2Fb", "+", "#", "$SYS", "", "\0\n\x85", "\uffff\ud800", "门"]
    long = ["é" * 70_000 + end for end in "ab"]
    cameras = {name: ["cat"] for name in names + long} | {"yard": []}
    with Publisher(settings(broker), cameras) as publisher:
        publisher.counts("yard", dict.fromkeys(names + long, 1))
        wait_for(lambda: publisher.connected)
    stored = retained(broker)
    configs = [json.loads(payload) for topic, payload in stored.items() if topic.startswith("homeassistant/")]
    pairs = 2 * len(names + long)
    assert len({config["unique_id"] for config in configs}) == 2 * len(cameras) + 2 * pairs
    assert len({config["device"]["identifiers"][0] for config in configs}) == len(cameras)
    counts = {topic for topic in stored if topic.endswith("/count")}
    assert len(counts) == pairs and {topic.count("/") for topic in counts} == {3}
    assert counts == {config["state_topic"] for config in configs if "state_class" in config}
    assert Topics("fcdcc").count("yard", "a/b") == "fcdcc/yard/a%2Fb/count" in counts
    assert not caplog.messages


def test_a_snapshot_that_the_broker_will_not_take_does_not_stop_the_events(tmp_path, caplog):
    with Broker(tmp_path, options=["max_packet_size 5000"]) as broker, Listener(broker) as listener:
        with Publisher(settings(broker), DOOR) as publisher:
            publisher.event(event(1), bytes(9000))
            wait_for(lambda: "hangs up on a snapshot of 9000 bytes" in caplog.text)
            publisher.event(event(2), bytes(8000))
            publisher.event(event(3), b"small")
        listener.wait_for("fcdcc/door/snapshot", b"small")
        wait_for(lambda: ids(listener) == [1, 2, 3])


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("guarded"), password=PASSWORD, tls=True) as broker:
        yield broker, settings(broker, username=USERNAME, password=PASSWORD, tls=True, ca_file=broker.ca_file)


def test_a_password_and_a_private_authority_work_and_stay_secret(guarded, caplog):
    broker, right = guarded
    caplog.set_level(logging.DEBUG, mqtt.log.name)
    picture = bytes(range(256)) * 20_000
    with Listener(broker) as listener:
        with Publisher(right, DOOR) as publisher:
            publisher.event(event(1), picture)
        wait_for(lambda: ids(listener) == [1])
    assert listener.latest()["fcdcc/door/snapshot"] == picture
    assert "s3cret" not in f"{caplog.text} {right!r} {listener.messages}"


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"password": "s3cret typo"}, "it refused the login"),
        ({"username": None, "password": None}, "it refused the login"),
        ({"ca_file": None}, "its certificate is not trusted"),
        ({"host": "localhost"}, "its certificate is not trusted"),
        ({"tls": False}, "check the port and tls"),
    ],
)
def test_a_wrong_setting_is_named_once(guarded, mistake, cause, caplog):
    broker, right = guarded
    with Publisher(replace(right, **mistake), DOOR) as publisher:
        start = broker.log().count("\n")
        wait_for(lambda: cause in publisher.problem and broker.log().count("\n") > start + 6)
        assert not publisher.connected
    assert caplog.text.count(cause) == 1 and "s3cret" not in caplog.text


def test_a_name_that_resolves_only_later(broker, monkeypatch):
    resolve, known = socket.getaddrinfo, threading.Event()

    def lookup(host, *arguments):
        if not known.is_set():
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return resolve("127.0.0.1", *arguments)

    with Listener(broker) as listener:
        monkeypatch.setattr(socket, "getaddrinfo", lookup)
        with Publisher(BrokerSettings("broker.invalid", broker.port), DOOR) as publisher:
            publisher.event(event(1), None)
            wait_for(lambda: publisher.problem == "its name does not resolve")
            known.set()
        wait_for(lambda: ids(listener) == [1])
