"""Tells systemd how a service of Type=notify is doing, as sd_notify(3) describes."""

import math
import os
import socket
import time
from collections.abc import Mapping
from contextlib import suppress

_FEEDS_PER_TIMEOUT = 4


class Notifier:
    """Sends state messages to systemd, and does nothing in a process that is not such a service.

    Any thread may call it, and no call blocks for long or raises.
    """

    def __init__(self, environment: Mapping[str, str] = os.environ) -> None:
        address = environment.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._fed_at = -math.inf
        # Seconds between feeds of the watchdog, or None if there is none. A loop must not sleep for longer.
        self.interval = _interval(environment) if address else None

    def ready(self) -> None:
        self._send(b"READY=1")

    def alive(self) -> None:
        """Feed the watchdog. Call it on every turn of the work loop: it sends only when a feed is due."""
        if self.interval is not None and (now := time.monotonic()) - self._fed_at >= self.interval:
            self._fed_at = now
            self._send(b"WATCHDOG=1")

    def stopping(self) -> None:
        self._send(b"STOPPING=1")

    def _send(self, message: bytes) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.settimeout(0.5)  # at boot, systemd's queue can be full for a moment
                sender.connect(self._address)
                sender.send(message)


def _interval(environment: Mapping[str, str]) -> float | None:
    microseconds, own = environment.get("WATCHDOG_USEC", ""), str(os.getpid())
    if environment.get("WATCHDOG_PID", own) != own or not microseconds.isdecimal():
        return None
    return int(microseconds) / 1e6 / _FEEDS_PER_TIMEOUT or None
