"""Bands on a real agent with keys: who may send borders, what it keeps, and schedules that are out to hurt it."""

import random
from contextlib import ExitStack, closing

import msgpack
import numpy as np
import psutil
import pytest
import zmq
from onnx import TensorProto, helper

from edge_agent import curve, limits, protocol
from edge_agent.borders import Border, gateway_tag, pack_border, unpack_border
from edge_agent.neighbours import BorderQueue, EarlyBorders
from edge_agent.protocol import (
    GATEWAY_SEAT,
    BandTask,
    Bye,
    Cancel,
    Failed,
    Hello,
    Introduce,
    Introduced,
    Neighbour,
    Progress,
    Query,
    Result,
)
from edge_agent.schedule import ArrayType, BorderIn, BorderOut, Padding, Rows, Schedule, Stage
from tests.support.agent_client import PATIENCE, AgentProcess, Client, Graph, dense, noise, wait_for
from tests.support.schedules import SAMPLE, play

GATEWAY, AGENT, FRIEND, OTHER, STRANGER = (curve.new_keys() for _ in range(5))
NEIGHBOURS = (Neighbour(1, "127.0.0.1", 1, FRIEND.public, 0), Neighbour(2, "127.0.0.1", 2, OTHER.public, 0))
NEGATE = Graph.of([helper.make_node("Neg", ["x"], ["y"])])
X = noise(1, 2, 4, 3)
TO_GATEWAY = (BorderOut(GATEWAY_SEAT, (Rows(1, 0, 4),)),)
# It waits for a border from seat 1, and sends the gateway its negative.
RELAY = Schedule(0, (Stage((BorderIn(1, 0, (ArrayType(X.shape),)),), NEGATE.name, (0,), 1, TO_GATEWAY),)).encode()


def start(folder, **limit_values):
    curve.write_key_file(folder / "agent.key", AGENT)
    config = f'key_file = "agent.key"\ngateways = ["{GATEWAY.public}"]\nmemory_budget_mb = 8'
    prelude = f"from edge_agent import limits; vars(limits).update({limit_values})"
    return closing(AgentProcess(folder, config=config, prelude=prelude))


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    with start(tmp_path_factory.mktemp("bands"), OVERRUN_SECONDS=0.5) as process:
        yield process
        assert process.process.poll() is None, process.log


class Gateway(Client):
    """It has introduced seats 1 and 2, and asks for no connection to them."""

    def __init__(self, agent, neighbours=NEIGHBOURS):
        super().__init__(agent.address, keys=GATEWAY, agent_key=AGENT.public)
        self._address, self._sockets = agent.address, []
        self.deploy(NEGATE)
        assert self.ask(Introduce(1, neighbours, ())) == Introduced(1, ())

    def socket_of(self, keys):
        self._sockets.append(socket := self.context.socket(zmq.PUSH))
        curve.secure_client(socket, keys, AGENT.public)
        socket.connect(f"tcp://{self._address}")
        return socket

    def border(self, x, round_=7, sender=1, receiver=0, stage=0):
        return pack_border(sender, receiver, stage, gateway_tag(self.envelope.gateway), round_, [x])

    def flush(self, socket, sender=1):
        """Return when the agent has read all that was sent on this socket, as its greeting has then been reported."""
        socket.send(self.border(X[:0], 1, sender, stage=0xFFFF))
        assert isinstance(self.receive(), Introduced)

    def begin(self, round_=7):
        self.send(BandTask(round_, 0, RELAY, ()))
        self.assert_waiting(round_)

    def assert_waiting(self, round_=7):
        assert self.ask(Query(round_)) == Progress(round_, 0, (1,))

    def assert_relayed(self, x):
        assert self.replies.poll(1000 * PATIENCE)
        assert unpack_border(self.replies.recv_multipart()).rows == (-x).tobytes()
        assert isinstance(self.receive(), Result)


@pytest.fixture
def gateway(agent):
    with Gateway(agent) as client:
        yield client
        client.send(Bye())


def test_a_key_that_was_not_introduced_is_refused_at_the_handshake(gateway):
    gateway.begin()
    stranger = gateway.context.socket(zmq.PUSH)
    with stranger, stranger.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH) as refusals:
        curve.secure_client(stranger, STRANGER, AGENT.public)
        stranger.connect(gateway.requests.last_endpoint.decode())
        assert refusals.poll(1000 * PATIENCE)
        stranger.disable_monitor()
    gateway.socket_of(FRIEND).send(gateway.border(X))
    gateway.assert_relayed(X)


