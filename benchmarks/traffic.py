"""Rounds of tasks that move bytes through a fleet, with next to no arithmetic."""

from collections.abc import Sequence

import numpy as np

from benchmarks.common import await_agents
from edge_agent.protocol import Task
from edge_master.profiling.microbenchmarks import link_probe
from edge_master.sim.cluster import ClusterHandle


class Traffic:
    def __init__(self, cluster: ClusterHandle) -> None:
        fleet = self._fleet = cluster.fleet
        self._graph = link_probe()
        await_agents(cluster)
        fleet.want(self, {agent.agent_index: [self._graph] for agent in fleet.agents})
        with fleet.changed:
            if not fleet.changed.wait_for(lambda: not any(agent.upload.pending() for agent in fleet.agents), 60):
                raise SystemExit("the agents did not load the probe")

    def seconds(self, rounds: Sequence[tuple[int, int]]) -> float:
        """Each round gives the bytes to and from every agent, and waits for all. The time is the cluster's."""
        fleet = self._fleet
        start = fleet.clock.now()
        for up, down in rounds:
            x = np.full(max(1, up // 4), down // 4, np.float32)
            handle = fleet.open()
            for agent in fleet.agents:
                fleet.submit(handle, agent.agent_index, Task(handle.number, 0, self._graph.digest, (x,)), 30)
            with fleet.changed:
                while len(handle.arrivals) < len(fleet.agents) and fleet.clock.now() < handle.opened + 30:
                    fleet.wait(handle.opened + 30)
            fleet.settle(handle)
            if sum(arrival.result is not None for arrival in handle.arrivals) < len(fleet.agents):
                raise SystemExit("an agent did not answer")
        return fleet.clock.now() - start
