"""Turns what ssh, sudo and Ansible say into a cause and a cure. docs/setup.md lists them."""

import re
import shlex

from edge_master.deploy.playbook import PASSWORD_FILE
from edge_master.deploy.ssh import SshTarget

UNKNOWN_HOST_KEY = "unknown host key"
PASSWORD_NEEDED = "sudo needs a password"

# The first that matches counts.
KNOWN = (
    (
        "HOST IDENTIFICATION HAS CHANGED",
        "host key changed",
        "if its card was flashed again, run ssh-keygen -R {known_as}; if not, another device has its name or address",
    ),
    (
        "Host key verification failed",
        UNKNOWN_HOST_KEY,
        "run this at a terminal to see its fingerprint, or trust it unseen with "
        "--ssh-option StrictHostKeyChecking=accept-new",
    ),
    ("Could not resolve hostname", "name not found", "check the spelling, or give its IP address"),
    (
        "connect to host .*Connection refused",
        "SSH refused",
        "turn SSH on at the device, or give its port with --ssh-option Port=N",
    ),
    (
        "connect to host .*(No route|timed out|unreachable|is down)|timed out during banner",
        "unreachable",
        "check that it is on, has finished starting, and is on this network",
    ),
    (
        r"Permission denied \(|Too many authentication failures",
        "login refused",
        "check the user's name, run ssh-copy-id {login}, and ssh-add if your key has a passphrase",
    ),
    (
        "Missing sudo password|sudo: a password is required",
        PASSWORD_NEEDED,
        f"run this at a terminal to be asked, or name a file that holds it in {PASSWORD_FILE}",
    ),
    ("Incorrect sudo password", "wrong sudo password", "run again for this device, with the password of {user}"),
    (
        "not in the sudoers|is not allowed to (execute|run sudo)|sudo: (command )?not found",
        "sudo refused",
        "log in as root, or as a user who may run any command with sudo",
    ),
    ("No space left on device", "disk full", "free some space on it, and run again"),
    (
        "Failed to connect to the host|Data could not be sent|closed by remote host|not responding",
        "connection lost",
        "check its power and network, and run again ({said})",
    ),
)


def cause(failure: str) -> str | None:
    return next((cause for pattern, cause, _ in KNOWN if re.search(pattern, failure)), None)


def explain(failure: str, target: SshTarget) -> str:
    """One line. The role and the install script name cause and cure themselves, and are passed on."""
    said = " ".join(failure.split())[-600:]
    known_as, login = target.host, shlex.quote(f"{target.user}@{target.alias}")
    if target.ssh_port != 22:
        known_as, login = f"[{target.host}]:{target.ssh_port}", f"-p {target.ssh_port} {login}"
    for pattern, cause, cure in KNOWN:
        if re.search(pattern, failure):
            return f"{cause}: {cure.format(known_as=shlex.quote(known_as), login=login, user=target.user, said=said)}"
    return said
