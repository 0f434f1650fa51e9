"""The tasks that an agent has accepted.

An ordinary task is one run of one subgraph. A band task is a run for each stage of its schedule, and between stages it
gives way to other tasks. A band that waits for a border is not runnable, so frames can never wait on each other.
"""

import threading
import time
from dataclasses import dataclass, field
from functools import lru_cache

import onnxruntime as ort

from edge_agent import limits
from edge_agent.band import Band
from edge_agent.protocol import BandTask, Task
from edge_agent.schedule import parse_schedule
from edge_agent.subgraphs import LoadedSubgraph

# A gateway sends the same schedule with every frame, until it deals the rows anew.
_cached_schedule = lru_cache(16)(parse_schedule)


@dataclass(eq=False)
class HeldTask:
    """A task that the agent has accepted and not yet answered."""

    task: Task | BandTask
    band: Band | None
    missing: set[str]  # The subgraphs that are still being loaded from disk.
    subgraphs: dict[str, LoadedSubgraph] = field(default_factory=dict)
    options: ort.RunOptions = field(default_factory=ort.RunOptions)  # `terminate` is set when it is cancelled.
    seconds: float = 0.0  # Spent computing so far.

    @classmethod
    def of(cls, task: Task | BandTask, band_bytes: int) -> "HeldTask":
        """Raises ProtocolError or ValueError for a band whose schedule is malformed or does not fit its arrays."""
        if isinstance(task, Task):
            return cls(task, None, {task.graph})
        schedule = _cached_schedule(task.schedule)
        if not all(stage.graph for stage in schedule.stages):
            raise ValueError("a stage of the schedule names no subgraph")
        return cls(task, Band(schedule, task.arrays, band_bytes), set(schedule.graphs))

    @property
    def runnable(self) -> bool:
        return not self.missing and (self.band is None or self.band.ready)

    @property
    def next_graph(self) -> str:
        if isinstance(self.task, Task):
            return self.task.graph
        assert self.band is not None
        return self.band.stage.graph

    def set_loaded(self, graph: str, subgraph: LoadedSubgraph) -> None:
        self.subgraphs[graph] = subgraph
        self.missing.discard(graph)


class OverrunGuard:
    """Cancels a band whose stage was thought short and goes on for long, as the I/O loop can then read no Cancel."""

    def __init__(self) -> None:
        self.stage: tuple[HeldTask, int] | None = None  # What the loop is running, with a number that tells runs apart.
        threading.Thread(target=self._watch, name="overrun guard", daemon=True).start()

    def _watch(self) -> None:
        seen = None
        while True:
            time.sleep(limits.OVERRUN_SECONDS)
            if (stage := self.stage) and stage[1] == seen:
                stage[0].options.terminate = True
            seen, stage = stage[1] if stage else None, None
