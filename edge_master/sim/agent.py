"""`python -m edge_master.sim.agent`: the real agent with faults and emulation added, as a Simulation starts it.

It prints its port on stdout when it is up, and ends when its stdin closes or its parent changes.
"""

import argparse
import os
import random
import select
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import zmq

from edge_agent import command
from edge_agent.connection import GatewayConnection
from edge_agent.memory import MemoryShares
from edge_agent.protocol import Array, BandTask, Health, Result, Task
from edge_agent.server import Agent, Settings
from edge_agent.subgraphs import LoadedSubgraph
from edge_agent.tasks import HeldTask
from edge_master.sim.agent_time import AgentTime, stamping_context
from edge_master.sim.clock import Stretch
from edge_master.sim.faults import Faults, parse_faults

_CORRUPTED_VALUES = 3
_CRASH_STATUS = 70


class FaultyAgent(Agent):
    """An agent that injects `faults` into each stage of a task."""

    def __init__(self, settings: Settings, faults: Faults, seed: int) -> None:
        super().__init__(settings)
        self._faults = faults
        self._tasks_run = 0
        # Each kind of fault has its own generator, so that the order in which threads draw does not matter.
        self._generators = {kind: random.Random(f"{seed}:{kind}") for kind in ("deaf", "stall", "corrupt", "drop")}

    def announce(self) -> None:
        """Print the port for the Simulation that started this process."""
        print(self.port, flush=True)

    def admit(self, connection: GatewayConnection, task: Task | BandTask) -> None:
        if not self._happens("deaf", self._faults.deaf):
            super().admit(connection, task)

    def is_short(self, subgraph: LoadedSubgraph, size: int) -> bool:
        """A fault's sleep must hold up the task alone, and not the heartbeats."""
        return not (self._faults.delay or self._faults.stall[1]) and super().is_short(subgraph, size)

    def compute(self, subgraph: LoadedSubgraph, arrays: Sequence[Array], held: HeldTask) -> tuple[Array, ...]:
        faults, band = self._faults, held.band
        # The faults that strike once for each task strike a band in its middle stage.
        strikes = band is None or band.position == len(band.schedule.stages) // 2
        if strikes:
            if self._tasks_run == faults.crash:
                os._exit(_CRASH_STATUS)
            self._tasks_run += 1
            stall, probability = faults.stall
            # As on a stalled device, a Cancel does not shorten this.
            self._pause(faults.delay + (stall if self._happens("stall", probability) else 0))
        start = self._now()
        try:
            outputs = self._run_subgraph(subgraph, arrays, held)
        finally:
            self._pause((faults.slow - 1) * (self._now() - start))
        if outputs and strikes and self._happens("corrupt", faults.corrupt):
            return corrupt(outputs[0], self._generators["corrupt"]), *outputs[1:]
        return outputs

    def deliver(self, connection: GatewayConnection, result: Result) -> None:
        if not self._happens("drop", self._faults.drop):
            super().deliver(connection, result)

    def _run_subgraph(self, subgraph: LoadedSubgraph, arrays: Sequence[Array], held: HeldTask) -> tuple[Array, ...]:
        return super().compute(subgraph, arrays, held)

    def _now(self) -> float:
        return time.perf_counter()

    def _pause(self, seconds: float) -> None:
        if seconds > 0:
            time.sleep(seconds)

    def _happens(self, kind: str, probability: float) -> bool:
        return self._generators[kind].random() < probability


class EmulatedAgent(FaultyAgent):
    """An agent whose work and faults take an emulated device's time. Its gateway must have a PacedTransport."""

    def __init__(self, settings: Settings, faults: Faults, seed: int, stretch: Stretch) -> None:
        self._time = AgentTime(stretch)
        super().__init__(settings, faults, seed)

    def make_context(self) -> zmq.Context[Any]:
        return stamping_context(self._time)

    def compute(self, subgraph: LoadedSubgraph, arrays: Sequence[Array], held: HeldTask) -> tuple[Array, ...]:
        start, real_start = self._now(), time.perf_counter()
        outputs = super().compute(subgraph, arrays, held)
        # The caller adds the real time, which this replaces with the emulated time.
        held.seconds += self._now() - start - (time.perf_counter() - real_start)
        return outputs

    def health(self) -> Health:
        return {**super().health(), "lag": self._time.lag, "charged": self._time.charged}

    def _run_subgraph(self, subgraph: LoadedSubgraph, arrays: Sequence[Array], held: HeldTask) -> tuple[Array, ...]:
        with self._time.arithmetic():
            return super()._run_subgraph(subgraph, arrays, held)

    def _now(self) -> float:
        return self._time.now()

    def _pause(self, seconds: float) -> None:
        self._time.pause(seconds)


def corrupt(array: Array, generator: random.Random) -> Array:
    """Return a copy in which a few values have moved by 1% of the largest, in a direction that cannot overflow."""
    values = array.flatten()
    finite = np.flatnonzero(np.isfinite(values))
    if not finite.size:
        return array
    step = 0.01 * (float(np.abs(values[finite].astype(np.float64)).max()) or 1.0)
    if values.dtype.kind != "f":
        step = max(1, round(step))
    for index in finite[generator.sample(range(finite.size), min(_CORRUPTED_VALUES, finite.size))]:
        value = values[index].item()
        values[index] = value - step if value >= step else value + step
    return values.reshape(array.shape)


def _exit_with_parent(parent: int) -> None:
    """Wait until stdin closes or the parent process ends, and then end this process."""
    # A forked copy of the parent can keep stdin open. PR_SET_PDEATHSIG would fire when the starting thread ends.
    while os.getppid() == parent and not select.select([0], [], [], 1.0)[0]:
        pass
    os._exit(0)


def build_agent(arguments: argparse.Namespace, settings: Settings) -> Agent:
    """Return an agent with the faults and the emulated device that the command line asks for."""
    faults = parse_faults(arguments.fault, arguments.index + 1)[arguments.index]
    if arguments.memory:
        settings = replace(settings, memory=MemoryShares.of(arguments.memory))
    if not arguments.stretch:
        return FaultyAgent(settings, faults, arguments.index)
    if hasattr(os, "sched_setscheduler"):
        # Devices that take turns on a core spoil each other's caches, so none interrupts another on waking.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        os.nice(5)
    return EmulatedAgent(settings, faults, arguments.index, Stretch(*arguments.stretch))


def main() -> int:
    parser = command.build_parser()
    parser.add_argument("--parent", type=int, required=True, help="end when this process is no longer the parent")
    parser.add_argument("--index", type=int, default=0, help="the agent's number, which also seeds its faults")
    parser.add_argument("--fault", action="append", default=[], metavar="INDEX:KIND[=VALUE]")
    parser.add_argument("--stretch", type=float, nargs=3, help="emulate a device: the fields of sim.clock.Stretch")
    parser.add_argument("--memory", type=int, help="the emulated device's memory, in bytes")
    arguments = parser.parse_args()
    threading.Thread(target=_exit_with_parent, args=(arguments.parent,), name="orphan watch", daemon=True).start()
    return command.run(arguments, lambda settings: build_agent(arguments, settings))


if __name__ == "__main__":
    raise SystemExit(main())
