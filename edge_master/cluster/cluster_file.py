"""The cluster file: the gateway's key, and each agent's address and public key. docs/cluster.md describes it."""

from dataclasses import dataclass
from pathlib import Path

from edge_agent.address import parse_address
from edge_agent.curve import KeyPair, read_key_file
from edge_agent.tomlfile import Table, TomlError, parse_toml, read_text
from edge_master.cluster.roster import Member, Roster, agent_address, make_roster
from edge_master.errors import ClusterError


@dataclass(frozen=True)
class ClusterFile:
    """The contents of a cluster file. They may not make a valid roster yet: for one, there may be no agents."""

    path: Path
    members: tuple[Member, ...]
    keys: KeyPair | None
    reply: str | None
    key_file: Path | None = None

    def roster(self, *, reply: str | None = None, insecure: bool = False) -> Roster:
        """Return the checked roster, or raise a ClusterError that names the file. `reply` overrides the file's."""
        try:
            return make_roster(
                [member.address for member in self.members],
                public_keys=[member.public_key for member in self.members],
                keys=self.keys,
                reply=self.reply if reply is None else reply,
                insecure=insecure,
            )
        except ClusterError as error:
            raise ClusterError(f"{self.path}: {error}") from None


def read_cluster(path: str | Path, *, reply: str | None = None, insecure: bool = False) -> Roster:
    """Return the roster that a cluster file describes, or raise ClusterError. `reply` overrides the file's."""
    try:
        cluster = parse_cluster(read_text(Path(path))[0], Path(path))
    except TomlError as error:
        raise ClusterError(str(error)) from None
    return cluster.roster(reply=reply, insecure=insecure)


def parse_cluster(text: str, path: Path) -> ClusterFile:
    """Read the text of the cluster file at `path`, and the key file that it names. Raises TomlError."""
    top = parse_toml(text, path, ("gateway", "agent"))
    gateway = top.table("gateway", ("key_file", "reply"))
    members = _members(top)
    if (reply := gateway.text("reply")) is not None:
        try:
            parse_address(reply, 0)
        except ValueError as error:
            raise gateway.error("reply", f"is wrong: {error}") from None
    key_file = gateway.path("key_file")
    return ClusterFile(path, members, read_key_file(key_file) if key_file else None, reply, key_file)


def parse_members(text: str, path: Path) -> tuple[Member, ...]:
    """Return the agents that a cluster file's text lists, without reading its key file. Raises TomlError."""
    return _members(parse_toml(text, path, ("gateway", "agent")))


def _members(top: Table) -> tuple[Member, ...]:
    return tuple(map(_member, top.tables("agent", ("address", "public_key"))))


def _member(table: Table) -> Member:
    try:
        return Member(*agent_address(table.required_text("address")), table.text("public_key"))
    except ClusterError as error:
        raise table.error("address", f"is wrong: {error}") from None
