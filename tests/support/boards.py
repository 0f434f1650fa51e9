"""Devices to provision. Each is this machine's system under a throwaway overlay, with its own systemd and sshd.

A board has its own mounts, processes, host name, cgroup and network, and reaches only the others and the gateway.
"""

import os
import platform
import secrets
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

from benchmarks.namespaces import Host
from edge_master.deploy.bundle import ARCHITECTURES, PYTHONS, build_bundle
from tests.support.agent_client import wait_for
from tests.support.command import ROOT
from tests.support.namespaces import network

PASSWORD = """{{ 7 * 7 }} $HOME 'p"w"""
NOWHERE = "10.77.0.99"  # inside the test's network, with no host
TOOLS = ("sshd", "ssh", "ssh-keygen", "sudo", "systemctl", "unshare", "nsenter", "setpriv", "pivot_root", "useradd")
_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"

# Everything that is removed or written here is in the overlay. The kernel's own settings are read-only.
_BOOT = """
set -eu
mount -t tmpfs none "$1"
cd "$1"
mkdir -m 755 upper work root
mount -t overlay none -o lowerdir=/,upperdir=upper,workdir=work root
mount -t proc none root/proc
mount --bind -o ro root/proc/sys root/proc/sys
mount -t sysfs -o ro none root/sys
mount -t cgroup2 none root/sys/fs/cgroup
for folder in dev run tmp home root opt mnt var/log etc/systemd/system; do
    mount -t tmpfs -o mode=755 none root/$folder
done
chmod 1777 root/tmp
for node in null zero full random urandom tty; do touch root/dev/$node; mount --bind /dev/$node root/dev/$node; done
mkdir root/dev/pts root/run/sshd root/mnt/old root/opt/python
mount -t devpts -o newinstance,ptmxmode=666,mode=620,gid=5 none root/dev/pts
ln -s pts/ptmx root/dev/ptmx
[ -z "$PYTHON" ] || mount --bind -o ro "$PYTHON" root/opt/python
pivot_root root root/mnt/old
cd /
umount --lazy /mnt/old
mount --make-rshared /  # within the board only; credentials reach a service by it

if [ -n "$PYTHON" ]; then
    ln -sf /opt/python/bin/python3 /usr/bin/python3
    echo /opt/python/lib >/etc/ld.so.conf.d/python.conf
    ldconfig
fi
rm -rf /lib/systemd/system/*.wants /lib/systemd/system-generators /etc/fcdcc /etc/fstab /usr/local/bin
mkdir /usr/local/bin
echo raspberrypi >/etc/hostname
echo '127.0.0.1 localhost raspberrypi' >/etc/hosts
tr -d - </proc/sys/kernel/random/uuid >/etc/machine-id
useradd --create-home --shell /bin/bash board
echo "board:$PASSWORD" | chpasswd
echo "board ALL=(ALL) $SUDO ALL" >/etc/sudoers.d/board
(umask 077; printf '%s\\n' "$HOST_KEY" >/run/host_key)
echo "$USER_KEY" >/run/authorized_keys
cat >/run/sshd_config <<END
Port $PORT
HostKey /run/host_key
AuthorizedKeysFile /run/authorized_keys
PasswordAuthentication no
KbdInteractiveAuthentication no
Subsystem sftp internal-sftp
END
cat >/etc/systemd/system/board.service <<END
[Unit]
Wants=systemd-journald.service
[Service]
Type=notify
ExecStart=/usr/sbin/sshd -D -f /run/sshd_config
END
exec env -i container=test setpriv --bounding-set=-sys_module,-sys_time,-sys_boot,-sys_rawio,-syslog,-audit_control \\
    /lib/systemd/systemd --unit=board.service
"""
_GATEWAY = 'mount --bind "$0/ssh_config" /etc/ssh/ssh_config && mount --bind "$0/hosts" /etc/hosts && exec "$@"'


@dataclass(frozen=True)
class Board:
    host: Host
    pid: int  # of its systemd

    def run(self, script):
        command = ["nsenter", f"--target={self.pid}", "--all", "sh", "-ec", script]
        return subprocess.run(command, env={"PATH": _PATH}, capture_output=True, text=True, timeout=120)

    def sh(self, script):
        """The output of a script that root runs on the board."""
        done = self.run(script)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def agent(self):
        """Changes when the agent is restarted, or any of its files is written."""
        return self.sh(
            "systemctl show --property MainPID,ActiveState edge-agent; "
            "find /opt /etc/fcdcc /etc/systemd/system -maxdepth 3 ! -type d -printf '%p %i %T@\\n' 2>&1 | sort"
        )


