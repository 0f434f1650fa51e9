"""The command `edge-master install-service`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from edge_master.errors import printable

log = logging.getLogger(__name__)


def install_service(
    cameras: Annotated[Path | None, Option(metavar="FILE", help="A cameras file, which is copied.")] = None,
    cluster: Annotated[Path | None, Option(metavar="FILE", help="A cluster file, copied with its key.")] = None,
    model: Annotated[
        list[str] | None,
        Option("--model", metavar="MODEL", help="An .onnx file or a name. Repeat it. Cameras use detr by default."),
    ] = None,
    listen: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="The HTTP port, at first 127.0.0.1:8000. Beyond loopback it gets a token."),
    ] = None,
) -> None:
    """Have systemd run serve, now and after every boot. It takes root.

    Run it again after you change a file or upgrade. Whatever you leave out stays as it was.
    """
    from edge_master.deploy import gateway_service
    from edge_master.serving.installation import prepare

    system = gateway_service.System()
    system.check()
    setup = prepare(system, cameras, cluster, model or [], listen)
    changed = gateway_service.write_files(system, setup.private, setup.drop_in)
    for line in [f"Wrote {path}" for path in changed] or ["No file changed."]:
        print(printable(line), flush=True)
    log.info("Starting the service. A first start may take minutes; journalctl -fu edge-master shows how far it is.")
    gateway_service.start()
    print(printable(f"The service is running, and starts at every boot: {setup.command}", 2000))
    print(printable(f"Its page is at {setup.url}"))
    if setup.token:
        print(printable(f"To see the token that the page asks for: sudo cat {setup.token}"))
