"""Files, folders and globs, as one list in the order given."""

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
class Entry:
    name: str
    problem: str = ""  # why there is nothing to read

    @property
    def is_stream(self) -> bool:
        return not self.problem and (self.name == STDIN or self.name.lower().endswith(VIDEOS))


def expand(text: str) -> list[Entry]:
    """At least one entry. A name that exists is never read as a pattern."""
    if os.path.isfile(text):
        return [Entry(text)]
    if os.path.isdir(text):
        try:
            names = [os.path.join(text, name) for name in os.listdir(text) if not name.startswith(".")]
        except OSError as error:
            return [Entry(text, f"cannot be listed: {error.strerror}")]
        return _frames_among(names) or [Entry(text, "is a folder with no pictures, videos or arrays in it")]
    if os.path.exists(text):
        return [Entry(text, "is a pipe or a device; send MJPEG to standard input and give -")]
    if not re.search(r"[*?[]", text):
        return [Entry(without_password(text), "does not exist")]
    # Brackets in the name of a folder that exists are no pattern either.
    pattern = root = os.path.expanduser(text)
    while root and not os.path.isdir(root):
        root = os.path.dirname(root)
    names = glob.glob(glob.escape(root) + pattern[len(root) :], recursive=True)
    return _frames_among(names) or [Entry(without_password(text), "matches no pictures, videos or arrays")]


def entry_captures(entries: Sequence[Entry]) -> Iterator[Capture]:
    for entry in entries:
        if entry.problem:
            yield Capture(entry.name, InputError(f"{entry.name!r} {entry.problem}"))
        elif entry.name == STDIN:
            yield from redirected_captures(STDIN, sys.stdin.fileno())
        elif entry.is_stream:
            from edge_master.sources.video import file_captures

            yield from file_captures(entry.name, Path(entry.name))
        else:
            yield Capture(entry.name, Path(entry.name))


def _frames_among(names: Sequence[str]) -> list[Entry]:
    known = (name for name in names if name.lower().endswith(PICTURES + VIDEOS + ARRAYS) and os.path.isfile(name))
    return [Entry(name) for name in sorted(known, key=_natural)]


def _natural(name: str) -> tuple[list[str | int], str]:
    """So that 2.jpg comes before 10.jpg."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name
