"""Reads the device's load, memory, heat and power, with no privileges and cheaply enough for every heartbeat."""

import math
import socket
import time
from contextlib import suppress
from pathlib import Path

import psutil

from edge_agent.protocol import Health
from edge_agent.wifi import power_saving_interface

HOT_CELSIUS = 80.0  # a Raspberry Pi's firmware lowers the clock from here
# Bits of `throttled`, placed as in `vcgencmd get_throttled`. Each is repeated higher up for the recent past.
LOW_VOLTAGE, TOO_HOT, RECENT_SHIFT = 0x1, 0x2, 16

_FRESH_SECONDS = 0.25
_SENSORS_FRESH_SECONDS = 5.0  # reading them can mean a call to a driver
_RECENT_SECONDS = 600.0
_SYSFS = Path("/sys")


class HealthMonitor:
    """Caches the readings, so that frequent heartbeats cost little. `sysfs` stands in for /sys."""

    def __init__(self, sysfs: Path | None = None) -> None:
        self._process = psutil.Process()
        self._classes = (sysfs or _SYSFS) / "class"
        self._alarm: Path | None = None
        self._temperature: float | None = None
        self._flag_seen_at = dict.fromkeys((LOW_VOLTAGE, TOO_HOT), -math.inf)
        self._reading: Health = {}
        self._sensors: Health = {}
        self._read_at = self._sensors_read_at = -math.inf
        psutil.cpu_percent()  # each call measures from the one before

    def read(self) -> Health:
        now = time.monotonic()
        if now - self._sensors_read_at >= _SENSORS_FRESH_SECONDS:
            self._sensors_read_at = now
            self._alarm = _voltage_alarm(self._classes)  # its driver may load after the agent starts
            self._temperature = _temperature(self._classes)
            self._sensors = {"temperature": self._temperature, "wifi_power_save": power_saving_interface(self._classes)}
        if now - self._read_at >= _FRESH_SECONDS:
            self._read_at = now
            self._reading = {"throttled": self._throttled(now)}
            with suppress(OSError, psutil.Error):  # a sandbox may hide /proc
                memory = psutil.virtual_memory()
                self._reading = {
                    **self._reading,
                    "host": socket.gethostname().encode(errors="replace").decode(),
                    "load": psutil.getloadavg()[0],
                    "cpu_percent": psutil.cpu_percent(),
                    "memory_total": memory.total,
                    "memory_available": memory.available,
                    "rss": self._process.memory_info().rss,
                }
        return {**self._reading, **self._sensors}

    def _throttled(self, now: float) -> int | None:
        """Return the bits that say why a Raspberry Pi is or was slowed down, or None on other devices.

        They are inferred, because the firmware's own flags are out of reach. /dev/vcio is hidden from the service. The
        sysfs file get_throttled is gone from current kernels, and makes older ones log a stack trace.
        """
        if self._alarm is None or (alarm := _integer(self._alarm)) is None:
            return None
        flags = (LOW_VOLTAGE if alarm else 0) | (TOO_HOT if (self._temperature or 0) >= HOT_CELSIUS else 0)
        # The kernel holds the alarm for only 2 s, and dips come under load, so each flag is remembered.
        for bit in self._flag_seen_at:
            if flags & bit:
                self._flag_seen_at[bit] = now
        return flags | sum(bit << RECENT_SHIFT for bit, at in self._flag_seen_at.items() if now - at < _RECENT_SECONDS)


def _voltage_alarm(classes: Path) -> Path | None:
    with suppress(OSError):
        for name in classes.glob("hwmon/hwmon*/name"):
            if name.read_bytes().strip() == b"rpi_volt":
                return name.with_name("in0_lcrit_alarm")
    return None


def _temperature(classes: Path) -> float | None:
    """Return the temperature of the hottest sensor in °C, or None if there is no sensor."""
    with suppress(OSError):
        for pattern in ("hwmon/hwmon*/temp*_input", "thermal/thermal_zone*/temp"):
            if readings := [value for value in map(_integer, classes.glob(pattern)) if value is not None]:
                return max(readings) / 1000
    return None


def _integer(path: Path) -> int | None:
    try:
        return int(path.read_bytes())
    except (OSError, ValueError, TypeError):  # a sensor that is not ready reads as None
        return None
