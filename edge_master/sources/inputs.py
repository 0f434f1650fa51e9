"""Parses a command's INPUT arguments into files and cameras.

PyAV is slow to import, so `sources.video` is imported only for a source that needs it.
"""

import os
import re
import shutil
import stat
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from edge_agent.address import parse_address, parse_ip
from edge_master.errors import OptionError
from edge_master.sources.capture import Camera, size_problem
from edge_master.sources.files import ARRAYS, STDIN, InputFile, list_files
from edge_master.sources.imagezmq import ImageZmqAddress, hub_captures, subscribed_captures
from edge_master.sources.pipes import piped_captures
from edge_master.sources.rpicam import RPICAM, PiCamera
from edge_master.sources.urls import escape_password, without_password

STREAM_SCHEMES = ("rtsp", "rtsps", "http", "https")
HUB, SUBSCRIBER = "imagezmq", "imagezmq+sub"

_IMAGEZMQ_PORT = 5555
_PICTURE_SETTINGS = ("width", "height", "framerate")
_URL = re.compile(r"([A-Za-z][\w+.-]*)://(.*)", re.DOTALL)
_RPICAM = re.compile(r"rpicam(?::(.*))?")
_DEVICE = re.compile(r"(/dev/video[0-9]+|/dev/v4l/.+?)(?::([a-z_]+=.*))?")
_NUMBER = ("[0-9]{1,6}", "a whole number")
_SETTING_FORMS = {
    "framerate": (r"[0-9]{1,6}(\.[0-9]{1,9})?", "a number"),
    "input_format": ("[A-Za-z0-9_]{1,32}", "a format, such as mjpeg or yuyv422"),
    "mode": ("[1-9][0-9]{1,4}[x:][1-9][0-9]{1,4}(:[0-9]{1,2}(:[PUpu])?)?", "WIDTH:HEIGHT[:BITS], such as 1640:1232"),
}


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


def parse_inputs(texts: Sequence[str], *, forever: bool = False, alias: str | None = None) -> Inputs:
    """Sort the arguments into files and cameras, without opening any.

    With `forever`, as for a service, no camera is ever given up, and a URL of one JPEG is asked for again and again.
    `alias` names a camera in its frames and in every message, since a URL may hold a secret that looks like none.
    Raises OptionError if a camera is wrongly named, or if there is nothing at all to read.
    """
    if texts.count(STDIN) > 1:
        raise OptionError("standard input can be read once; give - once")
    files: list[InputFile] = []
    cameras: list[Camera] = []
    for text in texts:
        if camera := _camera(text, [camera.name for camera in cameras], forever, alias):
            cameras.append(replace(camera, forever=forever))
        else:
            files += [InputFile(STDIN)] if text == STDIN else list_files(text)
    if not cameras and all(file.problem for file in files):
        raise OptionError(f"the input {files[0].name!r} {files[0].problem}")
    return Inputs(files, cameras)


def names_a_camera(text: str) -> bool:
    """Return whether an argument is anything other than the path of files."""
    return text == STDIN or any(form.fullmatch(text) for form in (_URL, _RPICAM, _DEVICE))


def _camera(text: str, taken: Sequence[str], forever: bool, alias: str | None) -> Camera | None:
    """Return the camera that an argument names, or None for a file. `taken` holds the earlier cameras' names."""
    name = alias or text
    if text == STDIN:
        return _standard_input(name)
    if url := _URL.fullmatch(text):
        return _network(url[1].lower(), url[2], taken, forever, alias)
    if rpicam := _RPICAM.fullmatch(text):
        settings = _settings(text, rpicam[1], (*_PICTURE_SETTINGS, "camera", "rotation", "mode"))
        if not shutil.which(RPICAM):
            raise OptionError(f"{RPICAM} is not on the PATH; on Raspberry Pi OS, install rpicam-apps")
        return Camera(name, PiCamera(name, settings).captures)
    if device := _DEVICE.fullmatch(text):
        settings = _settings(text, device[2], (*_PICTURE_SETTINGS, "input_format"))
        from edge_master.sources.v4l2 import V4l2Camera

        return Camera(name, V4l2Camera(name, device[1], settings).captures)
    return None


def _standard_input(name: str) -> Camera | None:
    """Return standard input as a camera, or None if it is redirected from a file, whose every frame is read."""
    if sys.stdin is None or sys.stdin.isatty():
        raise OptionError("- reads MJPEG from standard input; pipe some into the command")
    descriptor = sys.stdin.fileno()
    if stat.S_ISREG(os.fstat(descriptor).st_mode):
        return None
    return Camera(name, partial(piped_captures, name, descriptor))


def _network(scheme: str, rest: str, taken: Sequence[str], forever: bool, alias: str | None) -> Camera:
    url = f"{scheme}://{rest}"
    name = alias or without_password(url)
    if name in taken:  # Two URLs may differ only in their hidden passwords.
        name += f" ({len(taken) + 1})"
    if scheme in STREAM_SCHEMES:
        url = escape_password(url)
        from edge_master.sources.http import HttpCamera
        from edge_master.sources.video import url_captures

        if scheme.startswith("http"):
            return Camera(name, HttpCamera(name, url, forever=forever).captures)
        return Camera(name, partial(url_captures, name, url))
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
    """Parse the NAME=VALUE list that follows a camera's name."""
    settings = {}
    for item in given.split(",") if given else ():
        key, _, value = item.partition("=")
        if key not in known:
            raise OptionError(f"the input {text!r} takes NAME=VALUE with commas between, for {', '.join(known)}")
        pattern, form = _SETTING_FORMS.get(key, _NUMBER)
        if not re.fullmatch(pattern, value):
            raise OptionError(f"in the input {text!r}, {key} takes {form}")
        settings[key] = value
    if ("width" in settings) != ("height" in settings):
        raise OptionError(f"the input {text!r} needs both width and height")
    if problem := size_problem(int(settings.get("width", 0)), int(settings.get("height", 0))):
        raise OptionError(f"the input {text!r}: {problem}")
    return settings
