"""Turns a model's name or path into an .onnx file."""

import os
import zlib
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock, Timeout

from edge_master.cache import cache_dir
from edge_master.disk import OTHER_CACHE, cannot_write
from edge_master.errors import ModelError
from edge_master.zoo.card import Card, Chain, card_paths, read_card

# Raise this whenever an unchanged card would build a different file.
CACHE_FORMAT = 1


def find_model(model: str | os.PathLike[str], say: Callable[[str], None]) -> Path:
    """Return the file of a named model, built if need be, or else `model` as a path. Only a string can be a name.

    `say` gets lines for the user: progress, and a warning whenever the weights are random.
    """
    cards = card_paths()
    if isinstance(model, str) and model in cards:
        card = read_card(cards[model])
        path = _cached_model(card, say)
        if isinstance(card.network, Chain):
            say(f"{card.name} has seeded random weights: its timings are real, but its answers mean nothing")
        return path
    if not os.path.isfile(model):
        problem = "is not a file" if os.path.exists(model) else "does not exist"
        raise ModelError(f"the model {os.fspath(model)!r} {problem}; give an .onnx file or one of {', '.join(cards)}")
    return Path(model)


def _cached_model(card: Card, say: Callable[[str], None]) -> Path:
    path = cache_dir() / "models" / f"v{CACHE_FORMAT}" / card.digest[:16] / f"{card.name}.onnx"
    if _is_intact(path):
        return path

    # Imported late: onnx and the hub's client are slow to load, and a cached model needs neither.
    from edge_master.zoo.build import build_model

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path.with_suffix(".lock"))
        try:
            held = lock.acquire(timeout=0)
        except Timeout:
            say(f"Waiting for another process to build {card.name}")
            held = lock.acquire()
        with held:
            if not _is_intact(path):
                if path.exists():
                    say(f"The cached {card.name} is damaged")
                _store(path, build_model(card, say))
    except OSError as error:
        raise ModelError(cannot_write(path, error, OTHER_CACHE)) from error
    return path


def _is_intact(path: Path) -> bool:
    """Return whether the file has the checksum stored beside it. This costs far less than loading the model."""
    try:
        checksum = 0
        with path.open("rb") as file:
            while chunk := file.read(1 << 20):
                checksum = zlib.crc32(chunk, checksum)
        return checksum == int(path.with_suffix(".crc32").read_bytes(), 16)
    except (OSError, ValueError):
        return False


def _store(path: Path, contents: bytes) -> None:
    """Write a model and its checksum. The caller holds the lock.

    The scratch file's name is fixed, so the next build clears what a killed one left.
    """
    scratch = path.with_suffix(".partial")
    try:
        scratch.write_bytes(contents)
        path.with_suffix(".crc32").write_text(f"{zlib.crc32(contents):08x}\n")
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
