"""The fleet's records of rounds and of their tasks, and the queue in which tasks wait for the link."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from queue import SimpleQueue

from edge_agent.protocol import Buffer, Progress
from edge_master.cluster.snapshots import Arrival, BandEvent

LEAD_SECONDS = 0.0015  # A task is released this long before the link falls idle, as timers are no finer.


@dataclass(eq=False)
class RoundHandle:
    """Names a round to the fleet. Its holder may read `number` and `opened_at`; the rest is the fleet's."""

    number: int
    opened_at: float
    probing: bool = False  # Its tasks are the profiler's. They take unknown times, so none counts as a stall.
    arrivals: list[Arrival] = field(default_factory=list)
    # In a round of strips, its borders and failures go here in place of `arrivals`.
    events: SimpleQueue[BandEvent] | None = None
    # The bytes of each border still to come, by (agent index, stage). No other is kept, which bounds `events`.
    borders_due: dict[tuple[int, int], int] = field(default_factory=dict)
    answers: dict[int, Progress] = field(default_factory=dict)  # To the latest query, by agent index.
    bytes_sent: int = 0
    bytes_received: int = 0


@dataclass(eq=False)
class PendingTask:
    """A task that an agent may still hold. It outlives its round until the agent confirms that it has ended."""

    round: RoundHandle
    agent_index: int
    share: int
    digest: str  # of its subgraph; empty for a band
    size: int  # bytes
    queued_at: float
    deadline: float  # Past this the agent is overdue, and gets no more work.
    stalled_at: float  # Past this the task counts as a stall in the agent's record.
    after_hello: int | None = None  # The serial of the last heartbeat sent before it; None until it is sent.
    cancelled: bool = False

    @property
    def key(self) -> tuple[int, int]:
        return self.round.number, self.share

    @property
    def sent(self) -> bool:
        return self.after_hello is not None


class SendQueue:
    """Releases tasks one after another, at the rate of the gateway's link.

    Sockets that all sent at once would divide the link evenly and finish together. With tasks sent in turn, the first
    agent starts at once, and a task that is no longer needed never leaves.
    """

    def __init__(self) -> None:
        self.link_rate = math.inf  # bytes/s; infinite until it is measured
        self.last_sent_at = -math.inf
        self._waiting: deque[tuple[PendingTask, list[Buffer]]] = deque()
        self._link_free_at = -math.inf

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, task: PendingTask, buffers: list[Buffer]) -> None:
        self._waiting.append((task, buffers))

    def discard(self, round_: RoundHandle) -> None:
        self._waiting = deque(entry for entry in self._waiting if entry[0].round is not round_)

    def next_release(self) -> float:
        """Return when the first waiting task may leave."""
        return max(self._link_free_at - LEAD_SECONDS, self._waiting[0][0].queued_at) if self._waiting else math.inf

    def release(self, now: float) -> Iterator[tuple[PendingTask, list[Buffer]]]:
        """Yield the tasks that may leave now. Call `count_sent` for each one that does."""
        while self.next_release() <= now:
            yield self._waiting.popleft()

    def count_sent(self, task: PendingTask, now: float) -> None:
        self._link_free_at = max(now, self._link_free_at) + task.size / self.link_rate
        self.last_sent_at = now
