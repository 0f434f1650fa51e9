"""Gathers the subcommands, and turns errors into one line and an exit status."""

import sys
from typing import Annotated

import typer

from edge_master import __version__
from edge_master.cli import (
    bench,
    bundle,
    discover,
    experiment,
    export,
    install_service,
    keys,
    plan,
    provision,
    run,
    serve,
    status,
)
from edge_master.cli.flags import VerboseFlag, spread
from edge_master.cli.help import Command, Group
from edge_master.cli.logs import log_to_stderr, show_debug_log
from edge_master.cli.signals import Signals, discard_stdout
from edge_master.cli.stdout import prepare_stdout
from edge_master.errors import FcdccError

app = typer.Typer(
    cls=Group,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    run.run,
    serve.serve,
    install_service.install_service,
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
    computes = command not in (status.status, discover.discover, keys.keys, bundle.bundle)
    app.command(cls=Command)(spread(command, computes=computes))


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


def run_command() -> int:
    """Run the command line, and return the exit status."""
    log = log_to_stderr()
    prepare_stdout()
    try:
        code = app(sys.argv[1:] or ["--help"], prog_name="edge-master", standalone_mode=False)
        if sys.stdout:
            sys.stdout.flush()
        return int(code or 0)
    except BrokenPipeError:
        discard_stdout()
        return 1
    except Exception as error:
        if Signals.interrupted_by or (text := _describe(error)) is None:
            raise
        log.error("edge-master: %s", text)
        return 2


def _describe(error: Exception) -> str | None:
    """Return the line for an error that the user can mend, or None for a bug."""
    if isinstance(error, FcdccError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    # Typer's usage errors come from Click in some releases and from its own copy in others.
    if hasattr(error, "format_message"):
        return f"{' '.join(error.format_message().split())} (see --help)"
    return None
