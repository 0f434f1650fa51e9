"""Splits a stream of bytes into its JPEGs."""

import re
from collections.abc import Iterable, Iterator

from edge_master.errors import InputError
from edge_master.sources.capture import MAX_BYTES

MAX_FILLER = 1 << 20  # bytes between two pictures, such as HTTP's part headers, that are not an error

_START = b"\xff\xd8\xff"
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd8-\xfe]")  # neither a stuffed byte nor a restart
_NO_JPEG = "the stream holds no JPEG pictures; send MJPEG"


def split_jpegs(chunks: Iterable[bytes]) -> Iterator[bytes | InputError]:
    """Yield each JPEG as soon as its last byte arrives. A truncated one is yielded too, for the decoder to refuse.

    Segments are stepped over by their lengths, because an embedded thumbnail holds an end marker of its own.
    """
    buffer = bytearray()
    scanned = 0  # how far into the picture at the start of the buffer; 0 between pictures
    filler, found = 0, False
    for chunk in chunks:
        buffer += chunk
        while True:
            if not scanned:
                start = buffer.find(_START)
                skip = start if start >= 0 else max(0, len(buffer) - len(_START) + 1)
                del buffer[:skip]
                if filler <= MAX_FILLER < filler + skip:
                    yield InputError(_NO_JPEG)
                filler += skip
                if start < 0:
                    break
                scanned, filler, found = 2, 0, True
            scanned, whole = _scan(buffer, scanned)
            if min(scanned, len(buffer)) > MAX_BYTES:
                yield InputError(f"the picture takes more than {MAX_BYTES >> 20} MiB; scale it down")
                filler = MAX_FILLER + 1
            elif whole:
                yield bytes(buffer[:scanned])
            else:
                break
            del buffer[:scanned]
            scanned = 0
    if scanned:
        yield bytes(buffer)
    elif not found and filler <= MAX_FILLER:
        yield InputError(_NO_JPEG)


def _scan(buffer: bytearray, position: int) -> tuple[int, bool]:
    """Return (the picture's end, True), or (the position to resume from, False) if more bytes are needed."""
    while marker := _MARKER.search(buffer, position):
        start, end = marker.span()
        if marker[0] == b"\xff\xd9":
            return end, True
        if marker[0] == b"\xff\xd8":
            return start, True
        if end + 2 > len(buffer):
            return start, False
        position = end + int.from_bytes(buffer[end : end + 2])
    return max(position, len(buffer) - 1), False
