"""Works out the files of a service that runs `serve`, from new flags and the installed settings. It writes nothing."""

import secrets
import shlex
import socket
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from edge_agent.address import format_address, is_loopback
from edge_agent.tomlfile import read_text, read_toml
from edge_master.cameras.config import read_cameras
from edge_master.cluster.cluster_file import parse_cluster, read_cluster
from edge_master.deploy.bundle import provisioning_folder
from edge_master.deploy.gateway_service import CREDENTIALS, System, drop_in_text, model_paths, program_paths, toml_text
from edge_master.deploy.unit_text import read_words, with_words
from edge_master.errors import OptionError
from edge_master.graph.load import load_model
from edge_master.serving.access import DEFAULT_PORT, make_access
from edge_master.serving.camera_models import models_to_load
from edge_master.sources.inputs import names_a_camera
from edge_master.zoo.card import card_paths
from edge_master.zoo.named import find_model

_CAMERAS, _PASSWORD, _CLUSTER, _KEY = "cameras.toml", "mqtt-password", "cluster.toml", "gateway.key"
_FIRST_PORT = 1024  # for a process with no capabilities


@dataclass(frozen=True)
class Setup:
    private: dict[Path, bytes] = field(repr=False)  # the files for root alone
    drop_in: str
    command: str
    url: str
    token: Path | None


class _Arguments:
    """The words after `serve`. Flags that the user added by hand pass through."""

    def __init__(self, words: Sequence[str]) -> None:
        self.words = [part for word in words for part in (word.split("=", 1) if word.startswith("--") else [word])]

    def get(self, flag: str) -> list[str]:
        return [value for name, value in zip(self.words, self.words[1:], strict=False) if name == flag]

    def set(self, flag: str, *values: object) -> None:
        if self.get(flag) != list(map(str, values)):
            kept = [
                word for before, word in zip(["", *self.words], self.words, strict=False) if flag not in (before, word)
            ]
            self.words = kept + [word for value in values for word in (flag, str(value))]


def prepare(
    system: System, cameras: Path | None, cluster: Path | None, models: Sequence[str], listen: str | None
) -> Setup:
    """Check everything that the service will read, and return its files. Raises FcdccError."""
    installed = system.environment.exists()
    template = system.environment if installed else provisioning_folder() / "systemd/edge-master.env"
    environment = template.read_text("utf-8", "surrogateescape")
    arguments = _Arguments((installed and read_words(environment, "ARGUMENTS")) or [])
    private: dict[Path, bytes] = {}

    if models:
        arguments.set("--model", *(each if each in card_paths() else Path(each).absolute() for each in models))
    read = [path for model in arguments.get("--model") for path in _model_paths(model)]
    read += [path for path in map(Path, arguments.get("--labels")) if path.is_absolute()]
    if cameras:
        arguments.set("--cameras", CREDENTIALS / _CAMERAS)
    if arguments.get("--cameras") == [str(CREDENTIALS / _CAMERAS)]:
        read += _add_cameras(system, cameras or system.settings / _CAMERAS, arguments.get("--model"), private)
    if not {"--model", "--cameras", "--frigate-accept-models"} & set(arguments.words):
        raise OptionError("give --cameras FILE to watch cameras, or --model MODEL to answer clients")

    if cluster:
        _add_cluster(system, cluster, "--insecure" in arguments.words, private)
        environment = with_words(environment, "CLUSTER", None)
    elif not (system.settings / _CLUSTER).exists() and read_words(environment, "CLUSTER") is None:
        environment = with_words(environment, "CLUSTER", [])
    if (agents := read_words(environment, "CLUSTER")) is None:
        agents = ["--cluster", str(CREDENTIALS / _CLUSTER)]

    if listen is not None:
        arguments.set("--listen", listen)
    url, token = _add_access(system, arguments, private)
    environment = with_words(environment, "ARGUMENTS", arguments.words)
    private[system.environment] = environment.encode("utf-8", "surrogateescape")
    drop_in = drop_in_text(system.mounts([*program_paths(), *read]))
    command = shlex.join(["serve", *agents, *arguments.words]).replace(str(CREDENTIALS), str(system.settings))
    return Setup(private, drop_in, command.replace(str(system.settings / system.token.name), str(token)), url, token)


