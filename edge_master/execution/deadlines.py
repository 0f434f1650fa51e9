"""How long to wait for an agent's result, and what to do about an agent that is late."""

import statistics
from collections import defaultdict, deque

from edge_master.cluster.snapshots import Availability
from edge_master.planning.plan import TILE_HOLDERS


class DeadlineEstimator:
    """Gives each share of a step a timeout of `factor` times its recent median time plus `slack` seconds.

    A share that has not been timed yet gets `first` seconds.
    """

    def __init__(self, first: float, factor: float, slack: float) -> None:
        self._first, self._factor, self._slack = first, factor, slack
        self._recent: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=9))

    def timeout(self, share: int) -> float:
        recent = tuple(self._recent[share])
        return statistics.median(recent) * self._factor + self._slack if recent else self._first

    def record(self, share: int, seconds: float) -> None:
        self._recent[share].append(seconds)


class StragglerPolicy:
    """The product's answer to late agents: work goes to another device at its deadline, and plans adapt.

    The benchmark's baselines, which wait for every agent, enter as a subclass. See experiments/baselines.py.
    """

    tile_holders = TILE_HOLDERS  # Agents that hold each tile's subgraph.
    replans = True
    uses_strips = True

    def deadline(self, deadline: float) -> float:
        """Return when a round stops waiting for a task to which the fleet gave this deadline."""
        return deadline

    def admit(self, agent: Availability) -> Availability | None:
        """Return a usable agent as rounds should see it, or None to leave it out."""
        return None if agent.overdue else agent
