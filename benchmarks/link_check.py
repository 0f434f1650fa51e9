"""One every-conv frame's traffic on the emulated link, against the same under `tc tbf`. It needs root."""

import argparse
import math
import signal
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack

from benchmarks.common import prepare, running
from benchmarks.namespaces import FRAME_BYTES, PAYLOAD_BYTES, UnavailableError, network
from benchmarks.traffic import Traffic
from edge_master.cluster.roster import make_roster
from edge_master.coding.geometry import partition_layer
from edge_master.execution.handle import ClusterHandle
from edge_master.planning.fixed import fixed_plan
from edge_master.planning.options import make_options
from edge_master.planning.plan import CodedStep
from edge_master.sim.cluster import SimulatedCluster
from edge_master.sim.devices import LINKS

AGENTS = 3


def frame_traffic(name: str) -> list[tuple[int, int]]:
    """Bytes to and from one agent in each round, on the i16 wire."""
    model = prepare(name).model
    shapes, rounds = model.shapes(model.nominal_shapes()), []
    for step in fixed_plan(model, make_options(AGENTS, plan="every-conv"), AGENTS).steps:
        if isinstance(step, CodedStep):
            layer = step.layer
            cut = partition_layer(layer.window, shapes[layer.input], len(layer.weight), step.code.split, step.axis)
            rounds.append((2 * math.prod(cut.slab_shape), 2 * math.prod(cut.block_shape)))
    return rounds


def time_both(link: str, addresses: list[str], model: str, frames: int) -> None:
    """Runs in the gateway's namespace, whose loopback the emulated cluster uses."""
    rounds = frame_traffic(model)
    with (
        ClusterHandle.connect(make_roster(addresses, insecure=True)) as real,
        SimulatedCluster(AGENTS, link=link) as emulated,
    ):
        both = Traffic(real), Traffic(emulated)
        times = [[traffic.seconds(rounds) for traffic in both] for _ in range(frames + 1)][1:]
    shaped, paced = (statistics.median(side) * 1e3 for side in zip(*times, strict=True))
    megabytes = AGENTS * sum(map(sum, rounds)) / 1e6
    print(f"{link}: {megabytes:.1f} MB, tbf {shaped:.0f} ms, emulated {paced:.0f} ms, ratio {paced / shaped:.3f}")


def shape_and_time(link: str) -> None:
    rate = LINKS[link].rate * FRAME_BYTES / PAYLOAD_BYTES
    # A larger bucket would let the start of each round through for nothing.
    burst = max(2 * FRAME_BYTES, round(rate * 2e-4))
    with network(AGENTS) as hosts, tempfile.TemporaryDirectory() as folder, ExitStack() as agents:
        gateway = hosts.gateway
        gateway.shape(f"rate {8 * rate:.0f}bit burst {burst} limit {8 << 20}")
        for host in hosts.agents:
            flags = f"--listen={host.address}", f"--state-dir={folder}/{host.port}", "--threads=1", "--insecure"
            agents.enter_context(running(host.command(sys.executable, "-m", "edge_agent", *flags)))
        inside = [*sys.argv[1:], "--links", link, "--inside", *(host.address for host in hosts.agents)]
        subprocess.run(gateway.command(sys.executable, "-m", "benchmarks.link_check", *inside), check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    wired = [name for name, link in LINKS.items() if not link.half_duplex]
    parser.add_argument("--links", nargs="+", choices=wired, default=wired)
    parser.add_argument("--model", default="resnet18")
    parser.add_argument("--frames", type=int, default=3)
    parser.add_argument("--inside", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that the namespaces are removed
    for link in arguments.links:
        if arguments.inside:
            time_both(link, arguments.inside, arguments.model, arguments.frames)
        else:
            try:
                shape_and_time(link)
            except UnavailableError as error:
                sys.exit(str(error))


if __name__ == "__main__":
    main()
