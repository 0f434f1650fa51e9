"""Writes files whole or not at all, and words a failure with its path, its cause and its cure.

`elsewhere` is how the user picks another place, such as "give --out another folder".
"""

import errno
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from edge_master.errors import FcdccError, one_line

OTHER_OUT = "give --out another folder"
OTHER_CACHE = "set FCDCC_CACHE to a writable folder with room"
OTHER_TEMP = "set TMPDIR to a writable folder with room"

_FULL = ("the disk is full", "free some space")
_FORBIDDEN = ("permission is denied", "make it writable")
_CAUSES = {
    errno.ENOSPC: _FULL,
    errno.EDQUOT: ("the disk quota is used up", "free some space"),
    errno.EFBIG: ("the file is too large for the disk or for ulimit -f", "raise the limit"),
    errno.EROFS: ("the disk is read-only", "mount it writable"),
    errno.EIO: ("the disk is failing", "check it with dmesg"),
    errno.EACCES: _FORBIDDEN,
    errno.EPERM: _FORBIDDEN,
}


class DiskError(FcdccError):
    """A file or folder cannot be written."""


def cannot_write(path: str | Path, error: BaseException, elsewhere: str) -> str:
    """Return the message for a write that failed."""
    if known := _CAUSES.get(getattr(error, "errno", None) or 0):
        return f"cannot write {path}: {known[0]}; {known[1]}, or {elsewhere}"
    return f"cannot write {path}: {getattr(error, 'strerror', None) or one_line(error)}; {elsewhere}"


@contextmanager
def writing(path: str | Path, elsewhere: str, kind: type[FcdccError] = DiskError) -> Iterator[None]:
    """Turn an OSError of the block into an error of that `kind`. A reader that has left a pipe is no such error."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise kind(cannot_write(path, error, elsewhere)) from error


@contextmanager
def whole_file(path: Path, elsewhere: str) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` only if the block succeeds."""
    scratch = path.with_name(f"{path.name}.{os.getpid()}.{threading.get_native_id()}.partial")
    try:
        with writing(path, elsewhere):
            yield scratch
            scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()


def check_room(folder: Path, size: int = 1) -> None:
    """Raise OSError unless `size` bytes can be written in the folder, or in the nearest one above it that exists."""
    folder = next(each for each in (folder.absolute(), *folder.absolute().parents) if each.exists())
    with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
        probe.write(b"\0")
    if shutil.disk_usage(folder).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def make_folder(folder: Path, elsewhere: str, kind: type[FcdccError] = DiskError) -> None:
    """Make a folder for results and try it, so that a bad one fails before the work and not after."""
    with writing(folder, elsewhere, kind):
        folder.mkdir(parents=True, exist_ok=True)
        check_room(folder)


def temp_root() -> Path:
    """Return the folder for temporary files. If Python finds none that takes a file, this is its first choice."""
    try:
        return Path(tempfile.gettempdir())
    except FileNotFoundError:
        return Path(os.environ.get("TMPDIR") or "/tmp")
