"""`auto` on each emulated device and link, and on plain loopback."""

import argparse
import itertools

from benchmarks.common import compare, prepare
from edge_master.planning.options import make_options
from edge_master.sim.cluster import SimulatedCluster
from edge_master.sim.devices import DEVICES, LINKS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="resnet18")
    parser.add_argument("--frames", type=int, default=8)
    parser.add_argument("--agents", type=int, default=6)
    parser.add_argument("--devices", nargs="*", choices=DEVICES, default=DEVICES)
    parser.add_argument("--links", nargs="*", choices=LINKS, default=LINKS)
    parser.add_argument("--no-loopback", action="store_true")
    arguments = parser.parse_args()
    subject = prepare(arguments.model)
    loopback = [] if arguments.no_loopback else [(None, None)]
    for device, link in [*itertools.product(arguments.devices, arguments.links), *loopback]:
        with SimulatedCluster(arguments.agents, device=device, link=link) as cluster:
            compare(cluster.label, cluster, subject, make_options(arguments.agents, wire="i16"), arguments.frames)


if __name__ == "__main__":
    main()
