"""An open cluster, from which every command and every session starts."""

from typing import Self

from edge_master.cluster.clock import Clock
from edge_master.cluster.fleet import Fleet
from edge_master.cluster.roster import Roster
from edge_master.cluster.transport import Transport
from edge_master.graph.model import Model
from edge_master.memory import keep_freed_memory
from edge_master.profiling.profiler import Profiler
from edge_master.profiling.turns import Turns


class ClusterHandle:
    """The fleet and the profiler that a cluster's sessions have in common. sim/cluster.py has a simulated one."""

    simulated = False  # Its agents run on this machine.
    emulated = False  # Its times are those of other devices.
    label = "measured"  # Tells users whether its times are measured or emulated.

    def __init__(self, fleet: Fleet, *, cache_measurements: bool) -> None:
        self.fleet = fleet
        self.turns = Turns()
        self.profiler = Profiler(fleet, cached=cache_measurements, turns=self.turns)
        keep_freed_memory()

    @staticmethod
    def connect(roster: Roster, *, cache_measurements: bool = True) -> "ClusterHandle":
        return ClusterHandle(Fleet(roster, Transport(roster), Clock()), cache_measurements=cache_measurements)

    def caveats(self) -> list[str]:
        """Return what the user must know about the run so far."""
        if any(agent.status for agent in self.fleet.snapshot()):
            return []
        return ["no agent ever answered: the gateway ran every frame alone"]

    def warn_about(self, model: Model) -> None:
        """Log what the user must know about this model's times on this cluster. Measured times need no warning."""

    def close(self) -> None:
        self.fleet.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
