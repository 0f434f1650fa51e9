"""Runs the playbook of provisioning/ansible, and reads back what happened on each host."""

import importlib.util
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from edge_master.deploy.bundle import provisioning_folder
from edge_master.deploy.ssh import SshTarget
from edge_master.disk import OTHER_TEMP, check_room, temp_root, writing
from edge_master.errors import ClusterError

PASSWORD_FILE = "ANSIBLE_BECOME_PASSWORD_FILE"
AT_ONCE = 8  # hosts; each takes a Python process, and the gateway may be a Pi
TASK_SECONDS = 1800
_SCRATCH_BYTES = 64 << 20  # for a bundle, and Ansible's own files

# These follow the user's own options, and ssh keeps the first value that it is given.
_SSH_OPTIONS = ("BatchMode=yes", "ControlMaster=auto", "ControlPersist=120", "ServerAliveInterval=15")
# Any other configuration could turn off the check of host keys, or write what passes to a log.
_CONFIG = f"""\
[defaults]
stdout_callback = fcdcc_events
host_key_checking = true
strategy = free
forks = {AT_ONCE}
timeout = 20
task_timeout = {TASK_SECONDS}
local_tmp = {{scratch}}/tmp
[connection]
pipelining = true
"""


@dataclass
class HostResult:
    """What one run of the playbook did on one host."""

    changed: bool = False
    failure: str | None = None  # in the words of Ansible, ssh or the role
    facts: dict[str, Any] = field(default_factory=dict)


def require_ansible() -> None:
    if importlib.util.find_spec("ansible") is None:
        raise ClusterError(
            "provisioning needs Ansible, which is an extra: in the clone of FCDCC, run pip install '.[provision]'"
        )


@contextmanager
def open_playbook(ssh_arguments: Sequence[str], progress: Callable[[SshTarget, str], None]) -> Iterator["Playbook"]:
    """Yield a Playbook with a temporary folder. On exit, close its SSH connections and delete the folder.

    `progress` is called with the host and the task's name whenever an Ansible task changes something.
    """
    # Ansible and ssh both expand special characters in a path, and a socket's path must be short.
    root = temp_root() if re.fullmatch(r"[\w/.-]{1,40}", str(temp_root()), re.ASCII) else Path("/tmp")
    with writing(root, OTHER_TEMP, ClusterError):
        check_room(root, _SCRATCH_BYTES)
        folder = tempfile.TemporaryDirectory(prefix="fcdcc-", dir=root)
    with folder as scratch:
        try:
            yield Playbook(Path(scratch), ssh_arguments, progress)
        finally:
            for socket in Path(scratch).glob("ssh/*"):
                command = ["ssh", "-F", os.devnull, "-S", str(socket), "-O", "exit", "none"]
                subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)


@dataclass
class Playbook:
    scratch: Path  # private, and with a plain name: users' files reach Ansible through links in here
    ssh_arguments: Sequence[str]
    progress: Callable[[SshTarget, str], None]
    sudo_password: str = field(default="", repr=False)

    def run(self, hosts: Mapping[SshTarget, Mapping[str, str]], tags: str = "all") -> dict[SshTarget, HostResult]:
        """Run the playbook on all the hosts, and return each one's result. `hosts` maps each to its variables."""
        if not hosts:
            return {}
        names = {f"device{number}": target for number, target in enumerate(hosts)}
        runs, finished = {target: HostResult() for target in hosts}, set()
        (self.scratch / "ansible.cfg").write_text(_CONFIG.format(scratch=self.scratch))
        inventory = self.scratch / "inventory.yml"
        inventory.write_text(self._inventory(names, hosts), encoding="utf-8")
        with tempfile.TemporaryFile("w+", errors="replace", dir=self.scratch) as stderr:
            with self._started(inventory, tags, stderr.fileno()) as lines:
                for event in _events(lines):
                    target = names[event["host"]]
                    run = runs[target]
                    run.changed |= event.get("changed", False)
                    run.failure = run.failure or event.get("failure")
                    run.facts.update(event.get("facts", {}))
                    if event.get("finished"):
                        finished.add(target)
                    elif event.get("changed"):
                        self.progress(target, event["task"])
            stderr.seek(0)
            stderr_tail = " ".join(stderr.read().split())[-400:]
        for target in runs.keys() - finished:
            runs[target].failure = runs[target].failure or f"Ansible stopped early: {stderr_tail}"
        return runs

    def _inventory(self, names: Mapping[str, SshTarget], hosts: Mapping[SshTarget, Mapping[str, str]]) -> str:
        """Return Ansible's inventory as YAML.

        So that Ansible interprets nothing that the user typed, hosts get generated names and every value is !unsafe.
        """
        arguments = [*self.ssh_arguments, *(word for option in _SSH_OPTIONS for word in ("-o", option))]
        arguments += ["-o", f"ControlPath={self.scratch}/ssh/%C"]
        (self.scratch / "ssh").mkdir(exist_ok=True)
        lines = ["all:", "  hosts:"]
        for name, target in names.items():
            connection = {
                "ansible_host": target.alias,
                "ansible_user": target.user,
                "ansible_ssh_args": shlex.join(arguments),
            }
            lines.append(f"    {name}:")
            for key, value in {**connection, **hosts[target]}.items():
                lines.append(f"      {key}: !unsafe {json.dumps(value, ensure_ascii=False)}")
        return "\n".join(lines) + "\n"

    @contextmanager
    def _started(self, inventory: Path, tags: str, stderr: int) -> Iterator[Iterator[str]]:
        """Start Ansible, and yield the lines of its output. An exception in the caller stops it."""
        command = [sys.executable, "-P", "-m", "ansible", "playbook", "--inventory", str(inventory), "--tags", tags]
        if self.sudo_password:
            command += ["--become-password-file", "-"]
        command.append(str(provisioning_folder() / "ansible" / "agents.yml"))
        env = {
            key: value for key, value in os.environ.items() if key == PASSWORD_FILE or not key.startswith("ANSIBLE_")
        }
        # Ansible insists on a UTF-8 locale, and ssh passes the locale on to devices that may lack the user's.
        env |= {"ANSIBLE_CONFIG": str(self.scratch / "ansible.cfg"), "LC_ALL": "C.UTF-8"}
        pipe = subprocess.PIPE
        with subprocess.Popen(
            command, env=env, stdin=pipe, stdout=pipe, stderr=stderr, encoding="utf-8", start_new_session=True
        ) as process:
            assert process.stdin and process.stdout
            try:
                with suppress(BrokenPipeError), process.stdin:
                    process.stdin.write(self.sudo_password)
                yield process.stdout
            except BaseException:
                os.killpg(process.pid, signal.SIGTERM)
                raise


def _events(lines: Iterator[str]) -> Iterator[dict[str, Any]]:
    return (json.loads(line) for line in lines if line.startswith('{"host"'))
