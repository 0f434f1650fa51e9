"""Runs microbenchmarks on agents, and times them. Such a task is a probe."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from edge_agent.protocol import Task
from edge_master.cluster.fleet import Fleet
from edge_master.cluster.snapshots import AgentSnapshot, Arrival
from edge_master.coding.types import Array
from edge_master.graph.subgraph import Subgraph

PROBE_SECONDS = 5.0  # An agent that takes longer over one probe is left out.


class Timing(NamedTuple):
    waited: float  # Seconds from the start of the round to the result.
    worked: float  # Seconds of running, by the agent's own account.


@contextmanager
def deployed(fleet: Fleet, agent_indices: Sequence[int], *graphs: Subgraph, seconds: float = 30) -> Iterator[None]:
    """Keep these subgraphs on these agents for the block. It waits up to `seconds` for usable agents to load them."""
    digests, owner = {graph.digest for graph in graphs}, object()

    def all_loaded(agents: Sequence[AgentSnapshot]) -> bool:
        return not any(agents[i].state.usable and agents[i].uploading & digests for i in agent_indices)

    fleet.deploy(owner, dict.fromkeys(agent_indices, graphs))
    try:
        fleet.wait_until(all_loaded, seconds)
        yield
    finally:
        fleet.withdraw(owner)


def probe_round(
    fleet: Fleet,
    graph: Subgraph,
    inputs: Mapping[int, Sequence[Array]],
    timeout: float = PROBE_SECONDS,
    meanwhile: Callable[[float], None] | None = None,
) -> dict[int, Timing]:
    """Send each agent one task for each of its inputs, and return the timing of its last result.

    An agent that does not return them all within `timeout` is left out. `meanwhile` is called with the round's start
    time as soon as the tasks are sent.
    """
    clock = fleet.clock
    fleet.wait_until(lambda agents: not any(agents[index].pending_tasks for index in inputs), 1.0)
    round_, submitted = fleet.open_round(probing=True), 0
    arrivals: list[Arrival] = []
    try:
        with clock.working():
            for index, arrays in inputs.items():
                for share, x in enumerate(arrays):
                    task = Task(round_.number, share, graph.digest, (x,))
                    submitted += fleet.submit(round_, index, task, min(timeout, 0.4)) is not None
            if meanwhile:
                meanwhile(round_.opened_at)
        deadline = clock.now() + timeout
        while True:
            view = fleet.view(round_, ())
            arrivals += view.arrivals
            if len(arrivals) >= submitted or view.now >= deadline or fleet.closed:
                break
            fleet.wait(view.version, deadline)
    finally:
        fleet.close_round(round_)
    timings: dict[int, list[Timing]] = {index: [] for index in inputs}
    for index, _, result, at in arrivals:
        timings[index] += [Timing(at - round_.opened_at, result.seconds)] if result else []
    return {index: max(seen) for index, seen in timings.items() if len(seen) == len(inputs[index])}
