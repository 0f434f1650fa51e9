"""Gives each frame a program to run, and makes new programs in the background when replanning.py says so."""

import copy
import logging
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from edge_master import memory
from edge_master.cluster.local import LocalGraph, copied_bytes
from edge_master.errors import InputError, ModelError, one_line
from edge_master.execution.context import SessionContext
from edge_master.execution.footprint import frame_bytes, frame_memory
from edge_master.execution.occupancy import Occupancy
from edge_master.execution.program import Program
from edge_master.execution.replanning import ClusterSnapshot, PlanHistory, ReplanReason
from edge_master.execution.report import FrameReport
from edge_master.execution.values import InputShapes, input_shapes
from edge_master.graph.model import Model
from edge_master.planning.costs import Costs
from edge_master.planning.fixed import fixed_plan
from edge_master.planning.plan import Plan
from edge_master.planning.plan_cache import PlanCache
from edge_master.planning.planner import ranked_plans
from edge_master.profiling.gateway import blank_feed, time_graph
from edge_master.profiling.profiler import Profiler
from edge_master.progress import doing

log = logging.getLogger(__name__)

MOST_SIZES = 4  # Input sizes with a plan of their own. The least recently used one is dropped.
IDLE_FRAMES = 8  # The whole model's session is closed when this many frames in a row have done without it.


@dataclass
class PlanLease:
    """One frame's hold on a program, which stays deployed until the frame ends.

    With no program, the frame runs the whole model on the gateway. The frame sets `report`, for the manager to judge
    the plan by.
    """

    program: Program | None
    report: FrameReport | None = None


@dataclass
class _Streak:
    """The frames in a row, up to the latest, of which the agents did a part."""

    frames: int = 0

    def add(self, report: FrameReport | None) -> None:
        self.frames = self.frames + 1 if report and report.remote_macs > 0 else 0

    @property
    def is_long(self) -> bool:
        return self.frames >= IDLE_FRAMES


