"""Colour profiles and signals whose sRGB values are known."""

import struct

import numpy as np

# Display P3's signal for sRGB's (200, 50, 50), by the matrices of CSS Color 4.
RED, RED_IN_P3 = (200, 50, 50), (184, 63, 57)
_WHITE = (0.9642, 1, 0.8249)
_P3 = ((0.5151, 0.2412, -0.0011), (0.292, 0.6922, 0.0419), (0.1571, 0.0666, 0.7841))


def _fixed(*values):
    return b"".join(struct.pack(">i", round(value * 65536)) for value in values)


def _profile(space, tags, kind=b"mntr", connection=b"XYZ "):
    tags = {b"wtpt": b"XYZ \0\0\0\0" + _fixed(*_WHITE), **tags}
    start, table, data = 132 + 12 * len(tags), b"", b""
    for name, body in tags.items():
        table += struct.pack(">4sII", name, start + len(data), len(body))
        data += body + bytes(-len(body) % 4)
    header = struct.pack(">I4xI4s4s4s12x4s28x", start + len(data), 0x02100000, kind, space, connection, b"acsp")
    return (header + _fixed(*_WHITE)).ljust(128, b"\0") + struct.pack(">I", len(tags)) + table + data


def p3_profile():
    curve = b"para\0\0\0\0\0\3\0\0" + _fixed(2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)
    tags = {bytes([name]) + b"XYZ": b"XYZ \0\0\0\0" + _fixed(*xyz) for name, xyz in zip(b"rgb", _P3, strict=True)}
    return _profile(b"RGB ", tags | dict.fromkeys((b"rTRC", b"gTRC", b"bTRC"), curve))


def linear_grey_profile():
    return _profile(b"GRAY", {b"kTRC": b"curv" + bytes(8)})


def grey_ink_profile():
    """A CMYK press on which any one ink gives a lightness of 50, which is sRGB's 119."""
    ramp = bytes(range(256))
    corners = bytes([128] * 45 + [0, 128, 128])
    table = b"mft1\0\0\0\0\4\3\2\0" + _fixed(*np.eye(3).ravel()) + ramp * 4 + corners + ramp * 3
    return _profile(b"CMYK", {b"A2B0": table}, b"prtr", b"Lab ")
