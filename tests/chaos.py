"""`python -m tests.chaos --frames 10000 --seed 0`: frames through real agent processes that are made to fail.

The run is a series of episodes. In each, some agents or all are killed or frozen and then brought back, while frames
go on. Throughout, agents also lose tasks, lose results, stall and, under verify, corrupt. The seed fixes the inputs
and the episodes; where in a round each blow lands is up to the scheduler.
"""

import argparse
import logging
import random
import statistics
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from unittest import mock

import psutil

from edge_master.cluster.agent_state import SILENCE_SECONDS
from edge_master.execution.steps import strips
from edge_master.planning.costs import AgentCosts, Costs, GatewayCosts, LinkCosts, Speed
from edge_master.planning.plan import CodedStep, StripStep, TiledStep, WholeStep
from edge_master.sim.cluster import SimulatedCluster
from tests.support.agent_client import PATIENCE, wait_for
from tests.support.streams import CONTRACT, Stream, wait_until_ready

AGENTS = 6
VETERAN = 0  # killed only in the first episode, so that a leak has time to show
EPISODE_FRAMES = 250
FAULTS = ("1:deaf=0.004", "2:drop=0.004", "3:stall=0.3@0.004")
CORRUPTION = ("4:corrupt=0.01", "5:corrupt=0.004")
MODES = {
    "coded": {"plan": "every-conv", "verify": True},
    "tiled": {"plan": "auto"},
    "strips": {"plan": "tiled"},
    "throughput": {"plan": "auto", "objective": "throughput"},
}
STEPS = {"coded": CodedStep, "tiled": TiledStep, "strips": StripStep, "throughput": WholeStep}
LEAST_REMOTE_FRACTION = 0.3
MOST_GROWTH = {"gateway MiB": 16, "gateway files": 4, "agent MiB": 8, "agent files": 2}
ALONE_SECONDS = 0.2  # the planner is told that the model takes this long, or it would rightly keep it on the gateway
UNAIDED_PAUSE = 0.03  # after a frame with every agent out; else most frames would fall in the outages


class MadeUpProfiler:
    """Equal devices on a link that suits the mode. It counts the plans that are made.

    Only with a `fleet` are the agents linked to each other, and strips possible.
    """

    measuring = False

    def __init__(self, link, fleet=None):
        self._link, self._fleet = link, fleet
        self.plans = 0

    def cache_key(self):
        return None

    def pace_sends(self):
        """Leave the sends unpaced."""

    def measure(self, agent_indices, unsteady=(), **_):
        self.plans += 1
        speed, wires = Speed(1e9, 1e10), {"f32": 1e-9, "i16": 1e-9}
        agents = {
            agent_index: AgentCosts(speed, self._link, 1 << 30, 0.1 * (agent_index in unsteady))
            for agent_index in agent_indices
        }
        link = LinkCosts(self._link, self._link, False, 1e-4)
        linked = frozenset(self._fleet.link_agents(agents) if self._fleet else ())
        return Costs(GatewayCosts(speed, speed, wires, wires, 1e-5), link, agents, AGENTS - len(agents), linked)


@dataclass(frozen=True)
class Episode:
    kind: str
    agent_indices: tuple[int, ...]
    seconds: float


