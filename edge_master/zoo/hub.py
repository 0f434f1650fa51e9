"""Fetches files from the Hugging Face hub, through the hub's own cache."""

import errno
import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from huggingface_hub import constants, get_hf_file_metadata, hf_hub_download, hf_hub_url, try_to_load_from_cache

from edge_master.disk import check_room, writing
from edge_master.errors import ModelError, one_line
from edge_master.zoo.card import HubFile


def fetch(wanted: HubFile, say: Callable[[str], None]) -> Path:
    """Return the file's local path. It is downloaded only if the cache lacks a copy with the right hash."""
    cached = try_to_load_from_cache(wanted.repository, wanted.file)
    if isinstance(cached, str) and _matches(Path(cached), wanted):
        return Path(cached)
    path = _download(wanted, say, replace=isinstance(cached, str))
    if not _matches(path, wanted):
        raise ModelError(
            f"{wanted.file} of {wanted.repository} does not have the SHA-256 on the model's card; "
            "try again, or give the path of an .onnx file"
        )
    return path


def _matches(path: Path, wanted: HubFile) -> bool:
    if wanted.sha256 is None:
        return True
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == wanted.sha256


def _download(wanted: HubFile, say: Callable[[str], None], replace: bool) -> Path:
    size = None
    try:
        with _without_hub_logs():
            # A download retries a dead hub for half a minute. This request is made once.
            url = hf_hub_url(wanted.repository, wanted.file)
            size = get_hf_file_metadata(url, timeout=constants.HF_HUB_ETAG_TIMEOUT).size
            _check_cache(size)
            say(f"Downloading {wanted.file} of {wanted.repository}" + (f" ({size / 1e6:.1f} MB)" if size else ""))
            return Path(hf_hub_download(wanted.repository, wanted.file, force_download=replace))
    except ModelError:
        raise
    except Exception as error:  # the hub's HTTP client, and so its errors, differ between its versions
        _check_cache(size, error)
        raise ModelError(
            f"cannot download {wanted.file} of {wanted.repository} from the Hugging Face hub "
            f"({one_line(error, 160)}); connect once, or give the path of an .onnx file"
        ) from error


def _check_cache(size: int | None, failure: BaseException | None = None) -> None:
    """Raise ModelError if the hub's cache cannot take `size` bytes, or if a download's `failure` came from its disk."""
    folder = Path(constants.HF_HUB_CACHE)
    with writing(folder, "set HF_HOME to a writable folder with room", ModelError):
        if isinstance(failure, OSError) and failure.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS):
            raise failure
        check_room(folder, size or 1)


@contextmanager
def _without_hub_logs() -> Iterator[None]:
    """Hide the hub's retry warnings. Its progress bars are not logs, so they still show."""
    logger = logging.getLogger("huggingface_hub")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
