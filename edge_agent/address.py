"""Parses and formats addresses, as people type them and as ZeroMQ takes them. Nothing here looks up a name."""

import ipaddress
import re

_NAME = re.compile(r"(?=.{1,254}\Z)(?:[a-z0-9_][a-z0-9_-]{0,62}\.)*(?![0-9]+\.?\Z)[a-z0-9_][a-z0-9_-]{0,62}\.?")
_LITERAL = re.compile(r"[0-9a-fA-F:.]+(?:%[\w.-]{1,32})?", re.ASCII)
_BRACKETED = re.compile(r"\[([^\]]*:[^\]]*)\](?::(.*))?")


def parse_ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """Return the IP address that `host` spells, or None for a name. An IPv4-mapped address comes back as IPv4."""
    try:
        ip = ipaddress.ip_address(host)
    except ValueError:
        return None
    return (ip.ipv4_mapped or ip) if isinstance(ip, ipaddress.IPv6Address) else ip


def is_ip_literal(text: str) -> bool:
    """Return whether this is an IP address whose zone, if it has one, is safe to put in a ZeroMQ endpoint."""
    return _LITERAL.fullmatch(text) is not None and parse_ip(text) is not None


def parse_address(text: str, default_port: int) -> tuple[str, int]:
    """Split HOST[:PORT], or raise ValueError. The host comes back in one spelling: lower case, with no brackets."""
    typed = text.strip()
    problem = f"{text[:80]!r} is not an address"
    if "://" in typed:
        raise ValueError(f"{problem}: leave out the part up to '://'")
    port: str | None
    if bracketed := _BRACKETED.fullmatch(typed):
        host, port = bracketed.groups()
    elif typed.count(":") == 1:
        host, port = typed.split(":")
    else:
        host, port = typed, None

    if _LITERAL.fullmatch(host) and (ip := parse_ip(host)) is not None:
        host = str(ip)
    elif host.isascii() and _NAME.fullmatch(host.lower()):
        host = host.lower()
    else:
        raise ValueError(f"{problem}: write HOST or HOST:PORT, as in pi1.local, 192.168.1.21:5580 or [fd00::21]:5580")
    if port is None:
        return host, default_port
    if not re.fullmatch("[0-9]{1,5}", port) or int(port) > 65535:
        raise ValueError(f"{problem}: the port must be a number up to 65535")
    return host, int(port)


def format_address(host: str, port: int) -> str:
    """Return HOST:PORT, with an IPv6 host in brackets. It is the inverse of `parse_address`."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    """Return whether `host` is "localhost" or a loopback IP address. Other names are not, whatever they resolve to."""
    ip = parse_ip(host)
    return host.lower() == "localhost" if ip is None else ip.is_loopback


def endpoint(ip: str, port: int) -> str:
    """Return the ZeroMQ endpoint of an IP address or "localhost". One with brackets needs IPV6=1 on the socket."""
    host = "127.0.0.1" if ip.lower() == "localhost" else str(parse_ip(ip) or ip)
    return "tcp://" + format_address(host, port)
