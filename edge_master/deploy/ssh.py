"""Parses hosts as people type them for SSH, and applies the user's own SSH configuration to them."""

import re
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass

from edge_agent.address import parse_address
from edge_master.cluster.roster import agent_address
from edge_master.errors import ClusterError, OptionError

_USER = re.compile(r"\w[\w.@-]{0,63}", re.ASCII)
_OPTION = re.compile(r"[A-Za-z][A-Za-z0-9]*=.+")
_FIRST_OPEN_PORT = 1024


@dataclass(frozen=True)
class SshTarget:
    """One host of the command line, as ssh will reach it."""

    typed: str  # as the user wrote it
    user: str
    alias: str  # what ssh is given, so that the Host sections of its configuration apply
    host: str  # the real host name or address, which the gateway uses too
    port: int | None  # the agent's, if one was typed
    ssh_port: int = 22


def ssh_arguments(options: Sequence[str]) -> list[str]:
    """Return ssh's arguments for the values of --ssh-option, or raise OptionError."""
    for option in options:
        if not (_OPTION.fullmatch(option) and option.isprintable()):
            raise OptionError(f"--ssh-option takes NAME=VALUE, as in Port=2222, not {option!r}")
    return [word for option in options for word in ("-o", option)]


def find_target(typed: str, arguments: Sequence[str]) -> SshTarget:
    """Parse [USER@]HOST[:PORT], and ask `ssh -G` for the settings that apply. Nothing is connected to."""
    user, at, address = typed.strip().rpartition("@")
    if typed.strip().startswith("ssh://"):
        raise OptionError(f"write {typed!r} as USER@HOST, and SSH's port as --ssh-option Port=N")
    if at and not _USER.fullmatch(user):
        raise OptionError(f"{typed!r} does not start with a user's name: write USER@HOST, as in pi@pi1.local")
    host, _ = agent_address(address)
    port = parse_address(address, 0)[1] or None
    if port and port < _FIRST_OPEN_PORT:
        raise OptionError(
            f"the port in {typed!r} is the agent's, and must be {_FIRST_OPEN_PORT} or more; "
            "give SSH's port as --ssh-option Port=N"
        )
    # The alias keeps its case, because ssh's Host patterns are case-sensitive.
    alias = address[: len(host)] if address.lower().startswith(host) else host
    settings = _settings(alias, [*(["-l", user] if user else []), *arguments])
    host, _ = agent_address(settings["hostname"])
    return SshTarget(typed.strip(), settings["user"], alias, host, port, int(settings["port"]))


def ask_about_host_key(target: SshTarget, arguments: Sequence[str]) -> None:
    """Let ssh show the fingerprint on the terminal, and record the key if the user accepts it."""
    once = ("-o", "PreferredAuthentications=publickey", "-o", "ConnectTimeout=10", "-o", "ControlPath=none")
    command = ["ssh", "-l", target.user, *arguments, *once, "--", target.alias, "true"]
    subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)


def _settings(alias: str, arguments: Sequence[str]) -> dict[str, str]:
    if not shutil.which("ssh"):
        raise ClusterError("provisioning needs the ssh command: install OpenSSH's client (openssh-client on Debian)")
    command = ["ssh", "-G", *arguments, "--", alias]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise OptionError(f"ssh refuses its configuration or an --ssh-option: {' '.join(done.stderr.split())}")
    return {name: value for name, _, value in (line.partition(" ") for line in done.stdout.splitlines())}
