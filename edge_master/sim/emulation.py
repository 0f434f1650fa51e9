"""Works out how much slower this machine's agents must run to stand for a cluster of small devices."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache

import numpy as np
import zmq

from edge_agent.curve import Authenticator, new_keys, secure_client, secure_server
from edge_agent.engine import open_session, session_options, usable_cores
from edge_agent.protocol import GATEWAY_SEAT
from edge_master.cluster.fleet import Fleet
from edge_master.profiling import microbenchmarks
from edge_master.sim.clock import Stretch, StretchedClock
from edge_master.sim.devices import DEVICES, LINKS, Link, device_names, shared_link
from edge_master.sim.network import SocketCost

BUSY_CORES = 0.55  # the part of this machine that the devices may fill; the rest is for sockets and for bursts
LAG_LIMIT = 0.1  # past this part of the time charged, figures come with a warning
_BULK_BYTES = 256 << 10


@dataclass(frozen=True)
class Emulation:
    label: str
    link: Link
    stretches: Sequence[Stretch]  # the gateway's, then each agent's
    memories: Sequence[int | None]
    socket_costs: Mapping[int, SocketCost]  # by seat; empty if only the link is emulated

    def agent_arguments(self, index: int) -> list[str]:
        stretch, memory = self.stretches[index + 1], self.memories[index + 1]
        arguments = ["--stretch", *map(str, (stretch.arithmetic, stretch.copying, stretch.slowdown))]
        return arguments if memory is None else [*arguments, f"--memory={memory}"]


def emulate(agents: int, device: str | None, link: str | None) -> Emulation:
    """With no `device`, each device is one core of this machine. With no `link`, their best common one is used."""
    names = device_names(device, agents) if device is not None else []
    devices = [DEVICES[name] for name in names]
    link = shared_link(agents, device, link)
    assert link is not None
    flops, copy = host_rates()
    ratios = [(flops / device.flops, copy / device.copy) for device in devices] or [(1.0, 1.0)] * (agents + 1)
    slowdown = max(1.0, sum(1 / min(pair) for pair in ratios) / (BUSY_CORES * usable_cores()))
    label = f"emulated {','.join(names if len(set(names)) > 1 else names[:1]) or 'cores of this machine'} on {link}"
    memories: list[int | None] = [device.memory for device in devices] or [None] * (agents + 1)
    seats = zip((GATEWAY_SEAT, *range(agents)), devices, strict=False)
    costs = {seat: host_socket_cost().scaled(copy / device.copy) for seat, device in seats}
    return Emulation(label, LINKS[link], [Stretch(*pair, slowdown) for pair in ratios], memories, costs)


@cache
def host_rates() -> tuple[float, float]:
    """Return the float32 operations and the copied bytes that one core of this machine manages in a second."""
    probe = microbenchmarks.convolution_probe()
    session = open_session(probe.onnx, probe.blobs, session_options(1))
    source, target = np.ones((2, 64 << 20), np.uint8)
    arithmetic = np.median(_cpu_seconds(lambda: session.run(None, {"x": np.ones(1, np.float32)})))
    # The best copy is far steadier than the typical one, and errs towards slower devices.
    copy = min(_cpu_seconds(lambda: np.copyto(target, source)))
    return 2 * microbenchmarks.CONVOLUTION_MACS / float(arithmetic), source.nbytes / copy


@cache
def host_socket_cost() -> SocketCost:
    """Return the CPU time of ZeroMQ's I/O threads on this machine, the kernel's included, for a message under CURVE.

    It is measured on loopback, and each end is taken to bear half.
    """
    server, client = new_keys(), new_keys()
    with (
        zmq.Context() as near,
        zmq.Context() as far,
        closing(Authenticator(far, [client.public])),
        near.socket(zmq.PUSH) as push,
        far.socket(zmq.PULL) as pull,
    ):
        push.linger, pull.rcvtimeo = 0, 30_000
        secure_server(pull, server)
        secure_client(push, client, server.public)
        push.connect(f"tcp://127.0.0.1:{pull.bind_to_random_port('tcp://127.0.0.1')}")

        def seconds(size: int) -> float:
            message, readings = bytes(size), []
            for _ in range(42):
                push.send(message, copy=False)
                pull.recv(copy=False)
                time.sleep(5e-4)  # In a frame too, each message finds the I/O threads asleep.
                readings.append(time.process_time() - time.thread_time())
            return max(0.0, float(np.median(np.diff(readings)))) / 2

        empty, bulk = seconds(0), seconds(_BULK_BYTES)
    return SocketCost(empty, max(0.0, bulk - empty) / _BULK_BYTES)


def _cpu_seconds(work: Callable[[], object]) -> list[float]:
    times = []
    for _ in range(21):
        start = time.thread_time()
        work()
        times.append(time.thread_time() - start)
    return times


def lag_account(fleet: Fleet) -> tuple[float, float]:
    """Return the seconds by which this machine fell behind, and the seconds of work charged, over all devices."""
    clock = fleet.clock
    if not isinstance(clock, StretchedClock):
        return 0.0, 0.0
    healths = [agent.status.health for agent in fleet.snapshot() if agent.status]
    lag, charged = (sum(float(health.get(key) or 0) for health in healths) for key in ("lag", "charged"))
    return lag + clock.lag, charged + clock.charged


def lag_warning(lag: float, charged: float) -> str:
    """Return a warning for the user, which is empty if this machine kept up."""
    if charged <= 0 or lag <= LAG_LIMIT * charged:
        return ""
    return f"this machine fell {lag / charged:.0%} behind the emulated devices, so their times are too long"
