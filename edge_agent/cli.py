"""The entry point of `edge-agent`. It imports nothing slow until Ctrl-C is taken care of."""

import os
import signal
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    # Until the agent serves there is nothing to close, and an exception would break whichever import it landed in.
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: os._exit(128 + number))

    from edge_agent.command import build_parser, run
    from edge_agent.notify import Notifier
    from edge_agent.server import Agent

    try:
        return run(build_parser().parse_args(argv), Agent, Notifier())
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)  # Python drops any other handler as it exits
