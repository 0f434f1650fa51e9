"""`auto` on emulated Pi 4s and gigabit, as agents are added."""

import argparse

from benchmarks.common import compare, prepare
from edge_master.planning.options import make_options
from edge_master.sim.cluster import SimulatedCluster


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="resnet18")
    parser.add_argument("--frames", type=int, default=6)
    parser.add_argument("--agents", type=int, nargs="+", default=[2, 4, 8, 16, 32])
    arguments = parser.parse_args()
    subject = prepare(arguments.model)
    for agents in arguments.agents:
        with SimulatedCluster(agents, device="pi4", link="gbe") as cluster:
            compare(
                f"{agents} agents, {cluster.label}",
                cluster,
                subject,
                make_options(agents, wire="i16"),
                arguments.frames,
            )


if __name__ == "__main__":
    main()