def test_an_introduced_key_may_send_only_borders(agent, gateway):
    gateway.begin()
    friend, known = gateway.socket_of(FRIEND), gateway.status().health["gateways"]
    newcomer = protocol.Envelope("abcd", 0, gateway.envelope.port)
    for envelope in gateway.envelope, newcomer:
        for message in Hello(5), NEGATE.load, NEGATE.task(1, X), Introduce(2, (), ()), Query(7), Cancel(7), Bye():
            friend.send_multipart(protocol.pack(envelope, message))
    friend.send_multipart(protocol.pack(newcomer, Hello(5)))
    gateway.flush(friend)
    assert gateway.status().health["gateways"] <= known
    gateway.assert_waiting()


def test_an_introduced_key_cannot_send_as_another_seat_or_for_another_gateway(agent, gateway):
    with Gateway(agent, (NEIGHBOURS[0]._replace(key=STRANGER.public),)) as second:
        gateway.begin()
        second.begin()
        other, friend = gateway.socket_of(OTHER), gateway.socket_of(FRIEND)
        other.send(gateway.border(X + 1))
        friend.send(second.border(X + 1))
        from_gateway = Stage((BorderIn(GATEWAY_SEAT, 0, (ArrayType(X.shape),)),), NEGATE.name, (0,), 1, TO_GATEWAY)
        gateway.send(BandTask(8, 0, Schedule(0, (from_gateway,)).encode(), ()))
        friend.send(gateway.border(X + 1, 8, sender=GATEWAY_SEAT))
        gateway.flush(other, sender=2)
        gateway.flush(friend)
        gateway.assert_waiting()
        second.assert_waiting()
        gateway.requests.send(gateway.border(X, 8, sender=GATEWAY_SEAT))
        gateway.assert_relayed(X)
        second.send(Introduce(2, (), ()))
        assert second.receive() == Introduced(2, ())


@pytest.mark.parametrize("farewell", [Bye(), Introduce(2, (), ())], ids=["its gateway has gone", "withdrawn"])
def test_a_key_loses_its_rights_even_on_a_connection_that_is_open(agent, gateway, farewell):
    keys = curve.new_keys()
    with Gateway(agent, (NEIGHBOURS[0]._replace(key=keys.public),)) as first:
        first.flush(socket := first.socket_of(keys))
        # The second gateway's word lets the key's greeting show that its border has been read.
        gateway.ask(Introduce(1, (NEIGHBOURS[1]._replace(key=keys.public),), ()))
        first.send(farewell)
        assert isinstance(farewell, Bye) or first.receive() == Introduced(2, ())
        wait_for(lambda: first.send(Hello(0)) or not first.is_silent())
        while not first.is_silent(0.1):
            first.receive()
        first.begin()
        socket.send(first.border(X))
        gateway.flush(socket, sender=2)
        first.assert_waiting()


def test_misshapen_stale_and_repeated_borders_are_dropped_and_an_early_one_is_kept(gateway):
    friend = gateway.socket_of(FRIEND)
    for round_, early in (7, True), (8, False):
        early or gateway.begin(round_)
        for frame in (
            gateway.border(X[:, :, 1:], round_),
            gateway.border(X + 1, round_ - 1),
            gateway.border(X + 1, round_, stage=1),
            gateway.border(X + 1, round_, receiver=3),
            gateway.border(X + 1, round_)[:-1],
            gateway.border(X + 1, round_)[:20],
            gateway.border(X, round_),
            gateway.border(X + 1, round_),
        ):
            friend.send(frame)
        if early:
            gateway.flush(friend)
            gateway.send(BandTask(round_, 0, RELAY, ()))
        gateway.assert_relayed(X)


def test_a_band_that_waits_yields_and_a_cancel_frees_it_and_its_early_borders(gateway):
    gateway.begin()
    gateway.check(NEGATE, X)
    (friend := gateway.socket_of(FRIEND)).send(gateway.border(X, 8))
    gateway.flush(friend)
    assert gateway.ask(Cancel(7)) == Failed(7, 0, "cancelled")
    gateway.send(Cancel(8))
    assert gateway.status().holding == ()
    gateway.begin(8)


