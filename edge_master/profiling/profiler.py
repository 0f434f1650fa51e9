"""Measures the gateway, the agents and the link, by giving them small tasks and timing those."""

import logging
import math
import statistics
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from edge_agent.protocol import Task
from edge_master.cluster.clock import Clock
from edge_master.cluster.fleet import Fleet
from edge_master.cluster.local import LocalGraph
from edge_master.coding.terms import Array, Shape, Wire
from edge_master.coding.wire import from_wire, to_wire
from edge_master.graph.model import Model
from edge_master.graph.subgraph import Subgraph
from edge_master.planning.costs import WIRE_BYTES, AgentCosts, Costs, GatewayCosts, LinkCosts, Speed
from edge_master.profiling import microbenchmarks
from edge_master.profiling.cache import read_costs, write_costs

log = logging.getLogger(__name__)

PROBE_SECONDS = 5.0  # an agent that takes longer over one probe is left out
LINK_BYTES = 3 << 20
UNSTEADY_RATE = 0.1  # a few stalls say little about how many more will come
_ONE = np.ones(1, np.float32)


class Timing(NamedTuple):
    waited: float  # from the start of the round to the result
    worked: float  # by the agent's own account


def blank_feed(model: Model, shapes: Mapping[str, Shape]) -> dict[str, Any]:
    return {name: np.zeros(shape, model.dtype(name)) for name, shape in shapes.items()}


def time_graph(graph: LocalGraph, feed: Mapping[str, Any], clock: Clock) -> float:
    graph.open()
    arrays = [feed.get(name) for name in graph.inputs]
    return _typical(lambda: graph.run(arrays), clock)


