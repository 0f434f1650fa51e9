"""The agents of one cluster, as the rest of the gateway uses them.

The fleet owns one lock, the mutable records behind it, and the thread that receives replies. Callers get snapshots.
A round goes `open_round`, then `view`, `submit` and `wait` in any order, and last `close_round`.
"""

import itertools
import logging
import math
import threading
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from queue import Empty, SimpleQueue

from edge_agent.borders import pack_border
from edge_agent.protocol import GATEWAY_SEAT, Array, BandTask, Progress, Query, Task
from edge_master.cluster.agent import RemoteAgent
from edge_master.cluster.clock import Clock
from edge_master.cluster.dispatcher import HEARTBEAT_SECONDS, TICK_SECONDS, Dispatcher
from edge_master.cluster.mesh import MOST_LINKED, linked_team
from edge_master.cluster.roster import Roster
from edge_master.cluster.snapshots import AgentSnapshot, Availability, BandEvent, Capacity, RoundView, Traffic
from edge_master.cluster.tasks import RoundHandle
from edge_master.cluster.transport import Transport
from edge_master.graph.subgraph import Subgraph
from edge_master.progress import doing

log = logging.getLogger(__name__)

STARTUP_SECONDS = 4.0
LINKING_SECONDS = 3.0  # For agents to connect to each other. Those that take longer join a later plan.