class _Planner:
    """A thread that makes one plan at a time."""

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None

    @property
    def busy(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def start(self, work: Callable[[], None]) -> None:
        # It is not a daemon, because ONNX Runtime aborts if the interpreter shuts down around a call.
        thread = threading.Thread(target=work, name="fcdcc-planner", daemon=False)
        thread.start()
        self._thread = thread  # Only now may another thread join it.

    def wait(self) -> None:
        if thread := self._thread:
            thread.join()


class FixedPlanManager:
    """Keeps one program, for every input size and every state of the cluster."""

    def __init__(
        self, model: Model, context: SessionContext, whole_model: LocalGraph, profiler: Profiler, background: bool
    ) -> None:
        plan = fixed_plan(model, context.options, len(context.fleet.addresses))
        log.debug("the fixed plan has %d steps on agents %s", len(plan.steps), sorted(plan.agent_indices))
        self._context, self._whole_model, self._profiler = context, whole_model, profiler
        program = Program(model, {}, plan, context, whole_model)
        self._plan, self._planner, self._deployed = plan, _Planner(), False
        self._program: Program | None = program  # It is None once closed, which frees its sessions.
        self._distributed = _Streak()
        if background and plan.agent_indices:
            self._planner.start(partial(self._deploy_later, program))
        else:
            self._deploy(program)

    @property
    def plan(self) -> Plan | None:
        return self._plan if self._deployed else None

    def prepare(self, feed: Mapping[str, Any]) -> None:
        """Do nothing, as the one program serves every size."""

    def wait(self) -> None:
        self._planner.wait()

    @contextmanager
    def lease(self, feed: Mapping[str, Any]) -> Iterator[PlanLease]:
        yield (lease := PlanLease(self._program if self._deployed else None))
        self._distributed.add(lease.report)
        if self._distributed.is_long:
            self._whole_model.close()

    def close(self) -> None:
        program, self._program = self._program, None
        if program:
            program.withdraw()

    def _deploy(self, program: Program) -> None:
        if program.agent_indices:
            self._profiler.pace_sends()
        program.deploy()
        self._deployed = True

    def _deploy_later(self, program: Program) -> None:
        self._context.fleet.wait_for_agents()
        self._deploy(program)
        if self._program is None:
            program.withdraw()
        elif not self._context.fleet.closed:
            self._whole_model.close()
            _log_ready(program)


@dataclass
class _SizeEntry:
    """The program for one input size, and its history."""

    sizes: InputShapes
    history: PlanHistory
    program: Program | None = None


class AdaptivePlanManager:
    """Keeps a measured program for each input size.

    The first is made before its frame, unless `background`, and the rest beside frames.
    """

    def __init__(
        self,
        model: Model,
        context: SessionContext,
        whole_model: LocalGraph,
        profiler: Profiler,
        memory_fraction: Callable[[], float],
        handling: float = 0.0,
        background: bool = False,
    ) -> None:
        self._model, self._context, self._whole_model, self._profiler = model, context, whole_model, profiler
        self._memory_fraction, self._handling, self._background = memory_fraction, handling, background
        self._forced = context.options.plan == "tiled"
        self._lock = threading.Lock()
        self._first_plan_lock = threading.Lock()
        self._entries: OrderedDict[InputShapes, _SizeEntry] = OrderedDict()  # least recently used first
        self._leased: Counter[Program | None] = Counter()
        self._deployed: set[Program] = set()
        self._occupancy = Occupancy()
        self._cluster, self._cluster_changed_at = ClusterSnapshot(), 0.0
        self._planner = _Planner()
        self._distributed = _Streak(0 if background else IDLE_FRAMES)
        self._planned = self._closed = False
        if model.has_fixed_size:
            self.prepare(blank_feed(model, model.nominal_shapes()))

    @property
    def plan(self) -> Plan | None:
        with self._lock:
            entry = next(reversed(self._entries.values()), None)
            return entry.history.plan if entry and not entry.history.disabled else None

    def prepare(self, feed: Mapping[str, Any]) -> None:
        """Make the first plan or start to, unless there is one already. A frame that cannot fit starts none."""
        if self._planned and not self._first_plan_lock.locked():
            return
        if memory.budget.shortage(frame_bytes(self._model, dict(input_shapes(feed))), "", ""):
            return
        with self._first_plan_lock:
            with self._lock:
                if self._planned or self._closed or self._planner.busy:
                    return
                entry = self._entry_for(input_shapes(feed))
                if self._background:
                    # The caller may change its arrays once its frame has ended.
                    self._planner.start(partial(self._first_plan_later, entry, copy.deepcopy(feed)))
                    return
            self._first_plan(entry, feed)

    def wait(self) -> None:
        self._planner.wait()

    @contextmanager
    def lease(self, feed: Mapping[str, Any]) -> Iterator[PlanLease]:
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
                    elif lease.program is entry.program and not self._planner.busy:  # Planning slows frames.
                        entry.history.recent.append(seconds)
                    self._review(entry)
                self._distributed.add(lease.report)
                if lease.program:
                    self._close_whole_model(lease.program.plan)
                self._withdraw_unused()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._entries.clear()
            self._withdraw_unused()

    def _close_whole_model(self, plan: Plan) -> None:
        """Free the whole model's copy of the weights, if neither this plan nor the latest frames use it."""
        if plan.agent_indices and not plan.pipelined and self._distributed.is_long:
            self._whole_model.close()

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
        busy = self._planner.busy or self._first_plan_lock.locked()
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
            self._planner.start(partial(self._replan, entry, cluster, reason))

    def _first_plan(self, entry: _SizeEntry, feed: Mapping[str, Any]) -> None:
        """Time the model unless the cache has its time, and plan. A feed that does not suit leaves no entry."""
        context, sizes = self._context, dict(entry.sizes)
        try:
            alone = (cache := self._plan_cache(entry)) and cache.alone()
            if not alone and self._model.nodes:
                doing(f"timing {self._model.name}")
                with frame_memory(frame_bytes(self._model, sizes), sizes):
                    alone = time_graph(self._whole_model, feed, context.clock, context.turns)
        except InputError:  # The frame itself will give this error to the caller.
            with self._lock:
                self._entries.pop(entry.sizes, None)
            return
        with self._lock:
            self._planned = True
            entry.history.alone = min([alone or 0.0, *entry.history.recent])
            cluster = self._observe_cluster()
        self._replan(entry, cluster, ReplanReason.FIRST_PLAN)

    def _first_plan_later(self, entry: _SizeEntry, feed: Mapping[str, Any]) -> None:
        self._context.turns.wait_for_lull()
        self._context.fleet.wait_for_agents()
        if not (self._closed or self._context.fleet.closed):
            self._first_plan(entry, feed)
            _log_ready(entry.program)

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
        memory.give_back()

    def _ranked_plans(self, entry: _SizeEntry, costs: Costs) -> list[Plan]:
        """Return the plans for these costs. They are the entry's own list if nothing would change."""
        current, history = entry.program, entry.history
        assert history.alone is not None
        if self._closed or self._context.fleet.closed or (current and costs == history.costs):
            return history.ranked
        shapes = self._model.shapes(dict(entry.sizes))
        # Stalls pass, so a plan that avoids an unsteady agent is not worth keeping.
        cache = None if any(agent.stall_rate for agent in costs.agents.values()) else self._plan_cache(entry)
        if ranked := cache and cache.plans(costs):
            log.debug("the plans came from the cache")
        else:
            doing("planning")
            ranked = ranked_plans(self._model, shapes, self._context.options, costs, history.alone)
            if cache and not (current and costs.absent):  # An agent that has just left will likely be back.
                cache.write(ranked, costs, history.alone)
        if self._closed or self._context.fleet.closed:
            return history.ranked
        return history.ranked if current and not current.agent_indices and not ranked[0].agent_indices else ranked

    def _plan_cache(self, entry: _SizeEntry) -> PlanCache | None:
        if (measurements := self._profiler.cache_key()) is None:
            return None
        return PlanCache(self._model, self._model.shapes(dict(entry.sizes)), self._context.options, measurements)

    def _deployed_program(self, entry: _SizeEntry, plan: Plan) -> Program:
        log.info("%s", plan.summary())
        doing("building the subgraphs")
        self._close_whole_model(plan)
        need = copied_bytes(self._model) if plan.agent_indices and not plan.pipelined else 0
        if message := memory.budget.shortage(need, "the plan", "use a smaller model"):
            raise ModelError(message)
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


def _log_ready(program: Program | None) -> None:
    if program and program.agent_indices:
        log.info("frames now run on %d agents", len(program.agent_indices))


def _with_memory_fraction(costs: Costs, fraction: float) -> Costs:
    agents = {i: replace(agent, memory=max(1, round(agent.memory * fraction))) for i, agent in costs.agents.items()}
    return replace(costs, agents=agents)
