"""The cost of CURVE on loopback: the same every-conv frames and bulk transfers, without keys and with them."""

import argparse
import socket
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.common import in_turns, prepare, running
from benchmarks.traffic import Traffic
from edge_master.cluster.cluster_file import read_cluster
from edge_master.cluster.roster import make_roster
from edge_master.deploy.keys import AGENT_CONFIG, CLUSTER_FILE, enrol
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.session import Session
from edge_master.planning.options import make_options

AGENTS = 3
BULK_BYTES = 8 << 20  # for each agent


def start_cluster(stack: ExitStack, *, keys: bool) -> ClusterHandle:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    with ExitStack() as held:
        ports = [held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(AGENTS)]
    addresses = [f"127.0.0.1:{port}" for port in ports]
    for agent in enrol(addresses, folder):
        flags = [f"--listen={agent.member.address}", f"--state-dir={agent.folder}/state", "--threads=1"]
        config = [f"--config={agent.folder}/{AGENT_CONFIG}"] if keys else []
        stack.enter_context(running([sys.executable, "-m", "edge_agent", *flags, *config]))
    return stack.enter_context(
        ClusterHandle.connect(read_cluster(folder / CLUSTER_FILE) if keys else make_roster(addresses))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="resnet18")
    parser.add_argument("--frames", type=int, default=20)
    arguments = parser.parse_args()
    subject = prepare(arguments.model)
    with ExitStack() as stack:
        clusters = [start_cluster(stack, keys=keys) for keys in (False, True)]
        traffics = [Traffic(cluster) for cluster in clusters]
        for way, sizes in (("to the agents", (BULK_BYTES, 0)), ("from the agents", (0, BULK_BYTES))):
            times = in_turns([partial(traffic.seconds, [sizes]) for traffic in traffics], arguments.frames)
            plain, keyed = (AGENTS * BULK_BYTES / seconds / 1e6 for seconds in times)
            print(f"bulk {way}: {plain:.0f} MB/s without keys, {keyed:.0f} MB/s with, ratio {keyed / plain:.2f}")
        for wire in ("i16", "f32"):
            options = make_options(AGENTS, plan="every-conv", wire=wire)
            sessions = [Session(subject.model, cluster, options) for cluster in clusters]
            plain, keyed = in_turns([partial(session.run, subject.feed) for session in sessions], arguments.frames)
            print(f"{wire} frame: {plain * 1e3:.1f} ms without keys, {keyed * 1e3:.1f} with, ratio {keyed / plain:.2f}")
            for session in sessions:
                session.close()


if __name__ == "__main__":
    main()
