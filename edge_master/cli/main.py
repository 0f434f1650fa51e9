"""Gathers the subcommands, and turns errors into one line and an exit status."""

import ctypes
import io
import signal
import sys
from contextlib import suppress
from typing import Annotated, NoReturn

import typer

from edge_master import __version__
from edge_master.cli import bench, bundle, discover, experiment, export, keys, plan, provision, run, serve, status
from edge_master.cli.flags import VerboseFlag, spread
from edge_master.cli.logs import log_to_stderr, show_debug_log
from edge_master.cli.signals import discard_stdout
from edge_master.errors import FcdccError

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    run.run,
    serve.serve,
    plan.plan,
    export.export,
    bench.bench,
    experiment.experiment,
    provision.provision,
    status.status,
    discover.discover,
    keys.keys,
    bundle.bundle,
):
    app.command()(spread(command, computes=command not in (status.status, discover.discover, keys.keys, bundle.bundle)))


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
    verbose: VerboseFlag = False,
) -> None:
    """Run one CNN across a few small devices, on time even when some stall or die."""
    if verbose:
        show_debug_log()


def main() -> NoReturn:
    log = log_to_stderr()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the terminal's encoding
    try:
        status = app(sys.argv[1:] or ["--help"], prog_name="edge-master", standalone_mode=False)
    except FcdccError as error:
        log.error("edge-master: %s", error)
        status = 2
    except BrokenPipeError:
        discard_stdout()
        status = 1
    except OSError as error:
        log.error("edge-master: %s", f"{error.filename}: {error.strerror}" if error.filename else error)
        status = 2
    except Exception as error:
        # Typer's usage errors come from Click in some releases and from its own copy in others.
        if not hasattr(error, "format_message"):
            raise
        log.error("edge-master: %s (see --help)", " ".join(error.format_message().split()))
        status = 2
    sys.exit(status)


def keep_freed_memory() -> None:
    """Each frame frees and takes the same large buffers. Faulting them in afresh adds a third to encoding."""
    with suppress(AttributeError, OSError, TypeError):  # not glibc
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
