"""Splits a stream of bytes into its JPEGs."""

import re
from collections.abc import Iterable, Iterator

from edge_master.errors import InputError
from edge_master.sources.capture import MAX_BYTES

MAX_FILLER = 1 << 20  # bytes between two pictures, such as HTTP's part headers, that are not an error

START = b"\xff\xd8\xff"
TEXT = bytes(range(0x20, 0x7F)) + b"\t\r\n"

_END = b"\xff\xd9"
_PART_HEADER = re.compile(rb"\r?\n|--|content-", re.IGNORECASE)
_LENGTH = re.compile(rb".*content-length: *([0-9]{1,9})", re.IGNORECASE | re.DOTALL)
_HEADER_BYTES = 512  # that are searched for a length, before a picture
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd8-\xfe]")  # neither a stuffed byte nor a restart
_NO_JPEG = "the stream holds no JPEG pictures; send MJPEG"


def split_jpegs(chunks: Iterable[bytes]) -> Iterator[bytes | InputError]:
    """Yield each JPEG as soon as its last byte arrives. A truncated one is yielded too, for the decoder to refuse.

    Segments are stepped over by their lengths, because an embedded thumbnail holds an end marker of its own.
    """
    buffer = bytearray()
    scanned = 0  # how far into the picture at the start of the buffer; 0 between pictures
    filler, found, header, length = 0, False, b"", 0
    for chunk in chunks:
        buffer += chunk
        while True:
            if not scanned:
                start = buffer.find(START)
                skip = start if start >= 0 else max(0, len(buffer) - len(START) + 1)
                header = (header + buffer[max(0, skip - _HEADER_BYTES) : skip])[-_HEADER_BYTES:]
                del buffer[:skip]
                if filler <= MAX_FILLER < filler + skip:
                    yield InputError(_NO_JPEG)
                filler += skip
                if start < 0:
                    break
                length = int(stated[1]) if (stated := _LENGTH.match(header)) else 0
                scanned, filler, found, header = 2, 0, True, b""
            scanned, whole = _scan(buffer, scanned)
            # A stated length is believed only if the part is seen to end there, as cameras get it wrong.
            part_ends = length and bytes(buffer[length : length + 4]) in (b"\r\n", b"\r\n--")
            if part_ends and not (whole and scanned <= length):
                scanned, whole = length, True
            if min(scanned, len(buffer)) > MAX_BYTES:
                yield InputError(f"the picture takes more than {MAX_BYTES >> 20} MiB; scale it down")
                filler = MAX_FILLER + 1
            elif whole:
                yield _without_part_header(bytes(buffer[:scanned]))
            else:
                break
            del buffer[:scanned]
            scanned = 0
    if scanned:
        yield _without_part_header(bytes(buffer))
    elif not found and filler <= MAX_FILLER:
        yield InputError(_NO_JPEG)


def _without_part_header(picture: bytes) -> bytes:
    """Remove the next part's header from a truncated picture, since a decoder would take it for the missing pixels."""
    if not picture.endswith(_END) and (header := _PART_HEADER.search(picture, len(picture.rstrip(TEXT)))):
        return picture[: header.start()]
    return picture


def _scan(buffer: bytearray, position: int) -> tuple[int, bool]:
    """Return (the picture's end, True), or (the position to resume from, False) if more bytes are needed."""
    while marker := _MARKER.search(buffer, position):
        start, end = marker.span()
        if marker[0] == _END:
            return end, True
        if marker[0] == b"\xff\xd8":
            return start, True
        if end + 2 > len(buffer):
            return start, False
        position = end + int.from_bytes(buffer[end : end + 2])
        if marker[0][1] < 0xE0:  # A table holds no thumbnail, so a picture that starts within it has cut it short.
            if (following := buffer.find(START, end, position + len(START) - 1)) >= 0:
                return following, True
            if position + len(START) - 1 > len(buffer):
                return start, False
    return max(position, len(buffer) - 1), False
