"""Gives each frame a program to run, and makes new programs in the background when replanning.py says so."""

import logging
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from edge_master.cluster.local import LocalGraph
from edge_master.errors import InputError, one_line
from edge_master.execution.context import SessionContext
from edge_master.execution.occupancy import Occupancy
from edge_master.execution.program import Program
from edge_master.execution.replanning import ClusterSnapshot, PlanHistory, ReplanReason
from edge_master.execution.report import FrameReport
from edge_master.execution.values import InputShapes, input_shapes
from edge_master.graph.model import Model
from edge_master.planning.costs import Costs
from edge_master.planning.fixed import fixed_plan
from edge_master.planning.plan import Plan
from edge_master.planning.planner import ranked_plans
from edge_master.profiling.gateway import blank_feed, time_graph
from edge_master.profiling.profiler import Profiler

log = logging.getLogger(__name__)

MOST_SIZES = 4  # Input sizes with a plan of their own. The least recently used one is dropped.


@dataclass
class PlanLease:
    """One frame's hold on a program, which stays deployed until the frame ends.

    With no program, the frame runs the whole model on the gateway. The frame sets `report`, for the manager to judge
    the plan by.
    """

    program: Program | None
    report: FrameReport | None = None


class FixedPlanManager:
    """Keeps one program, for every input size and every state of the cluster."""

    def __init__(self, model: Model, context: SessionContext, whole_model: LocalGraph, profiler: Profiler) -> None:
        plan = fixed_plan(model, context.options, len(context.fleet.addresses))
        log.debug("the fixed plan has %d steps on agents %s", len(plan.steps), sorted(plan.agent_indices))
        self._program = Program(model, {}, plan, context, whole_model)
        if plan.agent_indices:
            profiler.pace_sends()
        self._program.deploy()

    @property
    def plan(self) -> Plan | None:
        return self._program.plan

    def prepare(self, feed: Mapping[str, Any]) -> None:
        """Do nothing, as the one program is ready from the start."""

    @contextmanager
    def lease(self, feed: Mapping[str, Any]) -> Iterator[PlanLease]:
        yield PlanLease(self._program)

    def close(self) -> None:
        self._program.withdraw()


@dataclass
class _SizeEntry:
    """The program for one input size, and its history."""

    sizes: InputShapes
    history: PlanHistory
    program: Program | None = None