class Fleet:
    """Every session on a cluster uses the same fleet. Any thread may call any method."""

    def __init__(self, roster: Roster, transport: Transport, clock: Clock) -> None:
        self.roster = roster
        self.clock = clock
        self.addresses = tuple(member.address for member in roster.members)  # by agent index
        self._transport = transport
        self._dispatcher = Dispatcher(roster, transport)
        self._agents = self._dispatcher.agents
        self._lock = threading.Condition()
        self._notified = 0  # The dispatcher's version when waiters were last woken.
        self._started_at = clock.now()
        self._round_numbers = itertools.count()
        self._deployments: dict[object, Mapping[int, Sequence[Subgraph]]] = {}
        self._thread = threading.Thread(target=self._receive, name="fcdcc-fleet", daemon=True)
        self._thread.start()

    @property
    def closed(self) -> bool:
        return self._dispatcher.closed

    @property
    def broken(self) -> bool:
        """Whether a bug has ended one of its threads. The gateway then works alone until it is restarted."""
        return not self._thread.is_alive() and not self.closed

    def close(self) -> None:
        with self._lock:
            if self.closed:
                return
            self._dispatcher.close(self.clock.now())
            self._notify()
        self._transport.wake()
        self._thread.join()
        self._transport.close()

    def snapshot(self) -> tuple[AgentSnapshot, ...]:
        """Return every agent as it is now, by index."""
        with self._lock:
            now = self.clock.now()
            return tuple(self._snapshot(agent, now) for agent in self._agents)

    def availability(self, agent_indices: Iterable[int]) -> dict[int, Availability]:
        """Return what each of these agents can take now, leaving out those that are not usable."""
        with self._lock:
            return self._availability(agent_indices, self.clock.now())

    def wait_until(self, condition: Callable[[Sequence[AgentSnapshot]], bool], seconds: float) -> bool:
        """Wait until a snapshot meets the condition. Return False if time runs out, or the fleet closes, first."""
        deadline = self.clock.now() + seconds
        while True:
            version = self._dispatcher.version
            if condition(self.snapshot()):
                return True
            if self.closed or self.clock.now() >= deadline:
                return False
            self.wait(version, deadline)

    def wait_for_agents(self) -> None:
        """Give the agents a bounded time from the fleet's start to answer, and name those that have not."""
        doing("waiting for the agents")
        seconds = self._started_at + STARTUP_SECONDS - self.clock.now()
        self.wait_until(lambda agents: all(agent.state.up or agent.incompatible for agent in agents), seconds)
        absent = [agent for agent in self.snapshot() if not agent.state.usable]
        for agent in absent:
            log.warning("agent %s: %s", agent.address, agent.problem)
        if len(absent) == len(self.addresses):
            log.warning("no agent answered; the gateway works alone until one does")

    def deploy(self, owner: object, graphs: Mapping[int, Sequence[Subgraph]]) -> None:
        """Keep these subgraphs on these agents whenever they are up, in place of the owner's earlier ones.

        It returns at once, and the uploads go on in the background.
        """
        with self._lock:
            self._deployments[owner] = graphs
            if not graphs:
                del self._deployments[owner]
            for agent in self._agents:
                wanted = (graph for each in self._deployments.values() for graph in each.get(agent.index, ()))
                agent.upload.set_wanted(wanted)
        self._transport.wake()

    def withdraw(self, owner: object) -> None:
        self.deploy(owner, {})

    @property
    def link_rate(self) -> float:
        """The bytes a second at which tasks are paced. It is infinite until the profiler has measured the link."""
        return self._dispatcher.queue.link_rate

    def set_link_rate(self, bytes_per_second: float) -> None:
        with self._lock:
            self._dispatcher.queue.link_rate = bytes_per_second

    def open_round(self, *, probing: bool = False) -> RoundHandle:
        return RoundHandle(next(self._round_numbers), self.clock.now(), probing)

    def view(self, round_: RoundHandle, agent_indices: Sequence[int]) -> RoundView:
        """Return the round's new arrivals, and the state of these agents at the same moment."""
        with self._lock:
            now = self.clock.now()
            arrivals, round_.arrivals = round_.arrivals, []
            deadlines = (task.deadline for index in agent_indices for task in self._agents[index].tasks.values())
            next_deadline = min((deadline for deadline in deadlines if deadline > now), default=math.inf)
            available = self._availability(agent_indices, now)
            return RoundView(self._dispatcher.version, now, arrivals, available, next_deadline)

    def submit(self, round_: RoundHandle, agent_index: int, task: Task, timeout: float) -> float | None:
        """Queue a task and return its deadline, or None if the agent cannot take it after all.

        Raises OversizeError for a task that is past the protocol's limits.
        """
        dispatcher = self._dispatcher
        buffers = dispatcher.pack(agent_index, task)
        with self._lock:
            deadline = dispatcher.submit(round_, self._agents[agent_index], task, buffers, timeout, self.clock.now())
            if len(dispatcher.queue) == 1 or dispatcher.resting:  # The fleet's thread must set its timer for this task.
                self._transport.wake()
            self._notify()
            return deadline

    def wait(self, version: int, until: float) -> None:
        """Sleep until the fleet has changed since that version, or the clock reads `until`. It may return sooner."""
        with self._lock:
            if self._dispatcher.version == version:
                self._lock.wait(min(self.clock.seconds_until(until), HEARTBEAT_SECONDS))
                self.clock.resume()

    def wake(self) -> None:
        """End every `wait`, for news that does not come from the fleet."""
        with self._lock:
            self._dispatcher.version += 1
            self._notify()

    def reject_result(self, agent_index: int, reason: str, *, quarantine: bool) -> None:
        """Report a result that failed its check. A quarantined agent gets no work until it restarts."""
        with self._lock:
            self._dispatcher.reject_result(self._agents[agent_index], reason, self.clock.now(), quarantine=quarantine)
            self._notify()

    def close_round(self, round_: RoundHandle) -> Traffic:
        """Cancel whatever is left of the round, and return the bytes that it moved."""
        with self._lock:
            self._dispatcher.cancel(round_, self.clock.now())
            self._notify()
            return Traffic(round_.bytes_sent, round_.bytes_received)

    @property
    def links(self) -> frozenset[tuple[int, int]]:
        """The (sender, receiver) pairs of agents between which borders are known to pass."""
        return self._dispatcher.mesh.links

    def link_agents(self, agent_indices: Collection[int]) -> list[int]:
        """Introduce the agents to each other from now on, and return those of these that can run strips together."""
        with self._lock:
            self._dispatcher.want_mesh(self.clock.now())
        self._transport.wake()
        able = [a.index for a in self.snapshot() if a.index in agent_indices and a.state.usable and a.runs_strips]
        self.wait_until(lambda _: len(linked_team(able, self.links)) >= min(len(able), MOST_LINKED), LINKING_SECONDS)
        return linked_team(able, self.links)

    def submit_bands(
        self,
        round_: RoundHandle,
        tasks: Mapping[int, BandTask],
        border_bytes: Mapping[tuple[int, int], int],
        timeout: float,
    ) -> set[int]:
        """Queue a band on each of these agents, waiting until all have room, and open the round to their borders.

        `border_bytes` gives the size of each border that the gateway expects, by (agent index, stage). If some agents
        cannot take their bands, nothing is sent and those agents are returned.
        """
        dispatcher = self._dispatcher
        buffers = {index: dispatcher.pack(index, task) for index, task in tasks.items()}
        with self._lock:
            while True:
                now = self.clock.now()
                available = self._availability(tasks, now)
                full = {index: agent for index, agent in available.items() if agent.capacity is Capacity.FULL}
                if unable := (tasks.keys() - available.keys()) | {i for i, agent in full.items() if agent.overdue}:
                    return unable
                if not full:
                    break
                self.wait(dispatcher.version, now + TICK_SECONDS)
            round_.events, round_.borders_due = SimpleQueue(), dict(border_bytes)
            dispatcher.band_rounds[round_.number] = round_
            for index, task in tasks.items():
                dispatcher.submit(round_, self._agents[index], task, buffers[index], timeout, now)
            if dispatcher.queue or dispatcher.resting:
                self._transport.wake()
            self._notify()
            return set()

    def take_events(self, round_: RoundHandle, until: float) -> list[BandEvent]:
        """Return what a round of strips has heard since the last call, waiting up to `until` for the first of it."""
        assert round_.events is not None
        try:
            events = [round_.events.get(timeout=min(self.clock.seconds_until(until), threading.TIMEOUT_MAX))]
        except Empty:
            events = []
        self.clock.resume()
        while not round_.events.empty():
            events.append(round_.events.get())
        return events

    def send_border(self, round_: RoundHandle, agent_index: int, stage: int, arrays: Sequence[Array]) -> None:
        dispatcher = self._dispatcher
        frame = pack_border(GATEWAY_SEAT, agent_index, stage, dispatcher.gateway_tag, round_.number, arrays)
        with self._lock:
            round_.bytes_sent += len(frame)
            dispatcher.send_now(self._agents[agent_index], [frame], self.clock.now())
            self._notify()

    def query(self, round_: RoundHandle, agent_indices: Iterable[int]) -> None:
        """Ask these agents how far their bands have come. Their earlier answers are forgotten."""
        dispatcher = self._dispatcher
        with self._lock:
            round_.answers.clear()
            for index in agent_indices:
                dispatcher.send_now(self._agents[index], dispatcher.pack(index, Query(round_.number)), self.clock.now())
            self._notify()

    def answers(self, round_: RoundHandle, agent_indices: Iterable[int]) -> dict[int, Progress]:
        """Return those of these agents' answers that have come since the last `query`, by agent index."""
        with self._lock:
            return {index: round_.answers[index] for index in agent_indices if index in round_.answers}

    def close_band_round(self, round_: RoundHandle, culprits: Iterable[int], *, finished: bool) -> Traffic:
        """End a round of strips, and return the bytes that crossed the gateway's link."""
        dispatcher = self._dispatcher
        with self._lock:
            now = self.clock.now()
            if dispatcher.band_rounds.pop(round_.number, None):
                dispatcher.cancel(round_, now, tell=not finished)
                for index in culprits:
                    dispatcher.blame(round_, self._agents[index], now)
            self._notify()
            return Traffic(round_.bytes_sent, round_.bytes_received)

    def _receive(self) -> None:
        """The fleet's thread: it handles replies, and sends heartbeats, paced tasks and uploads."""
        try:
            dispatcher, until = self._dispatcher, 0.0
            while not self.closed and self._transport.alive:
                deliveries = self._transport.receive(self.clock.seconds_until(until))
                with self.clock.working(), self._lock:
                    now, version = self.clock.now(), dispatcher.version
                    for delivery in deliveries:
                        dispatcher.receive(delivery, now)
                    # Borders change nothing that a tick would act on, and a frame of strips brings dozens.
                    if not deliveries or dispatcher.version != version or dispatcher.queue or now >= until:
                        until = dispatcher.tick(now)
                        self._notify()
        finally:
            # Even a bug here must not leave a frame waiting: with no agent up, the gateway computes.
            with self._lock:
                self._dispatcher.drop_all(self.clock.now())
                self._notify()
            if not self.closed:
                log.error("a thread has failed, so the gateway can no longer reach its agents; restart it")

    def _notify(self) -> None:
        if self._notified != self._dispatcher.version:
            self._notified = self._dispatcher.version
            self._lock.notify_all()

    def _availability(self, agent_indices: Iterable[int], now: float) -> dict[int, Availability]:
        agents = (self._agents[index] for index in agent_indices)
        return {agent.index: agent.availability(now) for agent in agents if agent.state.usable}

    def _snapshot(self, agent: RemoteAgent, now: float) -> AgentSnapshot:
        return AgentSnapshot(
            index=agent.index,
            address=agent.address,
            state=agent.state,
            problem="" if agent.state.usable else self._dispatcher.problem(agent),
            incompatible=bool(agent.incompatibility),
            status=agent.status,
            run_id=agent.run_id,
            pending_tasks=len(agent.tasks),
            overdue=agent.overdue(now),
            runs_strips=agent.runs_strips,
            stall_rate=agent.stall_rate(now),
            loaded=agent.upload.ready,
            uploading=frozenset(graph.digest for graph in agent.upload.pending()),
            upload_progressed_at=agent.upload.progressed_at,
            refusal=agent.upload.refusal,
        )
