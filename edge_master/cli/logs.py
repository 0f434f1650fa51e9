"""Prints the gateway's log on stderr."""

import logging
import sys
import time
from contextlib import suppress

from edge_master.errors import printable

_log = logging.getLogger("edge_master")


class _StderrHandler(logging.Handler):
    """It looks up sys.stderr for each line, as the live view replaces that while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        line = printable(record.getMessage(), 2000)
        if record.levelno == logging.DEBUG:
            line = f"{time.strftime('%H:%M:%S', time.localtime(record.created))}.{record.msecs:03.0f} {line}"
        with suppress(OSError):
            print(line, file=sys.stderr, flush=True)


def log_to_stderr() -> logging.Logger:
    _log.addHandler(_StderrHandler())
    _log.setLevel(logging.INFO)
    return _log


def show_debug_log() -> None:
    _log.setLevel(logging.DEBUG)
