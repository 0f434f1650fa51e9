"""A release's gateway works with today's agents, and today's gateway with its agents, on the keys that it wrote."""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx
import pytest

from tests.released.checks import assert_keys_kept, assert_saved_outputs_accurate
from tests.released.releases import TRIES, Version, free_ports
from tests.released.samples import FRAMES, write_samples
from tests.support.costs import conv_stack
from tests.support.models import reference
from tests.support.quantised import quantised

CLUSTER = "--cluster cluster/cluster.toml"
MODEL = "--model classifier.onnx"
AGENTS = 3
with_released_agents = pytest.mark.parametrize("mixed", ["released agents"], indirect=True)


class Mixed(NamedTuple):
    gateway: Version
    folder: Path
    ports: list[int]


@pytest.fixture(scope="module", params=["released agents", "released gateway"])
def mixed(request, release, today, tmp_path_factory):
    gateway, agents = (today, release) if request.param == "released agents" else (release, today)
    folder, ports = write_samples(tmp_path_factory.mktemp("mixed")), free_ports(AGENTS)
    release.make_keys(ports, cwd=folder)
    with agents.agents(ports, cwd=folder):
        yield Mixed(gateway, folder, ports)


@pytest.fixture(scope="module")
def measurements(release, mixed):
    """The release's cached measurements, edited to those of fast agents on a fast link.

    On loopback the planner rightly keeps the model on the gateway. So a plan with tiles shows that this file was used.
    """
    path = measure(release, mixed.folder)
    figures = json.loads(path.read_text())
    for speed in ("speed", "crowded"):
        figures["gateway"][speed] |= {"macs": 1e9, "traffic": 1e9}
    for cost in ("encode", "decode"):
        figures["gateway"][cost] = dict.fromkeys(figures["gateway"][cost], 1e-12)
    figures["gateway"]["message"] = 1e-6
    figures["link"] |= {"up": 1e11, "down": 1e11, "round_trip": 1e-6}
    for agent in figures["agents"].values():
        agent["speed"] |= {"macs": 2e10, "traffic": 2e10}
        agent["link"] = 1e11
    path.write_text(json.dumps(figures))
    return path


def measure(gateway, folder):
    """Have the gateway measure every agent, and return the file that it caches. A busy machine can cost a try."""
    for _ in range(TRIES):
        done = gateway.run(f"edge-master plan {MODEL} {CLUSTER} --remeasure", cwd=folder)
        for path in folder.glob("cache/measurements/*.json"):
            if len(json.loads(path.read_text())["agents"]) == AGENTS:
                return path
    pytest.fail(f"{gateway.name} cannot measure all the agents:\n{done.stdout}{done.stderr}")


def run_frames(mixed, flags, bound=1e-4):
    """Check every frame against plain ONNX Runtime, and return the records of those that the agents mostly computed.

    The gateway makes up for whatever agents fail to do, so right outputs alone would show nothing.
    """
    line = f"edge-master run frames/*.npy {MODEL} {CLUSTER} {flags} --save-outputs saved --json"
    for _ in range(TRIES):
        records = mixed.gateway.json(line, cwd=mixed.folder)
        assert len(records) == FRAMES
        assert_saved_outputs_accurate(mixed.folder, "saved", bound)
        if remote := [each for each in records if each["remote_share"] > 0.9 and not each["rounds"]["fallback"]]:
            return remote
    pytest.fail(f"the gateway helped with every frame: {records}")


@pytest.mark.parametrize(
    ("flags", "bound"),
    [("--code crme --tolerate 1 --verify", 1e-4), ("--code systematic --tolerate 0 --wire i16", 3e-3)],
)
def test_coded_steps(mixed, flags, bound):
    assert all(record["rounds"]["coded"] == 3 for record in run_frames(mixed, f"--plan every-conv {flags}", bound))


def test_tiled_steps_planned_from_the_released_measurements(mixed, measurements):
    edited = measurements.read_bytes()
    assert any(record["rounds"]["tiled"] for record in run_frames(mixed, "--plan auto"))
    assert measurements.read_bytes() == edited


def test_whole_frames(mixed, measurements):
    records = run_frames(mixed, "--objective throughput")
    assert all(record["bytes_received"] < 1000 for record in records)  # only the scores come back


