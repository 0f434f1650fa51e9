"""Installs the gateway as a systemd service. docs/services.md lists the files.

Secrets are copied to a folder of root's, from which systemd hands them over as credentials. Everything else stays where
it is, and what lies in a home folder is mounted read-only into the service's view.
"""

import json
import os
import re
import shlex
import stat
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edge_master.deploy.bundle import provisioning_folder
from edge_master.deploy.unit_text import unit_word
from edge_master.disk import whole_file
from edge_master.errors import OptionError

UNIT = "edge-master.service"
CREDENTIALS = Path("/run/credentials", UNIT)


@dataclass(frozen=True)
class System:
    """Where the service's files go, and which folders its sandbox hides."""

    root: Path = Path("/")
    homes: tuple[Path, ...] = (Path("/home"), Path("/root"))
    temporary: tuple[Path, ...] = (Path("/tmp"), Path("/var/tmp"), Path("/run/user"))

    @property
    def settings(self) -> Path:
        return self.root / "etc/fcdcc-gateway"

    @property
    def environment(self) -> Path:
        return self.settings / "edge-master.env"

    @property
    def token(self) -> Path:
        return self.root / "etc/credstore/fcdcc-token"

    @property
    def unit(self) -> Path:
        return self.root / "etc/systemd/system" / UNIT

    @property
    def drop_in(self) -> Path:
        """It sorts before override.conf, so `systemctl edit` has the last word."""
        return self.unit.with_name(f"{UNIT}.d") / "10-install-service.conf"

    def check(self) -> None:
        """Raises OptionError unless a service can be installed here."""
        if not (self.root / "run/systemd/system").is_dir():
            raise OptionError("this machine does not run systemd; have its own service manager start edge-master serve")
        if not os.access(self.root / "etc", os.W_OK):
            again = shlex.join(["sudo", *_search_path(), sys.executable, "-m", "edge_master", *sys.argv[1:]])
            raise OptionError(f"installing a service takes root; run: {again}")
        for path in set(self.drop_in.parent.glob("*.conf")) - {self.drop_in}:
            if re.search(rb"(?m)^\s*ExecStart\s*=", path.read_bytes()):
                raise OptionError(
                    f"{path} gives the service a command of your own, so nothing was changed; to run serve instead, "
                    f"remove that file, and take the inputs out of {self.environment}"
                )

    def mounts(self, paths: Iterable[Path]) -> list[Path]:
        """Return the paths that a home folder hides. Raises OptionError for one that cannot be made readable."""
        hidden: set[Path] = set()
        for path in {form for each in paths for form in (Path(os.path.abspath(each)), each.resolve())}:
            if any(map(path.is_relative_to, self.temporary)):
                raise OptionError(f"the service cannot see {path}, which is temporary; move it, such as to /opt")
            at_home = any(map(path.is_relative_to, self.homes))
            needs = {path: stat.S_IROTH | (stat.S_IXOTH if path.is_dir() else 0)}
            if at_home:
                hidden.add(path)
            else:
                needs |= dict.fromkeys(path.parents, stat.S_IXOTH)
            for each, rights in needs.items():
                if each.stat().st_mode & rights != rights:
                    cure = f"chmod {'-R o+rX' if each == path else 'o+x'} {shlex.quote(str(each))}"
                    raise OptionError(f"the service has a user of its own, who cannot read {path}; run: {cure}")
        return sorted(path for path in hidden if hidden.isdisjoint(path.parents))


def program_paths() -> list[Path]:
    """Return this Python, and the folders that it takes the gateway from."""
    package = Path(__file__).parents[1]
    paths = [Path(sys.prefix), Path(sys.base_prefix), Path(sys.executable).resolve(), package]
    link = Path(sys.executable)
    while link.is_symlink():  # Some lead through another name for Python's folder.
        link = link.parent / link.readlink()
        if link.parent.parent.resolve() == Path(sys.base_prefix).resolve():
            paths.append(link.parent.parent)
    if not provisioning_folder().is_relative_to(package):  # an editable install
        paths += [package.with_name(name) for name in ("edge_agent", "models")]
    return [*paths, *_user_site()]


def _user_site() -> list[Path]:
    """Return the folders of `pip install --user` that are in use, which the service's own user would not search."""
    return [Path(folder) for folder in sys.path if "/.local/lib/" in folder and os.path.isdir(folder)]


