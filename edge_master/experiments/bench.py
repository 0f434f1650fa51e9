"""Times ways of running one model, side by side with plain ONNX Runtime on the gateway."""

import gc
import math
import statistics
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime as ort
import psutil

from edge_agent.memory import return_free_memory
from edge_master.cluster.clock import Clock
from edge_master.coding.types import Shape
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.report import FrameReport
from edge_master.execution.session import Session
from edge_master.experiments.baselines import WaitForStragglers
from edge_master.graph.model import Model
from edge_master.pipeline.concurrency import in_order
from edge_master.planning.options import Options
from edge_master.sim.emulation import lag_account, lag_warning

WARM_UP_FRAMES = 3
REFERENCE_FRAMES = 12  # at most, spread among each row's own so that a drift of the machine touches both alike

# Each row's options, from those of the command line.
ROWS: Mapping[str, Callable[[Options], Options]] = {
    "uncoded": lambda o: Options(0, "every-conv", "uncoded", wire=o.wire),
    "replication": lambda o: Options(o.tolerate, "every-conv", "replication", wire=o.wire),
    "paper": lambda o: Options(o.tolerate, "every-conv", "crme"),
    "tiles-no-retry": lambda o: Options(0, "auto", wire=o.wire),
    "every-conv": lambda o: replace(o, plan="every-conv"),
    "coded": lambda o: replace(o, plan="coded"),
    "verified": lambda o: replace(o, plan="coded", verify=True),
    "auto": lambda o: replace(o, plan="auto"),
    "tiled": lambda o: replace(o, plan="tiled", verify=False),
    "throughput": lambda o: replace(o, plan="auto", objective="throughput"),
}
# These rows wait for late agents, as do the schemes that they stand for.
BASELINES = ("uncoded", "replication", "paper", "tiles-no-retry")
USUAL_ROWS = (*BASELINES, "coded", "auto", "throughput")


@dataclass(frozen=True)
class BenchRow:
    row: str
    scenario: str
    frames: int
    p50_ms: float
    p99_ms: float
    max_ms: float
    frames_per_second: float
    speedup: float  # over the gateway alone: of p50, or of frames a second where frames overlap
    predicted_ms: float | None
    bytes_sent: int  # for each frame
    bytes_received: int
    remote_share: float
    fallback_rounds: int  # in all
    error: float  # the largest, as the accuracy contract defines it
    gateway_mb: float  # peak memory beyond the loaded model file
    agent_mb: float  # peak memory of the largest agent
    warning: str = ""


def relative_error(got: Mapping[str, Any], want: Mapping[str, Any]) -> float:
    """Return the largest difference over the largest value, for the worst of the numeric outputs.

    Values that are not finite count only by their places: the error is infinite if those differ.
    """
    errors = [0.0]
    for name, expected in want.items():
        if isinstance(expected, np.ndarray) and expected.size and expected.dtype.kind in "fiub":
            finite = np.isfinite(expected)
            if got[name].shape != expected.shape or not np.array_equal(np.isfinite(got[name]), finite):
                return math.inf
            reference = expected[finite].astype(np.float64)
            errors.append(
                np.abs(got[name][finite] - reference).max(initial=0) / (np.abs(reference).max(initial=0) or 1)
            )
    return float(max(errors))


def random_feed(model: Model, shapes: Mapping[str, Shape]) -> dict[str, Any]:
    """Return normal values for floats and any value for bytes. Other integers may be indices, so they are zero."""
    random = np.random.default_rng(0)
    feed = {}
    for name, shape in shapes.items():
        dtype = np.dtype(model.dtype(name))
        values = (
            random.standard_normal(shape) if dtype.kind == "f" else random.integers(256, size=shape) * (dtype == "u1")
        )
        feed[name] = np.asarray(values).astype(dtype)
    return feed


