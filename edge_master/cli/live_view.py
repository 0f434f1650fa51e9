"""Keeps the progress, the rate, the latency and each agent's state at the foot of the terminal while a stream runs."""

import os
import statistics
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console, Group
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from edge_master.cluster.fleet import Fleet
from edge_master.cluster.snapshots import AgentSnapshot
from edge_master.errors import printable
from edge_master.pipeline.stats import RunStats
from edge_master.sources.files import count_frames
from edge_master.sources.inputs import Inputs

REFRESH_SECONDS = 0.25
_COLOURS = {"up": "green", "live": "green", "down": "red", "set aside": "red", "failed": "red"}


@contextmanager
def live_view(stats: RunStats, fleet: Fleet, sources: Inputs, max_frames: int | None) -> Iterator[None]:
    """Show the view on stderr. Lines for the same terminal go above it, and a redirected stdout is left alone."""
    live = Live(
        _view(stats, fleet.snapshot(), None),
        console=Console(stderr=True, soft_wrap=True),
        auto_refresh=False,
        redirect_stdout=os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno()),
        transient=True,
    )
    done = threading.Event()

    def refresh() -> None:
        total = None if sources.cameras else count_frames(sources.files, done)
        total = min(total, max_frames) if total and max_frames else total
        # Rich's own thread would take the snapshot under Rich's lock, for which a fleet that is logging may be waiting.
        while not done.wait(REFRESH_SECONDS):
            live.update(_view(stats, fleet.snapshot(), total), refresh=True)

    thread = threading.Thread(target=refresh, name="fcdcc-live-view", daemon=True)
    with live:
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


def _view(stats: RunStats, agents: Sequence[AgentSnapshot], total: int | None) -> Group:
    cameras = [(camera.name, camera.state, camera.dropped) for camera in stats.cameras]
    rows = [(agent.address, _state(agent, stats), stats.wins[agent.address]) for agent in agents]
    tables = [_table(*table) for table in (("camera", "dropped", cameras), ("agent", "wins", rows)) if table[2]]
    return Group(Text(_headline(stats, total), "bold", no_wrap=False, overflow="fold"), *tables)


def _headline(stats: RunStats, total: int | None) -> str:
    left = total - stats.frames if total else -1  # A video may hold more frames than it states.
    parts = [stats.counts(total if left >= 0 else None)]
    if recent := stats.recent.copy():
        rate = (len(recent) - 1) / (time.monotonic() - recent[0].at)
        if rate and left >= 0:
            parts.append(f"{timedelta(seconds=round(left / rate))} left")
        parts.append(f"{rate:.1f} frames/s")
        parts.append(f"{stats.latency_name} {statistics.median(sample.latency for sample in recent) * 1e3:.0f} ms")
    if ages := [sample.age for sample in recent if sample.age is not None]:
        parts.append(f"age {statistics.median(ages) * 1e3:.0f} ms")
    return " | ".join(parts)


def _state(agent: AgentSnapshot, stats: RunStats) -> str:
    if not agent.state.usable:
        return "set aside" if agent.state.quarantined else "down"
    return "late" if agent.address in stats.stragglers else "up"


def _table(kind: str, counted: str, rows: Sequence[tuple[str, str, int]]) -> Table:
    table = Table(Column(kind, overflow="fold"), "state", Column(counted, justify="right"), box=None, pad_edge=False)
    for name, state, count in rows:
        table.add_row(Text(printable(name)), Text(state, _COLOURS.get(state, "yellow")), str(count))
    return table