def _model_paths(model: str) -> list[Path]:
    """Check a model, and return its files. A named one has none yet, and a relative path is in the service's folder."""
    if not Path(model).is_absolute():
        return []
    load_model(path := find_model(model, lambda _: None))
    return list(model_paths(path))


def _add_cameras(system: System, path: Path, models: Sequence[str], private: dict[Path, bytes]) -> list[Path]:
    """Add a copy of the cameras file that works from any folder, and its password. Return the other files it names."""
    watched, top = read_cameras(path), read_toml(path, ("camera", "mqtt"))
    document: dict[str, Any] = {**top.values, "camera": []}
    read = [] if models else [file for model in models_to_load(watched) for file in _model_paths(model)]
    names = [Path(model).stem for model in models]
    for camera in watched.cameras:
        document["camera"].append(values := dict(camera.table.values))
        if file := camera.model_file:
            values["model"] = str(file)
        if models and camera.model and Path(camera.model).name.removesuffix(".onnx") not in names:
            raise camera.error("model", f"is not among the service's models, {', '.join(names)}; give --model")
        if not names_a_camera(camera.table.required_text("source")):
            values["source"] = str(source := camera.table.path("source"))
            read += [source] if source and source.exists() else [Path(file.name) for file in camera.inputs.files]
    if "mqtt" in top.values:
        document["mqtt"], table = dict(top.values["mqtt"]), top.table("mqtt", top.values["mqtt"])
        for key in table.values:
            named = table.path(key) if key.endswith("_file") else None
            if named and key == "password_file":
                private[system.settings / _PASSWORD], document["mqtt"][key] = named.read_bytes(), _PASSWORD
            elif named:
                document["mqtt"][key] = str(named)
                read.append(named)
    private[system.settings / _CAMERAS] = path.read_bytes() if document == top.values else toml_text(document).encode()
    return read


def _add_cluster(system: System, path: Path, insecure: bool, private: dict[Path, bytes]) -> None:
    """Add a copy of the cluster file, and of its key."""
    read_cluster(path, insecure=insecure)
    values = read_toml(path, ("gateway", "agent")).values
    document = dict(values)
    if key_file := parse_cluster(read_text(path)[0], path).key_file:
        private[system.settings / _KEY] = key_file.read_bytes()
        document["gateway"] = {**values["gateway"], "key_file": _KEY}
    private[system.settings / _CLUSTER] = path.read_bytes() if document == values else toml_text(document).encode()


def _add_access(system: System, arguments: _Arguments, private: dict[Path, bytes]) -> tuple[str, Path | None]:
    """Add a token if the port needs one and has none. Return the page's address, and the token's file."""
    listen = (arguments.get("--listen") or [f"127.0.0.1:{DEFAULT_PORT}"])[-1]
    access, credential = make_access(listen, None, no_token=True), str(CREDENTIALS / system.token.name)
    if access.port < _FIRST_PORT:
        raise OptionError(
            f"--listen {listen}: the service has no privileges, so its port must be {_FIRST_PORT} or more"
        )
    if not (is_loopback(access.host) or {"--token-file", "--no-token"} & set(arguments.words)):
        arguments.set("--token-file", credential)
    token = next((system.token if each == credential else Path(each) for each in arguments.get("--token-file")), None)
    if token == system.token:
        if system.token.exists():
            make_access(listen, token, no_token=False)
        private[system.token] = (
            system.token.read_bytes() if system.token.exists() else f"{secrets.token_hex(24)}\n".encode()
        )
    everywhere = access.host in ("0.0.0.0", "::", "*")
    host = f"{socket.gethostname().partition('.')[0]}.local" if everywhere else access.host
    return f"http://{format_address(host, access.port)}/", token
