"""When to plan again. There are no locks, threads or I/O here: what was seen goes in, and a reason comes out."""

import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum

from edge_master.cluster.mesh import linked_team
from edge_master.cluster.snapshots import AgentSnapshot
from edge_master.cluster.upload import RETRY_SECONDS as UPLOAD_RETRY_SECONDS
from edge_master.planning.costs import Costs
from edge_master.planning.plan import Plan
from edge_master.planning.planner import LEAST_GAIN

SETTLE_SECONDS = 2.0  # An agent that has come or gone for this long has done so for good.
RETRY_SECONDS = 60.0  # Between measurements of a cluster that runs slower than planned. It doubles each time.
SECOND_OPINIONS = 2  # Further measurements of a cluster that has never helped.
# An agent becomes unsteady above the first stall rate (two recent stalls), and steady below the second.
UNSTEADY, STEADY = 0.04, 0.004
MOST_COMMON_ERROR = 1.5  # A plan that is slower than predicted by more than this has a trouble of its own.
FIRST_FRAMES, RECENT_FRAMES = 4, 7


class ReplanReason(Enum):
    FIRST_PLAN = "this input size has no plan yet"
    CLUSTER_CHANGED = "the usable agents, their stalls or their memory have changed"
    UNMEASURED_AGENT = "an agent could not be measured, or reached by the others, before"
    BETTER_PLAN = "frames have shown that another of the plans should be faster"
    SLOWER_THAN_PLANNED = "the agents help less than they should"


@dataclass(frozen=True)
class ClusterSnapshot:
    """Those facts about the cluster whose change calls for a new plan."""

    usable: frozenset[int] = frozenset()  # agent indices
    unsteady: frozenset[int] = frozenset()
    memory_fraction: float = 1.0  # Of each agent's budget. Other models have the rest.
    linked: int = field(default=0, compare=False)  # How many agents could run strips together.
    uploading: bool = field(default=False, compare=False)  # Weights are on their way, which slows frames.

    def updated(
        self, agents: Sequence[AgentSnapshot], links: frozenset[tuple[int, int]], memory_fraction: float, now: float
    ) -> "ClusterSnapshot":
        linked = linked_team([agent.index for agent in agents if agent.state.usable and agent.runs_strips], links)
        rates = {agent.index: agent.stall_rate for agent in agents if agent.state.usable}
        unsteady = (index for index, rate in rates.items() if rate > (STEADY if index in self.unsteady else UNSTEADY))
        uploading = any(agent.uploading and now - agent.upload_progressed_at < UPLOAD_RETRY_SECONDS for agent in agents)
        return ClusterSnapshot(frozenset(rates), frozenset(unsteady), memory_fraction, len(linked), uploading)


