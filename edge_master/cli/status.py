"""edge-master status"""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from edge_master import __version__
from edge_master.cli.flags import ClusterFlags
from edge_master.cli.tables import print_table
from edge_master.errors import OptionError

if TYPE_CHECKING:
    from edge_master.deploy.diagnosis import AgentDiagnosis

_LONGEST_SECONDS = 600
_EXIT_UNREACHABLE, _EXIT_AILING = 1, 3
_NUMBERS = ("trip ms", "Mbit/s", "load", "free MiB", "temp C")


def status(
    cluster_flags: ClusterFlags,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="How long to wait for an absent agent.")] = 5.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show how each agent is, and the cause and the cure of whatever is wrong.

    The exit status is 0 if all is well, 1 if an agent cannot be reached, and 3 if all can but one has a problem.
    A warning, such as a blocked link between two agents, costs only speed and does not change it.
    """
    figures, agents = _examine(cluster_flags, check_timeout(timeout))
    if as_json:
        print(json.dumps({"version": __version__, "figures": figures, "agents": [asdict(each) for each in agents]}))
    else:
        _print(figures, agents)
    if not all(agent.reachable for agent in agents):
        raise typer.Exit(_EXIT_UNREACHABLE)
    if any(agent.problems for agent in agents):
        raise typer.Exit(_EXIT_AILING)


def check_timeout(seconds: float) -> float:
    if not 0 < seconds <= _LONGEST_SECONDS:
        raise OptionError(f"--timeout takes seconds above 0 and up to {_LONGEST_SECONDS}, not {seconds:g}")
    return seconds


def _examine(flags: ClusterFlags, seconds: float) -> "tuple[str, list[AgentDiagnosis]]":
    """Return what kind of figures these are, and a report on each agent."""
    from edge_master.deploy.diagnosis import examine

    if (roster := flags.roster()) is not None:
        return "measured", examine(roster, seconds, links=True)

    from edge_master.sim.cluster import agents_for_status

    simulated = agents_for_status(flags.size(), flags.fault or (), flags.device, flags.link, flags.reply)
    with simulated as (roster, connect, figures):
        return figures, examine(roster, seconds, links=True, connect=connect)


def _print(figures: str, agents: "list[AgentDiagnosis]") -> None:
    print_table(["agent", "version", *_NUMBERS, "throttled", "state"], map(_row, agents), numbers=_NUMBERS)
    for agent in agents:
        for problem in (*agent.problems, *agent.warnings):
            print(f"\n{agent.address}: {problem.symptom}\n  Cause: {problem.cause}.\n  Cure:  {problem.cure}.")
    tested = [agent.cannot_reach for agent in agents if agent.cannot_reach is not None]
    if links := len(tested) * (len(tested) - 1):
        print(f"\nLinks between agents: {links - sum(map(len, tested))} of {links} work.")
    answered, well = sum(agent.reachable for agent in agents), sum(not agent.problems for agent in agents)
    print(f"\nAgents: {len(agents)}. Reachable: {answered}. With no problem: {well}. Figures: {figures}.")


def _row(agent: "AgentDiagnosis") -> list[str]:
    def figure(value: float | None, decimals: int) -> str:
        return "-" if value is None else f"{value:.{decimals}f}"

    free, total = agent.memory_available, agent.memory_total
    return [
        agent.address,
        agent.version or "-",
        figure(agent.round_trip_ms, 1),
        figure(agent.link_mbit_s, 0),
        figure(agent.load, 2),
        "-" if free is None or total is None else f"{free >> 20}/{total >> 20}",
        figure(agent.temperature, 0),
        {None: "-", True: "yes", False: "no"}[agent.throttled],
        ", ".join(dict.fromkeys(problem.symptom for problem in (*agent.problems, *agent.warnings))) or "ok",
    ]
