"""Rounds of tasks that move bytes through a fleet, with next to no arithmetic."""

from collections.abc import Sequence

import numpy as np

from benchmarks.common import await_agents
from edge_agent.protocol import Task
from edge_master.profiling.microbenchmarks import link_probe
from edge_master.sim.cluster import Site


class Traffic:
    def __init__(self, site: Site) -> None:
        fleet = self._fleet = site.fleet
        self._graph = link_probe()
        await_agents(site)
        fleet.want(self, {peer.seat: [self._graph] for peer in fleet.peers})
        with fleet.changed:
            if not fleet.changed.wait_for(lambda: not any(peer.upload.pending() for peer in fleet.peers), 60):
                raise SystemExit("the agents did not load the probe")

    def seconds(self, rounds: Sequence[tuple[int, int]]) -> float:
        """Each round gives the bytes to and from every agent, and waits for all. The time is the cluster's."""
        fleet = self._fleet
        start = fleet.clock.now()
        for up, down in rounds:
            x = np.full(max(1, up // 4), down // 4, np.float32)
            ticket = fleet.open()
            for peer in fleet.peers:
                fleet.submit(ticket, peer.seat, Task(ticket.number, 0, self._graph.digest, (x,)), 30)
            with fleet.changed:
                while len(ticket.arrivals) < len(fleet.peers) and fleet.clock.now() < ticket.opened + 30:
                    fleet.wait(ticket.opened + 30)
            fleet.settle(ticket)
            if sum(arrival.result is not None for arrival in ticket.arrivals) < len(fleet.peers):
                raise SystemExit("an agent did not answer")
        return fleet.clock.now() - start
