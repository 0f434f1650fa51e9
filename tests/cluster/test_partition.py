"""A real partition, between a gateway and agents that have keys and network namespaces of their own."""

import itertools
import json
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager

import pytest

from benchmarks.namespaces import ip
from edge_master.deploy.keys import AGENT_CONFIG, CLUSTER_FILE, enrol
from tests.support.agent_client import ROOT, AgentProcess
from tests.support.command import COMMAND, edge_master
from tests.support.namespaces import network

# For each line on stdin, it checks frames until exactly the agents at those addresses are up, and each does a third of
# one. On a busy machine the gateway may rightly help a late agent first.
GATEWAY = """
import json, sys
from edge_master.cluster.cluster_file import read_cluster
from edge_master.execution.handle import ClusterHandle
from tests.support.streams import Stream

with ClusterHandle.connect(read_cluster(sys.argv[1])) as cluster, Stream(cluster, tolerate=0, split="3x1") as stream:
    for line in sys.stdin:
        wanted, up = set(line.split()), lambda: {agent.address for agent in cluster.fleet.snapshot() if agent.state.up}
        at_work = lambda report: up() == wanted and report.wins == dict.fromkeys(wanted, 2)
        report = stream.until(lambda report: at_work(report) and abs(report.remote_fraction - len(wanted) / 3) < 1e-6)
        print(json.dumps(report.summary()), flush=True)
"""


# For each line on stdin, it checks frames until that many agents share one in strips, at the first attempt.
STRIPS_GATEWAY = """
import json, sys
from edge_master.cluster import mesh
from edge_master.cluster.cluster_file import read_cluster
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.steps import strips
from tests.support.strips import blamed, strip_stream

mesh.LAST_RETRY_SECONDS = strips.LONGEST_REST_SECONDS = 1.0
with ClusterHandle.connect(read_cluster(sys.argv[1])) as cluster, strip_stream(cluster) as stream:
    for line in sys.stdin:
        report = stream.until(lambda report: len(report.wins) == int(line) and not blamed(report))
        print(json.dumps(report.summary()), flush=True)
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The network, the agents' addresses and the cluster file."""
    folder = tmp_path_factory.mktemp("partition")
    with network(3) as net, ExitStack() as stack:
        addresses = [f"{host.address}:5580" for host in net.agents]
        for host, address, entry in zip(net.agents, addresses, enrol(addresses, folder), strict=True):
            config = ("--config", entry.folder / AGENT_CONFIG)
            agent = stack.enter_context(
                closing(AgentProcess(entry.folder, *config, listen=address, launcher=host.command()))
            )
            assert "with keys" in agent.log
        yield net, addresses, folder / CLUSTER_FILE


@contextmanager
def gateway(net, program, cluster_file):
    """A function that gives the program a line, and returns the frame's summary that it prints."""
    command = net.gateway.command(sys.executable, "-c", program, cluster_file)
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def ask(*words):
            print(*words, file=process.stdin, flush=True)
            line = process.stdout.readline()
            assert line, "the gateway failed; see its stderr"
            return json.loads(line)

        try:
            yield ask
        finally:
            process.kill()


def test_strips_go_on_through_a_cut_between_two_agents_and_status_names_it(cluster):
    net, addresses, cluster_file = cluster

    def routes(verb):
        for here, there in itertools.permutations(net.agents[1:]):
            ip("-n", here.namespace, "route", verb, "blackhole", there.address)

    def status(words):
        command = net.gateway.command(*COMMAND)
        return edge_master(f"status --cluster {cluster_file} {words}", cwd=ROOT, command=command).stdout

    with gateway(net, STRIPS_GATEWAY, cluster_file) as frame_among:
        assert frame_among(3)["stragglers"] == []
        routes("add")
        assert frame_among(2)["stragglers"] in ([addresses[1]], [addresses[2]])
        agents = json.loads(status("--json --timeout 3"))["agents"]
        assert [agent["cannot_reach"] for agent in agents] == [[], [addresses[2]], [addresses[1]]]
        (warning,) = agents[1]["warnings"]
        assert warning["symptom"] == "link between agents blocked" and addresses[2] in warning["cause"]
        assert f"open TCP port 5580 of {net.agents[2].address}" in warning["cure"]
        routes("delete")
        assert frame_among(3)["stragglers"] == []
    assert "Links between agents: 6 of 6 work." in status("--timeout 60")


def test_frames_go_on_through_partitions_and_the_agents_rejoin(cluster):
    net, addresses, cluster_file = cluster
    with gateway(net, GATEWAY, cluster_file) as frame_among:

        def share_with(*working):
            return frame_among(*working)["remote_share"]

        assert share_with(*addresses) == 1
        net.agents[0].cut()
        assert share_with(*addresses[1:]) == 0.6667
        net.gateway.cut()
        assert share_with() == 0
        net.agents[0].mend()
        net.gateway.mend()
        assert share_with(*addresses) == 1