def _search_path() -> list[str]:
    """Return the assignment, if one is needed, with which another user finds this installation."""
    return [f"PYTHONPATH={os.pathsep.join(map(str, folders))}"] if (folders := _user_site()) else []


def model_paths(model: Path) -> Iterator[Path]:
    """Yield a model's file, and those beside it that hold its weights or say how to use it."""
    yield from (path for path in model.parent.iterdir() if path.name.startswith(model.stem) and "onnx" in path.name)
    yield model
    for folder in model.parents[: 2 if model.parent.name == "onnx" else 1]:
        yield from filter(Path.is_file, (folder / "config.json", folder / "preprocessor_config.json"))


def drop_in_text(mounts: Sequence[Path]) -> str:
    """Return the settings that tie the shipped unit to this installation."""
    python = os.path.abspath(sys.executable)
    if set(python) & set("\"'\\$"):
        raise OptionError(
            f"systemd starts no program with a quote, \\ or $ in its path; install elsewhere than {sys.prefix}"
        )
    lines = [
        "# edge-master install-service writes this file. Make changes with `systemctl edit edge-master`.",
        "[Service]",
        "ExecStart=",
        f"ExecStart={unit_word(python)} -P -m edge_master serve $CLUSTER $ARGUMENTS",
    ]
    lines += [f"Environment={unit_word(assignment)}" for assignment in _search_path()]
    if mounts:
        lines += ["ProtectHome=tmpfs", *(f"BindReadOnlyPaths={unit_word(f'-{path}')}" for path in mounts)]
    return "\n".join(lines) + "\n"


def toml_text(document: Mapping[str, Any]) -> str:
    """Return TOML for plain values, tables of them and lists of such tables."""

    def pairs(table: Mapping[str, Any]) -> str:
        lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())
        return "".join(lines).replace("\x7f", "\\u007f")

    text = pairs({key: value for key, value in document.items() if not isinstance(value, dict | list)})
    for key, value in document.items():
        if isinstance(value, dict):
            text += f"\n[{key}]\n{pairs(value)}"
        elif isinstance(value, list):
            text += "".join(f"\n[[{key}]]\n{pairs(table)}" for table in value)
    return text


def write_files(system: System, private: Mapping[Path, bytes], drop_in: str) -> list[Path]:
    """Write the unit, its drop-in and the files that are for root alone. Return those that changed."""
    shipped = (provisioning_folder() / "systemd" / UNIT).read_bytes()
    public = {system.drop_in: drop_in.encode(), system.unit: shipped}
    if system.unit.is_file() and (former := system.unit.read_bytes()) != shipped:
        private = {**private, system.settings / f"{UNIT}.old": former}
    changed = []
    for files, mode, folder_mode in ((private, 0o600, 0o700), (public, 0o644, 0o755)):
        for path, contents in files.items():
            if path.is_file() and path.read_bytes() == contents and stat.S_IMODE(path.stat().st_mode) == mode:
                continue
            path.parent.mkdir(folder_mode, parents=True, exist_ok=True)
            with whole_file(path, "run the command again") as scratch:
                scratch.touch(mode)
                scratch.chmod(mode)
                scratch.write_bytes(contents)
            changed.append(path)
    return changed


def start() -> None:
    """Enable the service and start it afresh. It returns when the gateway answers, or raises OptionError."""
    began = time.time()
    for words in (["daemon-reload"], ["enable", UNIT], ["restart", UNIT]):
        done = subprocess.run(["systemctl", *words], capture_output=True, text=True, errors="replace")
        if done.returncode:
            cause = _logged_error(began) or " ".join(done.stderr.split())
            raise OptionError(f"the service is installed, but did not start: {cause} (see journalctl -u edge-master)")


def _logged_error(since: float) -> str:
    """Return the error with which the gateway ended, or "" if it logged none."""
    subprocess.run(["journalctl", "--sync"], capture_output=True)
    journal = ["journalctl", "--identifier=edge-master", f"--since=@{since:.6f}", "--output=cat"]
    logged = subprocess.run(journal, capture_output=True, text=True, errors="replace").stdout
    return "".join(re.findall(r"(?m)^edge-master: (.*)", logged)[-1:])
