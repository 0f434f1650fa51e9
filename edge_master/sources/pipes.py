"""Reads MJPEG from standard input."""

import os
import select
import threading
import time
from collections.abc import Iterator

from edge_master.errors import InputError
from edge_master.sources.capture import POLL_SECONDS, Capture, Captures
from edge_master.sources.jpegs import split_jpegs

_DEFAULT_FRAME_RATE = 25  # frames/s; FFmpeg's assumption for a stream without timestamps
_CHUNK_BYTES = 1 << 16


def redirected_captures(name: str, descriptor: int) -> Iterator[Capture]:
    """Yield every frame of an MJPEG file that is open on this descriptor."""
    for position, content in enumerate(split_jpegs(iter(lambda: os.read(descriptor, _CHUNK_BYTES), b""))):
        yield Capture(name, content, position, position / _DEFAULT_FRAME_RATE)


def piped_captures(name: str, descriptor: int, stop: threading.Event) -> Captures:
    """Yield the frames of a pipe as they arrive, until it is closed."""

    def chunks() -> Iterator[bytes]:
        while not stop.is_set():
            if select.select([descriptor], [], [], POLL_SECONDS)[0]:
                if not (chunk := os.read(descriptor, _CHUNK_BYTES)):
                    return
                yield chunk

    for content in split_jpegs(chunks()):
        yield Capture(name, content, arrived=None if isinstance(content, InputError) else time.monotonic())