@dataclass(frozen=True)
class Bench:
    """The first board is pi1.local, with sudo for free. The second is the SSH alias Kitchen, with a password."""

    folder: Path
    gateway: Host
    boards: tuple[Board, ...]

    @property
    def launcher(self):
        """Runs a command on the gateway, which has its own SSH configuration and host names, and no internet."""
        return self.gateway.command("unshare", "--mount", "sh", "-c", _GATEWAY, self.folder)

    def environment(self, **more):
        password = {"ANSIBLE_BECOME_PASSWORD_FILE": str(self.folder / "password")}
        home = {"ANSIBLE_HOME": str(self.folder / "ansible"), "HOME": str(self.folder), "PIP_NO_INDEX": "1"}
        return {key: value for key, value in {**os.environ, **home, **password, **more}.items() if value}

    def run(self, *command, status=0, cwd=ROOT, **environment):
        done = subprocess.run(
            [*self.launcher, *map(str, command)],
            cwd=cwd,
            env=self.environment(**environment),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=280,
        )
        assert done.returncode == status and "Traceback" not in done.stderr, done.stdout + done.stderr
        return done.stdout + done.stderr

    def provision(self, *words, **options):
        return self.run(sys.executable, "-m", "edge_master", "provision", *words, **options)


def results(output):
    """The last column of the command's table, by host."""
    table = output[output.index("host  ") :].partition("\n\n")[0].splitlines()
    return {row.split()[0]: row[table[0].index("result") :] for row in table[1:]}


@contextmanager
def bench(folder, second_python=None):
    """Two boards and a gateway. `second_python` is the prefix of a Python that the second board has as its own."""
    if os.geteuid() or (missing := [tool for tool in TOOLS if not shutil.which(tool, path=_PATH)]):
        pytest.skip("needs root" if os.geteuid() else f"needs openssh-server, sudo and systemd: no {missing[0]}")
    pythons = {_version(prefix) for prefix in ("/usr", second_python) if prefix}
    if not pythons <= set(PYTHONS) or platform.machine() not in ARCHITECTURES:
        pytest.skip("needs the package python3, at 3.11 or 3.13")
    for python in pythons:
        build_bundle(platform.machine(), python, folder).unlink()  # fetches the wheels, while there is a network

    with network(2) as net, ExitStack() as stack:
        for name in ("user", "host0", "host1"):
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name], check=True)
        first, second = net.agents
        (folder / "password").write_text(PASSWORD)
        (folder / "hosts").write_text(f"127.0.0.1 localhost\n{first.address} pi1.local raspberrypi.local\n")
        (folder / "known_hosts").write_text(
            f"pi1.local,raspberrypi.local,{first.address} {(folder / 'host0.pub').read_text()}"
            f"[{second.address}]:2222 {(folder / 'host1.pub').read_text()}"
        )
        (folder / "ssh_config").write_text(
            f"Host Kitchen\nHostName {second.address}\nPort 2222\nUser board\n"
            f'Host *\nIdentityFile "{folder}/user"\nIdentitiesOnly yes\nIdentityAgent none\n'
            f'UserKnownHostsFile "{folder}/known_hosts"\nUpdateHostKeys no\n'
        )
        settings = (
            {"PORT": "22", "SUDO": "NOPASSWD:", "PYTHON": ""},
            {"PORT": "2222", "SUDO": "", "PYTHON": str(second_python or "")},
        )
        boards = [
            stack.enter_context(_booted(folder, number, host, settings[number]))
            for number, host in enumerate(net.agents)
        ]
        yield Bench(folder, net.gateway, tuple(boards))


def _version(prefix):
    python = Path(prefix, "bin/python3")
    return python.exists() and subprocess.check_output([python, "-V"], text=True).split()[1].rpartition(".")[0]


@contextmanager
def _booted(folder, number, host, settings):
    (root := folder / f"board{number}").mkdir()
    keys = {"HOST_KEY": (folder / f"host{number}").read_text(), "USER_KEY": (folder / "user.pub").read_text()}
    isolate = ("unshare", "--mount", "--pid", "--uts", "--ipc", "--cgroup", "--fork", "--kill-child")
    with _cgroup() as cgroup, (folder / f"board{number}.log").open("w+") as log:
        join = ("sh", "-c", 'echo 0 >"$0/cgroup.procs" && exec "$@"', cgroup)
        command = [*join, *host.command(*isolate, "sh", "-c", _BOOT, "sh", root)]
        env = {"PATH": _PATH, "PASSWORD": PASSWORD, **keys, **settings}
        with subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log) as process:

            def started():
                if process.poll() is not None:
                    pytest.skip(f"systemd cannot be started in namespaces here: {Path(log.name).read_text()[-300:]}")
                with suppress(psutil.Error):
                    for child in psutil.Process(process.pid).children():
                        board = Board(host, child.pid)
                        if child.name() == "systemd" and not board.run("systemctl is-active board").returncode:
                            return board
                return None

            try:
                yield wait_for(started, 120)
            finally:
                process.kill()  # which kills its systemd, and so all that runs on the board


@contextmanager
def _cgroup():
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    top = next((mount[1] for mount in mounts if mount[2] == "cgroup2"), None)
    own = Path("/proc/self/cgroup").read_text().partition("0::")[2].strip()
    if top is None or not os.access(top + own, os.W_OK):
        pytest.skip("systemd needs a cgroup2 hierarchy that can be written")
    (cgroup := Path(top + own, f"fcdcc-{secrets.token_hex(4)}")).mkdir()
    try:
        yield cgroup
    finally:
        wait_for(lambda: "populated 0" in (cgroup / "cgroup.events").read_text(), 60)
        for folder, _, _ in os.walk(cgroup, topdown=False):
            os.rmdir(folder)
