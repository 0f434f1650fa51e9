"""The path of a frame: its program if the agents can help, and the whole model on the gateway if they cannot."""

import logging
import math
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from edge_master.cluster.fleet import Fleet
from edge_master.cluster.local import whole_model
from edge_master.errors import ClusterError, InputError
from edge_master.execution.driver import SessionContext, UnsuitableFrame
from edge_master.execution.feed import checked_feed
from edge_master.execution.plan_manager import AdaptivePlanManager, FixedPlanManager, Sizes, sizes_of
from edge_master.execution.program import LocalExecutor, Program
from edge_master.execution.report import FrameReport, Span
from edge_master.graph.model import Model
from edge_master.planning.options import Options
from edge_master.planning.plan import CodedStep, TiledStep, WholeStep
from edge_master.profiling.profiler import Profiler

log = logging.getLogger(__name__)

NOTICE_SECONDS = 30.0


class Session:
    """One model on one cluster. Threads may call `run` at once; `concurrency` of them make progress.

    `memory_fraction` gives the part of each agent's memory that this model may plan with. It may change between frames.
    """

    def __init__(
        self,
        model: Model,
        fleet: Fleet,
        profiler: Profiler,
        options: Options,
        memory_fraction: Callable[[], float] = lambda: 1.0,
    ) -> None:
        if fleet.closed:
            raise ClusterError("the cluster is closed; make the session inside the `with` block")
        self.model, self.fleet, self.options = model, fleet, options
        # A second frame keeps the agents busy while the gateway works on the first. Throughput fills every queue.
        self.concurrency = 2 * len(fleet.agents) + 2 if options.objective == "throughput" else 2
        self._lanes = threading.BoundedSemaphore(self.concurrency)
        self._context = SessionContext(fleet, options, ThreadPoolExecutor(1, "fcdcc-own-share"))
        self._whole = whole_model(model, fleet.clock)
        self._macs = lru_cache(32)(self._count_macs)
        self._noticed: dict[str, float] = {}
        self._closed = False
        if options.plan != "local":
            fleet.gather()
        self.plans: FixedPlanManager | AdaptivePlanManager
        if options.plan in ("local", "every-conv"):
            self.plans = FixedPlanManager(model, self._context, self._whole)
        else:
            self.plans = AdaptivePlanManager(model, self._context, self._whole, profiler, memory_fraction)

    def run(self, feed: Mapping[str, Any]) -> tuple[dict[str, Any], FrameReport]:
        """The model's outputs by name. InputError if the feed does not suit the model."""
        if self._closed or self.fleet.closed:
            raise ClusterError("the session or its cluster is closed; run frames inside the `with` block")
        clock, feed = self.fleet.clock, checked_feed(self.model, feed)
        sizes = sizes_of(feed)
        macs = self._macs(sizes)
        with self._lanes, self.plans.lease(sizes, feed) as lease, clock.working():
            report = lease.report = FrameReport(clock.now(), macs=macs)
            values = self._run(lease.program, feed, report)
            outputs = {spec.name: self._output(spec.name, values, feed) for spec in self.model.outputs}
            report.seconds = clock.now() - report.started
        if report.fallback:
            late = ", ".join(report.stragglers) or "none; the results at hand were too ill-conditioned to decode"
            self._notice("fallback", f"the gateway had to finish {report.fallback} rounds itself; late agents: {late}")
        return outputs, report

    def close(self) -> None:
        self._closed = True
        self.plans.close()
        self._context.helper.shutdown(wait=False)

    def _run(self, program: Program | None, feed: dict[str, Any], report: FrameReport) -> dict[str, Any]:
        if program is not None:
            try:
                if self._can_help(program):
                    return program.run(feed, report)
                report.late.update(self.fleet.agents[agent_index].address for agent_index in program.agent_indices)
            except UnsuitableFrame as error:
                if str(error):
                    self._notice("unsuitable", f"{error}; the gateway runs such frames alone")
            report.coded = sum(isinstance(step, CodedStep) for step in program.plan.steps)
            report.tiled = sum(isinstance(step, TiledStep | WholeStep) for step in program.plan.steps)
            report.fallback, report.remote_macs = report.coded + report.tiled, 0
        values, start = dict(feed), self.fleet.clock.now()
        if self.model.nodes:
            LocalExecutor(self._whole).run(values, report)
        report.spans.append(Span("gateway", "whole model", start, self.fleet.clock.now()))
        return values

    def _can_help(self, program: Program) -> bool:
        """Standing in for most of the agents, piece by piece, is slower than running the model whole."""
        if not program.agent_indices:
            return True
        available, plan = program.available(), program.plan
        if plan.alone is None or plan.seconds is None:
            return available > 0
        return available > 0 and plan.seconds * (len(program.agent_indices) + 1) / (available + 1) <= 1.25 * plan.alone

    def _output(self, name: str, values: Mapping[str, Any], feed: Mapping[str, Any]) -> Any:
        """The caller may write to an output, so it is never a weight or the caller's own input."""
        value = values[name] if name in values else self.model.weights[name]
        return value.copy() if isinstance(value, np.ndarray) and (name in feed or name not in values) else value

    def _count_macs(self, sizes: Sizes) -> int:
        with suppress(InputError):
            shapes = self.model.shapes(dict(sizes))
            return sum(self.model.macs(index, shapes) for index in range(len(self.model.nodes)))
        return 0

    def _notice(self, kind: str, text: str) -> None:
        now = self.fleet.clock.now()
        if now - self._noticed.get(kind, -math.inf) > NOTICE_SECONDS:
            self._noticed[kind] = now
            log.warning("%s", text)