def test_silence_frees_a_waiting_band_and_withdraws_the_keys(tmp_path):
    with start(tmp_path, GATEWAY_IDLE_SECONDS=3.0) as agent, Gateway(agent) as gateway:
        gateway.begin()
        with Client(agent.address, keys=GATEWAY, agent_key=AGENT.public) as watcher:
            wait_for(lambda: watcher.status().health["gateways"] == 1)
        assert gateway.status().holding == ()
        gateway.begin()
        with ExitStack() as stack:
            friend = stack.enter_context(gateway.context.socket(zmq.PUSH))
            refusals = stack.enter_context(friend.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH))
            stack.callback(friend.disable_monitor)
            curve.secure_client(friend, FRIEND, AGENT.public)
            friend.connect(f"tcp://{agent.address}")
            assert refusals.poll(1000 * PATIENCE)


def test_early_borders_are_bounded_in_bytes_number_and_age():
    def kept(count, size, seconds=0.0):
        early, rows = EarlyBorders(), memoryview(bytes(size))
        for stage in range(count):
            early.add(Border(1, 0, stage, bytes(16), 7, rows), 0.0)
        early.expire(seconds)
        return len(early.take(7))

    assert kept(100, limits.MIB) == limits.EARLY_BORDER_BYTES // limits.MIB
    assert kept(1000, 0) == limits.QUEUED_BORDERS
    assert (kept(3, 4, limits.EARLY_BORDER_SECONDS), kept(3, 4, limits.EARLY_BORDER_SECONDS + 1)) == (3, 0)


def test_borders_for_a_device_that_takes_none_are_bounded_in_bytes():
    with zmq.Context() as context, context.socket(zmq.PUSH) as push, context.socket(zmq.PULL) as pull:
        push.linger = 0
        push.connect("inproc://neighbour")
        queue, frame = BorderQueue(push), bytes(limits.MIB)
        queued = sum(queue.send(frame) for _ in range(200))
        assert 0 <= queued - limits.QUEUED_BORDER_BYTES // limits.MIB < 4
        pull.bind("inproc://neighbour")
        for _ in range(queued):
            pull.recv()
        wait_for(lambda: queue.send(frame))


def stage(inputs=(0,), outputs=1, sends=(), receives=(), graph=NEGATE.name):
    return Stage(receives, graph, inputs, outputs, sends)


def encoded(*stages, arrays=1):
    return Schedule(arrays, stages).encode()


