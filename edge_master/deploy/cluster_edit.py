"""Edits the cluster file and agent.toml as text, so that comments, line ends and the encoding stay as they are.

An edited cluster file is parsed again, and refused unless it lists exactly the intended agents.

tomlkit (0.15) cannot do this job, because it ties each comment to the table above it and keeps all [[agent]] tables
together. Removing an agent deletes the comment that heads the next table, and adding one puts it under that comment.
Where [gateway] stands between two agents, merely parsing and writing the file reorders it.
"""

import os
import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from edge_agent.tomlfile import TomlError
from edge_master.cluster.cluster_file import parse_members
from edge_master.cluster.roster import Member
from edge_master.errors import ClusterError

_LINE = re.compile(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")
_HEADER = re.compile(r"""\s*\[\[\s*["']?agent["']?\s*\]\][ \t]*""")
_ENTRY = re.compile(r"""\s*["']?(?:address|public_key)["']?\s*=\s*(?:"[^"]*"|'[^']*')[ \t]*""")


def with_agents(text: str, path: Path, members: Sequence[Member]) -> str:
    """Return a cluster file's text with a table appended for each member.

    The values need no escaping, because no host or key holds a quote or a backslash.
    """
    addition = "" if text.endswith(("\n", "\r")) else "\n"
    for member in members:
        addition += f'\n[[agent]]\naddress = "{member.address}"\npublic_key = "{member.public_key}"\n'
    changed = text + addition.replace("\n", "\r\n" if "\r\n" in text else "\r" if "\r" in text else "\n")
    return _checked(changed, path, [*parse_members(text, path), *members])


def with_key(text: str, path: Path, address: str, public_key: str) -> str:
    """Return a cluster file's text with another public key for the agent at `address`."""
    members = list(parse_members(text, path))
    agent_index = [member.address for member in members].index(address)
    lines = _LINE.findall(text)
    for number in _table_lines(lines, agent_index):
        if _ENTRY.match(lines[number]):
            lines[number] = lines[number].replace(str(members[agent_index].public_key), public_key, 1)
    members[agent_index] = replace(members[agent_index], public_key=public_key)
    return _checked("".join(lines), path, members)


def without_agent(text: str, path: Path, address: str) -> str:
    """Return a cluster file's text without an agent's table.

    Comments in and around the table stay, since they may be about something else.
    """
    members = list(parse_members(text, path))
    agent_index = [member.address for member in members].index(address)
    del members[agent_index]
    lines = _LINE.findall(text)
    table = _table_lines(lines, agent_index)
    for number in table:
        if statement := _HEADER.match(lines[number]) or _ENTRY.match(lines[number]):
            rest = lines[number][statement.end() :]
            lines[number] = rest if rest.strip() else ""
    if table and not lines[table.start - 1].strip() and not lines[table.start]:
        lines[table.start - 1] = ""
    return _checked("".join(lines), path, members)


def with_gateway(text: str, public_key: str) -> str:
    """Return an agent.toml's text with one more key at the head of `gateways`."""
    start = re.compile(r"""(?:^|(?<=[\r\n]))[ \t]*["']?gateways["']?\s*=\s*\[""")
    return start.sub(lambda found: f'{found[0]}"{public_key}", ', text, count=1)


def without_gateway(text: str, old: str, new: str) -> str:
    """Undo `with_gateway(text, new)`, and put `new` where `old` stood."""
    return text.replace(f'"{new}", ', "", 1).replace(old, new)


def rewrite(path: Path, data: bytes) -> None:
    """Replace a file's content atomically, so that a power cut leaves the old or the new. Its mode stays."""
    path = path.resolve()
    before = path.stat()
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "wb") as file:
            os.fchmod(descriptor, before.st_mode & 0o777)
            with suppress(PermissionError):
                os.fchown(descriptor, before.st_uid, before.st_gid)
            file.write(data)
            file.flush()
            os.fsync(descriptor)
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)


def _table_lines(lines: Sequence[str], agent_index: int) -> range:
    """Return the numbers of the lines from an agent's header to the next header of any table."""
    starts = [number for number, line in enumerate(lines) if _HEADER.match(line)]
    if agent_index >= len(starts):
        return range(0)
    later = range(starts[agent_index] + 1, len(lines))
    return range(
        starts[agent_index], next((number for number in later if lines[number].lstrip().startswith("[")), len(lines))
    )


def _checked(text: str, path: Path, members: Sequence[Member]) -> str:
    """Return the edited text if it parses to exactly these members, or raise ClusterError."""
    with suppress(TomlError):
        if list(parse_members(text, path)) == list(members):
            return text
    raise ClusterError(
        f"cannot edit {path}: write its agents as [[agent]] tables with plain one-line values, not as one list"
    )
