"""Gateways that come, go and misbehave, and clients that are no gateway at all."""

import random
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

import msgpack
import psutil
import pytest
import zmq

from edge_agent import __version__, curve, limits, protocol
from edge_agent.memory import usable_memory
from edge_agent.protocol import Bye, Failed, Hello, Ready, Refused, Result, Status
from tests.support.agent_client import ROOT, AgentProcess, Client, conv, noise, wait_for

X = noise(1, 4, 5, 5)


def header(client, **changes):
    return msgpack.packb(msgpack.unpackb(protocol.pack(client.envelope, Hello(1))[0]) | changes)


@pytest.fixture
def closed_port():
    """A loopback port of our own that refuses connections."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def test_status_describes_the_agent(client):
    status = client.ask(Hello(12))
    assert (status.serial, status.holding, status.version, status.threads) == (12, (), __version__, 1)
    assert status.memory_budget == usable_memory() // 2
    assert status.health["host"] == socket.gethostname()
    assert 0 < status.health["rss"] < status.health["memory_total"]
    assert {"load", "cpu_percent", "memory_available", "temperature", "throttled"} <= set(status.health)


def test_the_first_replies_wait_for_the_connection(client):
    address = client.replies.last_endpoint.decode()
    client.replies.unbind(address)
    client.send(*(Hello(serial) for serial in range(200)))
    assert client.is_silent()
    client.replies.bind(address)
    assert [client.receive().serial for _ in range(200)] == list(range(200))


def test_serial_zero_gets_a_new_reply_socket(client):
    """The first connection ends in a listener that never speaks, as after a partition."""
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(60)
        port = silent.getsockname()[1]
        client.envelope = replace(client.envelope, port=port)
        client.send(Hello(1))
        dead, _ = silent.accept()
    with dead:
        client.replies.bind(f"tcp://127.0.0.1:{port}")
        assert client.ask(Hello(0)).serial == 0


def test_seats_of_one_gateway_are_apart(start):
    process, client = start()
    with Client(process.address, gateway=client.envelope.gateway, seat=1) as second:
        assert [seat.status().health["gateways"] for seat in (client, second)] == [1, 2]
        second.send(Bye())
        wait_for(lambda: client.status().health["gateways"] == 1)


def test_another_version_is_refused_but_its_refusal_is_not(client):
    client.requests.send(header(client, v=2, agent="ab"))
    client.requests.send(header(client, v=2, type="unheard"))
    refused = client.receive()
    assert isinstance(refused, Refused) and refused.subject == "" and "version 2" in refused.reason
    client.status()


def test_stray_clients_and_garbage_are_dropped_quietly(start):
    process, client = start()
    graph, dice = client.deploy(conv()), random.Random(0)
    host, port = process.address.split(":")
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x01"
    strays = [b"GET / HTTP/1.1\r\nHost: x\r\n\r\n", b"", b"\x01\x00\x02\x00x", greeting + dice.randbytes(200)]
    for payload in strays + [dice.randbytes(2000) for _ in range(30)]:
        with socket.create_connection((host, int(port))) as stray, suppress(ConnectionError):
            stray.sendall(payload)
    for _ in range(300):
        client.requests.send_multipart([dice.randbytes(dice.randrange(60)) for _ in range(dice.randint(1, 3))])
    client.requests.send(header(client, port=0))
    client.send(Ready(graph.name))
    client.check(graph, X)
    assert process.log.count("\n") <= 5


def test_a_gateway_killed_during_a_round_does_not_keep_the_next_from_being_served(start):
    process, client = start(prelude="from edge_agent import limits; limits.GATEWAY_IDLE_SECONDS = 3.0")
    program = f"""
import os, signal
from tests.support.agent_client import *
client = Client({process.address!r})
client.send(client.deploy(endless()).task(1, np.zeros((700, 700), np.float32)))
assert client.status().holding == (1,)
os.kill(os.getpid(), signal.SIGKILL)
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == -9
    wait_for(lambda: client.status().health["gateways"] == 1)
    client.check(client.deploy(conv()), X)


