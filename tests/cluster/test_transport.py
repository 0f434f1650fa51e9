import os
import socket
import threading
import time
from contextlib import ExitStack, closing, suppress

import numpy as np
import psutil
import pytest
import zmq

from edge_agent import limits
from edge_agent.address import endpoint, format_address
from edge_agent.curve import Authenticator, new_keys, secure_client, secure_server
from edge_master.cluster.connector import QUEUE_MESSAGES, ProblemCause
from edge_master.cluster.roster import make_roster
from edge_master.cluster.transport import BATCH_MESSAGES, Transport
from edge_master.errors import ClusterError

GATEWAY, AGENT, STRANGER = new_keys(), new_keys(), new_keys()
PATIENCE = 30


def can_bind(ip):
    with suppress(OSError), socket.create_server((ip, 0), family=socket.AF_INET6 if ":" in ip else socket.AF_INET):
        return True
    return False


needs_ipv6 = pytest.mark.skipif(not can_bind("::1"), reason="this machine has no IPv6 loopback")
needs_aliases = pytest.mark.skipif(not can_bind("127.0.0.2"), reason="loopback has only one IPv4 address here")


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.002)
    return value


class AgentSockets:
    """The sockets of an agent, or of something that poses as one."""

    def __init__(self, ip="127.0.0.1", port=0, keys=None, admits=GATEWAY):
        self.context = zmq.Context()
        self.authenticator = Authenticator(self.context, [admits.public]) if admits else None
        self.keys = keys
        self.pull = self.context.socket(zmq.PULL)
        self.sockets = [self.pull]
        self.pull.ipv6 = ":" in ip
        self.pull.rcvhwm = 2  # under CURVE, the sender's key takes one place for good
        self.pull.rcvtimeo = PATIENCE * 1000
        if keys:
            secure_server(self.pull, keys)
        self.pull.bind(endpoint(ip, port))
        self.port = int(self.pull.last_endpoint.rpartition(b":")[2])
        self.address = format_address(ip, self.port)

    def connect(self, port, ip="127.0.0.1"):
        """A PUSH socket to a reply port, and a monitor that speaks when its handshake or connection has failed."""
        push = self.context.socket(zmq.PUSH)
        push.ipv6 = ":" in ip
        push.sndtimeo = 1000
        if self.keys:
            secure_client(push, self.keys, GATEWAY.public)
        monitor = push.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self.sockets += [push, monitor]
        push.connect(endpoint(ip, port))
        return push, monitor

    def close(self):
        if self.authenticator:
            self.authenticator.close()
        for each in self.sockets:
            if not each.closed:
                each.disable_monitor()
                each.close(0)
        self.context.term()


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def make_agent(stack):
    return lambda *args, **options: stack.enter_context(closing(AgentSockets(*args, **options)))


@pytest.fixture
def gateway(stack):
    def start(*addresses, keyed=False, **options):
        if keyed:
            options |= {"keys": GATEWAY, "public_keys": [AGENT.public] * len(addresses)}
        transport = stack.enter_context(closing(Transport(make_roster(addresses, **options))))
        for agent_index in range(len(addresses)):
            transport.reconnect(agent_index)
        return transport

    return start


@pytest.fixture(autouse=True)
def names(monkeypatch):
    """The only resolver that these tests have: a name gives a list of addresses, or a function that returns one."""
    table = {}

    def getaddrinfo(host, *_, **__):
        if host not in table:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        found = table[host]() if callable(table[host]) else table[host]
        return [(0, socket.SOCK_STREAM, 6, "", (ip, 0, 0, 0) if ":" in ip else (ip, 0)) for ip in found]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return table


@pytest.fixture
def closed_port():
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def connected(transport, agent_index=0):
    until(lambda: transport.problem(agent_index) is None)
    return transport


def fails_with(transport, cause, words):
    """Whether the first agent's problem has this cause, and these words in its sentence."""
    problem = transport.problem(0)
    return problem is not None and problem.cause is cause and words in str(problem)


def round_trip(transport, agent, agent_index=0):
    """As an agent does, answers to the address that the request came from. Returns it, and the delivery."""
    assert connected(transport, agent_index).send(agent_index, [b"ask", b"", b"x"])
    request = agent.pull.recv_multipart(copy=False)
    assert [frame.bytes for frame in request] == [b"ask", b"", b"x"]
    source = request[0].get("Peer-Address")
    agent.connect(transport.port, source)[0].send_multipart([b"answer", b"y"])
    (delivery,) = until(lambda: transport.receive(1))
    assert delivery.frames == [b"answer", b"y"]
    return source, delivery