def _typical(work: Callable[[], object], clock: Clock) -> float:
    """The median of a few runs after a first one, and of fewer if they are long."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 8 and sum(times) < 3):
        with clock.working():
            start = clock.now()
            work()
            times.append(clock.now() - start)
    return statistics.median_low(times[1:])


def _speed(convolution: float, memory: float) -> Speed:
    traffic = microbenchmarks.MEMORY_TRAFFIC / memory
    arithmetic = max(convolution - microbenchmarks.CONVOLUTION_TRAFFIC / traffic, convolution / 2)
    return Speed(microbenchmarks.CONVOLUTION_MACS / arithmetic, traffic)


def _keep_gateway(costs: Costs, earlier: Costs | None) -> Costs:
    """Frames that run meanwhile make the gateway seem slower, and so the agents faster, than they are."""
    if earlier is None or earlier.gateway.speed.macs < costs.gateway.speed.macs:
        return costs
    return replace(costs, gateway=replace(earlier.gateway, message=costs.gateway.message))


class Profiler:
    """The measurements of one cluster, kept for all its sessions and, if `lasting`, on disk for later runs."""

    def __init__(self, fleet: Fleet, *, lasting: bool) -> None:
        self._fleet, self._clock, self._lasting = fleet, fleet.clock, lasting
        self.measuring = False  # frames should keep off the agents meanwhile
        self._lock = threading.Lock()
        self._costs: Costs | None = None
        self._tried: set[tuple[int, str]] = set()  # (seat, run of the agent)
        self._convolution, self._memory = microbenchmarks.convolution_probe(), microbenchmarks.memory_probe()
        self._link = microbenchmarks.link_probe()

    def measure(
        self,
        agent_indices: Collection[int],
        unsteady: Collection[int] = (),
        *,
        retry: bool = False,
        afresh: bool = False,
    ) -> Costs:
        """Costs with those of these agents that can be measured.

        One that could not be gets another chance when it restarts, or with `retry`. `afresh` measures all again.
        """
        fleet = self._fleet
        with self._lock:
            if self._costs is None and self._lasting and not afresh:
                self._costs = read_costs(fleet)
            runs = {(agent_index, fleet.agents[agent_index].run) for agent_index in agent_indices}
            known = self._costs.agents if self._costs else {}
            strangers = [
                agent_index
                for agent_index, run in runs
                if agent_index not in known and (retry or (agent_index, run) not in self._tried)
            ]
            if self._costs is None or afresh or self._any_prompt(strangers):
                self._costs = _keep_gateway(self._measure(sorted(agent_indices)), self._costs)
                if self._lasting and self._costs.agents and not fleet.closed:
                    write_costs(fleet, self._costs)
            self._tried = runs
            fleet.link_rate = self._costs.link.up
            now = self._clock.now()
            with fleet.changed:
                rates = {
                    agent_index: max(UNSTEADY_RATE, fleet.agents[agent_index].stall_rate(now))
                    for agent_index in unsteady
                }
            agents = {
                agent_index: replace(agent, stall_rate=rates.get(agent_index, 0.0))
                for agent_index, agent in self._costs.agents.items()
                if agent_index in agent_indices
            }
            return replace(self._costs, agents=agents, absent=len(fleet.agents) - len(agents))

    def _measure(self, agent_indices: list[int]) -> Costs:
        log.info("measuring the gateway, %d agents and the link", len(agent_indices))
        fleet = self._fleet
        with self._placed(agent_indices, self._link, self._convolution, self._memory):
            self.measuring, fleet.link_rate = True, math.inf
            local = [LocalGraph(lambda: self._convolution, self._clock), LocalGraph(lambda: self._memory, self._clock)]
            alone = _speed(*(time_graph(graph, {"x": _ONE}, self._clock) for graph in local))
            prompt = self._prompt(agent_indices)
            link, message = self._measure_link(prompt)
            convolution, own_convolution = self._measure_work(prompt, self._convolution, local[0])
            memory, own_memory = self._measure_work(list(convolution), self._memory, local[1])
            agents = {}
            for agent_index in memory:
                status = fleet.agents[agent_index].status
                assert status is not None
                solo = min(self._transfer([agent_index], LINK_BYTES // 6, 0, link.round_trip) for _ in range(2))
                # One short transfer is noisy, so it counts only where it shows a much slower link than the others'.
                rate = LINK_BYTES / 6 / solo if solo < math.inf and LINK_BYTES / 6 / solo < link.up / 2 else link.up
                # Waiting for a shared core must count against an agent, but would swamp the short memory probe.
                waited = max(convolution[agent_index].waited - link.round_trip, convolution[agent_index].worked)
                agents[agent_index] = AgentCosts(
                    _speed(waited, max(memory[agent_index].worked, 1e-6)), rate, max(1, status.memory_budget)
                )
            encode, decode = self._measure_wires()
            return Costs(
                GatewayCosts(alone, _speed(own_convolution, own_memory), encode, decode, message), link, agents
            )

    @contextmanager
    def _placed(self, agent_indices: list[int], *graphs: Subgraph) -> Iterator[None]:
        fleet = self._fleet

        def lacks(agent_index: int) -> bool:
            agent = fleet.agents[agent_index]
            return agent.usable and any(graph.digest in digests for graph in agent.upload.pending())

        digests = {graph.digest for graph in graphs}
        fleet.want(self, dict.fromkeys(agent_indices, graphs))
        try:
            self._until(lambda: not any(map(lacks, agent_indices)), 30)
            yield
        finally:
            self.measuring = False
            fleet.want(self, {})

    def _any_prompt(self, agent_indices: list[int]) -> bool:
        """Whether measuring again could add one of these agents. Finding out disturbs no other."""
        with self._placed(agent_indices, self._link):
            return bool(self._prompt(agent_indices))

    def _prompt(self, agent_indices: list[int]) -> list[int]:
        """The agents that answer an empty task at once at least one time in three. The rest could never pay."""
        best: dict[int, float] = {}
        for _ in range(3):
            waiting = [agent_index for agent_index in agent_indices if best.get(agent_index, math.inf) > 0.25]
            for agent_index, timing in self._round(
                {agent_index: [_ONE] for agent_index in waiting}, self._link, 1.2
            ).items():
                best[agent_index] = min(timing.waited, best.get(agent_index, math.inf))
        return [agent_index for agent_index in agent_indices if best.get(agent_index, math.inf) <= 0.25]

    def _measure_link(self, agent_indices: list[int]) -> tuple[LinkCosts, float]:
        """The link's costs, and the gateway's for one message. Stalls only add time, so the best of a few counts."""
        trips = [self._transfer([agent_index], 0, 0, 0) for agent_index in (agent_indices * 18)[:18]][
            6:
        ]  # the first ones warm up
        round_trip = statistics.median_low(trips or [math.inf])
        if round_trip == math.inf:
            return LinkCosts(1e6, 1e6, False, 1.0), 0.0
        size = LINK_BYTES // len(agent_indices)
        up, down = (self._rate(agent_indices, *sizes, round_trip) for sizes in ((size, 0), (0, size)))
        # A link that carries both ways at once takes no longer over both than over one.
        both = self._rate(agent_indices, size, size, round_trip)
        return LinkCosts(up, down, both < 1.4 * min(up, down), round_trip), self._measure_message(agent_indices)

    def _measure_message(self, agent_indices: list[int]) -> float:
        """Each send follows a wait, as in a frame. In a tight loop, with warm caches, it takes a fraction as long."""
        sends: list[float] = []
        for agent_index in (agent_indices * 9)[:9]:
            self._round(
                {agent_index: [_ONE]}, self._link, PROBE_SECONDS, lambda start: sends.append(self._clock.now() - start)
            )
        return max(2 * statistics.median(sends), 1e-6)  # taking the result costs about as much

    def _rate(self, agent_indices: list[int], up: int, down: int, round_trip: float) -> float:
        """Bytes a second to and from these agents. One that stalls is left out of the sum."""
        rates = [1e6]
        for _ in range(3):
            tasks = {agent_index: _link_tasks(up, down) for agent_index in agent_indices}
            times = sorted(timing.waited for timing in self._round(tasks, self._link, PROBE_SECONDS).values())
            if times := [seconds for seconds in times if seconds < 1.5 * times[0] + 0.05 or seconds < 0.5]:
                rates.append(len(times) * (up + down) / max(times[-1] - round_trip, times[-1] / 2))
        return max(rates)

    def _transfer(self, agent_indices: list[int], up: int, down: int, round_trip: float) -> float:
        times = self._round(
            {agent_index: _link_tasks(up, down) for agent_index in agent_indices}, self._link, PROBE_SECONDS
        )
        return max(max(times.values()).waited - round_trip, 1e-5) if len(times) == len(agent_indices) else math.inf

    def _measure_work(
        self, agent_indices: list[int], graph: Subgraph, local: LocalGraph
    ) -> tuple[dict[int, Timing], float]:
        """Typical seconds on each agent and on the gateway, all working at once."""
        times: dict[int, list[Timing]] = {agent_index: [] for agent_index in agent_indices}
        own: list[float] = []

        def meanwhile(start: float) -> None:
            local.run([_ONE])
            own.append(self._clock.now() - start)

        for _ in range(4):
            for agent_index, timing in self._round(
                {agent_index: [_ONE] for agent_index in agent_indices}, graph, PROBE_SECONDS, meanwhile
            ).items():
                times[agent_index].append(timing)
        # The second best, as the first run warms up and any may stall.
        return {agent_index: sorted(seen)[:2][-1] for agent_index, seen in times.items() if seen}, sorted(own)[1]

    def _measure_wires(self) -> tuple[dict[Wire, float], dict[Wire, float]]:
        """Seconds a value to put a tile on the wire, and to take one off."""
        tile = np.random.default_rng(0).standard_normal((1, 256, 56, 56), np.float32)[:, :, 10:30]
        encode, decode = {}, {}
        for wire in WIRE_BYTES:
            encode[wire] = _typical(partial(to_wire, tile, wire), self._clock) / tile.size
            decode[wire] = _typical(partial(from_wire, to_wire(tile, wire), wire, tile), self._clock) / tile.size
        return encode, decode

    def _round(
        self,
        tasks: Mapping[int, Sequence[Array]],
        graph: Subgraph,
        patience: float,
        meanwhile: Callable[[float], None] | None = None,
    ) -> dict[int, Timing]:
        """The last result's timing, for each agent that returned all of its own in time."""
        fleet = self._fleet
        self._until(lambda: not any(fleet.agents[agent_index].flights for agent_index in tasks), 1.0)
        handle, submitted = fleet.open(), 0
        try:
            with self._clock.working():
                for agent_index, inputs in tasks.items():
                    for share, x in enumerate(inputs):
                        task = Task(handle.number, share, graph.digest, (x,))
                        submitted += fleet.submit(handle, agent_index, task, min(patience, 0.4)) is not None
                if meanwhile:
                    meanwhile(handle.opened)
            self._until(lambda: len(handle.arrivals) >= submitted, patience)
        finally:
            fleet.settle(handle)
        times: dict[int, list[Timing]] = {agent_index: [] for agent_index in tasks}
        for agent_index, _, result, at in handle.arrivals:
            times[agent_index] += [Timing(at - handle.opened, result.seconds)] if result else []
        return {agent_index: max(seen) for agent_index, seen in times.items() if len(seen) == len(tasks[agent_index])}

    def _until(self, done: Callable[[], bool], seconds: float) -> None:
        deadline = self._clock.now() + seconds
        with self._fleet.changed:
            while not done() and self._clock.now() < deadline and not self._fleet.closed:
                self._fleet.wait(deadline)


def _link_tasks(up: int, down: int) -> list[Array]:
    """Inputs of the link probe. What comes down is asked for first, so that both ways are busy at once."""
    tasks = [np.full(1, down // 4, np.float32)] if down else []
    return [*tasks, np.zeros(max(1, up // 4), np.float32)] if up or not down else tasks
