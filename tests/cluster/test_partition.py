"""A real partition, between a gateway and agents that have keys and network namespaces of their own."""

import json
import subprocess
import sys
from contextlib import ExitStack, closing

from edge_master.deploy.keys import AGENT_CONFIG, CLUSTER_FILE, enrol
from tests.support.agent_client import ROOT, AgentProcess
from tests.support.namespaces import network

# For each line on stdin, it checks frames until exactly the agents at those addresses are up and at work.
GATEWAY = """
import json, sys
from edge_master.cluster.cluster_file import read_cluster
from edge_master.execution.handle import ClusterHandle
from tests.support.streams import Stream

with ClusterHandle.connect(read_cluster(sys.argv[1])) as cluster, Stream(cluster, tolerate=0, split="3x1") as stream:
    for line in sys.stdin:
        wanted, up = set(line.split()), lambda: {agent.address for agent in cluster.fleet.snapshot() if agent.state.up}
        report = stream.until(lambda report: up() == wanted and report.wins == dict.fromkeys(wanted, 2))
        print(json.dumps(report.summary()), flush=True)
"""


def test_frames_go_on_through_partitions_and_the_agents_rejoin(tmp_path):
    with network(3) as net, ExitStack() as stack:
        addresses = [f"{host.address}:5580" for host in net.agents]
        for host, address, entry in zip(net.agents, addresses, enrol(addresses, tmp_path), strict=True):
            config = ("--config", entry.folder / AGENT_CONFIG)
            agent = stack.enter_context(
                closing(AgentProcess(entry.folder, *config, listen=address, launcher=host.command()))
            )
            assert "with keys" in agent.log
        command = net.gateway.command(sys.executable, "-c", GATEWAY, tmp_path / CLUSTER_FILE)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        gateway = stack.enter_context(subprocess.Popen(command, cwd=ROOT, **pipes))
        stack.callback(gateway.kill)

        def share_with(*working):
            print(*working, file=gateway.stdin, flush=True)
            line = gateway.stdout.readline()
            assert line, "the gateway failed; see its stderr"
            return json.loads(line)["remote_share"]

        assert share_with(*addresses) == 1
        net.agents[0].cut()
        assert share_with(*addresses[1:]) == 0.6667
        net.gateway.cut()
        assert share_with() == 0
        net.agents[0].mend()
        net.gateway.mend()
        assert share_with(*addresses) == 1
