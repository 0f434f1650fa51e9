"""The devices and links that can be emulated. docs/performance.md gives the sources of the figures."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from edge_master.errors import OptionError


@dataclass(frozen=True)
class Device:
    flops: float  # float32, a second, in ONNX Runtime on all cores
    copy: float  # bytes/s of memcpy
    memory: int  # bytes
    link: str  # the best that the board has


@dataclass(frozen=True)
class Link:
    rate: float  # bytes/s of payload
    round_trip: float  # seconds
    half_duplex: bool = False


DEVICES = {
    "zero2w": Device(6e9, 1.3e9, 512 << 20, "wifi"),
    "pi3": Device(8e9, 1.1e9, 1 << 30, "300m"),
    "pi4": Device(20e9, 2.5e9, 4 << 30, "gbe"),
    "pi5": Device(60e9, 5.6e9, 4 << 30, "gbe"),
}
LINKS = {
    "gbe": Link(940e6 / 8, 0.3e-3),
    "300m": Link(300e6 / 8, 0.5e-3),
    "100m": Link(94e6 / 8, 0.5e-3),
    "wifi": Link(80e6 / 8, 3e-3, half_duplex=True),
}


def device_names(text: str, agents: int) -> Sequence[str]:
    """Return the gateway's device and then each agent's. A single name is for all; else the agents' names repeat."""
    names = [name.strip().lower() for name in str(text).split(",")]
    if unknown := [name for name in names if name not in DEVICES]:
        raise OptionError(f"there is no device named {unknown[0]!r}; choose from {', '.join(DEVICES)}")
    if len(names) > agents + 1:
        raise OptionError(f"{len(names)} devices are named for a gateway and {agents} agents")
    return [names[0], *itertools.islice(itertools.cycle(names[1:] or names), agents)]


def link_name(text: str) -> str:
    if (name := str(text).strip().lower()) not in LINKS:
        raise OptionError(f"there is no link named {text!r}; choose one of {', '.join(LINKS)}")
    return name


def shared_link(agents: int, device: str | None, link: str | None) -> str | None:
    """Return the link that was named, or else the best that all the named devices have, or else None."""
    if link is not None:
        return link_name(link)
    links = [DEVICES[name].link for name in device_names(device, agents)] if device is not None else []
    return min(links, key=lambda name: LINKS[name].rate, default=None)
