"""When to plan again. There are no locks, threads or I/O here: what was seen goes in, and a reason comes out."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum

from edge_master.cluster.snapshots import AgentSnapshot
from edge_master.planning.costs import Costs
from edge_master.planning.plan import Plan

SETTLE_SECONDS = 2.0  # An agent that has come or gone for this long has done so for good.
RETRY_SECONDS = 60.0  # Between measurements of a cluster that runs slower than planned. It doubles each time.
SECOND_OPINIONS = 2  # Further measurements of a cluster that has never helped.
# An agent becomes unsteady above the first stall rate (two recent stalls), and steady below the second.
UNSTEADY, STEADY = 0.04, 0.004
RECENT_FRAMES = 7


class ReplanReason(Enum):
    FIRST_PLAN = "this input size has no plan yet"
    CLUSTER_CHANGED = "the usable agents, their stalls or their memory have changed"
    UNMEASURED_AGENT = "an agent could not be measured before"
    SLOWER_THAN_PLANNED = "the agents help less than they should"


@dataclass(frozen=True)
class ClusterSnapshot:
    """Those facts about the cluster whose change calls for a new plan."""

    usable: frozenset[int] = frozenset()  # agent indices
    unsteady: frozenset[int] = frozenset()
    memory_fraction: float = 1.0  # Of each agent's budget. Other models have the rest.

    def updated(self, agents: Iterable[AgentSnapshot], memory_fraction: float) -> "ClusterSnapshot":
        rates = {agent.index: agent.stall_rate for agent in agents if agent.state.usable}
        unsteady = (index for index, rate in rates.items() if rate > (STEADY if index in self.unsteady else UNSTEADY))
        return ClusterSnapshot(frozenset(rates), frozenset(unsteady), memory_fraction)


@dataclass
class PlanHistory:
    """How the plan for one input size was made, and how it has fared since. Times are in seconds."""

    alone: float | None = None  # A frame on the gateway alone.
    plan: Plan | None = None
    cluster: ClusterSnapshot = field(default_factory=ClusterSnapshot)  # What the plan was made for,
    costs: Costs | None = None  # and what it was made from.
    planned_at: float = 0.0
    retries: int = 0
    ever_distributed: bool = False
    disabled: bool = False  # The plan proved slower than the gateway alone, and is not used.
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=RECENT_FRAMES))

    def start_plan(self, plan: Plan | None, cluster: ClusterSnapshot, costs: Costs | None, now: float) -> None:
        self.plan, self.cluster, self.costs = plan, cluster, costs
        self.planned_at, self.disabled = now, False
        self.ever_distributed |= bool(plan and plan.agent_indices)
        self.recent.clear()

    @property
    def typical(self) -> float | None:
        """The second fastest recent frame, as a new program's first frames are slow and so is any machine at times."""
        return sorted(self.recent)[1] if len(self.recent) == RECENT_FRAMES else None

    def review(self, cluster: ClusterSnapshot, changed_at: float, now: float) -> ReplanReason | None:
        """Return the reason to plan again now, if there is one. It also disables a plan that does not pay.

        `changed_at` is when the set of usable agents last changed.
        """
        if self.alone is None:
            if len(self.recent) < 3:
                return None
            self.alone = min(self.recent)
            return ReplanReason.FIRST_PLAN
        if cluster != self.cluster:
            settling = cluster.usable != self.cluster.usable and now - changed_at < SETTLE_SECONDS
            return None if settling else ReplanReason.CLUSTER_CHANGED
        if self._underperforms():
            reason = ReplanReason.SLOWER_THAN_PLANNED
        elif self.costs is not None and len(self.costs.agents) < len(cluster.usable):
            reason = ReplanReason.UNMEASURED_AGENT
        else:
            return None
        if now - self.planned_at < RETRY_SECONDS * 2 ** min(self.retries, 5):
            return None
        self.retries += 1
        return reason

    def _underperforms(self) -> bool:
        """Return whether the cluster may no longer be as it was measured."""
        plan, typical = self.plan, self.typical
        if self.disabled or plan is None:
            return True
        if not plan.agent_indices:
            return bool(self.cluster.usable) and (self.ever_distributed or self.retries < SECOND_OPINIONS)
        if typical is None or plan.alone is None or plan.seconds is None or plan.pipelined:
            return False
        self.disabled = typical > plan.alone
        return typical > 1.5 * plan.seconds
