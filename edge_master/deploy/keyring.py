"""The gateway's folder of keys, as a roll-out changes it.

All state is in the files, and every step can be repeated, so a run that stops anywhere is finished by the next:

- A device's next key waits in agent.key.new. It replaces agent.key once the device runs with it.
- The gateway's next key waits in KEY.new, while the devices learn to admit both. When all do, it replaces KEY.
  The former key stays in KEY.old until every device has stopped admitting it.
- A device's agent.toml gains or loses a gateway only after the device has, so it tells how far each has come.
"""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import wraps
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from edge_agent.address import parse_address
from edge_agent.config import ConfigError, read_config
from edge_agent.curve import new_keys, read_key_file, write_key_file
from edge_agent.protocol import DEFAULT_PORT
from edge_agent.tomlfile import TomlError, read_text
from edge_master.cluster.cluster_file import ClusterFile
from edge_master.cluster.roster import Member
from edge_master.deploy import cluster_edit
from edge_master.deploy.keys import (
    AGENT_CONFIG,
    AGENT_KEY,
    CLUSTER_FILE,
    CLUSTER_HEAD,
    agent_keys,
    append,
    folder_name,
    keyed_cluster,
    write_agent,
)
from edge_master.disk import cannot_write, check_room
from edge_master.errors import ClusterError

NEXT_KEY = f"{AGENT_KEY}.new"

_P = ParamSpec("_P")
_T = TypeVar("_T")


@dataclass(frozen=True)
class StagedFiles:
    """The agent.toml (`config`) and the key file to upload to one device, and its folder on the gateway."""

    member: Member  # with the key that it will have
    folder: Path
    config: bytes
    key_file: Path


@contextmanager
def _as_cluster_error(out: Path) -> Iterator[None]:
    try:
        yield
    except (TomlError, ConfigError) as error:
        raise ClusterError(str(error)) from None
    except OSError as error:
        raise ClusterError(cannot_write(error.filename or out, error, "move it and give --out its new place")) from None


def _step(method: Callable[Concatenate["Keyring", _P], _T]) -> Callable[Concatenate["Keyring", _P], _T]:
    """Have a method of Keyring raise ClusterError for whatever is wrong with the folder."""

    @wraps(method)
    def guarded(keyring: "Keyring", /, *arguments: _P.args, **options: _P.kwargs) -> _T:
        with _as_cluster_error(keyring.out):
            return method(keyring, *arguments, **options)

    return guarded


@contextmanager
def open_keyring(out: Path) -> Iterator["Keyring"]:
    """Yield the folder's Keyring, after checking its cluster file and locking out other roll-outs."""
    made = not out.exists()
    with _as_cluster_error(out):
        out.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(out, os.O_RDONLY)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ClusterError(f"another roll-out is using {out}: wait for it to end") from None
        keyring = Keyring(out)
        keyring.check()
        yield keyring
    finally:
        os.close(lock)
        if made and not any(out.iterdir()):
            out.rmdir()


