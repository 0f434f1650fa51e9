"""Strips on real agent processes that fail. Every frame is checked against plain ONNX Runtime."""

import json
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import numpy as np
import onnx
import pytest

from edge_agent import limits, protocol
from edge_agent.protocol import GATEWAY_SEAT, Cancel, Chunk, Load, Progress
from edge_master.cli.app import app
from edge_master.cluster.roster import make_roster
from edge_master.cluster.transport import Transport
from edge_master.execution import strip_round
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.steps import strips
from edge_master.execution.strip_round import Timeouts, find_culprits
from edge_master.planning.plan import StripStep, TiledStep
from edge_master.planning.tiled import Tiler
from edge_master.profiling.profiler import Profiler
from tests.support.agent_client import PATIENCE, AgentProcess, Client, dense, wait_for
from tests.support.command import forked
from tests.support.models import plain_session, reference
from tests.support.random_graphs import random_graph, yolo_like
from tests.support.streams import Stream, wait_until_ready
from tests.support.strips import SlowDevices, blamed, deep_model, in_strips, strip_stream

AGENTS, VICTIM = 3, 1  # The victim's band lies between two others.
BUDGET_MIB = 16
NO_TIMEOUT = (0.1, PATIENCE, PATIENCE, PATIENCE)
# While the file `fault` is in an agent's folder, its bands have the fault that the file names.
FAULTS = """
import dataclasses, itertools, os, pathlib, signal, sys, time
from edge_agent.connection import GatewayConnection as Connection
from edge_agent.protocol import Progress
from edge_agent.server import Agent

switch = pathlib.Path(sys.argv[sys.argv.index("--state-dir") + 1]).with_name("fault")
def has(*faults):
    try:
        return switch.read_text() in faults
    except FileNotFoundError:
        return False
def wrap(owner):
    def decorate(new):
        old = getattr(owner, new.__name__)
        setattr(owner, new.__name__, lambda self, *arguments: new(lambda *given: old(self, *given), *arguments))
    return decorate

@wrap(Agent)
def compute(real, subgraph, arrays, held):
    if held.band and held.band.position == 2:
        if has("killed", "frozen"):
            os.kill(os.getpid(), signal.SIGKILL if has("killed") else signal.SIGSTOP)
        while has("delayed", "evasive"):
            time.sleep(0.01)
        if has("failing"):
            raise MemoryError
    return real(subgraph, arrays, held)
@wrap(Agent)
def is_short(real, *arguments):
    return real(*arguments) and not has("delayed", "evasive")
@wrap(Agent)
def admit(real, *arguments):
    has("deaf") or real(*arguments)
@wrap(Agent)
def deliver(real, connection, result):
    if has("misshaping results"):
        result = dataclasses.replace(result, arrays=tuple(array[..., 1:] for array in result.arrays))
    has("dropping results") or real(connection, result)
@wrap(Connection)
def progress(real, round_, counter=itertools.count()):
    return Progress(round_, next(counter) % 2, ()) if has("evasive") else real(round_)
@wrap(Connection)
def send_border(real, seat, round_, stage, arrays):
    if has("littering"):
        wrong = [array + 1 for array in arrays]
        real(seat, max(round_, 1) - 1, stage, wrong)
        real(seat, round_, stage + 100, wrong)
        real(seat, round_, stage, [array[..., 1:] for array in wrong])
        real(seat, round_, stage, wrong + wrong)
        real(seat, round_, stage, arrays)
        real(seat, round_, stage, wrong)
    elif not (has("dropping borders") and stage >= 2):
        real(seat, round_, stage, arrays)
"""


class Agents:
    def __init__(self, folder):
        self._folders = [folder / str(index) for index in range(AGENTS)]
        self.processes = [self._start(each, "127.0.0.1:0") for each in self._folders]
        self.addresses = [process.address for process in self.processes]

    @staticmethod
    def _start(folder, address):
        return AgentProcess(folder, prelude=FAULTS, listen=address, config=f"memory_budget_mb = {BUDGET_MIB}")

    def restart(self, index):
        self.processes[index].close()
        self.processes[index] = self._start(self._folders[index], self.addresses[index])

    @contextmanager
    def faulty(self, fault, *indices):
        for index in indices:
            (self._folders[index] / "fault").write_text(fault)
        try:
            yield
        finally:
            for index in indices:
                (self._folders[index] / "fault").unlink()
                if fault == "killed":
                    self.restart(index)
                self.processes[index].process.send_signal(signal.SIGCONT)

    def connect(self):
        return ClusterHandle.connect(make_roster(self.addresses))

    def close(self):
        for process in self.processes:
            process.close()