def listening(port):
    found = psutil.Process().net_connections("tcp")
    return {each.laddr.ip for each in found if each.status == psutil.CONN_LISTEN and each.laddr.port == port}


@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.parametrize("ip", ["127.0.0.1", pytest.param("::1", marks=needs_ipv6)])
def test_messages_go_both_ways_and_name_the_key(make_agent, gateway, ip, keyed):
    agent = make_agent(ip, keys=AGENT if keyed else None)
    _, delivery = round_trip(gateway(agent.address, keyed=keyed), agent)
    assert delivery.key == (AGENT.public if keyed else "")


@needs_ipv6
def test_loopback_agents_of_both_families_share_a_loopback_reply_port(make_agent, gateway):
    agents = [make_agent("127.0.0.1"), make_agent("::1")]
    transport = gateway(*(agent.address for agent in agents))
    assert listening(transport.port) == {"127.0.0.1", "::1"}
    assert [round_trip(transport, agent, agent_index)[0] for agent_index, agent in enumerate(agents)] == [
        "127.0.0.1",
        "::1",
    ]


def test_other_agents_open_the_reply_port_on_all_interfaces(make_agent, gateway, names):
    names["pi.test"] = ["127.0.0.1"]
    agent = make_agent(keys=AGENT)
    transport = gateway(f"pi.test:{agent.port}", keyed=True)
    assert listening(transport.port) in ({"::"}, {"0.0.0.0"})
    round_trip(transport, agent)


@needs_aliases
def test_the_reply_address_is_the_source_of_requests(make_agent, gateway):
    agent = make_agent()
    transport = gateway(agent.address, reply="127.0.0.2")
    assert listening(transport.port) == {"127.0.0.2"}
    assert round_trip(transport, agent)[0] == "127.0.0.2"


def test_a_wildcard_reply_address_leaves_the_source_to_the_system(make_agent, gateway):
    agent = make_agent(keys=AGENT)
    assert round_trip(gateway(agent.address, keyed=True, reply="0.0.0.0"), agent)[0] == "127.0.0.1"


def test_a_reply_address_of_the_other_family_is_named(gateway, closed_port):
    transport = gateway(f"[::1]:{closed_port}", reply="127.0.0.1")
    until(lambda: fails_with(transport, ProblemCause.MIXED_IP_VERSIONS, "both be IPv4 or both IPv6"))


def test_an_unusable_reply_address_is_an_error_that_leaks_nothing(make_agent, gateway):
    taken = make_agent()
    before = psutil.Process().num_fds(), threading.active_count()
    for reply in (taken.address, "nowhere.test:5581"):
        with pytest.raises(ClusterError, match=f"cannot take replies at {reply} .*--reply"):
            gateway(taken.address, keyed=True, reply=reply)
    assert psutil.Process().num_fds() <= before[0] and threading.active_count() <= before[1]


@pytest.mark.parametrize("keys", [None, STRANGER], ids=["no key", "wrong key"])
def test_a_stranger_delivers_nothing_to_the_reply_port(make_agent, gateway, keys):
    agent = make_agent(keys=AGENT)
    transport = gateway(agent.address, keyed=True, insecure=True)
    push, turned_away = make_agent(keys=keys).connect(transport.port)
    with suppress(zmq.Again):
        push.send(b"forged")
    assert turned_away.poll(PATIENCE * 1000)
    round_trip(transport, agent)
    assert transport.receive(0.1) == []


@pytest.mark.parametrize(
    ("keyed", "keys", "admits", "cause", "reason"),
    [
        (True, None, GATEWAY, ProblemCause.KEYS_ON_ONE_SIDE, "keys on one side only: the agent has none"),
        (True, STRANGER, GATEWAY, ProblemCause.HANDSHAKE_FAILED, "handshake failed"),
        (True, AGENT, STRANGER, ProblemCause.KEY_REFUSED, "key refused"),
        (False, AGENT, GATEWAY, ProblemCause.KEYS_ON_ONE_SIDE, "keys on one side only: the agent has keys"),
    ],
    ids=["impostor with no key", "impostor with another key", "gateway with a wrong key", "gateway with no key"],
)
def test_no_tensor_crosses_unless_both_keys_match(make_agent, gateway, keyed, keys, admits, cause, reason):
    other = make_agent(keys=keys, admits=admits)
    transport = gateway(other.address, keyed=keyed)

    def explained():
        assert not transport.send(0, [b"header", b"tensor"])
        return fails_with(transport, cause, reason)

    until(explained)
    assert not other.pull.poll(100)


