"""Reads the [mqtt] table of the cameras file. No error quotes a value, because a password could be typed in any."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path

from edge_agent.address import format_address, parse_address
from edge_agent.tomlfile import Table, TomlError, read_text
from edge_master.cameras.topics import DISCOVERY_PREFIX, LONGEST_LEVEL, UNFIT_CHARACTER, level

PLAIN_PORT = 1883
TLS_PORT = 8883
DEFAULT_PREFIX = "fcdcc"
LONGEST_LOGIN = 65535  # bytes; MQTT's own limit for a user name and for a password

_KEYS = ("broker", "username", "password_file", "tls", "ca_file", "prefix")
_PLAIN_SCHEMES = ("", "mqtt", "tcp")
_TLS_SCHEMES = ("mqtts", "ssl", "tls")


@dataclass(frozen=True)
class BrokerSettings:
    host: str
    port: int = PLAIN_PORT
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: bool = False
    ca_file: Path | None = None  # trusted in place of the system's authorities
    prefix: str = DEFAULT_PREFIX

    @property
    def address(self) -> str:
        return format_address(self.host, self.port)


def read_broker(top: Table) -> BrokerSettings | None:
    """Return the settings in [mqtt], or None if the file has no such table. Raises TomlError."""
    if "mqtt" not in top.values:
        return None
    table = top.table("mqtt", _KEYS)
    typed = table.required_text("broker")
    if "@" in typed:
        raise table.error("broker", "must not hold a user or a password: give them as username and password_file")
    scheme, _, address = typed.lower().rpartition("://")
    if scheme not in _PLAIN_SCHEMES + _TLS_SCHEMES:
        raise table.error("broker", "may start with mqtt:// or mqtts:// only: use the broker's MQTT port")
    ca_file = _ca_file(table)
    tls = _tls(table, implied=scheme in _TLS_SCHEMES or ca_file is not None)
    host, port = _address(table, address.removesuffix("/"), TLS_PORT if tls else PLAIN_PORT)
    username, password = _username(table), _password(table)
    if password is not None and username is None:
        raise table.error("username", "is missing, and MQTT sends no password without one")
    return BrokerSettings(host, port, username, password, tls, ca_file, _prefix(table))


def _address(table: Table, text: str, default_port: int) -> tuple[str, int]:
    try:
        host, port = parse_address(text, default_port)
    except ValueError:
        raise table.error("broker", 'must be HOST or HOST:PORT, as in "192.168.1.5:1883"') from None
    if port == 0:
        raise table.error("broker", "must have a port from 1 to 65535")
    return host, port


def _tls(table: Table, implied: bool) -> bool:
    tls = table.values.get("tls", implied)
    if not isinstance(tls, bool):
        raise table.error("tls", "must be true or false, without quotes")
    if implied and not tls:
        raise table.error("tls", "is false, but ca_file or the start of the broker's address asks for TLS")
    return tls


def _ca_file(table: Table) -> Path | None:
    if (path := table.path("ca_file")) is not None:
        try:
            ssl.create_default_context(cafile=path)
        except ssl.SSLError:
            raise table.error("ca_file", "must name a file of certificates in PEM form") from None
        except OSError as error:
            raise table.error("ca_file", f"names a file that cannot be read: {error.strerror}") from None
    return path


def _username(table: Table) -> str | None:
    name = table.text("username")
    if name is not None and (UNFIT_CHARACTER.search(name) or len(name.encode()) > LONGEST_LOGIN):
        raise table.error("username", f"must have no control character, and at most {LONGEST_LOGIN} bytes")
    return name


def _password(table: Table) -> str | None:
    if (path := table.path("password_file")) is None:
        return None
    wrong_content = table.error("password_file", "must name a text file that holds the password alone, on one line")
    try:
        path.open("rb").close()
        password = read_text(path)[0].lstrip("\ufeff").strip("\r\n")
    except OSError as error:
        raise table.error("password_file", f"names a file that cannot be read: {error.strerror}") from None
    except TomlError:
        raise wrong_content from None
    if not password or UNFIT_CHARACTER.search(password) or len(password.encode()) > LONGEST_LOGIN:
        raise wrong_content
    return password


def _prefix(table: Table) -> str:
    prefix = (table.text("prefix") or DEFAULT_PREFIX).removesuffix("/")
    if len(prefix.encode()) > LONGEST_LEVEL or any(level(part) != part for part in prefix.split("/")):
        raise table.error(
            "prefix",
            f'must be a topic such as "fcdcc" or "home/cameras", of at most {LONGEST_LEVEL} bytes, '
            "with no +, #, %, leading $, control character or empty level",
        )
    if prefix.split("/")[0] == DISCOVERY_PREFIX:
        raise table.error("prefix", "is Home Assistant's own: choose another, and Home Assistant will still find it")
    return prefix
