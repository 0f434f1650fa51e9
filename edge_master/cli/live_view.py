"""The rate, the latency and each agent's state, kept at the foot of the terminal while a stream runs."""

import os
import statistics
import sys
import time
from collections.abc import Sequence

from rich.console import Console, Group
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from edge_master.cluster.agent import RemoteAgent
from edge_master.errors import printable
from edge_master.pipeline.stats import RunStats

_COLOURS = {"up": "green", "live": "green", "down": "red", "set aside": "red", "failed": "red"}


def live_view(stats: RunStats, agents: Sequence[RemoteAgent]) -> Live:
    """On stderr. Lines for the same terminal go above it; a redirected stdout is left alone."""
    return Live(
        console=Console(stderr=True, soft_wrap=True),
        get_renderable=lambda: _picture(stats, agents),
        redirect_stdout=os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno()),
        transient=True,
    )


def _picture(stats: RunStats, agents: Sequence[RemoteAgent]) -> Group:
    """It takes no lock: the fleet logs while it holds its own, and logging waits for the view."""
    cameras = [(camera.name, camera.state, camera.dropped) for camera in stats.cameras]
    agent_rows = [(agent.address, _state(agent, stats), stats.wins[agent.address]) for agent in agents]
    tables = [_table(*table) for table in (("camera", "dropped", cameras), ("agent", "wins", agent_rows)) if table[2]]
    return Group(Text(_headline(stats), "bold", no_wrap=False, overflow="fold"), *tables)


def _headline(stats: RunStats) -> str:
    parts = [stats.counts()]
    if recent := stats.recent.copy():
        parts.append(f"{(len(recent) - 1) / (time.monotonic() - recent[0].at):.1f} frames/s")
        parts.append(f"{stats.latency_name} {statistics.median(sample.latency for sample in recent) * 1e3:.0f} ms")
    if ages := [sample.age for sample in recent if sample.age is not None]:
        parts.append(f"age {statistics.median(ages) * 1e3:.0f} ms")
    return " | ".join(parts)


def _state(agent: RemoteAgent, stats: RunStats) -> str:
    if not agent.usable:
        return "set aside" if agent.aside else "down"
    return "late" if agent.address in stats.stragglers else "up"


def _table(kind: str, counted: str, rows: Sequence[tuple[str, str, int]]) -> Table:
    table = Table(Column(kind, overflow="fold"), "state", Column(counted, justify="right"), box=None, pad_edge=False)
    for name, state, count in rows:
        table.add_row(Text(printable(name)), Text(state, _COLOURS.get(state, "yellow")), str(count))
    return table