class Reference:
    """Plain ONNX Runtime on the model's own file, at the number of threads that is fastest here."""

    def __init__(self, path: Path, feed: Mapping[str, Any], clock: Clock) -> None:
        self._path, self._feed = path, feed
        self.seconds: list[float] = []
        timed = {}
        for threads in sorted({1, max(1, clock.threads // 2), clock.threads}):
            self._open(threads)
            timed[threads] = min(self.time(clock) for _ in range(3))
        self.threads = min(timed, key=timed.__getitem__)
        del self._session
        with _peak_memory(None) as self.memory:
            self._open(self.threads)
            self.outputs = self.run(feed)
        self.seconds.clear()

    def _open(self, threads: int) -> None:
        options = ort.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = threads, 3
        # Spinning on after its frame would slow the frame that it is compared with.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        self._session = ort.InferenceSession(self._path, options, providers=["CPUExecutionProvider"])

    def run(self, feed: Mapping[str, Any]) -> dict[str, Any]:
        names = [output.name for output in self._session.get_outputs()]
        return dict(zip(names, self._session.run(None, feed), strict=True))

    def time(self, clock: Clock) -> float:
        with clock.working():
            start = clock.now()
            with clock.arithmetic():
                self._session.run(None, self._feed)
            self.seconds.append(clock.now() - start)
        return self.seconds[-1]

    def result(self) -> BenchRow:
        """Return its own row, over all the frames that it ran beside the others."""
        p50, p99, worst = np.percentile(self.seconds, [50, 99, 100]) * 1e3
        rate = 1 / statistics.mean(self.seconds)
        return BenchRow(
            "gateway alone",
            "healthy",
            len(self.seconds),
            p50,
            p99,
            worst,
            rate,
            1,
            None,
            0,
            0,
            0,
            0,
            0,
            self.memory[0],
            0,
        )


def run_row(
    row: str,
    scenario: str,
    cluster: ClusterHandle,
    model: Model,
    options: Options,
    feed: Mapping[str, Any],
    reference: Reference,
    frames: int,
) -> BenchRow:
    clock = cluster.fleet.clock
    reports: list[FrameReport] = []
    alone: list[float] = []
    error = elapsed = 0.0
    with _peak_memory(cluster) as memory:
        session = Session(model, cluster, options, policy=WaitForStragglers() if row in BASELINES else None)
        concurrency = session.concurrency if options.objective == "throughput" else 1
        try:
            for _ in in_order(session.run, [feed] * WARM_UP_FRAMES * concurrency, concurrency):
                pass
            before = lag_account(cluster.fleet)
            # Overlapping frames cannot pause for the reference, and need a longer run to fill the queues.
            batches = (
                np.array_split(range(frames), min(REFERENCE_FRAMES, (frames + 1) // 2))
                if concurrency == 1
                else [np.arange(frames * concurrency // 2)]
            )
            alone += [reference.time(clock) for _ in range(3 if concurrency > 1 else 0)]
            for batch in filter(len, batches):
                start = clock.now()
                for outputs, report in in_order(session.run, [feed] * len(batch), concurrency):
                    reports.append(report)
                    error = max(error, relative_error(outputs, reference.outputs))
                elapsed += clock.now() - start
                alone += [reference.time(clock) for _ in range(3 if concurrency > 1 else 1)]
            plan = session.plan
            lag = lag_warning(*np.subtract(lag_account(cluster.fleet), before))
        finally:
            session.close()
    p50, p99, worst = np.percentile([report.seconds for report in reports], [50, 99, 100])
    rate = len(reports) / elapsed
    return BenchRow(
        row=row,
        scenario=scenario,
        frames=len(reports),
        p50_ms=p50 * 1e3,
        p99_ms=p99 * 1e3,
        max_ms=worst * 1e3,
        frames_per_second=rate,
        speedup=statistics.median(alone) * (rate if concurrency > 1 else 1 / p50),
        predicted_ms=plan.seconds * 1e3 if plan and plan.seconds else None,
        bytes_sent=round(statistics.mean(report.bytes_sent for report in reports)),
        bytes_received=round(statistics.mean(report.bytes_received for report in reports)),
        remote_share=statistics.mean(report.remote_fraction for report in reports),
        fallback_rounds=sum(report.fallback for report in reports),
        error=error,
        gateway_mb=memory[0],
        agent_mb=memory[1],
        warning=lag,
    )


@contextmanager
def _peak_memory(cluster: ClusterHandle | None) -> Iterator[list[float]]:
    """Yields megabytes, kept up to date: this process's growth, and the largest agent's resident size."""
    gc.collect()
    return_free_memory()
    process, done = psutil.Process(), threading.Event()
    base, peaks = process.memory_info().rss, [0.0, 0.0]

    def sample() -> None:
        agents = (
            agent.status.health.get("rss") for agent in (cluster.fleet.snapshot() if cluster else ()) if agent.status
        )
        peaks[0] = max(peaks[0], (process.memory_info().rss - base) / 1e6)
        peaks[1] = max([peaks[1], *(size / 1e6 for size in agents if isinstance(size, int))])

    def watch() -> None:
        while not done.is_set():
            sample()
            time.sleep(0.1)

    threading.Thread(target=watch, name="memory watch", daemon=True).start()
    try:
        yield peaks
    finally:
        done.set()
        sample()
