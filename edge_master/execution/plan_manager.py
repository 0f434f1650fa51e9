"""Which program runs a frame, and when to plan again."""

import logging
import threading
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from edge_master.cluster.local import LocalGraph
from edge_master.coding.terms import Shape
from edge_master.errors import InputError, one_line
from edge_master.execution.driver import SessionContext
from edge_master.execution.program import Program
from edge_master.execution.report import FrameReport
from edge_master.graph.model import Model
from edge_master.planning.costs import Costs
from edge_master.planning.fixed import fixed_plan
from edge_master.planning.plan import Plan
from edge_master.planning.planner import measured_plan
from edge_master.profiling.profiler import Profiler, blank_feed, time_graph

log = logging.getLogger(__name__)

Sizes: TypeAlias = tuple[tuple[str, Shape], ...]

MOST_SIZES = 4  # input sizes with a plan of their own; the least recently used goes
SETTLE_SECONDS = 2.0  # an agent that has come or gone for this long has done so for good
RETRY_SECONDS = 60.0  # between measurements of a cluster that runs slower than planned; it doubles each time
SECOND_OPINIONS = 2  # further measurements of a cluster that has never helped
UNSTEADY, STEADY = 0.04, 0.004  # stall rates: two recent stalls, and a long clean run


def sizes_of(feed: Mapping[str, Any]) -> Sizes:
    return tuple((name, value.shape) for name, value in feed.items() if isinstance(value, np.ndarray))


@dataclass
class PlanLease:
    """A program for one frame, or None for the whole model on the gateway. The borrower fills in the report."""

    program: Program | None
    report: FrameReport | None = None


class FixedPlanManager:
    """One program for every input size and every state of the cluster."""

    def __init__(self, model: Model, context: SessionContext, whole: LocalGraph) -> None:
        self._program = Program(
            model, {}, fixed_plan(model, context.options, len(context.fleet.agents)), context, whole
        )
        self._program.deploy()

    @property
    def plan(self) -> Plan | None:
        return self._program.plan

    @contextmanager
    def lease(self, sizes: Sizes, feed: Mapping[str, Any]) -> Iterator[PlanLease]:
        yield PlanLease(self._program)

    def close(self) -> None:
        self._program.withdraw()


@dataclass(frozen=True)
class ClusterSnapshot:
    """The state of the cluster that a plan was made for."""

    agent_indices: frozenset[int] = frozenset()
    unsteady: frozenset[int] = frozenset()
    memory_fraction: float = 1.0  # of each agent's budget; other models have the rest


@dataclass
class _Entry:
    """What is known of one input size."""

    alone: float | None = None
    program: Program | None = None
    snapshot: ClusterSnapshot = field(default_factory=ClusterSnapshot)
    costs: Costs | None = None  # that its program was planned with
    planned: float = 0.0
    retries: int = 0
    helped: bool = False  # some plan of it has used agents
    benched: bool = False  # its program was measured slower than the gateway alone
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=7))  # of frames that ran with no other


