"""Finds the crop that a video's container asks for: `clap` in MP4 and QuickTime, and PixelCrop in Matroska.

FFmpeg reads both, but leaves the cropping to the player, and PyAV does not pass it on. So FFmpeg is made to write a
Matroska header for the stream, in memory, and the crop is read from that.
"""

import io
from collections.abc import Iterator
from typing import NamedTuple

import av
from av.error import FFmpegError

MAX_HEADER = 64 << 10  # bytes that are looked at; the crop comes before the codec's own data

_PARENTS = (0x18538067, 0x1654AE6B, 0xAE, 0xE0)  # Segment, Tracks, TrackEntry and Video
_SIDES = (0x54CC, 0x54BB, 0x54DD, 0x54AA)


class Crop(NamedTuple):
    """The pixels to cut from each side."""

    left: int = 0
    top: int = 0
    right: int = 0
    bottom: int = 0


def container_crop(stream: av.VideoStream) -> Crop:
    if not {"mov", "matroska"} & set(stream.container.format.name.split(",")):
        return Crop()
    header = io.BytesIO()
    try:
        with av.open(header, "w", format="matroska") as copy:
            copy.add_stream_from_template(stream, opaque=True)
            copy.start_encoding()
    except (FFmpegError, ValueError):  # Matroska does not take this codec.
        return Crop()
    return read_crop(header.getvalue())


def read_crop(header: bytes) -> Crop:
    found = dict(_elements(header[:MAX_HEADER]))
    return Crop(*(int.from_bytes(found.get(side, b"")[:8]) for side in _SIDES))


def _elements(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each element's id and contents. An id or a length takes one byte, and one more for each leading 0 bit."""
    position = 0
    while position < len(data) and (middle := position + 9 - data[position].bit_length()) < len(data):
        width = 9 - data[middle].bit_length()
        element, start = int.from_bytes(data[position:middle]), middle + width
        position = start if element in _PARENTS else start + int.from_bytes(data[middle:start]) % (1 << 7 * width)
        yield element, data[start:position]
