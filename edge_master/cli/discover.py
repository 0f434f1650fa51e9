"""The `edge-master discover` command."""

import json
import logging
import shlex
from dataclasses import asdict
from typing import Annotated

import typer

from edge_master.cli.status import check_timeout
from edge_master.cli.tables import print_table

log = logging.getLogger(__name__)


def discover(
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="How long to listen for answers.")] = 3.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """List the devices on this network that announce an agent. Finding one does not make it trusted.

    The exit status is 1 if none is found.
    """
    from edge_master.deploy import discovery

    found = discovery.discover(check_timeout(timeout))
    if as_json:
        print(json.dumps({"agents": [asdict(each) for each in found]}))
    if not found:
        log.warning(
            "no agent was found: a device must be on this network, run avahi-daemon and have the agent's service "
            "file, and UDP port 5353 must be open; addresses given by hand always work"
        )
        raise typer.Exit(1)
    if as_json:
        return
    rows = ([each.name, each.host or "-", each.port, " ".join(each.addresses)] for each in found)
    print_table(["name", "host", "port", "addresses"], rows, numbers=["port"])
    addresses = shlex.join(dict.fromkeys(discovery.best_address(each, found) for each in found))
    print("\nAnyone on the network can announce an agent. Keep only your own devices in the next step:")
    print(f"  edge-master provision {addresses}")
    if any(discovery.shares_a_name(each, found) for each in found):
        print("A name that several devices ask for can move between them at a restart: give each its own host name.")