def test_a_secure_server_without_an_authenticator_admits_nobody(make_agent, gateway):
    agent = make_agent(keys=AGENT, admits=None)
    transport = gateway(agent.address, keyed=True)
    until(lambda: fails_with(transport, ProblemCause.HANDSHAKE_FAILED, "handshake failed"))
    assert not transport.send(0, [b"tensor"])


def test_an_oversize_frame_is_not_delivered(make_agent, gateway, monkeypatch):
    monkeypatch.setattr(limits, "MESSAGE_BYTES", 1000)
    agent = make_agent()
    transport = gateway(agent.address)
    push, dropped = agent.connect(transport.port)
    push.send(bytes(1001))
    assert dropped.poll(PATIENCE * 1000)
    assert transport.receive(0.1) == []


def test_an_agent_that_leaves_and_returns_gets_nothing_stale(make_agent, gateway):
    agent = make_agent()
    transport = connected(gateway(agent.address))
    agent.close()
    until(lambda: fails_with(transport, ProblemCause.CONNECTION_REFUSED, "connection refused"))
    assert not transport.send(0, [b"stale"])
    round_trip(transport, make_agent(port=agent.port))


def test_a_listener_that_says_nothing_is_no_answer(gateway):
    with socket.create_server(("127.0.0.1", 0)) as frozen:
        transport = gateway(f"127.0.0.1:{frozen.getsockname()[1]}")
        with frozen.accept()[0]:
            assert fails_with(transport, ProblemCause.NO_ANSWER, "no answer")
            assert not transport.send(0, [b"x"])


def test_a_full_queue_refuses_and_a_reconnect_drops_it(make_agent, gateway):
    agent = make_agent()
    transport = connected(gateway(agent.address))
    block = bytes(limits.MIB)
    queued = sum(transport.send(0, [b"old", block]) for _ in range(4 * QUEUE_MESSAGES))
    assert QUEUE_MESSAGES <= queued < 2 * QUEUE_MESSAGES
    transport.reconnect(0)
    assert connected(transport).send(0, [b"new"])
    seen = []
    while b"new" not in seen or agent.pull.poll(200):
        seen.append(agent.pull.recv_multipart()[0])
    assert seen.count(b"old") < QUEUE_MESSAGES / 4  # only what the kernel had already taken


def test_a_large_frame_is_not_copied(make_agent, gateway):
    agent = make_agent()
    transport = connected(gateway(agent.address))
    for _ in range(48):  # more than the kernel's buffers hold, so that the next message has to wait
        assert transport.send(0, [bytes(limits.MIB)])
    array = np.zeros(limits.MIB, np.uint8)
    assert transport.send(0, [array.data])
    array[:] = 7
    assert [agent.pull.recv()[0] for _ in range(49)][-1] == 7


def test_messages_from_many_threads_stay_whole(make_agent, gateway):
    agent = make_agent()
    transport = connected(gateway(agent.address))

    def send(name):
        for _ in range(200):
            until(lambda: transport.send(0, [name] * 3))

    threads = [threading.Thread(target=send, args=(bytes([number]),)) for number in range(4)]
    for thread in threads:
        thread.start()
    messages = sorted(agent.pull.recv_multipart() for _ in range(800))
    for thread in threads:
        thread.join()
    assert messages == [[bytes([number])] * 3 for number in range(4) for _ in range(200)]


def test_batches_are_bounded_and_in_order(make_agent, gateway):
    agent = make_agent()
    transport = gateway(agent.address)
    push, _ = agent.connect(transport.port)
    sent = [b"%d" % number for number in range(3 * BATCH_MESSAGES)]
    for message in sent:
        push.send(message)
    received = []
    while len(received) < len(sent):
        batch = until(lambda: transport.receive(1))
        assert len(batch) <= BATCH_MESSAGES
        received += [delivery.frames[0] for delivery in batch]
    assert received == sent


