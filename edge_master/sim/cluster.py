"""A cluster at work, real or simulated: what every command and session starts from."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self

from edge_master.cluster.clock import Clock
from edge_master.cluster.fleet import Fleet
from edge_master.cluster.roster import Roster, make_roster
from edge_master.cluster.transport import Transport
from edge_master.errors import OptionError
from edge_master.profiling.profiler import Profiler
from edge_master.sim.clock import StretchedClock
from edge_master.sim.devices import device_names, link_name
from edge_master.sim.emulation import Emulation, emulate, lag_account, lag_warning
from edge_master.sim.faults import parse_faults
from edge_master.sim.link import PacedTransport
from edge_master.sim.processes import MOST_AGENTS, Simulation


def check_simulation(agents: object, faults: Sequence[str], device: str | None, link: str | None) -> int:
    """The number of agents, or OptionError."""
    if not isinstance(agents, int) or not 1 <= agents <= MOST_AGENTS:
        raise OptionError(f"a simulation has from 1 to {MOST_AGENTS} agents, not {agents!r}")
    parse_faults([faults] if isinstance(faults, str) else faults, agents)
    if device is not None:
        device_names(device, agents)
    if link is not None:
        link_name(link)
    return agents


@dataclass(frozen=True)
class ClusterHandle:
    fleet: Fleet
    profiler: Profiler
    simulation: Simulation | None = None
    emulation: Emulation | None = None

    @classmethod
    def connect(cls, roster: Roster) -> Self:
        fleet = Fleet(roster, Transport(roster), Clock())
        return cls(fleet, Profiler(fleet, lasting=True))

    @classmethod
    def simulate(
        cls,
        agents: int,
        *,
        faults: Sequence[str] = (),
        device: str | None = None,
        link: str | None = None,
        reply: str | None = None,
    ) -> Self:
        check_simulation(agents, faults, device, link)
        emulation = None if device is None and link is None else emulate(agents, device, link)
        with ExitStack() as undo:
            extra = emulation.agent_arguments if emulation else None
            simulation = undo.enter_context(Simulation(agents, faults, extra=extra))
            roster = make_roster(simulation.addresses, reply=reply)
            clock = StretchedClock(emulation.stretches[0]) if emulation else Clock()
            fleet = Fleet(
                roster, PacedTransport(roster, emulation.link, clock) if emulation else Transport(roster), clock
            )
            undo.pop_all()
        # These agents will never be seen again, so their measurements are not worth a file.
        return cls(fleet, Profiler(fleet, lasting=False), simulation, emulation)

    @property
    def label(self) -> str:
        """What kind of figures this cluster gives."""
        if self.emulation:
            return self.emulation.label
        return "measured on loopback, where all share this machine's cores" if self.simulation else "measured"

    def caveats(self) -> list[str]:
        """What the user must know about the run so far."""
        lines = [lag_warning(*lag_account(self.fleet))]
        if not any(agent.status for agent in self.fleet.agents):
            lines.append("no agent ever answered: the gateway ran every frame alone")
        return [line for line in lines if line]

    def close(self) -> None:
        try:
            self.fleet.close()
        finally:
            if self.simulation:
                self.simulation.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
