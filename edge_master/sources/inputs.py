"""Parses a command's INPUT arguments into files and cameras.

PyAV is slow to import, so `sources.video` is imported only for a source that needs it.
"""

import os
import re
import shutil
import stat
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from edge_agent.address import parse_address, parse_ip
from edge_master.errors import OptionError
from edge_master.sources.capture import Camera, size_problem
from edge_master.sources.files import ARRAYS, STDIN, InputFile, list_files
from edge_master.sources.imagezmq import ImageZmqAddress, hub_captures, subscribed_captures
from edge_master.sources.pipes import RPICAM, piped_captures, rpicam_captures
from edge_master.sources.urls import escape_password, without_password

STREAM_SCHEMES = ("rtsp", "rtsps", "http", "https")
HUB, SUBSCRIBER = "imagezmq", "imagezmq+sub"

_IMAGEZMQ_PORT = 5555
_PICTURE_SETTINGS = ("width", "height", "framerate")


@dataclass(frozen=True)
class Inputs:
    files: Sequence[InputFile]
    cameras: Sequence[Camera]

    @property
    def has_stream(self) -> bool:
        return bool(self.cameras) or any(file.is_stream for file in self.files)

    @property
    def is_one_still(self) -> bool:
        return len(self.files) == 1 and not self.has_stream

    @property
    def has_arrays(self) -> bool:
        return any(file.name.lower().endswith(ARRAYS) for file in self.files)

    @property
    def has_pictures(self) -> bool:
        return bool(self.cameras) or not all(file.problem or file.name.lower().endswith(ARRAYS) for file in self.files)


def parse_inputs(texts: Sequence[str]) -> Inputs:
    """Sort the arguments into files and cameras, without opening any.

    Raises OptionError if a camera is wrongly named, or if there is nothing at all to read.
    """
    if texts.count(STDIN) > 1:
        raise OptionError("standard input can be read once; give - once")
    files: list[InputFile] = []
    cameras: list[Camera] = []
    for text in texts:
        if camera := _camera(text, [camera.name for camera in cameras]):
            cameras.append(camera)
        else:
            files += [InputFile(STDIN)] if text == STDIN else list_files(text)
    if not cameras and all(file.problem for file in files):
        raise OptionError(f"the input {files[0].name!r} {files[0].problem}")
    return Inputs(files, cameras)


def _camera(text: str, taken: Sequence[str]) -> Camera | None:
    """Return the camera that an argument names, or None for a file. `taken` holds the earlier cameras' names."""
    if text == STDIN:
        return _standard_input()
    if url := re.fullmatch(r"([A-Za-z][\w+.-]*)://(.*)", text, re.DOTALL):
        return _network(url[1].lower(), url[2], taken)
    if rpicam := re.fullmatch(r"rpicam(?::(.*))?", text):
        settings = _settings(text, rpicam[1], (*_PICTURE_SETTINGS, "camera", "rotation"))
        if not shutil.which(RPICAM):
            raise OptionError(f"{RPICAM} is not on the PATH; on Raspberry Pi OS, install rpicam-apps")
        return Camera(text, partial(rpicam_captures, text, settings))
    if device := re.fullmatch(r"(/dev/video[0-9]+|/dev/v4l/.+?)(?::([a-z]+=.*))?", text):
        settings = _settings(text, device[2], _PICTURE_SETTINGS)
        from edge_master.sources.video import device_captures

        return Camera(text, partial(device_captures, text, device[1], settings))
    return None


def _standard_input() -> Camera | None:
    """Return standard input as a camera, or None if it is redirected from a file, whose every frame is read."""
    if sys.stdin is None or sys.stdin.isatty():
        raise OptionError("- reads MJPEG from standard input; pipe some into the command")
    descriptor = sys.stdin.fileno()
    if stat.S_ISREG(os.fstat(descriptor).st_mode):
        return None
    return Camera(STDIN, partial(piped_captures, STDIN, descriptor))


def _network(scheme: str, rest: str, taken: Sequence[str]) -> Camera:
    url = f"{scheme}://{rest}"
    name = without_password(url)
    if name in taken:  # Two URLs may differ only in their hidden passwords.
        name += f" ({len(taken) + 1})"
    if scheme in STREAM_SCHEMES:
        from edge_master.sources.video import url_captures

        return Camera(name, partial(url_captures, name, escape_password(url)))
    if scheme not in (HUB, SUBSCRIBER):
        schemes = ", ".join(f"{known}://" for known in (*STREAM_SCHEMES, HUB, SUBSCRIBER))
        raise OptionError(f"the input {name!r} is of no known kind; an address starts with one of {schemes}")
    host_port, _, order = rest.partition("/")
    try:
        host, port = parse_address(host_port, _IMAGEZMQ_PORT)
    except ValueError:
        host, port = "", 0
    if not port or order not in ("", "rgb") or (scheme == HUB and host != "localhost" and parse_ip(host) is None):
        whose = "an IP address of this machine, or 0.0.0.0 to let anyone send" if scheme == HUB else "the sender's"
        raise OptionError(f"the input {name!r} must be {scheme}://HOST:PORT[/rgb], where HOST is {whose}")
    address = ImageZmqAddress(name, host, port, rgb=bool(order))
    return Camera(name, partial(hub_captures if scheme == HUB else subscribed_captures, address))


def _settings(text: str, given: str | None, known: Sequence[str]) -> dict[str, str]:
    """Parse the NAME=NUMBER list that follows a camera's name."""
    settings = {}
    for item in given.split(",") if given else ():
        key, _, value = item.partition("=")
        if key not in known or not re.fullmatch(
            r"[0-9]{1,6}(\.[0-9]+)?" if key == "framerate" else "[0-9]{1,6}", value
        ):
            raise OptionError(f"the input {text!r} takes NAME=NUMBER with commas between, for {', '.join(known)}")
        settings[key] = value
    if ("width" in settings) != ("height" in settings):
        raise OptionError(f"the input {text!r} needs both width and height")
    if problem := size_problem(int(settings.get("width", 0)), int(settings.get("height", 0))):
        raise OptionError(f"the input {text!r}: {problem}")
    return settings
