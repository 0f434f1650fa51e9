"""edge-master experiment"""

import importlib
from pathlib import Path
from typing import Annotated

import typer

from edge_master.disk import OTHER_OUT, DiskError, make_folder
from edge_master.errors import OptionError, printable

NAMES = ("layers", "stability", "scaling", "stragglers", "partitions")


def experiment(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of {', '.join(NAMES)}.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Write NAME.csv and NAME.png there.")],
    quick: Annotated[bool, typer.Option("--quick", help="A small form that takes seconds.")] = False,
) -> None:
    """Repeat one of the five experiments of the FCDCC paper, on this machine."""
    if name not in NAMES:
        raise OptionError(f"there is no experiment named {name!r}; choose one of {', '.join(NAMES)}")
    make_folder(out, OTHER_OUT)
    findings = importlib.import_module(f"edge_master.experiments.{name}").run(quick)
    try:
        paths = findings.save(out, name)
    except DiskError:
        print(*findings.tables(name).values(), sep="\n", end="")  # they may have taken an hour
        raise
    for path in paths:
        print(printable(f"wrote {path}"))
