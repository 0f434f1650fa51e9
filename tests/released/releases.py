"""The released commits, and how to run their code beside today's.

Both sides share this environment's dependencies. Nothing in this folder imports the product, so its tests reach only
what a user can: commands, routes, `edge_master.__all__` and files.
"""

import json
import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest
from filelock import FileLock

RELEASES = {
    "0.1.0": "d483f7fb537c3a185a8afee9c84bc12126e20d9d",
}

ROOT = Path(__file__).resolve().parents[2]
TRIES = 5  # of a command whose agents must be on time, which on a busy machine they may not be
CACHE = ROOT / ".released_cache"


@dataclass(frozen=True)
class Version:
    """One version of the product. Each process runs in a given folder, and has its FCDCC cache in `cache/` there."""

    name: str
    packages: Path  # the folder that holds edge_master and edge_agent
    scripts: Path
    source: Path  # the commit's whole tree

    def python(self, *arguments, cwd, status=0):
        done = subprocess.run([sys.executable, *arguments], capture_output=True, timeout=240, **self._options(cwd))
        assert status is None or done.returncode == status, f"{self.name}: {arguments}\n{done.stdout}{done.stderr}"
        assert "Traceback" not in done.stderr, f"{self.name}: {arguments}\n{done.stderr}"
        return done

    def run(self, line, *, cwd, status=0):
        """Run a command line, split at spaces, and return the finished process. With `status=None`, any will do."""
        return self.python(*self._arguments(line), cwd=cwd, status=status)

    def json(self, line, *, cwd, status=0):
        """Run a command line, and return the object on each line of its output."""
        return [json.loads(text) for text in self.run(line, cwd=cwd, status=status).stdout.splitlines()]

    @contextmanager
    def running(self, lines, *, cwd):
        """Keep a server running for each entry of `lines`, which maps its port to its command line."""
        with ExitStack() as stack:
            started = []
            for port, line in lines.items():
                log = stack.enter_context(tempfile.TemporaryFile("w+"))
                command = [sys.executable, *self._arguments(line)]
                process = subprocess.Popen(command, stdout=log, stderr=log, **self._options(cwd))
                stack.callback(_stop, process)
                started.append((process, port, log))
            for process, port, log in started:
                if not _comes_to_listen(process, port):
                    log.seek(0)
                    pytest.fail(f"{self.name}: `{lines[port]}` does not listen:\n{log.read()}")
            yield

    def agents(self, ports, *, cwd):
        """Keep agents running, with the keys in `cluster/` and their stores in `stores/`."""
        line = "edge-agent --config cluster/127.0.0.1_{0}/agent.toml --state-dir stores/{0} --threads 1"
        return self.running({port: line.format(port) for port in ports}, cwd=cwd)

    def make_keys(self, ports, *, cwd):
        self.run(f"edge-master keys {' '.join(f'127.0.0.1:{port}' for port in ports)} --out cluster", cwd=cwd)

    def check_imports(self):
        """Fail unless this version's processes import its own code. Otherwise today's would be compared with itself."""
        script = "import edge_agent, edge_master; print(edge_agent.__file__, edge_master.__file__, sep='\\n')"
        with tempfile.TemporaryDirectory() as folder:
            found = self.python("-c", script, cwd=Path(folder)).stdout.splitlines()
        assert [Path(path).parents[1] for path in found] == [self.packages] * 2
        return self

    def _arguments(self, line):
        program, *words = line.split()
        return [str(self.scripts / program), *words]

    def _options(self, cwd):
        environment = os.environ | {
            "PYTHONPATH": str(self.packages),  # this comes before the editable install of the checkout
            "FCDCC_CACHE": str(cwd / "cache"),
            "PYTHONDONTWRITEBYTECODE": "",  # compiling the checkout anew would add a third to each process's time
            "ORT_DISABLE_TELEMETRY": "1",
        }
        return {"cwd": cwd, "env": environment, "stdin": subprocess.DEVNULL, "text": True}


TODAY = Version("today", ROOT, Path(sysconfig.get_path("scripts")), ROOT)


def install(name):
    """Return a release, installed from git history into CACHE on first use. Skip the test if the commit is absent."""
    commit = RELEASES[name]
    if not shutil.which("git"):
        pytest.skip(f"release {name} is installed from git history, and git is not installed")
    found = subprocess.run(["git", "cat-file", "-e", f"{commit}^{{commit}}"], cwd=ROOT, capture_output=True, text=True)
    if found.returncode:
        pytest.skip(f"release {name} needs the commit {commit}, so a clone with full history: {found.stderr.strip()}")
    home = CACHE / commit
    CACHE.mkdir(exist_ok=True)
    with FileLock(CACHE / "lock"):
        if not home.exists():
            with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
                _build(commit, draft := Path(scratch) / commit)
                draft.rename(home)
    return Version(f"release {name}", home / "site", home / "site/bin", home / "source")


def _build(commit, home):
    (source := home / "source").mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-deps"]
    subprocess.run([*pip, "--target", home / "site", source], check=True)


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def _comes_to_listen(process, port):
    deadline = time.monotonic() + 120
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket() as client:
            if client.connect_ex(("127.0.0.1", port)) == 0:
                return True
        time.sleep(0.05)
    return False


def _stop(process):
    process.terminate()
    try:
        process.wait(30)
    finally:
        process.kill()
