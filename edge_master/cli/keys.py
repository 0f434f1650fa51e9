"""The `edge-master keys` command."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from edge_master.deploy.keys import AGENT_CONFIG, CLUSTER_FILE, enrol


def keys(
    hosts: Annotated[
        list[str], typer.Argument(metavar="HOST[:PORT]...", help="Each agent, as the gateway reaches it.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the cluster file and the keys.")],
) -> None:
    """Make the keys, the cluster file and each agent's configuration. Run it again to add agents."""
    enrolments = enrol(hosts, out.expanduser())
    cluster_file = shlex.quote(str(out.expanduser() / CLUSTER_FILE))
    for each in enrolments:
        if each.folder is None:
            typer.echo(f"{each.member.address} is already in {cluster_file}, and keeps its key.")
    if added := [each for each in enrolments if each.folder]:
        typer.echo("Copy each folder to its own device, and to no other:")
        for each in added:
            typer.echo(f"  {each.folder}  ->  {each.member.host}")
        typer.echo(f"On each device:   edge-agent --config FOLDER/{AGENT_CONFIG}")
    typer.echo(f"On this machine:  edge-master run PICTURE --model resnet18 --cluster {cluster_file}")
    typer.echo("The gateway's key stays on this machine.")
