"""With no emulation: the gateway on one core and one agent on another, against plain ONNX Runtime on one core."""

import argparse
import os
import socket
import sys
import tempfile

from benchmarks.common import await_agents, compare, prepare, running
from edge_master.cluster.roster import make_roster
from edge_master.execution.handle import ClusterHandle
from edge_master.planning.options import make_options


def pin(core: int) -> None:
    """Every thread of this process, and all that it starts later."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="vgg16")
    parser.add_argument("--frames", type=int, default=12)
    arguments = parser.parse_args()
    if len(cores := sorted(os.sched_getaffinity(0))) < 2:
        sys.exit("this needs two cores")
    subject = prepare(arguments.model)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    pin(cores[-1])
    with (
        tempfile.TemporaryDirectory() as folder,
        running([sys.executable, "-m", "edge_agent", f"--listen={address}", f"--state-dir={folder}"]),
    ):
        pin(cores[0])
        os.environ["FCDCC_CACHE"] = folder  # this agent's measurements are of no use later
        with ClusterHandle.connect(make_roster([address])) as cluster:
            await_agents(cluster)
            for wire in ("i16", "f32"):
                compare(f"measured, {wire}", cluster, subject, make_options(1, tolerate=0, wire=wire), arguments.frames)


if __name__ == "__main__":
    main()
