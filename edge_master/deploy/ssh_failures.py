"""Turns what ssh, sudo and Ansible say into a cause and a cure. docs/setup.md lists the symptoms."""

import re
import shlex
from enum import StrEnum

from edge_master.deploy.playbook import PASSWORD_FILE
from edge_master.deploy.ssh import SshTarget


class SshFailure(StrEnum):
    """Why Ansible could not work on a device. Each value is the symptom as the user sees it."""

    HOST_KEY_CHANGED = "host key changed"
    UNKNOWN_HOST_KEY = "unknown host key"
    NAME_NOT_FOUND = "name not found"
    SSH_REFUSED = "SSH refused"
    UNREACHABLE = "unreachable"
    LOGIN_REFUSED = "login refused"
    PASSWORD_NEEDED = "sudo needs a password"
    WRONG_PASSWORD = "wrong sudo password"
    SUDO_REFUSED = "sudo refused"
    DISK_FULL = "disk full"
    CONNECTION_LOST = "connection lost"


# A pattern in the tools' output, its cause, and a template of the cure. The first that matches counts.
_KNOWN = (
    (
        "HOST IDENTIFICATION HAS CHANGED",
        SshFailure.HOST_KEY_CHANGED,
        "if its card was flashed again, run ssh-keygen -R {known_as}; if not, another device has its name or address",
    ),
    (
        "Host key verification failed",
        SshFailure.UNKNOWN_HOST_KEY,
        "run this at a terminal to see its fingerprint, or trust it unseen with "
        "--ssh-option StrictHostKeyChecking=accept-new",
    ),
    ("Could not resolve hostname", SshFailure.NAME_NOT_FOUND, "check the spelling, or give its IP address"),
    (
        "connect to host .*Connection refused",
        SshFailure.SSH_REFUSED,
        "turn SSH on at the device, or give its port with --ssh-option Port=N",
    ),
    (
        "connect to host .*(No route|timed out|unreachable|is down)|timed out during banner",
        SshFailure.UNREACHABLE,
        "check that it is on, has finished starting, and is on this network",
    ),
    (
        r"Permission denied \(|Too many authentication failures",
        SshFailure.LOGIN_REFUSED,
        "check the user's name, run ssh-copy-id {login}, and ssh-add if your key has a passphrase",
    ),
    (
        "Missing sudo password|sudo: a password is required",
        SshFailure.PASSWORD_NEEDED,
        f"run this at a terminal to be asked, or name a file that holds it in {PASSWORD_FILE}",
    ),
    ("Incorrect sudo password", SshFailure.WRONG_PASSWORD, "run again for this device, with the password of {user}"),
    (
        "not in the sudoers|is not allowed to (execute|run sudo)|sudo: (command )?not found",
        SshFailure.SUDO_REFUSED,
        "log in as root, or as a user who may run any command with sudo",
    ),
    ("No space left on device", SshFailure.DISK_FULL, "free some space on it, and run again"),
    (
        "Failed to connect to the host|Data could not be sent|closed by remote host|not responding",
        SshFailure.CONNECTION_LOST,
        "check its power and network, and run again ({said})",
    ),
)
_CURES = {cause: cure for _, cause, cure in _KNOWN}


def classify(failure: str) -> SshFailure | None:
    """Return the cause that the output of ssh, sudo or Ansible shows, or None if it shows no known one."""
    return next((cause for pattern, cause, _ in _KNOWN if re.search(pattern, failure)), None)


def explain(failure: str, target: SshTarget) -> str:
    """Return one line with the failure's cause and cure.

    Output that shows no known cause is passed on, since the role and the install script name their own.
    """
    said = " ".join(failure.split())[-600:]
    if (cause := classify(failure)) is None:
        return said
    known_as, login = target.host, shlex.quote(f"{target.user}@{target.alias}")
    if target.ssh_port != 22:
        known_as, login = f"[{target.host}]:{target.ssh_port}", f"-p {target.ssh_port} {login}"
    cure = _CURES[cause].format(known_as=shlex.quote(known_as), login=login, user=target.user, said=said)
    return f"{cause}: {cure}"