def test_the_number_of_gateways_is_bounded(start):
    prelude = "from edge_agent import limits; limits.GATEWAYS = 3; limits.GATEWAY_DISPLACE_SECONDS = {}"
    for patience, last_served in [(1000, 2), (0, 9)]:
        _, client = start(prelude=prelude.format(patience))
        for seat in [*range(10), last_served]:
            client.envelope = replace(client.envelope, seat=seat)
            client.send(Hello(seat + 1))
        client.send(Hello(100))
        served = set()
        while (status := client.receive()).serial != 100:
            served.add(status.serial - 1)
            assert status.health["gateways"] <= 3
        assert max(served) == last_served


def test_what_is_queued_for_a_gateway_that_takes_no_replies_is_bounded(start, closed_port):
    process, client = start()
    graph, x = client.deploy(conv(filters=64)), noise(1, 4, 128, 128)  # results of 4 MiB
    client.check(graph, x)
    before = psutil.Process(process.process.pid).memory_info().rss
    deaf = replace(client.envelope, gateway="dead", port=closed_port)
    for number in range(60):
        client.requests.send_multipart(protocol.pack(deaf, graph.task(number, x)))
        assert isinstance(client.ask(graph.task(number, X)), Result)
    for _ in range(limits.QUEUED_REPLIES + 10):
        client.requests.send_multipart(protocol.pack(deaf, Hello(1)))
    client.check(graph, X)
    assert "takes no replies" in process.log
    assert psutil.Process(process.process.pid).memory_info().rss - before < limits.QUEUED_RESULT_BYTES + 40 * limits.MIB


def test_ipv6(start):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("there is no IPv6 loopback here")
    _, client = start(listen="[::1]:0")
    client.check(client.deploy(conv()), X)


AGENT, GATEWAY, OTHER_GATEWAY, STRANGER = (curve.new_keys() for _ in range(4))


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("locked")
    curve.write_key_file(folder / "agent.key", AGENT)
    config = f'key_file = "agent.key"\ngateways = ["{GATEWAY.public}", "{OTHER_GATEWAY.public}"]'
    # --insecure must not switch off keys that are there.
    with closing(AgentProcess(folder, "--insecure", config=config)) as process:
        yield process


def test_only_a_listed_key_gets_work_done(locked):
    unwanted = conv(seed=30)
    with ExitStack() as stack:
        strangers = [
            stack.enter_context(Client(locked.address, **options))
            for options in (
                {},
                {"keys": STRANGER, "agent_key": AGENT.public},
                {"keys": GATEWAY, "agent_key": STRANGER.public},
            )
        ]
        for stranger in strangers:
            with suppress(zmq.Again):  # it has been turned away already
                stranger.send(Hello(0), unwanted.load, unwanted.task(1, X))
        client = stack.enter_context(Client(locked.address, keys=GATEWAY, agent_key=AGENT.public))
        client.check(client.deploy(conv()), noise(1, 4, 200, 200))
        assert all(stranger.is_silent() for stranger in strangers)
        assert client.status().health["gateways"] == 1
        assert client.ask(unwanted.task(1, X)) == Failed(1, 0, "missing")


def test_replies_go_only_to_the_key_that_asked(locked):
    with Client(locked.address, keys=GATEWAY, agent_key=AGENT.public, reply_keys=OTHER_GATEWAY) as client:
        client.send(Hello(0))
        assert client.is_silent(1)


def test_a_gateway_id_belongs_to_the_key_that_first_used_it(locked):
    with (
        Client(locked.address, keys=GATEWAY, agent_key=AGENT.public, gateway="aa") as owner,
        Client(locked.address, keys=OTHER_GATEWAY, agent_key=AGENT.public, gateway="aa") as other,
    ):
        count = owner.status().health["gateways"]
        other.send(Hello(5), Bye())
        other.envelope = replace(other.envelope, seat=1)
        other.send(Hello(6))
        other.envelope = replace(other.envelope, gateway="bb")
        status = other.ask(Hello(7))
        assert isinstance(status, Status) and (status.serial, status.health["gateways"]) == (7, count + 1)
        owner.status()


def test_the_first_large_result_opens_no_files(start):
    process, client = start()
    graph = client.deploy(conv())
    client.check(graph, X)
    before = psutil.Process(process.process.pid).num_fds()
    client.check(graph, noise(1, 4, 128, 128))
    assert psutil.Process(process.process.pid).num_fds() <= before