class AdaptivePlanManager:
    """A program for each input size. The first is made before its frame; later ones beside the running stream."""

    def __init__(
        self,
        model: Model,
        context: SessionContext,
        whole: LocalGraph,
        profiler: Profiler,
        memory_fraction: Callable[[], float],
    ) -> None:
        self._model, self._context, self._whole, self._profiler = model, context, whole, profiler
        self._memory_fraction = memory_fraction
        self._lock = threading.Lock()
        self._first = threading.Lock()
        self._entries: OrderedDict[Sizes, _Entry] = OrderedDict()
        self._borrowers: Counter[Program | None] = Counter()
        self._deployed: set[Program] = set()
        self._loans = 0
        self._snapshot, self._changed = ClusterSnapshot(), 0.0
        self._planner: threading.Thread | None = None
        self._closed = False
        if all(spec.shape and all(isinstance(size, int) for size in spec.shape) for spec in model.inputs):
            feed = blank_feed(model, model.nominal_shapes())
            self._begin(sizes_of(feed), feed)

    @property
    def plan(self) -> Plan | None:
        """That of the latest frame's size."""
        with self._lock:
            entry = next(reversed(self._entries.values()), None)
            return entry.program.plan if entry and entry.program and not entry.benched else None

    @property
    def planning(self) -> bool:
        return self._planner is not None and self._planner.is_alive()

    @contextmanager
    def lease(self, sizes: Sizes, feed: Mapping[str, Any]) -> Iterator[PlanLease]:
        self._begin(sizes, feed)
        with self._lock:
            entry = self._entries.setdefault(sizes, _Entry())
            self._entries.move_to_end(sizes)
            if len(self._entries) > MOST_SIZES:
                self._entries.popitem(last=False)
            # Agents that are busy with frames would be measured as slow, or not at all.
            lease = PlanLease(None if entry.benched or self._profiler.measuring else entry.program)
            self._loans += 1
            number, crowded = self._loans, self._borrowers.total() > 0
            self._borrowers[lease.program] += 1
        try:
            yield lease
        finally:
            with self._lock:
                self._borrowers -= Counter([lease.program])
                if lease.report and lease.report.seconds and lease.program in (None, entry.program):
                    # Frames that overlap slow each other, so only a size's first few are timed whatever else ran.
                    disturbed = crowded or self._loans > number or self.planning or lease.program is not entry.program
                    if entry.alone is None or not disturbed:
                        entry.recent.append(lease.report.seconds)
                    self._review(sizes, entry)
                self._tidy()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._entries.clear()
            self._tidy()

    def _begin(self, sizes: Sizes, feed: Mapping[str, Any]) -> None:
        with self._first:
            if self._entries or self._closed:
                return
            try:
                entry = _Entry(time_graph(self._whole, feed, self._context.clock) if self._model.nodes else 0.0)
            except InputError:
                return
            with self._lock:
                self._entries[sizes] = entry
                snapshot = self._look()
            self._plan(sizes, entry, snapshot)

    def _look(self) -> ClusterSnapshot:
        fleet, now = self._context.fleet, self._context.clock.now()
        with fleet.changed:
            rates = {agent.agent_index: agent.stall_rate(now) for agent in fleet.agents if agent.usable}
        known = self._snapshot
        unsteady = (
            agent_index
            for agent_index, rate in rates.items()
            if rate > (STEADY if agent_index in known.unsteady else UNSTEADY)
        )
        self._snapshot = ClusterSnapshot(frozenset(rates), frozenset(unsteady), self._memory_fraction())
        if self._snapshot.agent_indices != known.agent_indices:
            self._changed = now
        return self._snapshot

    def _review(self, sizes: Sizes, entry: _Entry) -> None:
        """After each frame: start planning again if there is a reason to."""
        context = self._context
        if self._closed or context.fleet.closed or self.planning or self._first.locked() or not context.options.help:
            return
        now, snapshot, retry, afresh = context.clock.now(), self._look(), False, False
        if entry.alone is None:
            if len(entry.recent) < 3:
                return
            entry.alone = min(entry.recent)
        elif snapshot != entry.snapshot:
            if snapshot.agent_indices != entry.snapshot.agent_indices and now - self._changed < SETTLE_SECONDS:
                return
        else:
            afresh = self._disappoints(entry)
            retry = afresh or (entry.costs is not None and len(entry.costs.agents) < len(snapshot.agent_indices))
            if not retry or now - entry.planned < RETRY_SECONDS * 2 ** min(entry.retries, 5):
                return
            entry.retries += 1
        # Not a daemon: ONNX Runtime aborts if the interpreter shuts down around a call.
        self._planner = threading.Thread(
            target=self._plan, args=(sizes, entry, snapshot, retry, afresh), name="fcdcc-planner", daemon=False
        )
        self._planner.start()

    def _disappoints(self, entry: _Entry) -> bool:
        """Whether the cluster may no longer be as it was measured. It benches a program that does not pay."""
        if entry.benched or entry.program is None:
            return True
        plan = entry.program.plan
        if not plan.agent_indices:
            return bool(entry.snapshot.agent_indices) and (entry.helped or entry.retries < SECOND_OPINIONS)
        if len(entry.recent) < 7 or plan.alone is None or plan.seconds is None or plan.overlapped:
            return False
        # The second fastest: a new program's first frames are slow, and so is any machine now and then.
        typical = sorted(entry.recent)[1]
        if typical > plan.alone:
            entry.benched = True
            log.warning(
                "frames take %.0f ms with the agents and %.0f ms without; the gateway works alone for now",
                typical * 1e3,
                plan.alone * 1e3,
            )
        return typical > 1.5 * plan.seconds

    def _plan(
        self, sizes: Sizes, entry: _Entry, snapshot: ClusterSnapshot, retry: bool = False, afresh: bool = False
    ) -> None:
        program = costs = None
        try:
            costs = self._profiler.measure(snapshot.agent_indices, snapshot.unsteady, retry=retry, afresh=afresh)
            costs = _with_memory_fraction(costs, snapshot.memory_fraction)
            program = self._program_for(sizes, entry, costs)
        except Exception as error:  # whatever went wrong, frames can still run
            log.warning("the gateway works alone, as planning failed: %s", one_line(error))
        with self._lock:
            entry.program, entry.costs, entry.snapshot = program, costs, snapshot
            entry.planned, entry.benched = self._context.clock.now(), False
            entry.helped |= bool(program and program.agent_indices)
            entry.recent.clear()
            self._deployed.update([program] if program else [])
            self._tidy()

    def _program_for(self, sizes: Sizes, entry: _Entry, costs: Costs) -> Program | None:
        """Deployed. It is the entry's own if nothing would change."""
        assert entry.alone is not None
        if self._closed or self._context.fleet.closed or (entry.program and costs == entry.costs):
            return entry.program
        shapes = self._model.shapes(dict(sizes))
        plan = measured_plan(self._model, shapes, self._context.options, costs, entry.alone)
        if entry.program and not entry.program.agent_indices and not plan.agent_indices:
            return entry.program
        log.info("%s", plan.summary())
        program = Program(self._model, shapes, plan, self._context, self._whole)
        try:
            program.deploy()
        except BaseException:
            program.withdraw()
            raise
        return program

    def _tidy(self) -> None:
        for program in self._deployed - {entry.program for entry in self._entries.values()} - self._borrowers.keys():
            self._deployed.remove(program)
            program.withdraw()


def _with_memory_fraction(costs: Costs, share: float) -> Costs:
    agents = {
        agent_index: replace(agent, memory=max(1, round(agent.memory * share)))
        for agent_index, agent in costs.agents.items()
    }
    return replace(costs, agents=agents)