@pytest.fixture(scope="module")
def agents(tmp_path_factory):
    with closing(Agents(tmp_path_factory.mktemp("strips"))) as started:
        yield started


@pytest.fixture
def cluster(agents):
    with agents.connect() as connected:
        yield connected


@pytest.fixture
def stream(cluster):
    with strip_stream(cluster) as opened:
        in_strips(opened)
        yield opened


@pytest.fixture(autouse=True)
def timeouts(monkeypatch):
    """On a busy test machine a healthy agent can be silent for longer than the product allows, and be blamed."""
    monkeypatch.setattr(strips, "FIRST_REST_SECONDS", 0.1)
    monkeypatch.setattr(strips, "LONGEST_REST_SECONDS", 0.2)

    def choose(*seconds):
        monkeypatch.setattr(strip_round.DealtBands, "timeouts", lambda _: Timeouts(*seconds))

    choose(0.1, 1.2, 1.0, PATIENCE)
    return choose


@pytest.fixture
def requests(monkeypatch):
    """The type of every request that a gateway makes from now on."""
    made, pack = [], protocol.pack
    monkeypatch.setattr(protocol, "pack", lambda to, message: made.append(type(message)) or pack(to, message))
    return made


@pytest.mark.parametrize("graph", ["yolo", 1, 2])
def test_healthy_strips_hold_the_contract_and_report_no_straggler(cluster, graph, timeouts):
    timeouts(*NO_TIMEOUT)
    with strip_stream(cluster, yolo_like() if graph == "yolo" else random_graph(graph)) as stream:
        in_strips(stream)
        for report in stream.frames(10):
            assert (report.stragglers, report.fallback, len(report.wins)) == ([], 0, AGENTS)
            assert report.remote_fraction > 0.3


@pytest.mark.parametrize("fault", ["killed", "frozen", "delayed", "failing", "deaf", "dropping borders"])
def test_only_the_faulty_agent_is_blamed_and_its_rows_are_dealt_again(agents, stream, requests, fault):
    victim = agents.addresses[VICTIM]
    with agents.faulty(fault, VICTIM):
        report = stream.frame()
        assert blamed(report) == {victim} and report.stragglers == [victim]
        assert report.wins.keys() == set(agents.addresses) - {victim} and not report.fallback
        assert all(report.stragglers == [victim] for report in stream.frames(3))
        assert Cancel in requests and not {Load, Chunk} & set(requests)
    assert in_strips(stream).stragglers == []
    assert Chunk not in requests
    assert [agent.stall_rate > 0 for agent in stream.fleet.snapshot()] == [index == VICTIM for index in range(AGENTS)]


def test_a_stall_under_two_frames_at_once_is_blamed_on_one_agent(agents, stream):
    with agents.faulty("frozen", VICTIM), ThreadPoolExecutor(2) as pool:
        outcomes = list(pool.map(stream.measure, range(4)))
    assert all(error <= 1e-4 and report.stragglers == [agents.addresses[VICTIM]] for error, report in outcomes)
    in_strips(stream)


def test_an_agent_that_only_claims_to_make_progress_is_given_up(agents, stream, timeouts):
    timeouts(0.1, 1.2, PATIENCE, 2.0)
    with agents.faulty("evasive", VICTIM):
        assert blamed(stream.frame()) == {agents.addresses[VICTIM]}


def test_lost_results_cost_no_other_agent_its_place(agents, stream):
    with agents.faulty("dropping results", VICTIM):
        assert all(set(report.stragglers) <= {agents.addresses[VICTIM]} for report in stream.frames(8))
        wait_for(lambda: stream.agent(VICTIM).stall_rate)
    in_strips(stream)


def test_misshapen_repeated_and_stale_borders_are_dropped_by_agents_and_by_the_gateway(
    agents, stream, caplog, timeouts
):
    timeouts(*NO_TIMEOUT)
    with agents.faulty("littering", *range(AGENTS)):
        assert all(len(report.wins) == AGENTS and not report.stragglers for report in stream.frames(5))
    for log in caplog.text, *(process.log for process in agents.processes):
        assert "dropped a misshapen or repeated border" in log