class AdaptivePlanManager:
    """Keeps a measured program for each input size. The first is made before its frame, and the rest beside frames."""

    def __init__(
        self,
        model: Model,
        context: SessionContext,
        whole_model: LocalGraph,
        profiler: Profiler,
        memory_fraction: Callable[[], float],
        handling: float = 0.0,
    ) -> None:
        self._model, self._context, self._whole_model, self._profiler = model, context, whole_model, profiler
        self._memory_fraction, self._handling = memory_fraction, handling
        self._forced = context.options.plan == "tiled"
        self._lock = threading.Lock()
        self._first_plan_lock = threading.Lock()
        self._entries: OrderedDict[InputShapes, _SizeEntry] = OrderedDict()  # least recently used first
        self._leased: Counter[Program | None] = Counter()
        self._deployed: set[Program] = set()
        self._occupancy = Occupancy()
        self._cluster, self._cluster_changed_at = ClusterSnapshot(), 0.0
        self._planner: threading.Thread | None = None
        self._closed = False
        if all(spec.shape and all(isinstance(size, int) for size in spec.shape) for spec in model.inputs):
            self.prepare(blank_feed(model, model.nominal_shapes()))

    @property
    def plan(self) -> Plan | None:
        with self._lock:
            entry = next(reversed(self._entries.values()), None)
            return entry.history.plan if entry and not entry.history.disabled else None

    def prepare(self, feed: Mapping[str, Any]) -> None:
        """Make the first plan, on this thread, unless there is one already."""
        with self._first_plan_lock:
            if self._entries or self._closed:
                return
            try:
                alone = time_graph(self._whole_model, feed, self._context.clock) if self._model.nodes else 0.0
            except InputError:  # The frame itself will give this error to the caller.
                return
            entry = _SizeEntry(input_shapes(feed), PlanHistory(alone, self._forced))
            with self._lock:
                self._entries[entry.sizes] = entry
                cluster = self._observe_cluster()
            self._replan(entry, cluster, ReplanReason.FIRST_PLAN)

    @contextmanager
    def lease(self, feed: Mapping[str, Any]) -> Iterator[PlanLease]:
        self.prepare(feed)
        with self._lock:
            entry = self._entry_for(input_shapes(feed))
            # Agents that were busy with frames would be measured as slow, or not at all.
            lease = PlanLease(None if entry.history.disabled or self._profiler.measuring else entry.program)
            mark = self._occupancy.start(self._context.clock.now())
            self._leased[lease.program] += 1
        try:
            yield lease
        finally:
            with self._lock:
                self._leased -= Counter([lease.program])
                seconds = self._occupancy.finish(mark, self._context.clock.now())
                if lease.report and lease.report.seconds and lease.program in (None, entry.program):
                    if entry.history.alone is None:  # A size with no plan yet is being timed on the gateway alone.
                        entry.history.recent.append(lease.report.seconds)
                    elif lease.program is entry.program and not self._planning:  # The planner's thread slows frames.
                        entry.history.recent.append(seconds)
                    self._review(entry)
                self._withdraw_unused()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._entries.clear()
            self._withdraw_unused()

    @property
    def _planning(self) -> bool:
        return self._planner is not None and self._planner.is_alive()

    def _entry_for(self, sizes: InputShapes) -> _SizeEntry:
        if sizes not in self._entries:
            self._entries[sizes] = _SizeEntry(sizes, PlanHistory(forced=self._forced))
        self._entries.move_to_end(sizes)
        if len(self._entries) > MOST_SIZES:
            self._entries.popitem(last=False)
        return self._entries[sizes]

    def _observe_cluster(self) -> ClusterSnapshot:
        before, fleet = self._cluster, self._context.fleet
        self._cluster = before.updated(fleet.snapshot(), fleet.links, self._memory_fraction(), fleet.clock.now())
        if self._cluster.usable != before.usable:
            self._cluster_changed_at = self._context.clock.now()
        return self._cluster

    def _review(self, entry: _SizeEntry) -> None:
        """Start the planner's thread if the frame that just ended gives a reason to."""
        context, history = self._context, entry.history
        busy = self._planning or self._first_plan_lock.locked()
        if self._closed or context.fleet.closed or busy or not context.policy.replans:
            return
        cluster, was_disabled = self._observe_cluster(), history.disabled
        reason = history.review(cluster, self._cluster_changed_at, context.clock.now())
        if history.disabled and not was_disabled:
            times = (1e3 * (seconds or 0) for seconds in (history.typical, history.alone))
            log.warning(
                "frames take %.0f ms with the agents and %.0f ms without; the gateway works alone for now", *times
            )
        if reason is not None:
            # It is not a daemon, because ONNX Runtime aborts if the interpreter shuts down around a call.
            self._planner = threading.Thread(
                target=self._replan, args=(entry, cluster, reason), name="fcdcc-planner", daemon=False
            )
            self._planner.start()

    def _replan(self, entry: _SizeEntry, cluster: ClusterSnapshot, reason: ReplanReason) -> None:
        """Measure, plan and deploy, and then give the entry its new program."""
        log.debug("planning for %s on agents %s: %s", dict(entry.sizes), sorted(cluster.usable), reason.value)
        history, program, costs = entry.history, None, None
        alternative = history.alternative() if reason is ReplanReason.BETTER_PLAN else None
        try:
            if alternative is None:
                afresh = reason is ReplanReason.SLOWER_THAN_PLANNED
                retry = afresh or reason is ReplanReason.UNMEASURED_AGENT
                costs = self._profiler.measure(cluster.usable, cluster.unsteady, retry=retry, afresh=afresh)
                costs = replace(_with_memory_fraction(costs, cluster.memory_fraction), handling=self._handling)
                costs = costs if self._context.policy.uses_strips else replace(costs, linked=frozenset())
                ranked = self._ranked_plans(entry, costs)
                program = entry.program if ranked is history.ranked else self._deployed_program(entry, ranked[0])
            else:
                ranked, program = history.ranked, self._deployed_program(entry, history.ranked[alternative])
        except Exception as error:  # Whatever went wrong, frames can still run.
            log.warning("the gateway works alone, as planning failed: %s", one_line(error))
            ranked, alternative = [], None
        log.debug("the plan is %s", "unchanged" if program is entry.program else "replaced")
        with self._lock:
            entry.program = program
            if alternative is None:
                history.start_plans(ranked, cluster, costs, self._context.clock.now())
            else:
                history.switch_to(alternative)
            self._deployed.update([program] if program else [])
            self._withdraw_unused()

    def _ranked_plans(self, entry: _SizeEntry, costs: Costs) -> list[Plan]:
        """Return the plans for these costs. They are the entry's own list if nothing would change."""
        current, history = entry.program, entry.history
        assert history.alone is not None
        if self._closed or self._context.fleet.closed or (current and costs == history.costs):
            return history.ranked
        shapes = self._model.shapes(dict(entry.sizes))
        ranked = ranked_plans(self._model, shapes, self._context.options, costs, history.alone)
        return history.ranked if current and not current.agent_indices and not ranked[0].agent_indices else ranked

    def _deployed_program(self, entry: _SizeEntry, plan: Plan) -> Program:
        log.info("%s", plan.summary())
        program = Program(self._model, self._model.shapes(dict(entry.sizes)), plan, self._context, self._whole_model)
        try:
            program.deploy()
        except BaseException:
            program.withdraw()
            raise
        return program

    def _withdraw_unused(self) -> None:
        for program in self._deployed - {entry.program for entry in self._entries.values()} - self._leased.keys():
            self._deployed.remove(program)
            program.withdraw()


def _with_memory_fraction(costs: Costs, fraction: float) -> Costs:
    agents = {i: replace(agent, memory=max(1, round(agent.memory * fraction))) for i, agent in costs.agents.items()}
    return replace(costs, agents=agents)
