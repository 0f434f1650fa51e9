"""The cameras file, which docs/cameras.md describes. No error quotes a source, as that may hold a password."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from edge_agent.tomlfile import Table, TomlError, read_toml
from edge_master.cameras.broker import BrokerSettings, read_broker
from edge_master.cameras.zones import MOST_CORNERS, Zone
from edge_master.errors import OptionError
from edge_master.sources.files import ARRAYS
from edge_master.sources.inputs import Inputs, names_a_camera, parse_inputs
from edge_master.vision.slices import Slicing, parse_slice_size

MOST_CAMERAS = 32
LONGEST_NAME = 64
DETECTOR_KEYS = ("labels", "min_score", "zone", "slices")

_KEYS = ("name", "source", "model", "max_fps", *DETECTOR_KEYS)
_FRACTIONS = "fractions of the picture's width and height, as in [[0, 0.5], [1, 0.5], [1, 1], [0, 1]]"


@dataclass(frozen=True)
class CameraSettings:
    """One [[camera]]. What is None or empty was not given. `table` is for errors that show only once models load."""

    name: str
    inputs: Inputs = field(repr=False)
    table: Table = field(repr=False)
    model: str | None = None
    labels: tuple[str, ...] = ()
    min_score: float | None = None
    max_fps: float | None = None
    zone: Zone | None = None
    slicing: Slicing | None = None

    def error(self, key: str, problem: str) -> OptionError:
        return OptionError(str(self.table.error(key, problem)))

    @property
    def model_file(self) -> Path | None:
        """The file that `model` names, if it names one."""
        with _as_option_error():
            return self.table.path("model") if self.model and self.model.lower().endswith(".onnx") else None


@dataclass(frozen=True)
class CamerasFile:
    cameras: tuple[CameraSettings, ...]
    broker: BrokerSettings | None


NO_CAMERAS = CamerasFile((), None)


def read_cameras(path: Path) -> CamerasFile:
    """Read and check a cameras file, without opening a camera. Raises OptionError, which names the key or the line."""
    with _as_option_error():
        top = read_toml(path, ("camera", "mqtt"))
        tables = top.tables("camera", _KEYS)
        if not 1 <= len(tables) <= MOST_CAMERAS:
            raise top.error("camera", f"must come from 1 to {MOST_CAMERAS} times, each headed [[camera]]")
        cameras = tuple(map(_camera, tables))
        for position, camera in enumerate(cameras):
            if any(camera.name == earlier.name for earlier in cameras[:position]):
                raise camera.table.error("name", "is also the name of an earlier camera")
        return CamerasFile(cameras, read_broker(top))


@contextmanager
def _as_option_error() -> Iterator[None]:
    try:
        yield
    except TomlError as error:
        raise OptionError(str(error)) from None


def _camera(table: Table) -> CameraSettings:
    name = table.required_text("name")
    if len(name) > LONGEST_NAME or not name.isprintable() or name in (".", ".."):
        raise table.error("name", f"must have at most {LONGEST_NAME} printable characters, and be more than dots")
    if table.values.get("labels") == []:
        raise table.error("labels", "is empty, so nothing would be found; leave it out to watch every label")
    return CameraSettings(
        name,
        _inputs(table, name),
        table,
        model=table.text("model"),
        labels=table.texts("labels"),
        min_score=_number(table, "min_score", 0, 1),
        max_fps=_number(table, "max_fps", 0.001, 1000),
        zone=_zone(table),
        slicing=_slicing(table),
    )


def _inputs(table: Table, name: str) -> Inputs:
    source = table.required_text("source")
    if not names_a_camera(source):
        source = str(table.path("source"))
        if not (os.path.exists(source) or (re.search(r"[*?[]", source) and glob.glob(source, recursive=True))):
            raise table.error(
                "source", "is neither a file nor a camera, such as rtsp://HOST/PATH, /dev/video0 or rpicam"
            )
    try:
        inputs = parse_inputs([source], forever=True, alias=name)
    except OptionError as error:
        raise table.error("source", f"is wrong: {error}") from None
    if any(file.name.lower().endswith(ARRAYS) for file in inputs.files):
        raise table.error("source", "names arrays, and a camera gives pictures")
    return inputs


def _is_between(value: Any, least: float, most: float) -> bool:
    return type(value) in (int, float) and least <= value <= most


def _number(table: Table, key: str, least: float, most: float) -> float | None:
    if (value := table.values.get(key)) is not None and not _is_between(value, least, most):
        raise table.error(key, f"must be a number from {least:g} to {most:g}, without quotes")
    return None if value is None else float(value)


def _zone(table: Table) -> Zone | None:
    if (corners := table.values.get("zone")) is None:
        return None
    if not (isinstance(corners, list) and 3 <= len(corners) <= MOST_CORNERS):
        raise table.error("zone", f"must list 3 to {MOST_CORNERS} corners, in {_FRACTIONS}")
    for number, corner in enumerate(corners, 1):
        if not (isinstance(corner, list) and len(corner) == 2 and all(_is_between(side, 0, 1) for side in corner)):
            raise table.error("zone", f"has a corner {number} that is not [x, y] from 0 to 1; give {_FRACTIONS}")
    if (zone := Zone(tuple((float(x), float(y)) for x, y in corners))).is_flat:
        raise table.error("zone", "has all its corners on one line, so nothing can be inside")
    return zone


def _slicing(table: Table) -> Slicing | None:
    if (size := table.values.get("slices")) is None:
        return None
    try:
        return Slicing(parse_slice_size(str(size)))
    except OptionError as error:
        raise table.error("slices", str(error)) from None
