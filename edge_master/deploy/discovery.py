"""Finds the devices that announce an agent by mDNS. Anyone on the network can announce anything."""

import re
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import TypeVar

from zeroconf import (  # type: ignore[attr-defined]  # the record types are offered, but are not in __all__
    DNSAddress,
    DNSOutgoing,
    DNSPointer,
    DNSQuestion,
    DNSService,
    IPVersion,
    RecordUpdate,
    RecordUpdateListener,
    Zeroconf,
)

from edge_agent.address import format_address, parse_address
from edge_agent.protocol import DEFAULT_PORT
from edge_master.errors import ClusterError, one_line, printable

SERVICE = "_fcdcc._tcp.local."

_Key = TypeVar("_Key")
_ASK_SECONDS = 1.0  # the least that RFC 6762 allows between questions
_MOST_RECORDS = 4096  # of each kind
_MOST_QUESTIONS = 64
_A, _PTR, _AAAA, _SRV, _INTERNET, _QUERY = 1, 12, 28, 33, 1, 0


@dataclass(frozen=True)
class DiscoveredAgent:
    """One announcement. The fields are the keys of `discover --json`."""

    name: str  # safe to print on a terminal
    host: str | None  # None unless it is a well-formed host name
    port: int
    addresses: tuple[str, ...]  # at least one; IPv4 first


def discover(seconds: float) -> list[DiscoveredAgent]:
    """Return the agents that answer on any interface within `seconds`, in order of host name."""
    records = _Records()
    with _open() as zeroconf:
        zeroconf.add_listener(records, None)
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            # ServiceBrowser would list the answers that it has, which silences every other device of the same name.
            query = DNSOutgoing(_QUERY)
            for name, kind in [(SERVICE, _PTR), *records.open_questions()[:_MOST_QUESTIONS]]:
                query.add_question(DNSQuestion(name, kind, _INTERNET))
            zeroconf.send(query)
            time.sleep(min(left, _ASK_SECONDS))
    return records.found()


def shares_a_name(each: DiscoveredAgent, everyone: Sequence[DiscoveredAgent]) -> bool:
    """Return whether other devices claim this one's host name, or may do so.

    Avahi numbers such devices in the order that they start, so the name may be another device's tomorrow.
    """

    def stem(host: str | None) -> str:
        return re.sub(r"-[0-9]+\.local\Z", ".local", host or "")

    plain = stem(each.host)
    family = {other.host for other in everyone if stem(other.host) == plain}
    return plain == "raspberrypi.local" or (plain in family and len(family) > 1)


def best_address(each: DiscoveredAgent, everyone: Sequence[DiscoveredAgent]) -> str:
    """Return the address to give other commands: its host name if that is unique, or else its IP address.

    A name is preferred because it outlasts a change of IP address.
    """
    host = each.host if each.host and not shares_a_name(each, everyone) else each.addresses[0]
    return host if each.port == DEFAULT_PORT else format_address(host, each.port)


def _open() -> Zeroconf:
    with suppress(OSError, RuntimeError):  # a machine with no IPv6
        return Zeroconf(ip_version=IPVersion.All)
    try:
        return Zeroconf(ip_version=IPVersion.V4Only)
    except (OSError, RuntimeError) as error:
        cure = "check this machine's network, or give the agents' addresses by hand"
        raise ClusterError(f"cannot listen for mDNS on UDP port 5353 ({one_line(error)}): {cure}") from None


class _Records(RecordUpdateListener):
    """Collects every mDNS record. zeroconf's own cache lets a device's address evict that of another of its name."""

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.Lock()
        self._names: dict[str, None] = {}
        self._services: dict[tuple[str, str, int], None] = {}  # name, host and port
        self._addresses: dict[tuple[str, IPv4Address | IPv6Address], None] = {}  # host and address, the latest last

    def async_update_records(self, zc: Zeroconf, now: float, records: list[RecordUpdate]) -> None:
        with self._lock:
            for record in (update.new for update in records):
                if record.is_expired(now):  # most often the goodbye of a device that is changing its name
                    continue
                if isinstance(record, DNSPointer) and record.key == SERVICE:
                    _remember(self._names, record.alias)
                elif isinstance(record, DNSService) and record.key.endswith(f".{SERVICE}") and record.port:
                    _remember(self._services, (record.name, record.server.lower(), record.port))
                elif isinstance(record, DNSAddress) and len(record.address) in (4, 16):
                    _remember(self._addresses, (record.key, ip_address(record.address)))

    def open_questions(self) -> list[tuple[str, int]]:
        """Return the name and type of each record that a responder did not add to its answer by itself."""
        with self._lock:
            names = self._names.keys() - {name for name, _, _ in self._services}
            hosts = {host for _, host, _ in self._services} - {host for host, _ in self._addresses}
        questions = [*((name, _SRV) for name in names), *((host, kind) for host in hosts for kind in (_A, _AAAA))]
        # Bytes that were not UTF-8 grow in decoding, past what a label can hold.
        return [(name, kind) for name, kind in questions if all(len(part.encode()) < 64 for part in name.split("."))]

    def found(self) -> list[DiscoveredAgent]:
        with self._lock:
            hosts = {host for _, host, _ in self._services}
            # A device that was renamed meanwhile takes its address with it.
            owners = {ip: host for host, ip in self._addresses if host in hosts and _is_usable(ip)}
            services = sorted(self._services, key=lambda service: (service[1].split("."), service))
        found = []
        for name, host, port in services:
            ips = sorted((ip for ip, owner in owners.items() if owner == host), key=lambda ip: (ip.version, ip))
            if ips := [ip for ip in ips if not ip.is_loopback] or ips:
                found.append(
                    DiscoveredAgent(printable(name[: -len(SERVICE) - 1]), _host(host), port, tuple(map(str, ips)))
                )
        return found


def _remember(table: dict[_Key, None], key: _Key) -> None:
    """Put a key last in a table of bounded size. A new key is ignored if the table is full."""
    table.pop(key, None)
    if len(table) < _MOST_RECORDS:
        table[key] = None


def _is_usable(ip: IPv4Address | IPv6Address) -> bool:
    """Return whether a gateway could connect to `ip`. A link-local IPv6 address is useless without its interface."""
    return not (ip.is_unspecified or ip.is_multicast or (ip.version == 6 and ip.is_link_local))


def _host(name: str) -> str | None:
    name = name.removesuffix(".")
    with suppress(ValueError):
        if name.endswith(".local") and parse_address(name, DEFAULT_PORT)[0] == name:
            return name
    return None
