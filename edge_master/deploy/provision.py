"""The roll-out of `edge-master provision`, which docs/setup.md describes.

It probes each device, gives it keys and the agent, records it in the cluster file, and checks it. A device that fails
drops out with its reason, and the others go on.
"""

import logging
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path

from edge_agent.protocol import DEFAULT_PORT
from edge_master.cluster.roster import MOST_AGENTS, Member, Roster, make_roster
from edge_master.cluster.transport import Transport
from edge_master.deploy.bundle import build_bundle
from edge_master.deploy.diagnosis import examine
from edge_master.deploy.keyring import Keyring, open_keyring
from edge_master.deploy.keys import AGENT_CONFIG, AGENT_KEY
from edge_master.deploy.playbook import HostResult, Playbook, open_playbook, require_ansible
from edge_master.deploy.smoke_test import smoke_test
from edge_master.deploy.ssh import SshTarget, ask_about_host_key, find_target, ssh_arguments
from edge_master.deploy.ssh_failures import SshFailure, classify, explain
from edge_master.errors import ClusterError, FcdccError, OptionError

log = logging.getLogger(__name__)

CHECK_SECONDS = 20.0
_FACTORY_NAME = re.compile(r"raspberrypi(-[0-9]+)?(\..*)?")
_PROGRESS = {"Upload the bundle and the key": "uploaded; installing"}


@dataclass(frozen=True)
class RolloutRequest:
    """The command's arguments. `out` is the folder of the cluster file and the keys."""

    hosts: Sequence[str]
    out: Path
    ssh_options: Sequence[str] = ()
    new_keys: bool = False
    new_gateway_key: bool = False
    uninstall: bool = False


class Change(StrEnum):
    """What a roll-out did to a device. Each value is the word in the command's table."""

    UNCHANGED = "unchanged"
    INSTALLED = "installed"  # it had no agent
    ADDED = "added"  # it had an agent, which the cluster file did not list
    NEW_KEY = "new key"
    UPDATED = "updated"
    REMOVED = "removed"


@dataclass
class DeviceProgress:
    """What the roll-out has learnt of one device, and done to it, so far."""

    target: SshTarget
    member: Member
    facts: dict[str, str] = field(default_factory=dict)  # from the role's probe.sh
    change: Change = Change.UNCHANGED
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class RolloutResult:
    devices: Sequence[DeviceProgress]
    gateway_key_replaced: bool = False
    awaited: Sequence[str] = ()  # agents that must be provisioned before the gateway's former key is gone


def provision(request: RolloutRequest, ask_password: Callable[[], str] | None = None) -> RolloutResult:
    """Carry out a roll-out. A device's failure goes into the result; FcdccError means that no device was touched.

    Give `ask_password` only if there is a terminal. It also allows ssh to ask about unknown host keys.
    """
    if request.uninstall and (request.new_keys or request.new_gateway_key):
        raise OptionError("--uninstall removes the keys, so give it without --new-keys and --new-gateway-key")
    if len(request.hosts) > MOST_AGENTS:
        raise ClusterError(f"a cluster has at most {MOST_AGENTS} agents, not {len(request.hosts)}")
    require_ansible()
    arguments = ssh_arguments(request.ssh_options)
    targets = [find_target(host, arguments) for host in request.hosts]
    with open_keyring(request.out) as keyring, open_playbook(arguments, _progress) as playbook:
        listed = keyring.cluster().members
        devices = [DeviceProgress(target, _member(target, listed)) for target in targets]
        make_roster([device.member.address for device in devices], insecure=True)
        _probe(devices, playbook, "absent" if request.uninstall else "present", ask_password)
        if request.uninstall:
            _uninstall(devices, playbook, keyring)
            return RolloutResult(devices)
        _check_duplicates(devices)
        bundles = _build_bundles(devices, playbook.scratch)
        if request.new_gateway_key and _not_failed(devices):
            keyring.begin_gateway_key()
        _install(devices, playbook, keyring, bundles, renew=request.new_keys)
        if keyring.switch_gateway_key():
            log.info("every agent admits the gateway's new key; withdrawing the former one")
            _install(devices, playbook, keyring, bundles, renew=False)
        replaced = keyring.retire_gateway_key()
        _check_agents(devices, keyring)
        return RolloutResult(devices, replaced, keyring.awaited())


