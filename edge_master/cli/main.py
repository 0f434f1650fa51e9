"""The entry point of `edge-master`. It imports nothing slow until Ctrl-C is taken care of."""

import ctypes
import os
import signal
from contextlib import suppress
from typing import NoReturn

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def main() -> NoReturn:
    # While the commands are imported there is nothing to close.
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: os._exit(128 + number))
    keep_freed_memory()

    from edge_master.cli.app import run_command
    from edge_master.cli.signals import exit_after

    exit_after(run_command)


def keep_freed_memory() -> None:
    """Each frame frees and takes the same large buffers. Faulting them in afresh adds a third to encoding."""
    with suppress(AttributeError, OSError, TypeError):  # not glibc
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