@with_released_agents
def test_todays_gateway_measures_the_released_agents(mixed, tmp_path):
    """The `measurements` fixture has the released gateway measure today's agents."""
    shutil.copytree(mixed.folder / "cluster", tmp_path / "cluster")
    figures = json.loads(measure(mixed.gateway, write_samples(tmp_path)).read_text())
    assert all(agent["speed"]["macs"] > 0 for agent in figures["agents"].values())


@with_released_agents
def test_a_measured_plan_keeps_its_keys(release, today, mixed, measurements):
    line = f"edge-master plan {MODEL} {CLUSTER} --json"
    (released,), (current,) = (version.json(line, cwd=mixed.folder) for version in (release, today))
    assert all("tiled" in [step["kind"] for step in plan["steps"]] for plan in (released, current))
    assert_keys_kept(released | {"advice": []}, current)


def test_status(release, today, mixed):
    line = f"edge-master status {CLUSTER} --timeout 60 --json"
    (released,), (current,) = (version.json(line, cwd=mixed.folder, status=None) for version in (release, today))
    assert_keys_kept(released, current)
    for report in (released, current):
        assert [agent["address"] for agent in report["agents"]] == [f"127.0.0.1:{port}" for port in mixed.ports]
        for agent in report["agents"]:
            assert agent["reachable"] and agent["memory_total"] and agent["round_trip_ms"], agent
            assert {problem["symptom"] for problem in agent["problems"]} <= {"release mismatch", "overheating"}


@with_released_agents
def test_the_tiled_plan_gives_released_agents_tiles(mixed, measurements):
    assert all(record["rounds"]["tiled"] for record in run_frames(mixed, "--plan tiled"))


def test_released_agents_work_beside_todays(release, today, tmp_path):
    folder, ports = write_samples(tmp_path), free_ports(AGENTS)
    release.make_keys(ports, cwd=folder)
    with release.agents(ports[:1], cwd=folder), today.agents(ports[1:], cwd=folder):
        line = f"edge-master run frames/*.npy {MODEL} {CLUSTER} --plan tiled --save-outputs saved --json"
        for _ in range(TRIES):
            records = today.json(line, cwd=folder)
            assert_saved_outputs_accurate(folder, "saved", 1e-4)
            if any(record["remote_share"] > 0.3 and not record["stragglers"] for record in records):
                break
        else:
            pytest.fail(f"some agent was late in every frame: {records}")
        done = today.run(f"edge-master status {CLUSTER} --timeout 60 --json", cwd=folder, status=None)
    old, *new = agents = json.loads(done.stdout)["agents"]
    assert done.returncode == (3 if any(agent["problems"] for agent in agents) else 0)
    assert [warning["symptom"] for warning in old["warnings"]] == ["too old for strips"]
    assert (old["strips"], old["cannot_reach"]) == (False, None)
    assert [(agent["strips"], agent["cannot_reach"], agent["warnings"]) for agent in new] == [(True, [], [])] * 2


def test_a_released_agent_gets_no_part_of_a_quantised_model(release, today, tmp_path):
    folder, ports = write_samples(tmp_path), free_ports(AGENTS)
    proto, feed = quantised(*conv_stack(channels=16, side=40), form="qoperator")
    onnx.save(proto, folder / "int8.onnx")
    np.save(folder / "x.npy", feed["x"])
    release.make_keys(ports, cwd=folder)
    with release.agents(ports[:1], cwd=folder), today.agents(ports[1:], cwd=folder):
        (plan,) = today.json(f"edge-master plan --model int8.onnx {CLUSTER} --plan tiled --json", cwd=folder)
        today.json(
            f"edge-master run x.npy --model int8.onnx {CLUSTER} --plan tiled --save-outputs saved --json", cwd=folder
        )
    assert {agent for step in plan["steps"] for agent in step["agents"]} == set(range(1, AGENTS))
    assert np.array_equal(*np.load(folder / "saved/000000.npz").values(), *reference(proto, feed))


def test_the_agents_refuse_a_gateway_without_keys(mixed):
    line = f"edge-master status --agent 127.0.0.1:{mixed.ports[0]} --timeout 1 --json"
    (report,) = mixed.gateway.json(line, cwd=mixed.folder, status=1)
    (agent,) = report["agents"]
    assert not agent["reachable"] and set(agent["problems"][0]) >= {"symptom", "cause", "cure"}
