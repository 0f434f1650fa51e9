"""Reads what Pillow leaves out of a picture's header: AVIF's crop, and AVIF's and PNG's colour code points."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from edge_master.vision.colours import CodePoints

HEADER_BYTES = 256 << 10  # Nothing beyond is looked at.


@dataclass(frozen=True)
class Tags:
    codes: CodePoints | None = None
    crop: tuple[int, int, int, int] | None = None  # left, top, right, bottom, before any turn


def png_tags(header: bytes) -> Tags:
    position = 8
    while position + 12 <= len(header):
        length, kind = struct.unpack_from(">I4s", header, position)
        if kind == b"cICP":
            return Tags(CodePoints(header[position + 8], header[position + 9]))
        if kind == b"IDAT":
            break
        position += length + 12
    return Tags()


def avif_tags(header: bytes, size: tuple[int, int]) -> Tags:
    """Return the tags of the primary picture, and not those of its thumbnail or gain map. Damaged ones are left out."""
    tags = Tags()
    with suppress(IndexError, KeyError, ZeroDivisionError, struct.error):
        for kind, body in _primary_properties(header):
            if kind == b"colr" and body.startswith(b"nclx"):
                tags = replace(tags, codes=CodePoints(*struct.unpack_from(">HH", body, 4)))
            elif kind == b"clap":  # the size, and the offset of the centre, as fractions
                parts = struct.unpack_from(">IIIIiIiI", body)
                width, height, across, down = (parts[index] / parts[index + 1] for index in (0, 2, 4, 6))
                left, top = round((size[0] - width) / 2 + across), round((size[1] - height) / 2 + down)
                right, bottom = left + round(width), top + round(height)
                if 0 <= left < right <= size[0] and 0 <= top < bottom <= size[1]:
                    tags = replace(tags, crop=(left, top, right, bottom))
    return tags


def _primary_properties(header: bytes) -> Iterator[tuple[bytes, bytes]]:
    meta = dict(_boxes(dict(_boxes(header))[b"meta"][4:]))
    primary, groups = int.from_bytes(meta[b"pitm"][4:]), dict(_boxes(meta[b"iprp"]))
    properties, links = list(_boxes(groups[b"ipco"])), groups[b"ipma"]
    id_bytes, index_bytes, position = 4 if links[0] else 2, 1 + (links[3] & 1), 8
    while position < len(links):
        item, start = int.from_bytes(links[position : position + id_bytes]), position + id_bytes + 1
        position = start + links[start - 1] * index_bytes
        if item == primary:
            for at in range(start, position, index_bytes):
                # The top bit says that the property is essential, and indices start at 1.
                if index := int.from_bytes(links[at : at + index_bytes]) % (1 << 8 * index_bytes - 1):
                    yield properties[index - 1]
            return


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = 0
    while position + 8 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, position)
        if length < 8:  # the pixels' own box, which runs to the end or has a long length
            return
        yield kind, data[position + 8 : position + length]
        position += length
