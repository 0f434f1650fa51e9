"""Starts real agent processes on loopback, and leaves nothing of them behind, however their owner ends."""

import os
import selectors
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from edge_master.cleanup import Cleanup
from edge_master.disk import OTHER_TEMP, check_room, temp_root, writing
from edge_master.errors import ClusterError, OptionError, one_line
from edge_master.sim.faults import parse_faults

MOST_AGENTS = 64
_LEAST_ROOM_BYTES = 1 << 20
_START_SECONDS = 60.0
_START_SECONDS_PER_AGENT = 3.0
_ONE_BLAS_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Agents end by themselves when their parent is killed, but a frozen one cannot, and a dead one removes no folder.
# This small process does both. Each line on its stdin lists the agents that are alive.
_JANITOR = """
import contextlib, os, select, shutil, signal, sys, time
parent, folder, lines = int(sys.argv[1]), sys.argv[2], b"\\n"
while os.getppid() == parent:
    if select.select([0], [], [], 0.5)[0]:
        if not (more := os.read(0, 1 << 16)):
            break
        lines = (lines + more)[-4096:]
for pid in lines.split(b"\\n")[-2].split():
    with contextlib.suppress(OSError):
        os.kill(int(pid), signal.SIGKILL)
for _ in range(2):  # a dying agent may still be writing
    shutil.rmtree(folder, ignore_errors=True)
    time.sleep(0.2)
"""


class Simulation:
    """From 1 to MOST_AGENTS agents on 127.0.0.1, numbered from 0.

    `faults` are `AGENT:KIND[=VALUE]` texts. `extra` gives more command-line arguments for the agent of each number.
    """

    def __init__(
        self,
        agents: int,
        faults: Sequence[str] = (),
        *,
        extra: Callable[[int], Sequence[str]] | None = None,
        threads: int = 1,
    ) -> None:
        if not 1 <= agents <= MOST_AGENTS:
            raise OptionError(f"a simulation has from 1 to {MOST_AGENTS} agents, not {agents}")
        specs = [faults] if isinstance(faults, str) else list(faults)
        parse_faults(specs, agents)
        self._arguments = [
            [
                f"--index={index}",
                f"--threads={threads}",
                *(f"--fault={spec}" for spec in specs if int(spec.partition(":")[0]) == index),
                *(extra(index) if extra else ()),
            ]
            for index in range(agents)
        ]
        self._ports = [0] * agents
        try:
            self._children = _Children()
        except OSError as error:
            raise ClusterError(f"cannot start the simulation: {one_line(error)}") from None
        self._cleanup = Cleanup(self, self._children.close)
        try:
            self._start(range(agents))
        except BaseException:
            self.close()
            raise

    @property
    def addresses(self) -> tuple[str, ...]:
        return tuple(f"127.0.0.1:{port}" for port in self._ports)

    @property
    def pids(self) -> tuple[int, ...]:
        """The latest process of each agent, alive or not."""
        return tuple(self._children.agents[index].pid for index in range(len(self._ports)))

    def kill(self, index: int) -> None:
        """End an agent with no warning."""
        self._children.end(self._process(index))

    def freeze(self, index: int) -> None:
        """Stop an agent where it is, with its connections open."""
        self._process(index).send_signal(signal.SIGSTOP)

    def thaw(self, index: int) -> None:
        self._process(index).send_signal(signal.SIGCONT)

    def restart(self, index: int) -> None:
        """Kill an agent if it is alive, and start it again with the same port, state folder and faults."""
        self.kill(index)
        self._start([index])

    def close(self) -> None:
        self._cleanup.run()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _process(self, index: int) -> subprocess.Popen[bytes]:
        if self._cleanup.done:
            raise ClusterError("the simulation is closed")
        if index not in self._children.agents:
            raise OptionError(f"there is no agent {index}: they are numbered from 0 to {len(self._ports) - 1}")
        return self._children.agents[index]

    def _start(self, indices: Sequence[int]) -> None:
        seconds = _START_SECONDS + _START_SECONDS_PER_AGENT * len(indices)
        deadline = time.monotonic() + seconds
        with selectors.DefaultSelector() as waiting:
            for index in indices:
                try:
                    output = self._children.spawn(index, self._ports[index], self._arguments[index])
                except OSError as error:
                    raise ClusterError(f"cannot start simulated agent {index}: {one_line(error)}") from None
                waiting.register(output, selectors.EVENT_READ, (index, bytearray()))
            while waiting.get_map():
                if not (events := waiting.select(deadline - time.monotonic())):
                    late, _ = next(iter(waiting.get_map().values())).data
                    raise self._failure(late, f"did not start within {seconds:.0f} s")
                for key, _ in events:
                    index, printed = key.data
                    if not (more := os.read(key.fd, 4096)):
                        raise self._failure(index, "did not start")
                    printed += more
                    if ports := [int(line) for line in printed.split(b"\n")[:-1] if line.isdigit()]:
                        self._ports[index] = ports[-1]
                        waiting.unregister(key.fd)

    def _failure(self, index: int, what: str) -> ClusterError:
        self.kill(index)
        lines = self._children.log(index).read_text(errors="replace").strip().splitlines()
        return ClusterError(f"simulated agent {index} {what}: {lines[-1][:300] if lines else 'it gave no reason'}")


class _Children:
    """The processes and their folder. They are kept apart from the Simulation so that its Cleanup can hold them."""

    def __init__(self) -> None:
        self.agents: dict[int, subprocess.Popen[bytes]] = {}
        self._owner = os.getpid()
        with writing(temp_root(), OTHER_TEMP, ClusterError):
            check_room(temp_root(), _LEAST_ROOM_BYTES)
            self._folder = Path(tempfile.mkdtemp(prefix="fcdcc-sim-", dir=temp_root())).absolute()
        try:
            self._janitor = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _JANITOR, str(self._owner), self._folder],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        except BaseException:
            self._folder.rmdir()
            raise

    def log(self, index: int) -> Path:
        return self._folder / f"{index}.log"

    def spawn(self, index: int, port: int, arguments: Sequence[str]) -> int:
        """Start an agent, and return the descriptor on which it will print its port."""
        # Children import what this process would, wherever they run.
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        command = [sys.executable, "-m", "edge_master.sim.agent", f"--parent={self._owner}"]
        with open(self.log(index), "wb") as log:
            process = self.agents[index] = subprocess.Popen(
                [*command, f"--listen=127.0.0.1:{port}", f"--state-dir={self._folder / str(index)}", *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self._folder,
                env={**os.environ, **_ONE_BLAS_THREAD, "PYTHONPATH": path},
                start_new_session=True,
            )
        self._tell_janitor()
        assert process.stdout
        return process.stdout.fileno()

    def end(self, process: subprocess.Popen[bytes]) -> None:
        process.kill()
        process.wait()
        for pipe in (process.stdin, process.stdout):
            if pipe:
                pipe.close()
        self._tell_janitor()

    def close(self) -> None:
        for process in self.agents.values():
            process.kill()
        for process in self.agents.values():
            self.end(process)
        shutil.rmtree(self._folder, ignore_errors=True)
        self.end(self._janitor)

    def _tell_janitor(self) -> None:
        """A process that has been waited for is left out, since its id may go to another."""
        alive = " ".join(str(process.pid) for process in self.agents.values() if process.poll() is None)
        if (pipe := self._janitor.stdin) and not pipe.closed:
            with suppress(BrokenPipeError):
                pipe.write(f"{alive}\n".encode())
