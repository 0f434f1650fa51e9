"""Rounds of tasks that move bytes through a fleet, with next to no arithmetic."""

from collections.abc import Sequence

import numpy as np

from benchmarks.common import await_agents
from edge_master.execution.handle import ClusterHandle
from edge_master.profiling.microbenchmarks import link_probe
from edge_master.profiling.probes import probe_round


class Traffic:
    def __init__(self, cluster: ClusterHandle) -> None:
        fleet = self._fleet = cluster.fleet
        self._graph = link_probe()
        await_agents(cluster)
        fleet.deploy(self, dict.fromkeys(range(len(fleet.addresses)), (self._graph,)))
        if not fleet.wait_until(lambda agents: not any(agent.uploading for agent in agents), 60):
            raise SystemExit("the agents did not load the probe")

    def seconds(self, rounds: Sequence[tuple[int, int]]) -> float:
        """Each round gives the bytes to and from every agent, and waits for all. The time is the cluster's."""
        fleet = self._fleet
        start = fleet.clock.now()
        for up, down in rounds:
            x = np.full(max(1, up // 4), down // 4, np.float32)
            inputs = dict.fromkeys(range(len(fleet.addresses)), (x,))
            if len(probe_round(fleet, self._graph, inputs, 30)) < len(inputs):
                raise SystemExit("an agent did not answer")
        return fleet.clock.now() - start
