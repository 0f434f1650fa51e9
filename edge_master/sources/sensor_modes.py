"""Chooses the sensor mode of a Pi camera.

Left alone, rpicam-vid takes the mode whose size is nearest to the picture's, and the small modes read only the middle
of the sensor.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

MAX_LISTING = 1 << 16  # bytes
WHOLE_VIEW = 0.95  # of the sensor's area; some modes leave out a thin border

_CAMERA = re.compile(r"([0-9]{1,3}) : ")
_FORMAT = re.compile(r"'[A-Z]{1,8}([0-9]{1,2})\w{0,20}'")
_SIDE = "([1-9][0-9]{0,4})"
_MODE = re.compile(
    rf" {_SIDE}x{_SIDE} \[([0-9]{{1,5}}\.[0-9]{{1,6}}|nan) fps - \([0-9]+, [0-9]+\)/{_SIDE}x{_SIDE} crop\]"
)
_UNSET = 65535  # the crop that is listed for a camera that another program holds


@dataclass(frozen=True)
class SensorMode:
    width: int
    height: int
    bits: int
    rate: float  # the most frames/s
    view: float  # its area on the sensor, as a share of the widest mode's


def parse_modes(listing: str, camera: int) -> list[SensorMode]:
    """Return one camera's modes from the output of `rpicam-vid --list-cameras`, or none if that cannot be read."""
    if len(listing) > MAX_LISTING:
        return []
    found, current, bits = [], None, 12
    for line in listing.splitlines():
        if heading := _CAMERA.match(line):
            current = int(heading[1])
        if pixels := _FORMAT.search(line):
            bits = int(pixels[1])
        if current == camera and (mode := _MODE.search(line)) and int(mode[4]) != _UNSET:
            rate = 0.0 if mode[3] == "nan" else float(mode[3])
            found.append((int(mode[1]), int(mode[2]), bits, rate, int(mode[4]) * int(mode[5])))
    widest = max((area for *_, area in found), default=1)
    return [SensorMode(width, height, bits, rate, area / widest) for width, height, bits, rate, area in found]


def choose_mode(modes: Sequence[SensorMode], width: int, height: int, rate: float) -> SensorMode:
    """Return the mode that has, in this order: the rate, the widest view, enough pixels, and no more than that."""

    def merit(mode: SensorMode) -> tuple[float, ...]:
        detail = min(1.0, mode.width / max(width, 1), mode.height / max(height, 1))
        return min(mode.rate, rate), min(mode.view, WHOLE_VIEW), detail, -mode.width * mode.height, mode.bits

    return max(modes, key=merit)
