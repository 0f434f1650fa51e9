"""Each symptom, from real agents on loopback that have it."""

import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass

import pytest

from edge_agent import __version__, curve, store
from edge_agent.protocol import Cancel
from edge_master.cluster.roster import make_roster
from edge_master.deploy.diagnosis import examine
from tests.support.agent_client import PATIENCE, AgentProcess, Client, conv, endless, noise, wait_for
from tests.support.fake_board import prelude, write_sysfs
from tests.support.relay import Relay

GATEWAY, STRANGER = curve.new_keys(), curve.new_keys()
OTHER_RELEASE = "import edge_agent; edge_agent.__version__ = '0.0.1\\x1b[2J'\n"
OTHER_PROTOCOL = "from edge_agent import protocol; protocol.VERSION = 2\n"


@dataclass
class Device:
    process: AgentProcess
    address: str
    key: str | None


@pytest.fixture(scope="module")
def devices(tmp_path_factory):
    root = tmp_path_factory.mktemp("devices")

    def start(name, keys, code="", saving=(), **board):
        (folder := root / name).mkdir(exist_ok=True)
        if keys:
            curve.write_key_file(folder / "agent.key", keys)
        config = f'key_file = "agent.key"\ngateways = ["{GATEWAY.public}"]' if keys else ""
        code += prelude(write_sysfs(folder / "sys", **board), saving)
        process = stack.enter_context(closing(AgentProcess(folder, config=config, prelude=code)))
        return Device(process, process.address, keys and keys.public)

    with closing(store.Store(root / "well" / "state", 1 << 20)):
        shutil.copytree(root / "well", root / "clone")
    shared = curve.new_keys()
    ill = {"celsius": 84, "low_voltage": True, "radios": ["lo"], "saving": {"lo": True}}
    with ExitStack() as stack:
        with ThreadPoolExecutor(2) as pool:
            started = {
                "well": pool.submit(start, "well", shared, radios=["lo"], saving={"lo": False}),
                "clone": pool.submit(start, "clone", shared),
                "ill": pool.submit(start, "ill", curve.new_keys(), OTHER_RELEASE, **ill),
                "foreign": pool.submit(start, "foreign", curve.new_keys(), OTHER_PROTOCOL),
                "keyless": pool.submit(start, "keyless", None, low_voltage=None),
            }
        yield {name: future.result() for name, future in started.items()}


def check(*members, keys=GATEWAY, seconds=PATIENCE, reply=None):
    """A member is a device, or an address and the key that is listed for it."""
    pairs = [(each.address, each.key) if isinstance(each, Device) else each for each in members]
    addresses, public_keys = zip(*pairs, strict=True)
    return examine(make_roster(addresses, public_keys=keys and public_keys, keys=keys, reply=reply), seconds)


def symptoms(agent):
    return [problem.symptom for problem in agent.problems]


def test_a_healthy_agent_has_every_figure_and_no_problem(devices):
    (agent,) = check(devices["well"])
    assert (agent.address, agent.reachable, agent.problems) == (devices["well"].address, True, ())
    assert (agent.version, agent.host) == (__version__, socket.gethostname())
    assert (agent.temperature, agent.throttled) == (45, False)
    assert agent.round_trip_ms > 0 and agent.link_mbit_s > 0 and agent.load >= 0
    assert 0 < agent.memory_available < agent.memory_total


def test_every_ailment_of_one_agent_is_named(devices):
    well, ill = check(devices["well"], devices["ill"])
    assert not well.problems and ill.reachable and ill.throttled
    assert symptoms(ill) == ["release mismatch", "low voltage", "overheating", "Wi-Fi power saving"]
    release, voltage, heat, saving = ill.problems
    assert f"0.0.1\\x1b[2J and the gateway {__version__}" in release.cause
    assert "power supply" in voltage.cure and "84 °C" in heat.cause
    assert "iw dev lo set power_save off" in saving.cure