def _progress(target: SshTarget, task: str) -> None:
    if words := _PROGRESS.get(task.rpartition(" : ")[2]):
        log.info("%s: %s", target.typed, words)


def _member(target: SshTarget, listed: Sequence[Member]) -> Member:
    """Return the agent that the cluster file lists under the host's alias or real name, or else a new one."""
    for host in (target.alias.lower(), target.host):
        same = [member for member in listed if member.host == host and target.port in (None, member.port)]
        if same:
            return min(same, key=lambda member: member.port != DEFAULT_PORT)
    return Member(target.host, target.port or DEFAULT_PORT)


def _not_failed(devices: Sequence[DeviceProgress]) -> list[DeviceProgress]:
    return [device for device in devices if device.failure is None]


@contextmanager
def _recording_failure(*devices: DeviceProgress) -> Iterator[None]:
    """Turn an FcdccError in the block into the failure of these devices."""
    try:
        yield
    except FcdccError as error:
        for device in devices:
            device.failure = str(error)


def _succeeded(
    devices: Sequence[DeviceProgress], runs: dict[SshTarget, HostResult]
) -> Iterator[tuple[DeviceProgress, HostResult]]:
    """Yield the devices on which the playbook succeeded, and record the failure of the others."""
    for device in _not_failed(devices):
        run = runs[device.target]
        if run.failure is None:
            yield device, run
        else:
            device.failure = explain(run.failure, device.target)


def _probe(
    devices: Sequence[DeviceProgress], playbook: Playbook, state: str, ask_password: Callable[[], str] | None
) -> None:
    """Collect each device's facts. At a terminal, try again after asking about host keys and sudo's password."""

    def probe(targets: Sequence[SshTarget]) -> dict[SshTarget, HostResult]:
        return playbook.run({target: {"fcdcc_state": state} for target in targets}, tags="probe")

    def stopped_by(cause: SshFailure) -> list[SshTarget]:
        return [target for target, run in runs.items() if classify(run.failure or "") is cause]

    log.info("connecting over SSH")
    runs = probe([device.target for device in devices])
    if ask_password:
        for target in (unknown := stopped_by(SshFailure.UNKNOWN_HOST_KEY)):
            ask_about_host_key(target, playbook.ssh_arguments)
        runs |= probe(unknown)
        if need_password := stopped_by(SshFailure.PASSWORD_NEEDED):
            playbook.sudo_password = ask_password()
            runs |= probe(need_password)
    for device, run in _succeeded(devices, runs):
        device.facts = run.facts["fcdcc_device"]


def _check_duplicates(devices: Sequence[DeviceProgress]) -> None:
    """Fail a device that is named twice, since it would keep only its second key. Warn of ambiguous host names."""
    first: dict[str, DeviceProgress] = {}
    for device in _not_failed(devices):
        if (earlier := first.setdefault(device.facts["identity"], device)) is not device:
            device.failure = f"it is the same device as {earlier.target.typed}: name each device once"
    names = Counter(device.facts["name"] for device in _not_failed(devices))
    for device in _not_failed(devices):
        name, rename = device.facts["name"], "sudo raspi-config nonint do_hostname NAME"
        if _FACTORY_NAME.fullmatch(device.member.host):
            device.warnings.append(
                f"every fresh image is called raspberrypi, so {device.member.host} may come to mean another device: "
                f"rename it ({rename}), and edit its address in the cluster file"
            )
        elif names[name] > 1:
            device.warnings.append(
                f"{names[name]} devices are called {name}, so {name}.local may be any of them: "
                f"keep their addresses fixed, or rename them ({rename})"
            )


