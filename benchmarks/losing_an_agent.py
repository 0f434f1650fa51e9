"""Throughput on emulated Pi 4 agents and gigabit, with one agent killed in the middle of the stream."""

import argparse
import statistics

from benchmarks.common import prepare
from edge_master.execution.session import Session
from edge_master.experiments.bench import Reference, relative_error
from edge_master.pipeline.concurrency import in_order
from edge_master.planning.options import make_options
from edge_master.sim.cluster import SimulatedCluster

KINDS = 17  # of frame, in rotation, so that an output shows which frame it belongs to


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="resnet50")
    parser.add_argument("--frames", type=int, default=280)
    parser.add_argument("--agents", type=int, default=6)
    arguments = parser.parse_args()
    subject, frames, agents = prepare(arguments.model), arguments.frames, arguments.agents
    feeds = [{name: x * (1 + kind / 8) for name, x in subject.feed.items()} for kind in range(KINDS)]
    with SimulatedCluster(agents, device="pi4", link="gbe") as cluster:
        clock = cluster.fleet.clock
        reference = Reference(subject.path, subject.feed, clock)
        wanted = [reference.run(feed) for feed in feeds]
        session = Session(subject.model, cluster, make_options(agents, wire="i16", objective="throughput"))
        if frames < 4 * session.concurrency:
            parser.error(f"give at least {4 * session.concurrency} frames")
        alone = [reference.time(clock) for _ in range(3)]
        errors, ends = [], []
        stream = in_order(session.run, (feeds[index % KINDS] for index in range(frames)), session.concurrency)
        for index, (outputs, report) in enumerate(stream):
            errors.append(relative_error(outputs, wanted[index % KINDS]))
            ends.append(report.started + report.seconds)
            if index == frames // 2:
                cluster.simulation.kill(0)
        alone += [reference.time(clock) for _ in range(3)]
        session.close()
        ordered = sum(error <= 3e-3 for error in errors)
        print(
            f"{cluster.label}: {frames} frames in, {len(errors)} out, {ordered} in their place, error {max(errors):.0e}"
        )
        ends.sort()
        # The queues fill at the start and drain at the end.
        for label, span in (
            ("before", ends[session.concurrency : frames // 2]),
            ("after", ends[frames // 2 : -session.concurrency]),
        ):
            rate = (len(span) - 1) / (span[-1] - span[0])
            print(f"{label}: {rate:.2f} frames/s, {rate * statistics.median(alone):.2f}× the gateway alone")
        print(*cluster.caveats(), sep="\n")


if __name__ == "__main__":
    main()