@dataclass
class Tally:
    frames: int = 0
    lost: list[str] = field(default_factory=list)
    wrong: int = 0
    worst_error: float = 0.0
    slowest: float = 0.0
    remote: float = 0.0
    plans: int = 0
    rounds: Counter = field(default_factory=Counter)
    steps: set = field(default_factory=set)  # the types of step in the plans that were used
    tasks: Counter = field(default_factory=Counter)  # by outcome
    blows: Counter = field(default_factory=Counter)
    usage: list[dict] = field(default_factory=list)  # after each episode

    def add(self, error, report):
        self.frames += 1
        self.wrong += error > CONTRACT["f32"]
        self.worst_error, self.slowest = max(self.worst_error, error), max(self.slowest, report.seconds)
        self.remote += report.remote_fraction
        self.rounds.update(coded=report.coded, tiled=report.tiled, fallback=report.fallback)
        self.tasks.update(span.outcome for span in report.spans if not span.device.startswith("gateway"))

    def levels(self):
        """Of each resource, the median in the run's second quarter, when it has warmed up, and in its last."""
        quarter = max(1, len(self.usage) // 4)
        parts = self.usage[quarter : 2 * quarter], self.usage[-quarter:]
        return {name: [statistics.median(row[name] for row in part) for part in parts] for name in MOST_GROWTH}

    def problems(self, mode):
        if self.lost:
            return [f"a frame was lost: {reason}" for reason in self.lost]
        problems = [f"{self.wrong} frames were wrong"] if self.wrong else []
        if self.remote < LEAST_REMOTE_FRACTION * self.frames:
            problems.append(f"the agents did only {self.remote / self.frames:.0%} of the work")
        if STEPS[mode] not in self.steps or not self.rounds["coded" if mode == "coded" else "tiled"]:
            problems.append(f"no {mode} step ran")
        if mode == "coded" and not self.tasks["refused"]:
            problems.append("no corrupt result was met")
        for name, (early, late) in self.levels().items():
            if late - early > MOST_GROWTH[name]:
                problems.append(f"{name} grew from {early:.0f} to {late:.0f}")
        return problems

    def __str__(self):
        lines = [
            f"{self.frames} frames, {len(self.lost)} lost, {self.wrong} wrong; worst error {self.worst_error:.1e}",
            f"remote share {self.remote / max(self.frames, 1):.2f}; slowest frame {self.slowest:.2f} s",
            f"blows {dict(self.blows)}; plans measured {self.plans}",
            f"rounds {dict(self.rounds)}; tasks {dict(self.tasks)}",
        ]
        if not self.lost:
            lines += [f"{name}: {early:.0f}, then {late:.0f}" for name, (early, late) in self.levels().items()]
        return "\n".join(lines)


def episodes(count, seed):
    dice, everyone = random.Random(seed), tuple(range(AGENTS))
    yield Episode("kill", everyone, 0.2)
    yield Episode("freeze", everyone, 0.6)
    for number in range(2, count):
        kind = ("kill", "freeze")[number % 2]
        candidates = [agent_index for agent_index in everyone if kind == "freeze" or agent_index != VETERAN]
        agent_indices = dice.sample(candidates, dice.choice([1, 1, 2, 2, 3, len(candidates)]))
        # The longest outlasts the gateway's patience, and makes it plan again.
        yield Episode(kind, tuple(agent_indices), SILENCE_SECONDS + 0.5 if number % 5 == 4 else dice.uniform(0.05, 0.8))


def inflict(cluster, episode):
    simulation = cluster.simulation
    time.sleep(0.1)
    for agent_index in episode.agent_indices:
        getattr(simulation, episode.kind)(agent_index)
    time.sleep(episode.seconds)
    for agent_index in episode.agent_indices if episode.kind == "freeze" else ():
        simulation.thaw(agent_index)
    for agent in cluster.fleet.snapshot():
        if (episode.kind == "kill" and agent.index in episode.agent_indices) or (
            agent.state.quarantined and agent.index != VETERAN
        ):
            simulation.restart(agent.index)
            wait_for(lambda old=agent: cluster.fleet.snapshot()[old.index].run_id != old.run_id)


def usage(cluster):
    row = {}
    for name, process in ("gateway", psutil.Process()), ("agent", psutil.Process(cluster.simulation.pids[VETERAN])):
        row |= {f"{name} MiB": process.memory_info().rss / 2**20, f"{name} files": process.num_fds()}
    return row


def run(mode, frames, seed):
    tally, count = Tally(), max(4, frames // EPISODE_FRAMES)
    with ExitStack() as stack:
        stack.enter_context(mock.patch("edge_master.execution.plan_manager.time_graph", return_value=ALONE_SECONDS))
        cluster = stack.enter_context(SimulatedCluster(AGENTS, faults=FAULTS + (CORRUPTION if mode == "coded" else ())))
        link = 1e9 if mode in ("tiled", "strips") else 2e7
        cluster.profiler = profiler = MadeUpProfiler(link, cluster.fleet if mode == "strips" else None)
        if mode == "strips":
            stack.enter_context(mock.patch("edge_master.planning.tiled.Tiler.candidates", return_value=[]))
            # Blows come far more often here than in life, and would soon have every agent left out for a minute.
            stack.enter_context(mock.patch.multiple(strips, FIRST_REST_SECONDS=0.05, LONGEST_REST_SECONDS=0.2))
        stream = stack.enter_context(Stream(cluster, side=48, seed=seed, **MODES[mode]))
        callers = ThreadPoolExecutor(stream.session.concurrency)
        stack.callback(callers.shutdown, wait=False, cancel_futures=True)
        tormentor = stack.enter_context(ThreadPoolExecutor(1))

        def frame(number):
            error, report = stream.measure(number)
            if report.remote_fraction and (plan := stream.session.plan):
                tally.steps.update(map(type, plan.steps))
            if not report.remote_fraction and (mode != "throughput" or report.fallback):
                time.sleep(UNAIDED_PAUSE * stream.session.concurrency)
            return error, report

        for index, episode in enumerate(episodes(count, seed)):
            blow = tormentor.submit(inflict, cluster, episode)
            tally.blows[episode.kind] += len(episode.agent_indices)
            numbers = range(frames * index // count, frames * (index + 1) // count)
            for number, answer in [(number, callers.submit(frame, number)) for number in numbers]:
                try:
                    tally.add(*answer.result(PATIENCE))
                except Exception as error:
                    tally.lost.append(f"frame {number}, in {episode}: {error!r}")
                    return tally
            blow.result()
            wait_until_ready(cluster.fleet, range(AGENTS))
            tally.usage.append(usage(cluster))
    tally.plans = profiler.plans
    return tally


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--mode", choices=MODES, default="coded")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    started = time.monotonic()
    tally = run(arguments.mode, arguments.frames, arguments.seed)
    problems = tally.problems(arguments.mode)
    print(tally, *problems, f"{'FAILED' if problems else 'passed'} in {time.monotonic() - started:.0f} s", sep="\n")
    return 1 if problems else 0


if __name__ == "__main__":
    raise SystemExit(main())
