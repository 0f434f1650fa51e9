"""The `edge-master bundle` command."""

from pathlib import Path
from typing import Annotated

import typer

from edge_master.cache import cache_dir
from edge_master.disk import OTHER_CACHE, OTHER_TEMP, cannot_write, check_room, temp_root, writing
from edge_master.errors import ClusterError, OptionError

_WHEELS_BYTES = 64 << 20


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

    try:
        path = build_bundle(arch, python, out.expanduser())
    except OptionError as error:
        if isinstance(error.__context__, OSError):
            raise OptionError(cannot_write(out, error.__context__, "give --out another path")) from None
        raise
    except ClusterError:
        # pip fails alike for want of a network and for want of room.
        for folder, elsewhere in ((cache_dir(), OTHER_CACHE), (temp_root(), OTHER_TEMP)):
            with writing(folder, elsewhere):
                check_room(folder, _WHEELS_BYTES)
        raise
    typer.echo(path)
