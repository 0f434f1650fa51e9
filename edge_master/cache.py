"""Where the gateway keeps what it can make again, and how it writes there."""

import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from edge_master.disk import OTHER_CACHE, DiskError, cannot_write, whole_file

log = logging.getLogger(__name__)


def cache_dir() -> Path:
    """$FCDCC_CACHE, else $XDG_CACHE_HOME/fcdcc, else ~/.cache/fcdcc. The folder may not exist yet."""
    if chosen := os.environ.get("FCDCC_CACHE"):
        return Path(os.path.expanduser(chosen))
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "fcdcc"


def write_entry(path: Path, parts: Iterable[bytes | memoryview]) -> bool:
    """Replace a file whole. If that fails, warn of it once and return False, as the gateway can work with no cache."""
    try:
        with whole_file(path, OTHER_CACHE) as scratch:
            path.parent.mkdir(parents=True, exist_ok=True)
            with scratch.open("wb") as file:
                file.writelines(parts)
    except DiskError as error:
        warn_unwritable(error.__cause__ or error)
        return False
    return True


def warn_unwritable(error: BaseException) -> None:
    _warn_once(f"{cannot_write(cache_dir(), error, OTHER_CACHE)}. Meanwhile starts are slower and take more memory")


@cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


def prune(folder: Path, most_bytes: int) -> None:
    """Delete the files that were changed longest ago, until the rest take no more than this."""
    with suppress(OSError):  # Another gateway may be pruning too.
        files = sorted((entry.stat().st_mtime, entry.stat().st_size, entry.path) for entry in os.scandir(folder))
        excess = sum(size for _, size, _ in files) - most_bytes
        for _, size, path in files:
            if excess <= 0:
                break
            os.unlink(path)
            excess -= size