def test_another_protocol_version_is_named(devices):
    (agent,) = check(devices["foreign"])
    assert not agent.reachable and symptoms(agent) == ["protocol mismatch"]
    assert "version 2 and the gateway version 1" in agent.problems[0].cause


def test_a_wrong_key_is_named_on_either_side(devices):
    (refused,) = check(devices["well"], keys=STRANGER)
    assert symptoms(refused) == ["key refused"] and "`gateways`" in refused.problems[0].cure
    unknown, ill = check((devices["well"].address, STRANGER.public), devices["ill"])
    assert symptoms(unknown) == ["handshake failed"] and "agent.key" in unknown.problems[0].cure
    assert ill.reachable and not refused.reachable and not unknown.reachable


def test_keys_on_one_side_only_get_their_cure(devices):
    """An agent that hangs up first leaves only "handshake failed", so both symptoms must give the cure."""
    (agent,) = check((devices["keyless"].address, STRANGER.public))
    assert not agent.reachable and "--config" in agent.problems[0].cure
    (agent,) = check(devices["well"], keys=None)
    assert not agent.reachable and "--cluster" in agent.problems[0].cure


def test_a_copied_card_is_named_whichever_key_is_listed_for_it(devices):
    well, clone = devices["well"], devices["clone"]
    first, second = check(well, clone)
    assert first.reachable and second.reachable
    assert symptoms(first) == symptoms(second) == ["cloned identity"] * 2
    folder, key = second.problems
    assert well.address in folder.cause and store.MARKER in folder.cure and "same key" in key.cause

    first, second = check(well, (clone.address, STRANGER.public))
    assert not first.problems and not second.reachable
    assert symptoms(second) == ["cloned identity"] and well.address in second.problems[0].cause


def test_devices_that_changed_places_are_named(devices):
    well, ill = devices["well"], devices["ill"]
    first, second = check((well.address, ill.key), (ill.address, well.key))
    assert symptoms(first) == symptoms(second) == ["wrong device"]
    assert ill.address in first.problems[0].cause and well.address in second.problems[0].cause


def test_one_agent_at_two_addresses_is_not_taken_for_a_clone(devices):
    with Relay(devices["well"].address) as relay:
        agents = check(devices["well"], (relay.address, devices["well"].key))
    assert list(map(symptoms, agents)) == [["listed twice"]] * 2


def test_absent_agents_are_told_apart_and_do_not_hide_the_rest(devices, monkeypatch):
    def no_such_name(*_, **__):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", no_such_name)
    frozen = devices["clone"]
    frozen.process.process.send_signal(signal.SIGSTOP)
    try:
        with socket.socket() as unused:
            unused.bind(("127.0.0.1", 0))
            absent = [(f"127.0.0.1:{unused.getsockname()[1]}", STRANGER.public), ("pi9.invalid", STRANGER.public)]
            agents = check(frozen, *absent, devices["well"], seconds=2, reply="127.0.0.1:0")
    finally:
        frozen.process.process.send_signal(signal.SIGCONT)
    assert list(map(symptoms, agents)) == [["no answer"], ["connection refused"], ["name not found"], []]


def test_a_check_needs_no_worker_and_leaves_nothing_behind(devices):
    device = devices["keyless"]
    with Client(device.address) as client:
        small, long = client.deploy(conv()), client.deploy(endless())
        client.send(long.task(7, noise(512, 512)))
        before, files = client.status(), set(device.process.state.rglob("*"))
        (agent,) = check(device, keys=None, reply=f"127.0.0.1:{client.envelope.port}")
        assert not agent.problems and agent.link_mbit_s > 0 and agent.throttled is None
        wait_for(lambda: client.status().health["gateways"] == 1)
        after = client.status()
        assert after.holding == (7,) and after.health["loaded_bytes"] == before.health["loaded_bytes"]
        assert set(device.process.state.rglob("*")) == files
        assert client.ask(Cancel(7)).cause == "cancelled"
        client.check(small, noise(1, 4, 8, 8))