HUGE = ArrayType((1, 1, 1 << 13, 1 << 13))  # 256 MiB
MEBIBYTE = (Padding(0.0, ArrayType((1, 1, 512, 512))),)
HOSTILE = {
    "not msgpack": b"\xc1",
    "declared lengths": b"\xdc\x04\x00" * 900,
    "no stage": encoded(),
    "too many stages": encoded(*[stage()] * (limits.STAGES + 1)),
    "too many slots": encoded(*[stage(outputs=256)] * 1000),
    "other arrays": encoded(stage(), arrays=2),
    "no subgraph": encoded(stage(graph="")),
    "a path": encoded(stage(graph="../identity")),
    "a slot to come": encoded(stage((1,))),
    "rows past the end": encoded(stage(((Rows(0, 2, 9),),))),
    "parts that do not fit": encoded(stage(((Rows(0, 0, 1), Padding(0.0, ArrayType((1, 5, 1, 5)))),))),
    "other inputs": encoded(stage((0, 0))),
    "other outputs": encoded(stage(outputs=3)),
    "parts of two types": encoded(stage(((Rows(0, 0, 1), Padding(0.0, ArrayType(X.shape, "u1"))),))),
    "no such type": encoded(stage(((Padding(0.0, ArrayType(X.shape, "O")),),))),
    "no such axis": encoded(stage(((Rows(0, 0, 1, 3),),))),
    "huge padding": encoded(stage(((Padding(0.0, HUGE),) * 256,))),
    "huge borders in": encoded(stage(receives=(BorderIn(1, 0, (HUGE,) * 2),))),
    "huge borders out": encoded(stage((MEBIBYTE,)), *[stage(sends=(BorderOut(9, (Rows(1, 0, 512),) * 8),))] * 1000),
    "a border twice": encoded(stage(receives=(BorderIn(1, 0, (ArrayType(X.shape),)),) * 2)),
    "no such seat": encoded(stage(sends=(BorderOut(1 << 16, (Rows(0, 0, 1),)),))),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_hostile_schedule_fails_and_harms_nothing(agent, gateway, name):
    before = psutil.Process(agent.process.pid).memory_info().rss
    reply = gateway.ask(BandTask(3, 0, HOSTILE[name], (X,)))
    assert isinstance(reply, Failed) and reply.cause == "error" and len(reply.reason) > 10
    assert psutil.Process(agent.process.pid).memory_info().rss - before < 48 * limits.MIB
    assert gateway.status().holding == ()
    gateway.check(NEGATE, X)


def test_a_band_cannot_keep_more_subgraphs_in_memory_than_the_budget(gateway):
    graphs = [gateway.deploy(dense(3, seed)) for seed in range(3)]
    reply = gateway.ask(BandTask(3, 0, encoded(*(stage(graph=graph.name) for graph in graphs)), (noise(1, 256),)))
    assert isinstance(reply, Failed) and "memory budget" in reply.reason


def test_a_stage_that_turns_out_not_to_be_short_cannot_hold_the_agent(gateway):
    """The input's one value is the side of a matrix that is multiplied thousands of times."""
    nodes = [
        helper.make_node("Cast", ["x"], ["side"], to=TensorProto.INT64),
        helper.make_node("ConstantOfShape", ["side"], ["t0"]),
        *(helper.make_node("MatMul", [f"t{step}", "t0"], [f"t{step + 1}"]) for step in range(1000)),
        helper.make_node("ReduceSum", ["t1000"], ["y"]),
    ]
    schedule = encoded(stage(graph=gateway.deploy(Graph.of(nodes)).name))
    for round_ in range(3):
        assert isinstance(gateway.ask(BandTask(round_, 0, schedule, (np.ones(2, np.float32),))), Result)
    gateway.send(BandTask(3, 0, schedule, (np.full(2, 1500, np.float32),)), Cancel(3))
    assert gateway.receive() == Failed(3, 0, "cancelled")


def test_a_seat_that_no_border_can_name_is_refused(agent):
    with Client(agent.address, keys=GATEWAY, agent_key=AGENT.public, seat=1 << 16) as client:
        port = client.envelope.port
        client.send(Introduce(1, (NEIGHBOURS[0]._replace(port=port),), (1,)))
        reply = client.ask(BandTask(1, 0, encoded(stage(sends=TO_GATEWAY)), (X,)))
        assert isinstance(reply, Failed) and "seat" in reply.reason


def test_no_change_to_a_schedule_does_worse_than_be_refused():
    dice = random.Random(0)

    def changed(item):
        if isinstance(item, list) and item and dice.random() < 0.9:
            index = dice.randrange(len(item))
            return [
                *item[:index],
                *(changed(item[index]) for _ in range(dice.choice([1] * 8 + [0, 2]))),
                *item[index + 1 :],
            ]
        return dice.choice([*range(8), -1, 1 << 31, 1 << 40, 0.5, float("nan"), "", None, True, [], [item], b"x"])

    assert play(SAMPLE.encode())
    outcomes = [play(msgpack.packb(changed(msgpack.unpackb(SAMPLE.encode())))) for _ in range(4000)]
    assert 50 < sum(outcomes) < 2000


def test_all_that_arrived_during_a_stage_is_answered_before_the_next(tmp_path):
    prelude = """
import time
from edge_agent.server import Agent
compute = Agent.compute
Agent.compute, Agent.is_short = lambda *arguments: time.sleep(0.05) or compute(*arguments), lambda *_: True
"""
    schedule = Schedule(1, tuple(Stage((), NEGATE.name, (slot,), 1, ()) for slot in range(500))).encode()
    with closing(AgentProcess(tmp_path, prelude=prelude)) as process, Client(process.address) as client:
        client.deploy(NEGATE)
        client.send(BandTask(1, 0, schedule, (X,)), *[Query(1)] * 40)
        assert len({client.receive().stage for _ in range(40)}) < 20
