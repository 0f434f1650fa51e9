"""Prints the gateway's log on stderr."""

import atexit
import logging
import math
import sys
import threading
import time
from contextlib import suppress

from edge_master import progress
from edge_master.errors import printable

_log = logging.getLogger("edge_master")

SILENT_SECONDS = 2.0  # A line may come late, as a library that is being loaded lets no other thread run.


class _StderrHandler(logging.Handler):
    """It looks up sys.stderr for each line, as the live view replaces that while it is shown."""

    spoke_at = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        # An error must stay the last line, however long the command takes to close.
        _StderrHandler.spoke_at = math.inf if record.levelno >= logging.ERROR else time.monotonic()
        line = printable(record.getMessage(), 2000)
        if record.levelno == logging.DEBUG:
            line = f"{time.strftime('%H:%M:%S', time.localtime(record.created))}.{record.msecs:03.0f} {line}"
        with suppress(OSError):
            print(line, file=sys.stderr, flush=True)


def log_to_stderr() -> logging.Logger:
    _log.addHandler(_StderrHandler())
    _log.setLevel(logging.INFO)
    return _log


def start_progress() -> threading.Event:
    """Say what the command is doing whenever the log has been silent, until the event that is returned is set."""
    done, started = threading.Event(), time.monotonic()

    def silence() -> float:
        return time.monotonic() - _StderrHandler.spoke_at

    def report() -> None:
        while not done.wait(min(max(SILENT_SECONDS - silence(), 0.1), SILENT_SECONDS)):
            if silence() >= SILENT_SECONDS:
                _log.info("still %s (%.0f s)", progress.activity, time.monotonic() - started)

    threading.Thread(target=report, name="fcdcc-progress", daemon=True).start()
    atexit.register(done.set)
    return done


def show_debug_log() -> None:
    _log.setLevel(logging.DEBUG)
