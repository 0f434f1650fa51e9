"""Measures the gateway, the agents and the link, and keeps the costs for the planner."""

import logging
import math
import threading
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from edge_agent.protocol import QUANTISED, WORK_BYTES
from edge_master.cluster.fleet import Fleet
from edge_master.cluster.local import LocalGraph
from edge_master.cluster.snapshots import AgentSnapshot
from edge_master.graph.subgraph import Subgraph
from edge_master.planning.costs import AgentCosts, Costs, GatewayCosts, Speed
from edge_master.planning.plan import WEIGHTS_FRACTION
from edge_master.profiling import microbenchmarks
from edge_master.profiling.cache import read_costs, write_costs
from edge_master.profiling.gateway import time_graph, time_wires
from edge_master.profiling.link import LinkProfiler
from edge_master.profiling.probes import Timing, deployed, probe_round
from edge_master.profiling.turns import Turns
from edge_master.progress import doing

log = logging.getLogger(__name__)

LEAST_UNSTEADY_RATE = 0.1  # A few stalls say little about how many more will come.
_ONE = np.ones(1, np.float32)


class Profiler:
    """Keeps one cluster's measurements for all its sessions and, if `cached`, on disk for later runs."""

    def __init__(self, fleet: Fleet, *, cached: bool, turns: Turns | None = None) -> None:
        self._fleet, self._clock, self._cached = fleet, fleet.clock, cached
        self._turns = turns or Turns()
        self.measuring = False  # Frames should keep off the agents meanwhile.
        self._lock = threading.Lock()
        self._costs: Costs | None = None
        self._tried: set[tuple[int, str]] = set()  # (agent index, id of its process)
        self._link = LinkProfiler(fleet)

    def measure(
        self,
        agent_indices: Collection[int],
        unsteady: Collection[int] = (),
        *,
        retry: bool = False,
        afresh: bool = False,
    ) -> Costs:
        """Return the costs with those of these agents that can be measured, measuring only if something is unknown.

        An agent that could not be measured gets another chance when it restarts, or with `retry`. `afresh` measures
        everything again.
        """
        fleet = self._fleet
        with self._lock:
            if self._costs is None and self._cached and not afresh:
                self._costs = read_costs(fleet)
            runs = {(agent.index, agent.run_id) for agent in fleet.snapshot() if agent.index in agent_indices}
            known = self._costs.agents if self._costs else {}
            unknown = [i for i, run_id in runs if i not in known and (retry or (i, run_id) not in self._tried)]
            if self._costs is None or afresh or self._responsive(unknown):
                self._costs = _with_fastest_gateway(self._measure(sorted(agent_indices)), self._costs)
                if self._cached and self._costs.agents and not fleet.closed:
                    write_costs(fleet, self._costs)
            self._tried = runs
            fleet.set_link_rate(self._costs.link.up)
            snapshot = fleet.snapshot()
            agents = {
                index: _as_seen(agent, snapshot[index], unsteady=index in unsteady)
                for index, agent in self._costs.agents.items()
                if index in agent_indices
            }
            linked = frozenset(fleet.link_agents(agents))
            gateway = replace(self._costs.gateway, threads=self._clock.threads)
            return Costs(gateway, self._costs.link, agents, len(fleet.addresses) - len(agents), linked)

    def cache_key(self) -> str | None:
        """Return the key of the measurements that a later run would find on disk, or None if there are none."""
        if not self._cached:
            return None
        with self._lock:
            self._costs = self._costs or read_costs(self._fleet)
            return self._costs.key if self._costs and self._costs.agents else None

    def pace_sends(self) -> None:
        """Give the fleet the link's rate, if it has none yet. This is all that a fixed plan needs measured."""
        fleet = self._fleet
        with self._lock:
            usable = [agent.index for agent in fleet.snapshot() if agent.state.usable]
            if fleet.link_rate < math.inf or len(fleet.addresses) < 2:  # One agent has no turns to take.
                return
            with deployed(fleet, usable, self._link.graph, seconds=1.0):
                fleet.set_link_rate(self._link.send_rate(usable) or math.inf)

    @cached_property
    def _convolution(self) -> Subgraph:
        return microbenchmarks.convolution_probe()

    @cached_property
    def _memory(self) -> Subgraph:
        return microbenchmarks.memory_probe()

    def _responsive(self, agent_indices: list[int]) -> list[int]:
        """Return those of these agents that could be measured now. Finding out disturbs no other agent."""
        with deployed(self._fleet, agent_indices, self._link.graph):
            return self._link.responsive(agent_indices)

    def _measure(self, agent_indices: list[int]) -> Costs:
        log.info("measuring the gateway, %d agents and the link", len(agent_indices))
        doing("measuring")
        with deployed(self._fleet, agent_indices, self._link.graph, self._convolution, self._memory):
            self.measuring = True
            try:
                self._fleet.set_link_rate(math.inf)
                return self._measure_deployed(agent_indices)
            finally:
                self.measuring = False
                self._turns.give_back()

    def _measure_deployed(self, agent_indices: list[int]) -> Costs:
        local = [LocalGraph(lambda: self._convolution, self._clock), LocalGraph(lambda: self._memory, self._clock)]
        alone = _speed(*(time_graph(graph, {"x": _ONE}, self._clock, self._turns) for graph in local))
        self._turns.take()
        responsive = self._link.responsive(agent_indices)
        self._turns.take()
        link, message = self._link.measure(responsive)
        convolution, own_convolution = self._time_together(responsive, self._convolution, local[0])
        memory, own_memory = self._time_together(list(convolution), self._memory, local[1])
        snapshot, agents = self._fleet.snapshot(), {}
        for index in convolution:
            status = snapshot[index].status
            assert status is not None
            # Waiting for a shared core must count against an agent, but would swamp the short memory probe.
            waited = max(convolution[index].waited - link.round_trip, convolution[index].worked)
            if index in memory:
                speed = _speed(waited, max(memory[index].worked, 1e-6))
            else:  # It may be too small for that probe, so its memory is taken to keep pace with its arithmetic.
                speed = _speed(waited, own_memory * waited / own_convolution)
            agents[index] = AgentCosts(speed, self._link.agent_rate(index, link), max(1, status.memory_budget))
        self._turns.take()
        encode, decode = time_wires(self._clock)
        crowded = _speed(own_convolution, own_memory)
        # Company cannot make the gateway faster. If it seems to, the first figure was noise that flatters the agents.
        alone = Speed(max(alone.macs, crowded.macs), max(alone.traffic, crowded.traffic))
        return Costs(GatewayCosts(alone, crowded, encode, decode, message), link, agents)

    def _time_together(
        self, agent_indices: list[int], graph: Subgraph, local: LocalGraph
    ) -> tuple[dict[int, Timing], float]:
        """Return a microbenchmark's typical time on each agent and on the gateway, with all of them at work at once."""
        times: dict[int, list[Timing]] = {index: [] for index in agent_indices}
        own: list[float] = []

        def run_locally(start: float) -> None:
            local.run([_ONE])
            own.append(self._clock.now() - start)

        for _ in range(4):
            self._turns.take()
            inputs = dict.fromkeys(agent_indices, (_ONE,))
            for index, timing in probe_round(self._fleet, graph, inputs, meanwhile=run_locally).items():
                times[index].append(timing)
        # The second best counts, as the first run warms up and any run may stall.
        return {index: sorted(seen)[:2][-1] for index, seen in times.items() if seen}, sorted(own)[1]


