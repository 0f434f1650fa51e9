"""The extra first frame that carries a message's emulated time between an emulated agent and the emulated network.

From the agent it is the time of sending, and to the agent the time of arrival.
"""

import struct

from edge_agent.protocol import Buffer

_MARK = b"\xc1at"  # Neither a msgpack header nor a border can begin with this.
_STAMP = struct.Struct("<3sd")


def pack_stamp(moment: float) -> bytes:
    return _STAMP.pack(_MARK, moment)


def unpack_stamp(frame: Buffer) -> float | None:
    """Return the time, or None if the frame is not a stamp."""
    if len(frame) != _STAMP.size:
        return None
    mark, moment = _STAMP.unpack(frame)
    return float(moment) if mark == _MARK else None
