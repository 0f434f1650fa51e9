"""Whether Wi-Fi power saving is on. Linux tells that through nl80211, to any user, and not in sysfs."""

import socket
import struct
from contextlib import suppress
from pathlib import Path

import psutil

from edge_agent.address import parse_ip

# From linux/netlink.h, linux/genetlink.h and linux/nl80211.h.
_NETLINK_GENERIC, _REQUEST, _TYPE_MASK = 16, 1, 0x3FFF
_CONTROL, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 16, 3, 1, 2
_GET_POWER_SAVE, _INTERFACE_INDEX, _POWER_SAVE_STATE, _ENABLED = 62, 3, 93, 1
_HEADER = struct.Struct("=IHHIIBBxx")  # length, family, flags, sequence, port; then command and version
_ATTRIBUTE = struct.Struct("=HH")  # length, type


def power_saving_interface(classes: Path) -> str | None:
    """Return a Wi-Fi interface that saves power and carries a connection of this process, or None.

    `classes` is /sys/class. Unused interfaces are ignored, because a board on a cable usually has its Wi-Fi on too.
    """
    with suppress(OSError, psutil.Error):
        for name in sorted(radio.parent.name for radio in classes.glob("net/*/phy80211")):
            if saves_power(name) and _in_use(name):
                return name
    return None


def saves_power(interface: str) -> bool:
    """Return whether an interface has power saving on, and False if the kernel or the driver cannot say."""
    try:
        with _connect() as kernel:
            index = struct.pack("=I", socket.if_nametoindex(interface))
            answer = _ask(kernel, _family(kernel, "nl80211"), _GET_POWER_SAVE, _INTERFACE_INDEX, index)
        return answer[_POWER_SAVE_STATE] == struct.pack("=I", _ENABLED)
    except (OSError, KeyError, struct.error):
        return False


def _connect() -> socket.socket:
    kernel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_GENERIC)
    kernel.setblocking(False)  # the answer is there by the time that a request has been sent
    return kernel


def _family(kernel: socket.socket, name: str) -> int:
    answer = _ask(kernel, _CONTROL, _GET_FAMILY, _FAMILY_NAME, name.encode() + b"\0")
    return int(struct.unpack("=H", answer[_FAMILY_ID])[0])


def _ask(kernel: socket.socket, family: int, command: int, kind: int, value: bytes) -> dict[int, bytes]:
    """Send a request with one attribute, and return the answer's attributes by type. A refusal has none."""
    body = _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)
    kernel.send(_HEADER.pack(_HEADER.size + len(body), family, _REQUEST, 1, 0, command, 1) + body)
    answer = kernel.recv(1 << 15)
    end, sender, *_ = _HEADER.unpack_from(answer)
    attributes, offset = {}, _HEADER.size
    while sender == family and offset < end:
        length, kind = _ATTRIBUTE.unpack_from(answer, offset)
        attributes[kind & _TYPE_MASK] = answer[offset + _ATTRIBUTE.size : offset + length]
        offset += max(length + -length % 4, _ATTRIBUTE.size)
    return attributes


def _in_use(interface: str) -> bool:
    own = {parse_ip(each.address.partition("%")[0]) for each in psutil.net_if_addrs().get(interface, ())}
    process = psutil.Process()
    connections = getattr(process, "net_connections", None) or process.connections  # its name before psutil 6
    return any(each.raddr and parse_ip(each.laddr.ip) in own for each in connections("tcp"))
