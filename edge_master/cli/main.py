"""The entry point of `edge-master`. It imports nothing slow until Ctrl-C is taken care of."""

import os
import signal
from typing import NoReturn


def main() -> NoReturn:
    # While the commands are imported there is nothing to close.
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: os._exit(128 + number))

    from edge_master.cli.app import run_command
    from edge_master.cli.signals import exit_after

    exit_after(run_command)
