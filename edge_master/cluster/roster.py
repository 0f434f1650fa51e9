"""The list of a cluster's agents, and its checks, among them that any address beyond loopback needs keys."""

from collections.abc import Iterable
from dataclasses import dataclass

from edge_agent.address import format_address, is_loopback, parse_address, parse_ip
from edge_agent.curve import KeyPair, is_key
from edge_agent.protocol import DEFAULT_PORT
from edge_master.errors import ClusterError

MOST_AGENTS = 256


@dataclass(frozen=True)
class Member:
    """One agent's address, and the public key that it must prove if the cluster has keys."""

    host: str
    port: int
    public_key: str | None = None

    @property
    def address(self) -> str:
        return format_address(self.host, self.port)


@dataclass(frozen=True)
class Roster:
    """A cluster's agents and the gateway's keys. An agent's index is its position in `members`.

    Either the gateway and every member have keys, or none has.
    """

    members: tuple[Member, ...]
    keys: KeyPair | None = None
    reply: tuple[str, int] | None = None  # where the gateway takes replies; port 0 is any free port


def make_roster(
    addresses: Iterable[str],
    *,
    public_keys: Iterable[str | None] | None = None,
    keys: KeyPair | None = None,
    reply: str | None = None,
    insecure: bool = False,
) -> Roster:
    """Return a checked roster, or raise ClusterError.

    `insecure` allows addresses beyond loopback without keys. It never turns off keys that are given.
    """
    if isinstance(addresses, str | bytes) or not isinstance(addresses, Iterable):
        raise ClusterError(f"the agents' addresses must be a list, as in ['pi1.local'], not {addresses!r}")
    texts = list(addresses)
    if not texts:
        raise ClusterError("the cluster has no agents: give the address of at least one")
    if len(texts) > MOST_AGENTS:
        raise ClusterError(f"a cluster has at most {MOST_AGENTS} agents, not {len(texts)}")
    pinned = [None] * len(texts) if public_keys is None else list(public_keys)
    if len(pinned) != len(texts):
        raise ClusterError(f"{len(texts)} agents came with {len(pinned)} public keys: give one for each")

    members = tuple(Member(*agent_address(text), key) for text, key in zip(texts, pinned, strict=True))
    roster = Roster(members, keys, None if reply is None else _parse(reply, 0, "reply"))
    _check_distinct(members)
    _check_keys(roster)
    if keys is None and not insecure:
        _check_loopback(roster)
    return roster


def agent_address(text: str) -> tuple[str, int]:
    """Return the host and port of HOST[:PORT]. Raises ClusterError unless a gateway could connect to it."""
    host, port = _parse(text, DEFAULT_PORT, "agent")
    ip = parse_ip(host)
    if port == 0 or (ip is not None and (ip.is_unspecified or ip.is_multicast)):
        raise ClusterError(f"no agent can be reached at {text!r}: give the device's own address and the agent's port")
    return host, port


def _parse(text: object, default_port: int, role: str) -> tuple[str, int]:
    if not isinstance(text, str):
        raise ClusterError(f"the {role} address must be text such as 'HOST:PORT', not {text!r}")
    try:
        return parse_address(text, default_port)
    except ValueError as error:
        raise ClusterError(f"the {role} address {error}") from None


def _check_distinct(members: tuple[Member, ...]) -> None:
    seen = set()
    for member in members:
        place = ("127.0.0.1" if member.host == "localhost" else member.host.rstrip("."), member.port)
        if place in seen:
            raise ClusterError(f"the agent {member.address} is listed twice: list each agent once")
        seen.add(place)


def _check_keys(roster: Roster) -> None:
    if roster.keys is None and all(member.public_key is None for member in roster.members):
        return
    for member in roster.members:
        if member.public_key is None:
            raise ClusterError(f"the agent {member.address} has no public_key: where keys are used, each needs one")
        if not is_key(member.public_key):
            raise ClusterError(f"the public_key of the agent {member.address} is not a key: copy all 40 characters")
    if roster.keys is None:
        raise ClusterError("the agents have keys and the gateway has none: name its key_file under [gateway]")


def _check_loopback(roster: Roster) -> None:
    exposed = [f"the agent {member.address}" for member in roster.members if not is_loopback(member.host)]
    if roster.reply is not None and not is_loopback(roster.reply[0]):
        exposed.append(f"the reply address {roster.reply[0]}")
    if exposed:
        raise ClusterError(
            f"{exposed[0]} is not on loopback, so it needs keys: use the cluster file that `edge-master keys` writes,"
            " or --insecure on a network you trust"
        )
