"""The `edge-master bundle` command."""

from pathlib import Path
from typing import Annotated

import typer


def bundle(
    arch: Annotated[
        str, typer.Option(metavar="aarch64|x86_64", help="What uname -m prints on the device.")
    ] = "aarch64",
    python: Annotated[
        str, typer.Option(metavar="3.11|3.13", help="The device's Python: 3.11 on Bookworm, 3.13 on Trixie.")
    ] = "3.13",
    out: Annotated[Path, typer.Option(metavar="PATH", help="The file to write, or a folder for it.")] = Path(),
) -> None:
    """Write an archive that installs the agent on a device with no network."""
    from edge_master.deploy.bundle import build_bundle

    typer.echo(build_bundle(arch, python, out.expanduser()))