def test_an_agent_that_restarts_between_frames_is_linked_again(agents, stream):
    agents.restart(VICTIM)
    assert set(stream.frame().stragglers) <= {agents.addresses[VICTIM]}
    in_strips(stream)


@pytest.mark.parametrize("fault", ["dropping results", "misshaping results"])
def test_an_agent_whose_part_of_the_tail_is_missing_is_left_out(agents, fault):
    with ClusterHandle.connect(make_roster(agents.addresses)) as cluster, strip_stream(cluster, yolo_like()) as stream:
        in_strips(stream)
        with agents.faulty(fault, VICTIM):
            report = stream.until(blamed)
        assert blamed(report) == {agents.addresses[VICTIM]} and len(report.wins) == AGENTS - 1


def test_with_every_agent_gone_the_gateway_computes_every_row(agents, stream):
    with agents.faulty("frozen", *range(AGENTS)):
        # An agent freezes in its third stage, so one whose neighbour froze before may be found out a frame later.
        reports = stream.frames(AGENTS)
        assert all(report.fallback and not report.remote_fraction for report in reports)
        assert set().union(*(report.stragglers for report in reports)) == set(agents.addresses)
    in_strips(stream)


def test_a_healthy_agent_is_no_straggler_when_the_gateway_runs_out_of_attempts(agents, stream, monkeypatch):
    monkeypatch.setattr(strips, "MOST_ROUNDS", 1)
    with agents.faulty("failing", VICTIM):
        report = stream.frame()
    assert report.fallback and report.stragglers == [agents.addresses[VICTIM]]


def test_bands_whose_cancel_was_lost_do_not_keep_their_places_for_good(agents, stream, monkeypatch):
    send = Transport.send

    def lose_cancels(self, index, frames):
        return b"\xa6cancel" in bytes(frames[0][:24]) or send(self, index, frames)

    with agents.faulty("failing", VICTIM), monkeypatch.context() as patch:
        patch.setattr(Transport, "send", lose_cancels)
        stream.frame()
        wait_for(lambda: stream.agent(0).overdue)
    in_strips(stream)


@pytest.mark.parametrize("on_disk", [True, False], ids=["from memory", "from the disk too"])
def test_an_agent_whose_subgraphs_were_evicted_recovers(agents, stream, requests, on_disk):
    with Client(agents.addresses[VICTIM]) as other:
        other.deploy(dense(BUDGET_MIB - 0.25, seed=on_disk))
    for path in () if on_disk else (agents.processes[VICTIM].state / "objects").iterdir():
        path.unlink()
    requests.clear()
    assert set(stream.frame().stragglers) <= {agents.addresses[VICTIM]}
    in_strips(stream)
    assert (Load in requests) != on_disk


def test_frames_sessions_and_gateways_that_share_agents_never_wait_in_a_circle(agents, cluster, timeouts):
    """No timeout can break a circle here. The second gateway stacks the agents in the opposite order."""
    timeouts(*[10 * PATIENCE] * 4)
    with ExitStack() as stack:
        other = stack.enter_context(ClusterHandle.connect(make_roster(agents.addresses[::-1])))
        gateways = [cluster, cluster, other]
        streams = [stack.enter_context(strip_stream(each, seed=seed)) for seed, each in enumerate(gateways)]
        for each in streams:
            in_strips(each)
        pool = ThreadPoolExecutor(6)
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        frames = [pool.submit(each.measure, number) for number in range(30) for each in streams]
        errors, reports = zip(*(frame.result(PATIENCE) for frame in frames), strict=True)
    assert max(errors) <= 1e-4
    assert sum(len(report.wins) == AGENTS for report in reports) > len(reports) / 2


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 3e38])
def test_values_that_are_not_finite_give_what_plain_onnx_runtime_gives_and_blame_nobody(stream, value, timeouts):
    timeouts(*NO_TIMEOUT)
    proto, feed = deep_model()
    feed["x"][0, :, 23:26, 5:9] = value
    outputs, report = stream.session.run(feed)
    (got,), (want,) = outputs.values(), reference(proto, feed)
    np.testing.assert_allclose(got, want, rtol=0, atol=1e-4 * np.abs(want[np.isfinite(want)]).max())
    assert report.stragglers == [] and stream.frame().stragglers == []