class Keyring:
    """Reads and changes the cluster file and the keys in one folder. Its methods raise ClusterError.

    Each step reads the files afresh, so edits that the user makes during a long roll-out are kept.
    """

    def __init__(self, out: Path) -> None:
        self.out, self.path = out, out / CLUSTER_FILE

    @_step
    def cluster(self) -> ClusterFile:
        return keyed_cluster(self.out)

    @_step
    def check(self) -> None:
        """Raise before any device is changed, if the folder or the cluster file could not record the change."""
        cluster = self.cluster()
        assert cluster.keys
        for folder in (self.out, self.path.resolve().parent):
            if not os.access(folder, os.W_OK):
                raise ClusterError(f"cannot write to {folder}: make it writable, or run this as its owner")
            check_room(folder)
        if cluster.members:
            cluster.roster()
        if self.path.exists():
            cluster_edit.with_agents(read_text(self.path)[0], self.path, [Member("check", 1, cluster.keys.public)])

    @_step
    def stage(self, member: Member, device_key: str, *, renew: bool) -> StagedFiles:
        """Return the files to upload to a device, making whatever keys it lacks. The cluster file does not change.

        `device_key` is the public key that the device holds now, or "". With `renew`, it gets a new key.
        """
        cluster = self.cluster()
        assert cluster.keys and cluster.key_file
        listed = _listed(cluster, member)
        others = replace(cluster, members=tuple(each for each in cluster.members if each is not listed))
        folder = self._folder(listed or member)
        known = _public_keys(folder)
        if not renew:
            self._refuse_takeover(others, listed, device_key, known)
        elif not known and (folder / AGENT_CONFIG).exists():  # the key is lost, and the settings are not
            write_key_file(folder / AGENT_KEY, new_keys())
        keys = agent_keys(folder, others, cluster.keys)
        replace(others, members=(*others.members, replace(member, public_key=keys.public))).roster()
        if listed:
            cluster_edit.with_key(read_text(self.path)[0], self.path, member.address, new_keys().public)

        if not cluster.key_file.exists():
            write_key_file(cluster.key_file, cluster.keys)
        write_agent(folder, member, keys, cluster.keys.public)
        config = self._config(folder / AGENT_CONFIG, member)
        if renew and known and not (folder / NEXT_KEY).exists():
            write_key_file(folder / NEXT_KEY, new_keys())
        key_file = folder / (NEXT_KEY if (folder / NEXT_KEY).exists() else AGENT_KEY)
        return StagedFiles(replace(member, public_key=read_key_file(key_file).public), folder, config, key_file)

    @_step
    def commit(self, staged: StagedFiles) -> None:
        """Record in the cluster file and the agent's folder that the device now runs with the staged files."""
        member = staged.member
        listed = _listed(self.cluster(), member)
        if not self.path.exists():
            append(self.path, CLUSTER_HEAD.encode("ascii"))
        text, codec = read_text(self.path)
        if listed is None:
            cluster_edit.rewrite(self.path, cluster_edit.with_agents(text, self.path, [member]).encode(codec))
        elif listed != member:
            text = cluster_edit.with_key(text, self.path, member.address, str(member.public_key))
            cluster_edit.rewrite(self.path, text.encode(codec))
        os.replace(staged.key_file, staged.folder / AGENT_KEY)
        path = staged.folder / AGENT_CONFIG
        if (config := self._config(path, member)) != path.read_bytes():
            cluster_edit.rewrite(path, config)

    @_step
    def forget(self, member: Member) -> bool:
        """Remove an agent's table and keys, and return whether there was anything to remove."""
        cluster = self.cluster()
        listed = _listed(cluster, member)
        folder = self._folder(listed or member)
        in_use = _public_keys(folder) & {each.public_key for each in cluster.members if each is not listed}
        if listed:
            text, codec = read_text(self.path)
            cluster_edit.rewrite(self.path, cluster_edit.without_agent(text, self.path, member.address).encode(codec))
        if in_use or not folder.is_dir():
            return listed is not None
        for name in (NEXT_KEY, AGENT_CONFIG, AGENT_KEY):
            (folder / name).unlink(missing_ok=True)
        with suppress(OSError):  # it holds files of the user's
            folder.rmdir()
        return True

    @_step
    def begin_gateway_key(self) -> None:
        """Make the gateway's next key, unless an earlier replacement is unfinished."""
        if self.path.exists() and not (self._gateway_key("new") or self._gateway_key("old")):
            write_key_file(self._gateway_file("new"), new_keys())

    @_step
    def awaited(self) -> list[str]:
        """Return the addresses of the agents that hold up the replacement of the gateway's key."""
        new, old = self._gateway_key("new"), self._gateway_key("old")
        if not (new or old):
            return []
        waiting = []
        for member in self.cluster().members:
            with suppress(TomlError, ConfigError):  # one whose files cannot be read is not known to be ready
                admitted = read_config(self._folder(member) / AGENT_CONFIG).gateways
                if (new in admitted) if new else (old not in admitted):
                    continue
            waiting.append(member.address)
        return waiting

    @_step
    def switch_gateway_key(self) -> bool:
        """Make the next key the gateway's own, if there is one and every agent admits it. Return whether it did."""
        if not self._gateway_key("new") or self.awaited():
            return False
        current = self._gateway_file("")
        old = read_key_file(current)
        if not self._gateway_file("old").exists():
            write_key_file(self._gateway_file("old"), old)
        # The folder of a device that has yet to join would admit only a key that is gone.
        new = str(self._gateway_key("new"))
        for path in self.out.glob(f"*/{AGENT_CONFIG}"):
            with suppress(ConfigError):
                if old.public in (admitted := read_config(path).gateways) and new not in admitted:
                    text, codec = read_text(path)
                    cluster_edit.rewrite(path, cluster_edit.with_gateway(text, new).encode(codec))
        os.replace(self._gateway_file("new"), current)
        return True

    @_step
    def retire_gateway_key(self) -> bool:
        """Delete the former key, if there is one and no agent admits it any more. Return whether it did."""
        if self._gateway_key("new") or not self._gateway_key("old") or self.awaited():
            return False
        old, new = str(self._gateway_key("old")), str(self._gateway_key(""))
        for path in self.out.glob(f"*/{AGENT_CONFIG}"):
            with suppress(ConfigError):
                if old in read_config(path).gateways:
                    text, codec = read_text(path)
                    cluster_edit.rewrite(path, cluster_edit.without_gateway(text, old, new).encode(codec))
        self._gateway_file("old").unlink()
        return True

    def _gateway_file(self, suffix: str) -> Path:
        key_file = self.cluster().key_file
        assert key_file
        key_file = key_file.resolve()
        return key_file.with_name(f"{key_file.name}.{suffix}") if suffix else key_file

    def _gateway_key(self, suffix: str) -> str | None:
        """Return the public key in KEY.new or KEY.old, or in KEY for an empty suffix. None means no such file."""
        path = self._gateway_file(suffix)
        return read_key_file(path).public if path.exists() else None

    def _folder(self, member: Member) -> Path:
        """Return an agent's folder. One whose address was edited keeps its old folder, which is found by its key."""
        usual = self.out / folder_name(member)
        if member.public_key and member.public_key not in _public_keys(usual):
            for path in sorted(self.out.glob(f"*/{AGENT_KEY}")):
                with suppress(TomlError):
                    if member.public_key in _public_keys(path.parent):
                        return path.parent
        return usual

    def _refuse_takeover(self, others: ClusterFile, listed: Member | None, device_key: str, known: set[str]) -> None:
        """Raise if the device holds another agent's key or another cluster's, or if its own key is lost.

        `known` holds the public keys in the device's folder on the gateway.
        """
        for other in others.members:
            if other.public_key == device_key:
                raise ClusterError(
                    f"it holds the key of the agent {other.address}: if it is that device, edit its address in "
                    f"{self.path}; if its card is a copy, give it a key of its own with --new-keys"
                )
        if listed and not known:
            raise ClusterError(f"its key is gone from {self.out}: put its folder back, or make another with --new-keys")
        if device_key and device_key not in known and not (listed and listed.public_key == device_key):
            raise ClusterError(
                f"it holds a key that {self.out} does not know: give --out the folder of its cluster, "
                "or take it from that cluster with --new-keys"
            )

    def _config(self, path: Path, member: Member) -> bytes:
        """Return the bytes of the agent.toml at `path`, changed to list the gateway keys that it should admit now."""
        config = read_config(path)
        if config.keys != read_key_file(path.with_name(AGENT_KEY)):
            raise ClusterError(f"{path}: 'key_file' must be \"{AGENT_KEY}\", the only key that the service is given")
        if parse_address(config.listen or "localhost", DEFAULT_PORT)[1] != member.port:
            raise ClusterError(f"{path}: 'listen' must have the port of {member.address}: edit one or the other")
        text, codec = read_text(path)
        new, old = self._gateway_key("new"), self._gateway_key("old")
        if new and new not in config.gateways:
            text = cluster_edit.with_gateway(text, new)
            if new not in text:
                raise ClusterError(f"cannot edit {path}: start a line with gateways = [")
        elif old and not new and old in config.gateways:
            text = cluster_edit.without_gateway(text, old, str(self._gateway_key("")))
        return text.encode(codec)


def _listed(cluster: ClusterFile, member: Member) -> Member | None:
    return next((each for each in cluster.members if each.address == member.address), None)


def _public_keys(folder: Path) -> set[str]:
    return {read_key_file(folder / name).public for name in (AGENT_KEY, NEXT_KEY) if (folder / name).exists()}
