"""Lists files, folders and globs, and reads their frames in the order given."""

import glob
import os
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from edge_master.errors import InputError
from edge_master.sources.capture import Capture
from edge_master.sources.pipes import redirected_captures
from edge_master.sources.urls import without_password

STDIN = "-"
ARRAYS = (".npy", ".npz")
PICTURES = (".jpg", ".jpeg", ".jfif", ".png", ".webp", ".bmp", ".tif", ".tiff", ".gif", ".ppm", ".pgm")
VIDEOS = (
    *(".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".flv", ".ogv", ".dav"),
    *(".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".h264", ".264", ".h265", ".265", ".hevc", ".mjpeg", ".mjpg", ".y4m"),
)


@dataclass(frozen=True)
class InputFile:
    """A file to read, standard input redirected from a file, or an argument that names nothing readable."""

    name: str
    problem: str = ""  # why there is nothing to read

    @property
    def is_stream(self) -> bool:
        return not self.problem and (self.name == STDIN or self.name.lower().endswith(VIDEOS))


def list_files(text: str) -> list[InputFile]:
    """Return the files that an argument names, or one `InputFile` with a `problem` if there are none.

    A name that exists is never read as a pattern.
    """
    if os.path.isfile(text):
        return [InputFile(text)]
    if os.path.isdir(text):
        try:
            names = [os.path.join(text, name) for name in os.listdir(text) if not name.startswith(".")]
        except OSError as error:
            return [InputFile(text, f"cannot be listed: {error.strerror}")]
        return _readable_files(names) or [InputFile(text, "is a folder with no pictures, videos or arrays in it")]
    if os.path.exists(text):
        return [InputFile(text, "is a pipe or a device; send MJPEG to standard input and give -")]
    if not re.search(r"[*?[]", text):
        return [InputFile(without_password(text), "does not exist")]
    # Brackets in the name of a folder that exists are no pattern either.
    pattern = root = os.path.expanduser(text)
    while root and not os.path.isdir(root):
        root = os.path.dirname(root)
    names = glob.glob(glob.escape(root) + pattern[len(root) :], recursive=True)
    return _readable_files(names) or [InputFile(without_password(text), "matches no pictures, videos or arrays")]


def file_captures(files: Sequence[InputFile]) -> Iterator[Capture]:
    """Yield every frame of the files. A file with a problem gives one capture that holds the error."""
    for file in files:
        if file.problem:
            yield Capture(file.name, InputError(f"{file.name!r} {file.problem}"))
        elif file.name == STDIN:
            yield from redirected_captures(STDIN, sys.stdin.fileno())
        elif file.is_stream:
            from edge_master.sources.video import video_file_captures

            yield from video_file_captures(file.name, Path(file.name))
        else:
            yield Capture(file.name, Path(file.name))


def _readable_files(names: Sequence[str]) -> list[InputFile]:
    known = (name for name in names if name.lower().endswith(PICTURES + VIDEOS + ARRAYS) and os.path.isfile(name))
    return [InputFile(name) for name in sorted(known, key=_natural_sort_key)]


def _natural_sort_key(name: str) -> tuple[list[str | int], str]:
    """Return a key that sorts 2.jpg before 10.jpg."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name
