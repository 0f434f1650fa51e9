"""A cluster of agent processes on this machine. Emulation enters here, as the fleet's clock and its transport."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

from edge_agent.protocol import DISK
from edge_master.cluster.clock import Clock
from edge_master.cluster.fleet import Fleet
from edge_master.cluster.roster import Roster, make_roster
from edge_master.cluster.transport import Transport
from edge_master.disk import OTHER_TEMP, temp_root
from edge_master.errors import OptionError
from edge_master.execution.footprint import model_bytes
from edge_master.execution.handle import ClusterHandle
from edge_master.graph.model import Model
from edge_master.memory import megabytes
from edge_master.sim.clock import StretchedClock
from edge_master.sim.devices import DEVICES, LINKS, device_names, link_name, shared_link
from edge_master.sim.emulation import emulate, lag_account, lag_warning
from edge_master.sim.faults import parse_faults
from edge_master.sim.link import PacedTransport
from edge_master.sim.processes import MOST_AGENTS, Simulation

log = logging.getLogger(__name__)

GATEWAY_BYTES = 120 << 20  # What the process takes before it has a model.


def check_simulation(agents: object, faults: Sequence[str], device: str | None, link: str | None) -> int:
    """Return the number of agents, or raise OptionError. It starts nothing."""
    if not isinstance(agents, int) or not 1 <= agents <= MOST_AGENTS:
        raise OptionError(f"a simulation has from 1 to {MOST_AGENTS} agents, not {agents!r}")
    parse_faults([faults] if isinstance(faults, str) else faults, agents)
    if device is not None:
        device_names(device, agents)
    if link is not None:
        link_name(link)
    return agents


class SimulatedCluster(ClusterHandle):
    """The texts are those of --fault, --device, --link and --reply. `simulation` controls the agents' processes."""

    simulated = True

    def __init__(
        self,
        agents: int,
        *,
        faults: Sequence[str] = (),
        device: str | None = None,
        link: str | None = None,
        reply: str | None = None,
    ) -> None:
        check_simulation(agents, faults, device, link)
        emulation = None if device is None and link is None else emulate(agents, device, link)
        self.emulated = emulation is not None
        self._gateway_device = None if device is None else device_names(device, agents)[0]
        self.label = emulation.label if emulation else "measured on loopback, where all share this machine's cores"
        with ExitStack() as undo:
            extra = emulation.agent_arguments if emulation else None
            self.simulation = undo.enter_context(Simulation(agents, faults, extra=extra))
            roster = make_roster(self.simulation.addresses, reply=reply)
            clock = StretchedClock(emulation.stretches[0]) if emulation else Clock()
            if emulation:
                transport: Transport = PacedTransport(roster, emulation.link, clock, emulation.socket_costs)
            else:
                transport = Transport(roster)
            # These agents will never be seen again, so their measurements are not worth a file.
            super().__init__(Fleet(roster, transport, clock), cache_measurements=False)
            undo.pop_all()

    def caveats(self) -> list[str]:
        lag = lag_warning(*lag_account(self.fleet))
        notes = [lag] if lag else []
        if any(agent.status and agent.status.health.get(DISK) for agent in self.fleet.snapshot()):
            notes.append(
                f"the simulated agents keep their weights in {temp_root()}, which is short of room; {OTHER_TEMP}"
            )
        return notes + super().caveats()

    def warn_about(self, model: Model) -> None:
        if name := self._gateway_device:
            need, has = model_bytes(model) + GATEWAY_BYTES, DEVICES[name].memory
            if need > has:
                log.warning(
                    "a gateway needs about %s for %s, and a %s has %s; a real one would refuse the model",
                    *(megabytes(need), model.name, name, megabytes(has)),
                )
        if self._gateway_device and model.index.before_rounding:
            log.warning(
                "%s is quantised, and devices are emulated by their float32 speed: these times keep this machine's "
                "gain from int8, which is no Pi's",
                model.name,
            )

    def close(self) -> None:
        try:
            super().close()
        finally:
            self.simulation.close()


@contextmanager
def agents_for_status(
    agents: int, faults: Sequence[str], device: str | None, link: str | None, reply: str | None
) -> Iterator[tuple[Roster, Callable[[Roster], Transport], str]]:
    """Yield the roster of simulated agents, the maker of a transport to them, and what kind of figures they give.

    There is no fleet, which would take the reply port. `status` runs no task, so only the link is emulated.
    """
    name = shared_link(agents, device, link)
    with Simulation(agents, faults) as simulation:
        roster = make_roster(simulation.addresses, reply=reply)
        if name is None:
            yield roster, Transport, "measured on loopback"
        else:
            label = f"emulated {name} link, with this machine's own load, memory and sensors"
            yield roster, partial(PacedTransport, link=LINKS[name], clock=Clock()), label
