"""One model on one cluster. A frame runs its plan if the agents can help, and the whole model here if they cannot."""

import copy
import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from functools import lru_cache
from typing import Any, Self

from edge_master import memory
from edge_master.cluster.local import whole_model
from edge_master.errors import ClusterError, InputError
from edge_master.execution.context import SessionContext, UnsuitableFrame
from edge_master.execution.deadlines import StragglerPolicy
from edge_master.execution.feed import checked_feed
from edge_master.execution.footprint import check_model_fits, frame_bytes, frame_memory
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.plan_manager import AdaptivePlanManager, FixedPlanManager
from edge_master.execution.program import Program
from edge_master.execution.report import GATEWAY_STEPS, FrameReport, Span
from edge_master.execution.steps.local import LocalExecutor
from edge_master.execution.values import InputShapes, Values, input_shapes, model_outputs
from edge_master.graph.model import Model
from edge_master.planning.options import Options
from edge_master.planning.plan import CodedStep, Plan, StripStep, TiledStep, WholeStep
from edge_master.throttle import ThrottledLog

log = logging.getLogger(__name__)

WARNING_SECONDS = 30.0  # The least time between two warnings of one kind.


class Session:
    """Every command and `InferenceSession` run their frames through this class.

    Any number of threads may call `run` at once, and `concurrency` of them make progress. `memory_fraction` returns the
    part of each agent's memory that this model may plan with, which may change between frames. `handling` is as
    in `Costs`. With `background`, nothing waits for the agents: frames run on the gateway until a plan is deployed.
    Raises ModelError if the model does not fit in memory.
    """

    def __init__(
        self,
        model: Model,
        cluster: ClusterHandle,
        options: Options,
        *,
        memory_fraction: Callable[[], float] = lambda: 1.0,
        handling: float = 0.0,
        policy: StragglerPolicy | None = None,
        background: bool = False,
    ) -> None:
        fleet = cluster.fleet
        if fleet.closed:
            raise ClusterError("the cluster is closed; make the session inside the `with` block")
        check_model_fits(model)
        self.model, self.options = model, options
        # A second frame keeps the agents busy while the gateway works on the first. Throughput fills every queue.
        self.concurrency = 2 * len(fleet.addresses) + 2 if options.objective == "throughput" else 2
        self.devices = len(fleet.addresses) + 1
        self._slots = threading.BoundedSemaphore(self.concurrency)
        self._one_at_a_time = threading.Lock()
        self._context = SessionContext(fleet, options, policy or StragglerPolicy(), cluster.turns)
        self._whole_model = whole_model(model, fleet.clock)
        self._macs = lru_cache(32)(self._count_macs)
        self._frame_bytes = lru_cache(32)(lambda sizes: frame_bytes(model, dict(sizes)))
        self._warn = ThrottledLog(log, WARNING_SECONDS, fleet.clock.now).warn
        self._closed = False
        cluster.warn_about(model)
        if background and model.nodes:
            self._whole_model.open()
        elif options.plan != "local":
            fleet.wait_for_agents()
        self._plans: FixedPlanManager | AdaptivePlanManager
        if options.measured:
            self._plans = AdaptivePlanManager(
                model, self._context, self._whole_model, cluster.profiler, memory_fraction, handling, background
            )
        else:
            self._plans = FixedPlanManager(model, self._context, self._whole_model, cluster.profiler, background)

    @property
    def plan(self) -> Plan | None:
        """The plan for the latest frame's size, or None while there is none in use."""
        return self._plans.plan

    def prepare(self, feed: Mapping[str, Any]) -> None:
        """Make the first plan now, for inputs like these, or start to in the background. Raises InputError."""
        self._plans.prepare(checked_feed(self.model, feed))

    def wait_for_plan(self) -> None:
        """Return when no plan is being made in the background."""
        self._plans.wait()

    def run(self, feed: Mapping[str, Any]) -> tuple[Values, FrameReport]:
        """Return the model's outputs by name, and the frame's report. Raises InputError if the feed does not suit."""
        if self._closed or self._context.fleet.closed:
            raise ClusterError("the session or its cluster is closed; run frames inside the `with` block")
        clock, feed = self._context.clock, checked_feed(self.model, feed)
        sizes, plan = input_shapes(feed), self.plan
        macs, share = self._macs(sizes), 1 / self.concurrency if plan and plan.pipelined else 1.0
        need = self._frame_bytes(sizes)
        # Frames that were let in on a share of their need have room to run on the gateway only one at a time.
        in_turn = share < 1 and need >= memory.SMALL_BYTES
        self._plans.prepare(feed)
        with (
            self._slots,
            frame_memory(need, dict(sizes), share=share) as can_relay,
            self._context.turns.frame(),
            self._plans.lease(feed) as lease,
            clock.working(),
        ):
            program = lease.program if can_relay or (lease.program and not lease.program.plan.relays) else None
            report = lease.report = FrameReport(clock.now(), macs=macs)
            outputs = model_outputs(self.model, self._run(program, feed, report, in_turn=in_turn), feed)
            if need > memory.LARGE_BYTES:  # An output would keep a whole region of the arena from being given back.
                outputs = copy.deepcopy(outputs)
            report.seconds = clock.now() - report.started
        log.debug("frame: %.1f ms, %.0f%% on agents", report.seconds * 1e3, report.remote_fraction * 100)
        if report.fallback:
            self._warn("fallback", f"the gateway had to finish {report.fallback} rounds itself; {self._cause(report)}")
        return outputs, report

    def close(self) -> None:
        """Withdraw the model from the agents. Frames that are running still finish."""
        self._closed = True
        self._plans.close()
        self._whole_model.close()
        self._context.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, program: Program | None, feed: Values, report: FrameReport, *, in_turn: bool) -> Values:
        if program is not None:
            try:
                if _worth_running(program, forced=self.options.plan == "tiled"):
                    return program.run(feed, report)
                report.late.update(self._context.fleet.addresses[index] for index in program.agent_indices)
            except UnsuitableFrame as error:
                if str(error):
                    self._warn("unsuitable", f"{error}; the gateway runs such frames alone")
            report.coded = sum(isinstance(step, CodedStep) for step in program.plan.steps)
            report.tiled = sum(isinstance(step, TiledStep | StripStep | WholeStep) for step in program.plan.steps)
            report.fallback, report.remote_macs = report.coded + report.tiled, 0
        clock = self._context.clock
        values, start = dict(feed), clock.now()
        if self.model.nodes:
            with self._one_at_a_time if in_turn else nullcontext():
                LocalExecutor(self._whole_model).run(values, report)
        report.spans.append(Span(GATEWAY_STEPS, "whole model", start, clock.now()))
        return values

    def _cause(self, report: FrameReport) -> str:
        """Return why the gateway did the agents' work in this frame."""
        causes = [f"late agents: {', '.join(report.stragglers)}"] if report.stragglers else []
        if agent := next((agent for agent in self._context.fleet.snapshot() if agent.refusal), None):
            causes.insert(0, f"agent {agent.address} refused its subgraphs: {agent.refusal}")
        return "; ".join(causes) or "late agents: none; the results at hand were too ill-conditioned to decode"

    def _count_macs(self, sizes: InputShapes) -> int:
        with suppress(InputError):
            shapes = self.model.shapes(dict(sizes))
            return sum(self.model.macs(index, shapes) for index in range(len(self.model.nodes)))
        return 0


def _worth_running(program: Program, *, forced: bool) -> bool:
    """Return False if so many agents are out that computing their parts one by one is slower than the whole model."""
    if not program.agent_indices:
        return True
    available, plan = program.available_agents(), program.plan
    # A whole frame needs only one agent, and its predicted time includes work that the gateway alone would have too.
    if forced or plan.pipelined or plan.alone is None or plan.seconds is None:
        return available > 0
    return available > 0 and plan.seconds * (len(program.agent_indices) + 1) / (available + 1) <= 1.25 * plan.alone