@pytest.mark.timeout(2 * PATIENCE)
def test_receive_returns_for_a_handshake_and_a_send_then_works(make_agent, gateway):
    agent = make_agent()
    transport = gateway(agent.address)
    for _ in range(50):
        while transport.problem(0):
            assert transport.receive(3600) == []
        assert transport.send(0, [b"hello"])
        assert agent.pull.recv() == b"hello"
        transport.reconnect(0)


@pytest.mark.timeout(2 * PATIENCE)
@pytest.mark.parametrize("interrupt", [Transport.wake, Transport.close])
def test_receive_can_be_interrupted(gateway, closed_port, interrupt):
    transport = gateway(f"127.0.0.1:{closed_port}")
    timer = threading.Timer(0.05, interrupt, [transport])
    timer.start()
    assert transport.receive(3600) == []
    timer.join()


def test_an_unknown_name_is_named_and_found_later(make_agent, gateway, names):
    agent = make_agent(keys=AGENT)
    transport = gateway(f"pi.test:{agent.port}", keyed=True)
    until(lambda: fails_with(transport, ProblemCause.NAME_NOT_FOUND, "name not found"))
    names["pi.test"] = ["127.0.0.1"]
    transport.reconnect(0)
    round_trip(transport, agent)


def test_a_hung_lookup_is_not_repeated_and_holds_up_nothing(make_agent, gateway, names):
    release, lookups = threading.Event(), []

    def hang():
        lookups.append(threading.current_thread())
        release.wait(PATIENCE)
        return ["127.0.0.1"]

    names["slow.test"] = hang
    agent = make_agent(keys=AGENT)
    transport = gateway(f"slow.test:{agent.port}", agent.address, keyed=True)
    until(lambda: lookups)
    for _ in range(20):
        transport.reconnect(0)
    round_trip(transport, agent, agent_index=1)
    assert fails_with(transport, ProblemCause.LOOKUP_PENDING, "lookup of slow.test")
    transport.close()
    (lookup,) = lookups
    assert lookup.is_alive()
    release.set()
    lookup.join()


@needs_ipv6
@needs_aliases
def test_the_addresses_of_a_name_take_turns_ipv4_first(make_agent, gateway, names):
    names["pi.test"] = ["::1", "127.0.0.2", "127.0.0.1"]
    first = make_agent(keys=AGENT)
    agents = [first, make_agent("127.0.0.2", first.port, AGENT), make_agent("::1", first.port, AGENT), first]
    transport = gateway(f"pi.test:{first.port}", keyed=True)
    for agent in agents:
        round_trip(transport, agent)
        transport.reconnect(0)


def test_localhost_is_never_looked_up(make_agent, gateway):
    agent = make_agent()
    round_trip(gateway(f"localhost:{agent.port}"), agent)


def test_descriptors_stay_level_over_thousands_of_reconnects(make_agent, gateway):
    agents = [make_agent() for _ in range(4)]
    transport = gateway(*(agent.address for agent in agents))

    def churn(times):
        for _ in range(times):
            for agent_index in range(4):
                transport.reconnect(agent_index)
            while any(map(transport.problem, range(4))):
                transport.receive(1)
            for agent in agents:
                agent.pull.poll(0)

    churn(1)
    before = psutil.Process().num_fds()
    churn(500)
    until(lambda: psutil.Process().num_fds() <= before)


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="threads are told apart through /proc")
def test_close_lets_a_last_message_out_and_leaves_nothing(make_agent, gateway, closed_port):
    agent = make_agent(keys=AGENT)
    descriptors, threads = psutil.Process().num_fds(), set(os.listdir("/proc/self/task"))
    transport = connected(gateway(agent.address, f"127.0.0.1:{closed_port}", keyed=True))
    assert transport.send(0, [b"bye"])
    transport.close()
    assert agent.pull.recv() == b"bye"
    transport.close()
    transport.reconnect(0)
    transport.wake()
    assert not transport.send(0, [b"late"]) and transport.receive(0) == []
    assert fails_with(transport, ProblemCause.CLOSED, "closed the connection")
    until(lambda: psutil.Process().num_fds() <= descriptors and set(os.listdir("/proc/self/task")) <= threads)