def _build_bundles(devices: Sequence[DeviceProgress], scratch: Path) -> Path:
    """Build a bundle for each pair of architecture and Python among the devices, and return their folder."""
    folder = scratch / "bundles"
    folder.mkdir()
    kinds: dict[tuple[str, str], list[DeviceProgress]] = {}
    for device in _not_failed(devices):
        kinds.setdefault((device.facts["arch"], device.facts["python"]), []).append(device)
    for (arch, python), alike in kinds.items():
        with _recording_failure(*alike):
            build_bundle(arch, python, folder)
    return folder


def _install(
    devices: Sequence[DeviceProgress], playbook: Playbook, keyring: Keyring, bundles: Path, *, renew: bool
) -> None:
    staged, hosts = {}, {}
    for device in _not_failed(devices):
        with _recording_failure(device):
            staged[device.target] = each = keyring.stage(device.member, device.facts["public_key"], renew=renew)
            folder = Path(tempfile.mkdtemp(dir=playbook.scratch))
            (folder / AGENT_CONFIG).write_bytes(each.config)
            (folder / AGENT_KEY).symlink_to(each.key_file.absolute())
            hosts[device.target] = {"fcdcc_config": str(folder), "fcdcc_bundles": str(bundles)}
    for device, run in _succeeded(devices, playbook.run(hosts)):
        each = staged[device.target]
        if device.change is Change.UNCHANGED:
            device.change = _change_made(device, each.member, run)
        with _recording_failure(device):
            keyring.commit(each)
            device.member, device.facts["public_key"] = each.member, str(each.member.public_key)


def _change_made(device: DeviceProgress, now: Member, run: HostResult) -> Change:
    if not device.facts["version"]:
        return Change.INSTALLED
    if device.member.public_key is None:
        return Change.ADDED
    if device.member.public_key != now.public_key:
        return Change.NEW_KEY
    return Change.UPDATED if run.changed else Change.UNCHANGED


def _uninstall(devices: Sequence[DeviceProgress], playbook: Playbook, keyring: Keyring) -> None:
    runs = playbook.run({device.target: {"fcdcc_state": "absent"} for device in _not_failed(devices)})
    for device, run in _succeeded(devices, runs):
        with _recording_failure(device):
            if keyring.forget(device.member) or run.changed:
                device.change = Change.REMOVED
    # It may have been named in another way than in the cluster file, or be a copy of the device that is listed.
    owners = {member.public_key: member.address for member in keyring.cluster().members}
    for device in _not_failed(devices):
        if owner := owners.get(device.facts["public_key"]):
            device.warnings.append(
                f"it held the key of the agent {owner}, which is still in {keyring.path}: "
                "if it is that device, delete its [[agent]] table and its folder"
            )


def _check_agents(devices: Sequence[DeviceProgress], keyring: Keyring) -> None:
    """Diagnose each agent, and run a test frame on those that answer."""
    if not (working := _not_failed(devices)):
        return
    log.info("checking the agents")
    tried: list[Roster] = []

    def connect(roster: Roster) -> Transport:
        tried.append(roster)  # the last has a reply port that is free, even beside a running gateway
        return Transport(roster)

    with _recording_failure(*working):
        roster = replace(keyring.cluster().roster(), members=tuple(device.member for device in working))
        for device, agent in zip(working, examine(roster, CHECK_SECONDS, connect=connect), strict=True):
            problems = [f"{problem.cause}: {problem.cure}" for problem in agent.problems]
            if agent.reachable:
                device.warnings += problems
                device.failure = smoke_test(replace(tried[-1], members=(device.member,)), CHECK_SECONDS)
            else:
                device.failure = f"the agent is in place, but {'; '.join(problems)}"
