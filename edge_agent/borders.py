"""Borders: rows that one device sends to another between two stages of a band.

A frame has dozens of exchanges, so a border is one ZeroMQ frame with a fixed header and no msgpack. Its arrays follow
the header back to back, and the receiver knows their types and shapes from its own schedule.
"""

import hashlib
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge_agent.protocol import Array, Buffer, total_bytes

_MARK = 0xC1  # No msgpack header can begin with this byte.
_HEADER = struct.Struct("<Bx3H16sQ")
GREETING = 0xFFFF  # In place of a stage. Such a border has no rows, and only shows that the link works.


class Border(NamedTuple):
    sender: int  # seats
    receiver: int
    stage: int  # The sender sent it after this stage.
    gateway: bytes  # See `gateway_tag`.
    round: int
    rows: memoryview


def gateway_tag(gateway_id: str) -> bytes:
    """Return the 16 bytes that stand for a run of a gateway in its borders."""
    return hashlib.sha256(gateway_id.encode()).digest()[:16]


def pack_border(sender: int, receiver: int, stage: int, gateway: bytes, round_: int, arrays: Sequence[Array]) -> Buffer:
    """Return the frame. Each array is copied once, straight from its place in a larger one."""
    start = _HEADER.size
    frame = np.empty(start + total_bytes(arrays), np.uint8)
    _HEADER.pack_into(frame.data, 0, _MARK, sender, receiver, stage, gateway, round_)
    for array in arrays:
        np.ndarray(array.shape, array.dtype.newbyteorder("<"), frame, start)[...] = array
        start += array.nbytes
    return frame.data


def unpack_border(frames: Sequence[Buffer]) -> Border | None:
    """Return the border, or None if these frames are some other message."""
    if len(frames) != 1 or len(frame := frames[0]) < _HEADER.size or frame[0] != _MARK:
        return None
    _, sender, receiver, stage, gateway, round_ = _HEADER.unpack_from(frame)
    return Border(sender, receiver, stage, gateway, round_, memoryview(frame)[_HEADER.size :])
