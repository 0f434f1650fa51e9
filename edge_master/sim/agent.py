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

import numpy as np

from edge_agent import cli
from edge_agent.connection import GatewayConnection
from edge_agent.protocol import Array, BandTask, Health, Result, Task
from edge_agent.server import Agent, Settings
from edge_agent.subgraphs import LoadedSubgraph, default_budget
from edge_agent.tasks import HeldTask
from edge_master.cluster.clock import Clock
from edge_master.sim.clock import Stretch, StretchedClock
from edge_master.sim.faults import Faults, parse_faults

_CORRUPTED_VALUES = 3
_CRASH_STATUS = 70


class FaultyAgent(Agent):
    """An agent that injects `faults` into each stage of a task, and computes at the pace of `clock`."""

    def __init__(self, settings: Settings, faults: Faults, seed: int, clock: Clock) -> None:
        super().__init__(settings)
        self._faults, self._clock = faults, clock
        self._tasks_run = 0
        self._loop_cpu = self._receive_cpu_seconds = 0.0
        # Each kind of fault has its own generator, so that the order in which threads draw does not matter.
        self._generators = {kind: random.Random(f"{seed}:{kind}") for kind in ("deaf", "stall", "corrupt", "drop")}

    def announce(self) -> None:
        """Print the port for the Simulation that started this process."""
        print(self.port, flush=True)

    def admit(self, connection: GatewayConnection, task: Task | BandTask) -> None:
        self._receive_cpu_seconds = self._loop_seconds()
        if not self._happens("deaf", self._faults.deaf):
            super().admit(connection, task)

    def is_short(self, subgraph: LoadedSubgraph, arrays: Sequence[Array]) -> bool:
        """A fault's sleep must hold up the task alone, and not the heartbeats."""
        return not (self._faults.delay or self._faults.stall[1]) and super().is_short(subgraph, arrays)

    def compute(self, subgraph: LoadedSubgraph, arrays: Sequence[Array], held: HeldTask) -> tuple[Array, ...]:
        faults, clock, band = self._faults, self._clock, held.band
        # The faults that strike once for each task strike a band in its middle stage.
        strikes = band is None or band.position == len(band.schedule.stages) // 2
        if strikes:
            if self._tasks_run == faults.crash:
                os._exit(_CRASH_STATUS)
            self._tasks_run += 1
            stall, probability = faults.stall
            # As on a stalled device, a Cancel does not shorten this.
            pause = faults.delay + (stall if self._happens("stall", probability) else 0)
            _sleep(clock.seconds_until(clock.now() + pause))
        start = time.perf_counter()
        try:
            with clock.working():
                if isinstance(clock, StretchedClock):
                    clock.owe(self._receive_cpu_seconds)
                    self._receive_cpu_seconds = 0.0
                with clock.arithmetic():
                    outputs = super().compute(subgraph, arrays, held)
        finally:
            _sleep((faults.slow - 1) * (time.perf_counter() - start))
        if outputs and strikes and self._happens("corrupt", faults.corrupt):
            return corrupt(outputs[0], self._generators["corrupt"]), *outputs[1:]
        return outputs

    def deliver(self, connection: GatewayConnection, result: Result) -> None:
        if not self._happens("drop", self._faults.drop):
            super().deliver(connection, replace(result, seconds=result.seconds / self._clock.slowdown))

    def health(self) -> Health:
        clock, health = self._clock, super().health()
        self._loop_seconds()  # heartbeats and loading are done while the device is idle, and delay no task
        account = {"lag": clock.lag, "charged": clock.charged} if isinstance(clock, StretchedClock) else {}
        return {**health, **account}

    def _loop_seconds(self) -> float:
        """Return the CPU seconds that the I/O loop has used since the last call. Call it on the loop's thread."""
        before, self._loop_cpu = self._loop_cpu, time.thread_time()
        return self._loop_cpu - before

    def _happens(self, kind: str, probability: float) -> bool:
        return self._generators[kind].random() < probability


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


def _sleep(seconds: float) -> None:
    if seconds > 0:
        time.sleep(seconds)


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
        settings = replace(settings, memory_budget=default_budget(arguments.memory))
    if arguments.stretch and hasattr(os, "sched_setscheduler"):
        # Devices that take turns on a core spoil each other's caches, so none interrupts another on waking.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        os.nice(5)
    clock = StretchedClock(Stretch(*arguments.stretch)) if arguments.stretch else Clock()
    return FaultyAgent(settings, faults, arguments.index, clock)


def main() -> int:
    parser = cli.build_parser()
    parser.add_argument("--parent", type=int, required=True, help="end when this process is no longer the parent")
    parser.add_argument("--index", type=int, default=0, help="the agent's number, which also seeds its faults")
    parser.add_argument("--fault", action="append", default=[], metavar="INDEX:KIND[=VALUE]")
    parser.add_argument("--stretch", type=float, nargs=3, help="emulate a device: the fields of sim.clock.Stretch")
    parser.add_argument("--memory", type=int, help="the emulated device's memory, in bytes")
    arguments = parser.parse_args()
    threading.Thread(target=_exit_with_parent, args=(arguments.parent,), name="orphan watch", daemon=True).start()
    return cli.run(arguments, lambda settings: build_agent(arguments, settings))


if __name__ == "__main__":
    raise SystemExit(main())