def test_agents_that_cannot_reach_each_other_get_tiles(cluster, monkeypatch):
    monkeypatch.setattr("edge_master.cluster.fleet.LINKING_SECONDS", 0.3)
    with socket.socket() as closed_port:
        closed_port.bind(("127.0.0.1", 0))
        address = closed_port.getsockname()  # The fleet may ask for it after the socket has closed.
        monkeypatch.setattr(Transport, "address_for_neighbours", lambda *_: address)
        wait_until_ready(cluster.fleet, range(AGENTS))
        cluster.profiler = SlowDevices(cluster.fleet)
        with Stream(cluster, model=deep_model(), plan="tiled") as stream:
            kinds = {type(step) for step in stream.session.plan.steps}
            assert TiledStep in kinds and StripStep not in kinds
            stream.until_used(*range(AGENTS))


def test_the_results_of_strips_cannot_be_verified(tmp_path):
    onnx.save(deep_model()[0], tmp_path / "net.onnx")
    status, out, error = forked("plan --model net.onnx --sim 2 --plan tiled --verify", tmp_path)
    assert (status, out, error.count("\n")) == (2, "", 1) and "verify" in error


def test_plan_and_export_show_strips(agents, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Profiler, "measure", lambda self, *given, **_: SlowDevices(self._fleet).measure(*given))
    monkeypatch.setattr(Tiler, "candidates", lambda *_, **__: [])  # Tiles win where the model is timed as slow.
    monkeypatch.chdir(tmp_path)
    onnx.save(deep_model()[0], "net.onnx")
    flags = ["--model", "net.onnx", "--plan", "tiled", *(f"--agent={address}" for address in agents.addresses)]

    def command(*words):
        app([*words, *flags], standalone_mode=False)
        return capsys.readouterr().out

    assert "strips" in command("plan")
    command("export", "--out", "out")
    (step,) = json.loads((tmp_path / "out/plan.json").read_text())["steps"]
    assert step["stage_files"].keys() == {"0", "1", "2"}
    assert len(stages := step["stage_files"]["0"]) > 2
    assert all(plain_session(tmp_path / "out" / name).get_inputs() for name in stages)


def progress(**devices):
    """Each keyword is `g` for the gateway or `a0`, `a1`... and its value is the stage and then the awaited seats."""
    return {
        GATEWAY_SEAT if name == "g" else int(name[1:]): Progress(0, stage, tuple(awaited))
        for name, (stage, *awaited) in devices.items()
    }


NO_BAND = (limits.STAGES,)


@pytest.mark.parametrize(
    ("answers", "culprits"),
    [
        pytest.param(progress(g=(5, 0), a0=(4, 1), a1=(3,), a2=(4, 1)), {1}, id="stuck in a stage"),
        pytest.param(progress(g=(2, 0), a0=(1, 1), a1=NO_BAND, a2=(1, 1)), {1}, id="lost its task"),
        pytest.param(progress(g=(6, 0), a0=(5, 1), a1=(4, 2), a2=(5, 1)), {2}, id="lost a border"),
        pytest.param(progress(g=(6, 0), a0=(5, 1), a1=(4, 2), a2=(4, 1)), {1, 2}, id="cut between two"),
        pytest.param(progress(g=(9, 2), a0=NO_BAND, a1=NO_BAND, a2=NO_BAND), {2}, id="lost its outputs"),
        pytest.param(progress(g=(4, 0), a0=(3, GATEWAY_SEAT), a1=(4, 0), a2=(5, 1)), {0}, id="lost the gateway's"),
        pytest.param(progress(g=(4, 0), a0=(3, 1), a1=(0, 77), a2=(3, 1)), {1}, id="names a stranger"),
    ],
)
def test_a_stuck_round_is_followed_to_its_cause_and_a_slow_one_has_none(answers, culprits):
    assert find_culprits((0, 1, 2), answers, stuck=True) == culprits
    assert find_culprits((0, 1, 2), answers, stuck=False) == set()


@pytest.mark.parametrize("stuck", [False, True])
def test_a_silent_agent_is_the_culprit_whoever_waits(stuck):
    assert find_culprits((0, 1, 2), progress(g=(5, 0), a0=(4, 1), a2=(4, 1)), stuck=stuck) == {1}
