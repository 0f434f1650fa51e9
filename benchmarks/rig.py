"""A cluster of slow devices on this machine, with a real clock, real TCP and real keys. It needs root.

Each device is a network namespace on one bridge, with its link shaped both ways and a CPU quota of its own. The product
emulates nothing here, so the work of the kernel, ZeroMQ and CURVE all counts. A device is not a Raspberry Pi: it has
one slow core for its work and one for ZeroMQ, it shares this machine's caches, and its link has no delay.

    with Rig(agents=6) as rig:
        rig.start_agents()
        print(rig.run(GATEWAY, rig.bin / "edge-master", "status", "--cluster", rig.cluster_file))
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from benchmarks.namespaces import FRAME_BYTES, PAYLOAD_BYTES, Host, network
from benchmarks.quotas import Cgroup, quota
from edge_master.deploy.keys import AGENT_CONFIG, CLUSTER_FILE, enrol
from edge_master.sim.awake import cores_awake

GATEWAY = 0  # Agent N, counted from 0 as in --fault, is device N + 1.
_START_SECONDS = 120
_LISTENING = re.compile(r"listening on|^[0-9]+$", re.MULTILINE)  # The simulator's agent prints only its port.
_SWEEP_SECONDS = 0.5
# The kernel enforces a quota only when its scheduler runs, which on a busy core may be every 4 ms. This wakes it.
_METRONOME = "import os, sys, time\nparent = int(sys.argv[1])\nwhile os.getppid() == parent: time.sleep(5e-4)"


class RigError(Exception):
    """A program on one of the devices failed."""


@dataclass(frozen=True)
class Device:
    host: Host
    core: int
    work: Cgroup
    io: Cgroup  # ZeroMQ's I/O threads have a second quota, as a board would give them another of its cores.


class Rig:
    """A gateway and `agents` more devices. Entering raises UnavailableError where they cannot be made.

    `share` is each device's fraction of one core, and `speeds` multiplies it for the devices that it names. `mbit` is
    each link's TCP payload rate. `bin` is the folder of the installation's `edge-master`, `edge-agent` and `python`.

    Leaving kills every process on the devices and removes all that was made. Entered on the main thread, the rig
    turns SIGTERM into SystemExit, so that this happens then too.
    """

    def __init__(
        self,
        agents: int = 6,
        *,
        share: float = 0.2,
        mbit: float = 940,
        speeds: Mapping[int, float] | None = None,
        bin: Path = Path(sys.executable).parent,
    ) -> None:
        self.bin = bin
        self.devices: list[Device] = []
        self.agents: list[subprocess.Popen[str]] = []
        self._programs: list[list[object]] = []
        self._shares = [share * (speeds or {}).get(device, 1) for device in range(agents + 1)]
        self._mbit = mbit
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._signals = _handling(lambda number, _: sys.exit(128 + number), signal.SIGTERM)
        self._signals.__enter__()
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            with _handling(signal.SIG_IGN, signal.SIGINT, signal.SIGTERM):  # A second Ctrl-C must not cut this short.
                self._stack.close()
        finally:
            self._signals.__exit__(None, None, None)

    @property
    def cluster_file(self) -> Path:
        """The file for `edge-master --cluster`, which `start_agents` writes."""
        return self.folder / "cluster" / CLUSTER_FILE

    def command(self, device: int, *arguments: object) -> list[str]:
        """Return a command line that runs on a device. Each wrapper replaces itself, so signals reach the program.

        The program gets an empty cache, so that no measurement of another rig is believed. Give it models as paths.
        """
        chosen = self.devices[device]
        join = ["sh", "-c", 'echo $$ > "$0" && exec "$@"', str(chosen.work.path / "cgroup.procs")]
        settings = ["env", "ORT_DISABLE_TELEMETRY=1", "OPENBLAS_NUM_THREADS=1", f"FCDCC_CACHE={self.folder}/cache"]
        return [*join, *settings, "taskset", "--cpu-list", str(chosen.core), *chosen.host.command(*arguments)]

    def start(self, device: int, *arguments: object, **options: Any) -> subprocess.Popen[str]:
        """Start a program on a device, to be killed when the rig is left. `options` are those of Popen."""
        return self._spawn(self.command(device, *arguments), **options)

    def run(self, device: int, *arguments: object) -> str:
        """Run a program on a device to its end, and return its standard output. Raises RigError if it fails."""
        process = self.start(device, *arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        output, errors = process.communicate()
        if process.returncode:
            raise RigError(f"{arguments[0]} ended with status {process.returncode}: {errors[-2000:].strip()}")
        return output

    def start_agents(self, faults: Sequence[str] = (), flags: Sequence[str] = ()) -> None:
        """Make keys, start an agent with `flags` on every device but the gateway, and wait until they all listen.

        `faults` are texts as for `edge-master --fault`. An agent that has one runs as the simulator's agent.
        """
        addresses = [device.host.address for device in self.devices[1:]]
        for index, enrolment in enumerate(enrol(addresses, self.cluster_file.parent)):
            program: list[object] = [self.bin / "edge-agent"]
            if own := [f"--fault={fault}" for fault in faults if int(fault.partition(":")[0]) == index]:
                program = [self.bin / "python", "-P", "-m", "edge_master.sim.agent"]
                program += [f"--parent={os.getpid()}", f"--index={index}", *own]
            program += [f"--config={enrolment.folder}/{AGENT_CONFIG}", f"--state-dir={self.folder}/agent{index}"]
            self._programs.append([*program, *flags])
            self.agents.append(self._start_agent(index))
        deadline = time.monotonic() + _START_SECONDS
        for index, agent in enumerate(self.agents):
            while not _LISTENING.search(said := self.agent_log(index).read_text()):
                if agent.poll() is not None or time.monotonic() > deadline:
                    raise RigError(f"agent {index} did not start: {said[-2000:].strip() or 'it gave no reason'}")
                time.sleep(0.05)

    def restart_agent(self, index: int) -> None:
        """Start an agent that has been killed again, and do not wait for it."""
        self.agents[index].wait()
        self.agents[index] = self._start_agent(index)

    def forget_measurements(self) -> None:
        """Empty the gateway's cache, so that its next run measures and plans afresh."""
        shutil.rmtree(self.folder / "cache", ignore_errors=True)

    def agent_log(self, index: int) -> Path:
        return self.folder / f"agent{index}.log"

    def _start_agent(self, index: int) -> subprocess.Popen[str]:
        with self.agent_log(index).open("w") as log:
            # The simulator's agent ends when its standard input closes.
            return self.start(index + 1, *self._programs[index], stdin=subprocess.PIPE, stdout=log, stderr=log)

    def _build(self) -> None:
        enter, cores = self._stack.enter_context, sorted(os.sched_getaffinity(0))
        self.folder = Path(enter(tempfile.TemporaryDirectory(prefix="fcdcc-rig-")))
        hosts = enter(network(len(self._shares) - 1))
        for index, (host, share) in enumerate(zip((hosts.gateway, *hosts.agents), self._shares, strict=True)):
            host.shape(f"rate {self._mbit * 1e6 * FRAME_BYTES / PAYLOAD_BYTES:.0f}bit burst 96kb latency 200ms")
            work, io = enter(quota(host.namespace, share)), enter(quota(f"{host.namespace}-io", share))
            self.devices.append(Device(host, cores[index % len(cores)], work, io))
        for core in sorted({device.core for device in self.devices}):
            self._spawn(["taskset", "--cpu-list", str(core), sys.executable, "-ISc", _METRONOME, str(os.getpid())])
        enter(cores_awake())  # Or the baseline alone, whose core sleeps between its slices, would be a seventh slower.
        enter(in_background(self._move_io_threads))

    def _spawn(self, command: Sequence[str], **options: Any) -> subprocess.Popen[str]:
        process = self._stack.enter_context(subprocess.Popen(command, text=True, **options))
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def _move_io_threads(self, stop: threading.Event) -> None:
        while not stop.wait(_SWEEP_SECONDS):
            for device in self.devices:
                for thread in device.work.threads():
                    with suppress(FileNotFoundError, ProcessLookupError):  # The thread has ended.
                        if Path(f"/proc/{thread}/comm").read_text().startswith("ZMQbg"):
                            device.io.adopt(thread)


@contextmanager
def in_background(work: Callable[[threading.Event], None]) -> Iterator[None]:
    """Run `work` on a thread. Leaving sets its event, and waits for it to return."""
    stop = threading.Event()
    thread = threading.Thread(target=work, args=(stop,))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def _handling(handler: Any, *numbers: int) -> Iterator[None]:
    """Set the handler of these signals for a while. Only the main thread can, so on others it does nothing."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield
