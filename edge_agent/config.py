"""The agent's configuration file. docs/cluster.md describes it."""

from dataclasses import dataclass
from pathlib import Path

from edge_agent.address import parse_address
from edge_agent.curve import KeyPair, is_key, read_key_file
from edge_agent.limits import MIB
from edge_agent.tomlfile import Table, TomlError, read_toml

_KEYS = ("listen", "state_dir", "threads", "key_file", "gateways", "memory_limit_mb", "memory_budget_mb", "store_mb")
_MOST_THREADS = 1024
_MOST_MEBIBYTES = 1 << 24


class ConfigError(Exception):
    """The agent cannot start as configured. The message is one line that names the cause and the cure."""


@dataclass(frozen=True)
class AgentConfig:
    """The contents of an agent.toml. None leaves the choice to the command line or the default. Sizes are in bytes."""

    listen: str | None = None
    state_dir: Path | None = None
    threads: int | None = None
    keys: KeyPair | None = None
    gateways: tuple[str, ...] = ()  # public keys of the gateways that may connect
    memory_budget: int | None = None
    store_bytes: int | None = None
    memory_limit: int | None = None


def read_config(path: str | Path) -> AgentConfig:
    """Read an agent.toml and the key file it names, or raise ConfigError."""
    try:
        table = read_toml(Path(path), _KEYS)
        keys, gateways = _keys_and_gateways(table)
        return AgentConfig(
            listen=_listen(table),
            state_dir=table.path("state_dir"),
            threads=table.count("threads", _MOST_THREADS),
            keys=keys,
            gateways=gateways,
            memory_limit=_size(table, "memory_limit_mb"),
            memory_budget=_size(table, "memory_budget_mb"),
            store_bytes=_size(table, "store_mb"),
        )
    except TomlError as error:
        raise ConfigError(str(error)) from None


def _listen(table: Table) -> str | None:
    if (listen := table.text("listen")) is not None:
        try:
            parse_address(listen, 0)
        except ValueError as error:
            raise table.error("listen", f"is wrong: {error}") from None
    return listen


def _keys_and_gateways(table: Table) -> tuple[KeyPair | None, tuple[str, ...]]:
    key_file, gateways = table.path("key_file"), table.texts("gateways")
    if key_file and not gateways:
        raise table.error("gateways", "is missing or empty, so no gateway could connect: list their public keys")
    if gateways and not key_file:
        raise table.error("key_file", "is missing: an agent that admits gateways by key needs a key of its own")
    for number, key in enumerate(gateways, 1):
        if not is_key(key):
            raise table.error("gateways", f"has a bad entry, number {number}: copy all 40 characters of the public key")
    return read_key_file(key_file) if key_file else None, gateways


def _size(table: Table, key: str) -> int | None:
    mebibytes = table.count(key, _MOST_MEBIBYTES)
    return None if mebibytes is None else mebibytes * MIB
