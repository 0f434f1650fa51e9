"""The thread that holds an agent to its memory limit, where counting beforehand cannot."""

import logging
import os
import threading
import time

from edge_agent.intake import IntakeGuard
from edge_agent.memory import MemoryShares, resident_memory, return_free_memory

EXIT_STATUS = 3
_CALM_SECONDS, _GROWING_SECONDS = 0.05, 0.005
_GROWTH_BYTES = 1 << 20
_FREEING_SECONDS = 0.5

_log = logging.getLogger(__name__)


def guard_memory(shares: MemoryShares, intake: IntakeGuard) -> None:
    """From now on, drop connections whose messages never end, and end the process if it stays past its limit."""
    threading.Thread(target=_watch, args=(shares, intake), name="memory guard", daemon=True).start()


def _watch(shares: MemoryShares, intake: IntakeGuard) -> None:
    before, under_at = 0, time.monotonic()
    while True:
        resident = resident_memory()
        for address in intake.check(short_of_memory=resident > shares.limit - shares.queues // 2):
            _log.warning("dropped the connection from %s: its message is past the limits, or has no end", address)
        if resident <= shares.limit:
            under_at = time.monotonic()
        elif time.monotonic() - under_at < _FREEING_SECONDS:
            return_free_memory()
        else:
            message = "stopping at %d MiB, past the memory limit of %d MiB: raise --memory-limit, or give it less work"
            _log.error(message, resident >> 20, shares.limit >> 20)
            os._exit(EXIT_STATUS)
        time.sleep(_GROWING_SECONDS if resident > before + _GROWTH_BYTES else _CALM_SECONDS)
        before = resident