def _as_seen(costs: AgentCosts, agent: AgentSnapshot, *, unsteady: bool) -> AgentCosts:
    """Return an agent's measured costs with what the fleet knows of it now."""
    costs = replace(costs, stall_rate=max(LEAST_UNSTEADY_RATE, agent.stall_rate) if unsteady else 0.0)
    if agent.status is None:
        return costs
    health = agent.status.health
    # Agents of the first release do not say. By default they give a task half as much as their subgraphs.
    work = stated if isinstance(stated := health.get(WORK_BYTES), int) else agent.status.memory_budget // 2
    work += round((1 - WEIGHTS_FRACTION) * agent.status.memory_budget)
    return replace(costs, threads=agent.status.threads, runs_quantised=bool(health.get(QUANTISED)), work=work)


def _speed(convolution: float, memory: float) -> Speed:
    """Return the rates of a device on which the two microbenchmarks took these seconds."""
    traffic = microbenchmarks.MEMORY_TRAFFIC / memory
    arithmetic = max(convolution - microbenchmarks.CONVOLUTION_TRAFFIC / traffic, convolution / 2)
    return Speed(microbenchmarks.CONVOLUTION_MACS / arithmetic, traffic)


def _with_fastest_gateway(costs: Costs, earlier: Costs | None) -> Costs:
    """Keep the gateway's earlier speed if it was higher, as frames that ran meanwhile make the gateway seem slow."""
    if earlier is None or earlier.gateway.speed.macs < costs.gateway.speed.macs:
        return costs
    return replace(costs, gateway=replace(earlier.gateway, message=costs.gateway.message))
