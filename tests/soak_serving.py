"""A server under four times the load that it can carry, while its agents are killed and restarted.

It fails unless every request gets a right answer or a quick 503, and the gateway's memory stays level.
"""

import argparse
import itertools
import random
import signal
import statistics
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from http.client import HTTPException

import numpy as np
import psutil

from edge_master.sim.processes import Simulation
from edge_master.zoo.named import find_model
from tests.support.command import COMMAND
from tests.support.models import plain_session, relative_error
from tests.support.serving import Server, agent_flags, binary_output, binary_request
from tests.support.sessions import CONTRACT

TRACED = (sys.executable, "-m", "tests.support.traced_gateway")
OVERLOAD = 4
FRAMES = 7  # different ones, so that an answer sent to the wrong client shows
USUAL_REFUSAL, SLOWEST_REFUSAL = 0.1, 0.5  # seconds from a request's being due to its 503: the p99, and the worst
MOST_GROWTH = 10e6  # bytes, from the third tenth of the run to the last; before it, the gateway loads its stand-ins


@dataclass
class Soak:
    capacity: float = 0.0  # frames a second, with every agent up
    seconds: float = 0.0
    body_bytes: int = 0
    kills: int = 0
    outcomes: list[tuple[str, float]] = field(default_factory=list)  # "right", "refused" or what went wrong; seconds
    memory: list[int] = field(default_factory=list)
    kept_bytes: int | None = None  # if traced: allocated under the load, and still in use after it
    status: int | None = None  # after SIGTERM

    def times(self, wanted):
        return sorted(seconds for outcome, seconds in self.outcomes if outcome == wanted)

    def faults(self):
        return Counter(outcome for outcome, _ in self.outcomes if outcome not in ("right", "refused"))

    def memory_by_tenths(self):
        return [float(np.median(part)) for part in np.array_split(self.memory, 10)]


class Client:
    def __init__(self, server, path):
        session, generator = plain_session(path), np.random.default_rng(0)
        (spec,) = session.get_inputs()
        shape = [side if isinstance(side, int) else 1 for side in spec.shape]
        feeds = [{spec.name: generator.standard_normal(shape, np.float32)} for _ in range(FRAMES)]
        self.cases = [(binary_request(feed), session.run(None, feed)[0]) for feed in feeds]
        self._server, self._route = server, f"/v2/models/{path.stem}/infer"

    def ask(self, number, due):
        request, want = self.cases[number % FRAMES]
        try:
            reply = self._server.post(self._route, *request)
        except (HTTPException, OSError) as error:
            return repr(error), 0.0
        seconds = time.monotonic() - due
        if reply.status != 200:
            return "refused" if reply.status == 503 and reply.json()["error"] else f"status {reply.status}", seconds
        return "right" if relative_error(binary_output(reply), want) <= CONTRACT["f32"] else "wrong", seconds


def soak(path, seconds, *, agents=4, faults=(), between_kills=5.0, probe_frames=60, traced=False):
    """If `traced`, the gateway traces its allocations, which slows it."""
    result, done = Soak(seconds=seconds), threading.Event()
    command = TRACED if traced else COMMAND
    with (
        Simulation(agents, faults) as simulation,
        Server("--model", path, "--plan", "every-conv", *agent_flags(simulation), command=command) as server,
        ThreadPoolExecutor(128) as pool,
    ):
        client, gateway = Client(server, path), psutil.Process(server.process.pid)
        result.body_bytes = len(client.cases[0][0][0])
        _capacity(client, 4)  # warms up
        if traced:
            _kept_bytes(server, 0)
        result.capacity = _capacity(client, probe_frames)

        def kill_agents():
            """Every third time, more of them than the plan tolerates."""
            for turn in itertools.count():
                victims = [(turn + step) % agents for step in range(2 if turn % 3 == 2 else 1)]
                if done.wait(between_kills / 2):
                    return
                for victim in victims:
                    simulation.kill(victim)
                    result.kills += 1
                if done.wait(between_kills / 2):
                    return
                for victim in victims:
                    simulation.restart(victim)

        def watch_memory():
            while not done.wait(seconds / 200):
                result.memory.append(gateway.memory_info().rss)

        helpers = [pool.submit(kill_agents), pool.submit(watch_memory)]
        try:
            # Requests come at random moments, whether or not earlier ones have been answered.
            chance, asked, due = random.Random(0), [], time.monotonic()
            end = due + seconds
            while (due := due + chance.expovariate(OVERLOAD * result.capacity)) < end:
                time.sleep(max(0.0, due - time.monotonic()))
                asked.append(pool.submit(client.ask, len(asked), due))
            result.outcomes = [future.result() for future in asked]
        finally:
            done.set()
        for helper in helpers:
            helper.result()
        if traced:
            # On a busy machine most 503s come after the body is read. These refusals always come before it.
            assert {server.post("/v2/models/absent/infer", *client.cases[0][0]).status for _ in range(40)} == {404}
            # A reading can catch a thread that has sent the last answer and not yet let go of its request.
            for reading in range(1, 11):
                result.kept_bytes = _kept_bytes(server, reading)
                if not result.kept_bytes:
                    break
                time.sleep(0.2)
        result.status = server.stop()
    return result


def _kept_bytes(server, reading):
    server.process.send_signal(signal.SIGUSR1)
    return int(server.wait_for_line(rf"reading {reading}: (\d+) bytes kept")[1])


def _capacity(client, frames):
    """Four clients that each wait for their answer keep the server busy, and never fill its queue."""
    start = time.monotonic()
    with ThreadPoolExecutor(4) as pool:
        outcomes = {outcome for outcome, _ in pool.map(client.ask, range(frames), itertools.repeat(start))}
    assert outcomes == {"right"}, outcomes
    return frames / (time.monotonic() - start)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak_serving", description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--model", default="resnet18")
    arguments = parser.parse_args()
    result = soak(find_model(arguments.model, print), arguments.seconds)
    right, refused = result.times("right"), result.times("refused")
    print(f"it carries {result.capacity:.1f} frames/s, and was sent {len(result.outcomes) / result.seconds:.1f}")
    print(f"{len(right)} right answers, {len(refused)} refusals, {result.kills} agents killed")
    if result.faults() or result.status != 0 or not (right and refused and result.kills):
        print(f"FAILED: other outcomes {dict(result.faults())}, exit status {result.status}")
        return 1
    print(f"the load was {len(result.outcomes) / len(right):.1f} times what it answered")
    for name, times in (("answers", right), ("refusals", refused)):
        figures = (statistics.median(times), times[len(times) * 99 // 100], times[-1])
        print("{}: median {:.0f} ms, p99 {:.0f}, worst {:.0f}".format(name, *(1e3 * each for each in figures)))
    memory = result.memory_by_tenths()
    print("memory, MB in each tenth of the run:", *(f"{size / 1e6:.0f}" for size in memory))
    slow = refused[len(refused) * 99 // 100] > USUAL_REFUSAL or refused[-1] > SLOWEST_REFUSAL
    failed = slow or memory[-1] - memory[2] > MOST_GROWTH
    print("FAILED" if failed else "passed")
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
