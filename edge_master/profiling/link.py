"""Measures the gateway's link to its agents. Stalls only add time, so the best of a few tries counts."""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from edge_master.cluster.fleet import Fleet
from edge_master.coding.types import Array
from edge_master.planning.costs import LinkCosts
from edge_master.profiling import microbenchmarks
from edge_master.profiling.probes import probe_round

LINK_BYTES = 3 << 20  # Of one transfer, to all the agents together.
RESPONSIVE_SECONDS = 0.25  # An agent that cannot answer an empty task this soon could never pay.
SLOWEST_RATE = 1e6  # bytes/s
_EMPTY = (np.ones(1, np.float32),)


class LinkProfiler:
    """Its `graph` must be deployed on the agents that it is asked about."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.graph = microbenchmarks.link_probe()

    def responsive(self, agent_indices: Sequence[int]) -> list[int]:
        """Return the agents that answer an empty task in time on at least one try in three."""
        passed: set[int] = set()
        for _ in range(3):
            inputs = {index: _EMPTY for index in agent_indices if index not in passed}
            timings = probe_round(self._fleet, self.graph, inputs, 1.2)
            passed.update(index for index, timing in timings.items() if timing.waited <= RESPONSIVE_SECONDS)
        return [index for index in agent_indices if index in passed]

    def send_rate(self, agent_indices: Sequence[int]) -> float | None:
        """Return the bytes a second to the agents, or None if none answers. It does not wait for a late agent."""
        timings = probe_round(self._fleet, self.graph, dict.fromkeys(agent_indices, _EMPTY), RESPONSIVE_SECONDS)
        if not timings:
            return None
        rate = self._rate(list(timings), LINK_BYTES // len(timings), 0, min(timings.values()).waited)
        return rate if rate > SLOWEST_RATE else None

    def measure(self, agent_indices: list[int]) -> tuple[LinkCosts, float]:
        """Return the link's costs, and the gateway's seconds for one task and its result."""
        trips = [self._transfer_seconds(index, 0, 0) for index in (agent_indices * 18)[:18]][6:]  # Six warm it up.
        round_trip = statistics.median_low(trips or [math.inf])
        if round_trip == math.inf:
            return LinkCosts(SLOWEST_RATE, SLOWEST_RATE, False, 1.0), 0.0
        size = LINK_BYTES // len(agent_indices)
        up, down, both = (
            self._rate(agent_indices, *sizes, round_trip) for sizes in ((size, 0), (0, size), (size, size))
        )
        # A link that carries both ways at once takes no longer over both than over one.
        return LinkCosts(up, down, both < 1.4 * min(up, down), round_trip), self._message_seconds(agent_indices)

    def agent_rate(self, agent_index: int, link: LinkCosts) -> float:
        """Return the bytes a second that one agent takes when it has the gateway's link to itself."""
        size = LINK_BYTES // 6
        rate = size / min(self._transfer_seconds(agent_index, size, link.round_trip) for _ in range(2))
        # One short transfer is noisy, so it counts only where it shows a much slower link than the others have.
        return rate if 0 < rate < link.up / 2 else link.up

    def _message_seconds(self, agent_indices: list[int]) -> float:
        """Each send follows a wait, as in a frame. In a tight loop, with warm caches, it would be far quicker."""
        sends: list[float] = []

        def note(start: float) -> None:
            sends.append(self._fleet.clock.now() - start)

        for index in (agent_indices * 9)[:9]:
            probe_round(self._fleet, self.graph, {index: _EMPTY}, meanwhile=note)
        return max(2 * statistics.median(sends), 1e-6)  # Taking the result costs about as much as the send.

    def _rate(self, agent_indices: Sequence[int], up: int, down: int, round_trip: float) -> float:
        """Return the bytes a second to and from these agents together. One that stalls is left out of the sum."""
        rates = [SLOWEST_RATE]
        for _ in range(3):
            inputs = {index: _transfer_inputs(up, down) for index in agent_indices}
            times = sorted(timing.waited for timing in probe_round(self._fleet, self.graph, inputs).values())
            if times := [seconds for seconds in times if seconds < 1.5 * times[0] + 0.05 or seconds < 0.5]:
                rates.append(len(times) * (up + down) / max(times[-1] - round_trip, times[-1] / 2))
        return max(rates)

    def _transfer_seconds(self, agent_index: int, size: int, round_trip: float) -> float:
        """Return the seconds, less `round_trip`, to send these bytes to one agent. It is infinite with no answer."""
        timing = probe_round(self._fleet, self.graph, {agent_index: _transfer_inputs(size, 0)}).get(agent_index)
        return max(timing.waited - round_trip, 1e-5) if timing else math.inf


def _transfer_inputs(up: int, down: int) -> list[Array]:
    """Return the link probe's inputs. What comes down is asked for first, so that both ways are busy at once."""
    inputs = [np.full(1, down // 4, np.float32)] if down else []
    return [*inputs, np.zeros(max(1, up // 4), np.float32)] if up or not down else inputs
