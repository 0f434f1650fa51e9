"""Makes a cluster's keys and files in one folder. It only ever creates files, and appends to the cluster file."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from edge_agent.address import format_address, is_loopback
from edge_agent.config import ConfigError, read_config
from edge_agent.curve import KeyPair, new_keys, read_key_file, write_key_file
from edge_agent.tomlfile import FORMAT, TomlError, read_text
from edge_master.cluster.cluster_file import ClusterFile, parse_cluster
from edge_master.cluster.roster import Member, make_roster
from edge_master.deploy.cluster_edit import with_agents
from edge_master.disk import cannot_write
from edge_master.errors import ClusterError

CLUSTER_FILE = "cluster.toml"
GATEWAY_KEY = "gateway.key"
AGENT_CONFIG = "agent.toml"
AGENT_KEY = "agent.key"

CLUSTER_HEAD = f"""\
# An FCDCC cluster. Give this file to edge-master with --cluster.
format = {FORMAT}

[gateway]
key_file = "{GATEWAY_KEY}"
# Behind a firewall, fix the port that agents answer to:
# reply = "0.0.0.0:5581"
"""


@dataclass(frozen=True)
class Enrolment:
    """One agent that `enrol` was asked for."""

    member: Member
    folder: Path | None  # what to copy to the device; None if the cluster file already had this agent


def enrol(addresses: Sequence[str], out: Path) -> list[Enrolment]:
    """Give each agent that `out`'s cluster file lacks a key, a configuration and an entry, or raise ClusterError.

    Everything is checked before anything is written, and a run that was cut short can be repeated.
    """
    wanted = make_roster(addresses, insecure=True).members
    try:
        return _enrol(wanted, out)
    except (TomlError, ConfigError) as error:
        raise ClusterError(str(error)) from None
    except OSError as error:
        raise ClusterError(cannot_write(error.filename or out, error, "choose another --out")) from None


def _enrol(wanted: Sequence[Member], out: Path) -> list[Enrolment]:
    path = out / CLUSTER_FILE
    fresh = not path.exists()
    text, codec = ("", "utf-8") if fresh else read_text(path)
    cluster = keyed_cluster(out)
    gateway = cluster.keys
    assert gateway

    listed = {member.address: member for member in cluster.members}
    enrolments, added = [], {}
    for member in wanted:
        if member.address in listed:
            enrolments.append(Enrolment(listed[member.address], None))
            continue
        folder = out / folder_name(member)
        keys = agent_keys(folder, cluster, gateway)
        member = replace(member, public_key=keys.public)
        added[member] = folder, keys
        enrolments.append(Enrolment(member, folder))
    replace(cluster, members=(*cluster.members, *added)).roster()
    if not added:
        return enrolments
    addition = with_agents(text or CLUSTER_HEAD, path, list(added)).removeprefix(text)

    out.mkdir(mode=0o700, parents=True, exist_ok=True)
    if fresh and not (out / GATEWAY_KEY).exists():
        write_key_file(out / GATEWAY_KEY, gateway)
    for member, (folder, keys) in added.items():
        write_agent(folder, member, keys, gateway.public)
    append(path, addition.encode(codec))
    return enrolments


def append(path: Path, data: bytes) -> None:
    """Add to a file, or create it. If that fails, the file is left as it was."""
    size = path.stat().st_size if path.exists() else None
    try:
        with path.open("ab") as file:
            file.write(data)
    except BaseException:
        with suppress(OSError):
            if size is None:
                path.unlink()
            else:
                os.truncate(path, size)
        raise


def keyed_cluster(out: Path) -> ClusterFile:
    """Return the cluster in the folder `out`, or raise ClusterError if it is one without keys.

    With no cluster file, the result has no agents, and its gateway key may be new and not yet written.
    """
    path = out / CLUSTER_FILE
    if not path.exists():
        return ClusterFile(path, (), _keys_at(out / GATEWAY_KEY), None, out / GATEWAY_KEY)
    cluster = parse_cluster(read_text(path)[0], path)
    if cluster.keys is None:
        raise ClusterError(f"{path} describes a cluster without keys: move it away, or choose another --out")
    return cluster


def _keys_at(path: Path) -> KeyPair:
    return read_key_file(path) if path.exists() else new_keys()


def folder_name(member: Member) -> str:
    """Return the name of an agent's folder.

    It is safe as one path component: a parsed host holds no slash, and the port sets it apart from other files' names.
    """
    return f"{member.host.replace(':', '+')}_{member.port}"


def agent_keys(folder: Path, cluster: ClusterFile, gateway: KeyPair) -> KeyPair:
    """Return the keys that an earlier run left in an agent's folder, or else new ones.

    Raises ClusterError if the folder belongs to another gateway or to another agent.
    """
    config = read_config(folder / AGENT_CONFIG) if (folder / AGENT_CONFIG).exists() else None
    if config and gateway.public not in config.gateways:
        raise ClusterError(f"{folder / AGENT_CONFIG} does not admit this gateway's key: move the folder away")
    keys = config.keys if config and config.keys else _keys_at(folder / AGENT_KEY)
    for member in cluster.members:
        if member.public_key == keys.public:
            raise ClusterError(f"{folder} holds the key of the agent {member.address}: move the folder away")
    return keys


def write_agent(folder: Path, member: Member, keys: KeyPair, gateway_public: str) -> None:
    """Create an agent's folder, key file and agent.toml. It does nothing if the agent.toml exists."""
    if (folder / AGENT_CONFIG).exists():
        return
    folder.mkdir(mode=0o700, exist_ok=True)
    if not (folder / AGENT_KEY).exists():
        write_key_file(folder / AGENT_KEY, keys)
    host = member.host if is_loopback(member.host) else "::" if ":" in member.host else "0.0.0.0"
    config = (
        f"# The FCDCC agent at {member.address}. Give this file to edge-agent with --config.\n"
        f"format = {FORMAT}\n"
        f'listen = "{format_address(host, member.port)}"\n'
        f'key_file = "{AGENT_KEY}"\n'
        f'gateways = ["{gateway_public}"]\n'
    )
    append(folder / AGENT_CONFIG, config.encode("ascii"))
