"""The `edge-master provision` command."""

import getpass
import shlex
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from edge_master.cli.tables import print_table
from edge_master.errors import printable

if TYPE_CHECKING:
    from edge_master.deploy.provision import DeviceProgress, RolloutResult


def provision(
    hosts: Annotated[
        list[str], typer.Argument(metavar="[USER@]HOST[:PORT]...", help="Each device. PORT is the agent's, not SSH's.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="Folder for the cluster file and the keys.")] = Path("cluster"),
    ssh_option: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="As ssh -o, such as Port=2222. Repeat it.")
    ] = None,
    new_keys: Annotated[bool, Option("--new-keys", help="Replace these devices' keys.")] = False,
    new_gateway_key: Annotated[bool, Option("--new-gateway-key", help="Replace the gateway's key.")] = False,
    uninstall: Annotated[bool, Option("--uninstall", help="Remove the agent and its key from these devices.")] = False,
) -> None:
    """Install the agent over SSH, with keys and a cluster file, and check it. Run it again to upgrade or add devices.

    The exit status is 1 if a device failed. The others are finished all the same.
    """
    from edge_master.deploy import provision as rollout
    from edge_master.deploy.keys import CLUSTER_FILE

    if signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:  # not under nohup
        signal.signal(signal.SIGHUP, _exit_on_sighup)
    request = rollout.RolloutRequest(hosts, out.expanduser(), ssh_option or (), new_keys, new_gateway_key, uninstall)
    result = rollout.provision(request, _ask_password if sys.stdin and sys.stdin.isatty() else None)
    lines = _summary(result, None if uninstall else request.out / CLUSTER_FILE)
    print_table(["host", "agent", "system", "result"], map(_row, result.devices))
    print()
    for line in lines:
        print(printable(line, 2000))
    if any(device.failure for device in result.devices) or (new_gateway_key and result.awaited):
        raise typer.Exit(1)


def _exit_on_sighup(number: int, _: object) -> None:
    """Exit by an exception when the user's terminal is lost, so that Ansible stops and its folder is deleted.

    This matters because a gateway is often reached by SSH itself.
    """
    signal.signal(number, signal.SIG_IGN)  # the kernel and the shell each send one
    sys.exit(128 + number)


def _ask_password() -> str:
    try:
        return getpass.getpass("Password for sudo on the devices: ")
    except EOFError:
        return ""


def _row(device: "DeviceProgress") -> list[str]:
    facts = device.facts
    system = f"{facts['arch']}, Python {facts['python'] or '?'}" if facts else "-"
    return [device.target.typed, device.member.address, system, "FAILED" if device.failure else device.change]


def _summary(result: "RolloutResult", cluster_file: Path | None) -> list[str]:
    """Return the lines that follow the table: warnings, failures and the next step."""
    from edge_master.deploy.provision import Change

    devices = result.devices
    failed = [device for device in devices if device.failure]
    lines = [f"{device.target.typed}: warning: {warning}" for device in devices for warning in device.warnings]
    lines += [f"{device.target.typed}: {device.failure}" for device in failed]
    if result.awaited:
        lines.append(f"The gateway's key is not fully replaced until you provision: {' '.join(result.awaited)}")
    if result.gateway_key_replaced:
        lines.append("The gateway's key is replaced, and no agent admits the former one.")
    elif not failed and all(device.change is Change.UNCHANGED for device in devices):
        lines.append("Nothing changed.")
    if failed:
        lines.append(f"{len(failed)} of {len(devices)} failed. Put that right, and run the same command again.")
    if cluster_file and len(failed) < len(devices):
        lines.append(f"{len(devices) - len(failed)} of {len(devices)} computed a test frame over CURVE. Next:")
        lines.append(f"  edge-master run PICTURE --model resnet18 --cluster {shlex.quote(str(cluster_file))}")
    return lines
