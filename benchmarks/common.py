"""What the scripts share."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edge_agent.memory import use_one_heap
from edge_master.execution.handle import ClusterHandle
from edge_master.experiments.bench import BenchRow, Reference, random_feed, run_row
from edge_master.graph.load import load_model
from edge_master.graph.model import Model
from edge_master.memory import keep_freed_memory
from edge_master.planning.options import Options
from edge_master.zoo.named import find_model


@dataclass(frozen=True)
class Subject:
    path: Path
    model: Model
    feed: dict[str, Any]


def prepare(name: str) -> Subject:
    """Load a model, in a process whose allocator is set up as `edge-master`'s is."""
    use_one_heap()
    keep_freed_memory()
    path = find_model(name, lambda line: print(line, file=sys.stderr))
    model = load_model(path)
    return Subject(path, model, random_feed(model, model.nominal_shapes()))


def compare(label: str, cluster: ClusterHandle, subject: Subject, options: Options, frames: int) -> BenchRow:
    """Time a plan in turns with plain ONNX Runtime on the gateway, and print one line."""
    reference = Reference(subject.path, subject.feed, cluster.fleet.clock)
    result = run_row(options.plan, "healthy", cluster, subject.model, options, subject.feed, reference, frames)
    predicted = f"{result.predicted_ms / result.p50_ms:.2f}" if result.predicted_ms else "none"
    print(
        f"{label}: {result.p50_ms:.1f} ms, {result.speedup:.2f}× the gateway alone, predicted/measured {predicted}, "
        f"remote share {result.remote_share:.2f}, error {result.error:.0e} {result.warning}",
        flush=True,
    )
    return result


def in_turns(jobs: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """Median seconds of each job, after two rounds to warm up."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds + 2):
        for job, seen in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            seen.append(time.perf_counter() - start)
    return [statistics.median(seen[2:]) for seen in times]


@contextmanager
def running(command: Sequence[str]) -> Iterator[None]:
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def await_agents(cluster: ClusterHandle) -> None:
    if not cluster.fleet.wait_until(lambda agents: all(agent.state.usable for agent in agents), 60):
        sys.exit("the agents did not all answer within a minute")