@dataclass
class PlanHistory:
    """The plans for one input size, how they were made, and how they have fared. Times are in seconds.

    The planner ranks a few plans by prediction, and real frames then decide among them and the gateway alone.
    """

    alone: float | None = None  # A frame on the gateway alone.
    forced: bool = False  # The user asked for the plan whatever its speed.
    ranked: list[Plan] = field(default_factory=list)
    seen: dict[int, float] = field(default_factory=dict)  # The frame time of each that has been tried, by position.
    current: int = 0
    cluster: ClusterSnapshot = field(default_factory=ClusterSnapshot)  # What the plans were made for,
    costs: Costs | None = None  # and what they were made from.
    planned_at: float = 0.0
    retries: int = 0
    ever_distributed: bool = False
    disabled: bool = False  # The current plan proved slower than the gateway alone, and is not used.
    stalled: bool = False  # Some agent was unsteady at the last review.
    stall_factor: float = 1.0  # By how much stalls slow a plan that is not coded, as last seen.
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=RECENT_FRAMES))

    @property
    def plan(self) -> Plan | None:
        return self.ranked[self.current] if self.ranked else None

    def start_plans(self, ranked: list[Plan], cluster: ClusterSnapshot, costs: Costs | None, now: float) -> None:
        """Begin with the first of these plans. Given its own list again, it keeps what it has seen of them."""
        if ranked is not self.ranked:
            self.ranked, self.seen, self.current, self.stall_factor = ranked, {}, 0, 1.0
        self.cluster, self.costs, self.planned_at = cluster, costs, now
        self.ever_distributed |= any(plan.agent_indices for plan in ranked)
        self.switch_to(self.current)

    def switch_to(self, position: int) -> None:
        self.current, self.disabled = position, False
        self.recent.clear()

    @property
    def typical(self) -> float | None:
        """The second fastest recent frame, as a new program's first frames are slow and so is any machine at times.

        A new plan is judged sooner, by its fastest frame, so that a bad one does not last.
        """
        if len(self.recent) < RECENT_FRAMES:
            return min(self.recent) if len(self.recent) >= FIRST_FRAMES else None
        return sorted(self.recent)[1]

    def alternative(self) -> int | None:
        """Return the position of a plan that is expected to be clearly faster than what runs now, if there is one."""
        if self.alone is None or len(self.ranked) < 2:
            return None
        if not self.disabled and len(self.recent) < RECENT_FRAMES:
            return None
        # Predictions mostly err together, so those of untried plans are corrected by the error of the current one.
        predicted, fastest = self.ranked[self.current].seconds, min(self.recent, default=None)
        error = min(max(fastest / predicted, 1.0), MOST_COMMON_ERROR) if predicted and fastest else 1.0
        expected = [
            self.seen.get(position, (plan.seconds or 0) * error * (1 if plan.only_codes else self.stall_factor))
            for position, plan in enumerate(self.ranked)
        ]
        best = min(range(len(expected)), key=expected.__getitem__)
        seconds = self.alone if self.disabled else expected[self.current]
        return best if best != self.current and expected[best] * LEAST_GAIN <= seconds else None

    def review(self, cluster: ClusterSnapshot, changed_at: float, now: float) -> ReplanReason | None:
        """Return the reason to change plans now, if there is one. It also disables a plan that does not pay.

        `changed_at` is when the set of usable agents last changed.
        """
        if self.alone is None:
            if len(self.recent) < 3:
                return None
            self.alone = min(self.recent)
            return ReplanReason.FIRST_PLAN
        if not self._suits(cluster):
            settling = cluster.usable != self.cluster.usable and now - changed_at < SETTLE_SECONDS
            return None if settling else ReplanReason.CLUSTER_CHANGED
        if self.stalled and not cluster.unsteady:  # The plans that were left for their stalls deserve another try.
            self.seen = {position: seconds for position, seconds in self.seen.items() if position == self.current}
            self.stall_factor = 1.0
        self.stalled = bool(cluster.unsteady)
        if cluster.uploading and not self.disabled:
            self.recent.clear()
        if self._underperforms():
            reason = ReplanReason.SLOWER_THAN_PLANNED
        elif self.costs and (cluster.usable - self.costs.agents.keys() or cluster.linked > len(self.costs.linked)):
            reason = ReplanReason.UNMEASURED_AGENT
        else:
            reason = None
        if self.alternative() is not None:
            return ReplanReason.BETTER_PLAN
        if reason is None or now - self.planned_at < RETRY_SECONDS * 2 ** min(self.retries, 5):
            return None
        self.retries += 1
        return reason

    def _suits(self, cluster: ClusterSnapshot) -> bool:
        """Planning takes the gateway's time, so strips are left to cope with agents that stall or leave.

        A plan that frames have chosen is kept through stalls too, as a new one would start from predictions again.
        """
        if self.plan and self.plan.redeals and cluster.memory_fraction == self.cluster.memory_fraction:
            return cluster.usable <= self.cluster.usable
        return self.cluster == (replace(cluster, unsteady=self.cluster.unsteady) if self.current else cluster)

    def _underperforms(self) -> bool:
        """Note how the plan fares, and return whether the cluster may no longer be as it was measured."""
        plan, typical = self.plan, self.typical
        if self.disabled or plan is None:
            return True
        if not plan.agent_indices:
            return bool(self.cluster.usable) and (self.ever_distributed or self.retries < SECOND_OPINIONS)
        if typical is None or plan.alone is None or plan.seconds is None or plan.pipelined or self.forced:
            return False
        # Stalls count through the mean. The worst frame is left out, as one stall is no reason to change.
        self.seen[self.current] = statistics.mean(sorted(self.recent)[:-1])
        if not plan.only_codes and (fastest := min(self.recent)):
            self.stall_factor = self.seen[self.current] / fastest
        self.disabled = typical > plan.alone
        return len(self.recent) == RECENT_FRAMES and typical > 1.5 * plan.seconds
