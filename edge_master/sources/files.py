"""Lists files, folders and globs, and reads their frames in the order given."""

import glob
import importlib.util
import logging
import os
import re
import sys
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from edge_master.errors import InputError, printable
from edge_master.sources.capture import Capture
from edge_master.sources.pipes import redirected_captures
from edge_master.sources.urls import without_password
from edge_master.vision.pictures import HEIC_CURE

log = logging.getLogger(__name__)

STDIN = "-"
ARRAYS = (".npy", ".npz")
HEIC = (".heic", ".heif", ".hif")
PICTURES = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".apng", ".webp", ".bmp", ".tif", ".tiff", ".gif"),
    *(".ppm", ".pgm", ".pbm", ".pnm", ".avif", *HEIC),
)
VIDEOS = (
    *(".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".flv", ".ogv", ".dav"),
    *(".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".h264", ".264", ".h265", ".265", ".hevc", ".mjpeg", ".mjpg", ".y4m"),
    *(".3g2", ".f4v", ".ivf", ".m2v", ".mxf", ".vob"),
)

_KINDS_NAMED = 12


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
            names = [os.path.join(text, name) for name in os.listdir(text)]
        except OSError as error:
            return [InputFile(text, f"cannot be listed: {error.strerror}")]
        return _readable_files(text, names, "is a folder with no pictures, videos or arrays in it", listed=True)
    if os.path.exists(text):
        return [InputFile(text, "is a pipe or a device; send MJPEG to standard input and give -")]
    if not re.search(r"[*?[]", text):
        return [InputFile(without_password(text), "does not exist")]
    # Brackets in the name of a folder that exists are no pattern either.
    pattern = root = os.path.expanduser(text)
    while root and not os.path.isdir(root):
        root = os.path.dirname(root)
    names = glob.glob(glob.escape(root) + pattern[len(root) :], recursive=True)
    if "**" in pattern:  # It has entered the folders that it matches.
        names = [name for name in names if not os.path.isdir(name)]
    return _readable_files(without_password(text), names, "matches no pictures, videos or arrays", listed=False)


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


def count_frames(files: Sequence[InputFile], stop: threading.Event) -> int | None:
    """Return about how many frames the files hold, or None if a video does not state its length or `stop` is set."""
    from edge_master.sources.video import stated_frames

    total = 0
    for file in files:
        if stop.is_set() or file.name == STDIN:
            return None
        if not (count := stated_frames(Path(file.name)) if file.is_stream else 1):
            return None
        total += count
    return total


def _readable_files(given: str, names: Sequence[str], problem: str, *, listed: bool) -> list[InputFile]:
    """Return the files that can be read, or `problem` if there are none, and count the others by kind for the user.

    `listed` says that the names are a folder's, and so include hidden ones that nobody asked for.
    """
    reads_heic = importlib.util.find_spec("pillow_heif") is not None
    kinds = {name: _passed_over_as(name, listed=listed, reads_heic=reads_heic) for name in names}
    counts = Counter(kind for kind in kinds.values() if kind).most_common()
    counts[_KINDS_NAMED:] = [("other", rest)] if (rest := sum(count for _, count in counts[_KINDS_NAMED:])) else []
    passed = ", ".join(f"{count} {kind}" for kind, count in counts)
    if any(kind in HEIC for kind, _ in counts):
        passed += f"; to read HEIC, {HEIC_CURE}"
    if not (readable := [name for name, kind in kinds.items() if not kind]):
        return [InputFile(given, f"{problem}; passed over: {passed}" if passed else problem)]
    if passed:
        log.warning("%r: reading %d of %d; passed over: %s", given, len(readable), len(kinds), passed)
    return [InputFile(name) for name in sorted(readable, key=_natural_sort_key)]


def _passed_over_as(name: str, *, listed: bool, reads_heic: bool) -> str:
    """Return the kind under which an entry is counted, or "" if it is to be read."""
    suffix = os.path.splitext(name)[1].lower()
    if listed and os.path.basename(name).startswith("."):
        return "hidden"
    if not os.path.isfile(name):
        return "subfolder(s)" if os.path.isdir(name) else "broken link(s) or special file(s)"
    if suffix in PICTURES + VIDEOS + ARRAYS and (reads_heic or suffix not in HEIC):
        return ""
    return printable(suffix, 16) or "with no suffix"


def _natural_sort_key(name: str) -> tuple[list[str | int], str]:
    """Return a key that sorts 2.jpg before 10.jpg."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name
