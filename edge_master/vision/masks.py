"""The pixels that one object covers, and COCO's run-length form of them."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from edge_agent.protocol import Array

_DIGITS = np.arange(7)  # of five bits each, which hold any run within the largest picture


@dataclass(frozen=True)
class Mask:
    """A bitmap of a part of a picture, at one bit for each pixel. Each pair is (x, y), in pixels."""

    picture: tuple[int, int]  # the size of the whole picture, within which the bitmap lies
    origin: tuple[int, int]
    size: tuple[int, int]
    bits: bytes = field(repr=False)  # column by column, as COCO counts, each filled up to whole bytes

    @classmethod
    def of(cls, bitmap: Array, origin: tuple[int, int], picture: tuple[int, int]) -> Self:
        """Return the mask for booleans of shape (height, width). They are quickest to read in Fortran order."""
        height, width = bitmap.shape
        return cls(picture, origin, (width, height), np.packbits(bitmap.T, axis=1).tobytes())

    @classmethod
    def of_edges(
        cls, columns: Array, rows: Array, origin: tuple[int, int], size: tuple[int, int], picture: tuple[int, int]
    ) -> Self:
        """Return the mask that changes, going down its columns, at each of these pixels, which count from its origin.

        Each column must have an even number of changes, so a row may be as large as the height.
        """
        length = size[1] // 8 + 2
        changes, places = np.zeros(size[0] * length, np.uint8), columns * length + rows // 8
        # A change flips the rest of its own byte, and the whole of each later one.
        rests = (0xFF >> rows % 8).astype(np.uint8)
        np.bitwise_xor.at(changes, places, rests)
        np.bitwise_xor.at(changes, places + 1, ~rests)
        packed = np.bitwise_xor.accumulate(changes).reshape(size[0], length)
        return cls(picture, origin, size, packed[:, : -(-size[1] // 8)].tobytes())

    @property
    def is_empty(self) -> bool:
        return not self._packed().any()

    def bitmap(self) -> Array:
        """Return booleans of shape (height, width)."""
        if not self.bits:
            return np.zeros(self.size[::-1], bool)
        return np.unpackbits(self._packed(), axis=1, count=self.size[1]).view(bool).T

    def moved(self, left: int, top: int, picture: tuple[int, int]) -> Self:
        """Return the mask within a larger picture, of which its own is a crop."""
        return replace(self, picture=picture, origin=(self.origin[0] + left, self.origin[1] + top))

    def joined(self, other: Self) -> Self:
        """Return the union with another mask of the same picture."""
        left, top = np.minimum(self.origin, other.origin).tolist()
        right, bottom = np.maximum(np.add(self.origin, self.size), np.add(other.origin, other.size)).tolist()
        union = np.zeros((bottom - top, right - left), bool, order="F")
        for part in (self, other):
            x, y = part.origin[0] - left, part.origin[1] - top
            union[y : y + part.size[1], x : x + part.size[0]] |= part.bitmap()
        return self.of(union, (left, top), self.picture)

    def json_fields(self) -> dict[str, Any]:
        """Return the mask as pycocotools' `mask.encode` does, but with a string for its bytes."""
        return {"size": [self.picture[1], self.picture[0]], "counts": _compressed(self._runs())}

    def _packed(self) -> Array:
        return np.frombuffer(self.bits, np.uint8).reshape(self.size[0], -(-self.size[1] // 8))

    def _runs(self) -> Array:
        """Return the lengths of the runs of background and of object by turns, down each column of the picture."""
        (width, height), (left, top) = self.picture, self.origin
        packed = np.hstack([self._packed(), np.zeros((self.size[0], 1), np.uint8)])
        # Each bit is compared with the one before it, and only the few bytes in which they differ are unpacked.
        changes = (packed ^ packed >> 1 ^ np.roll(packed, 1) << 7).ravel()
        changing = np.flatnonzero(changes != 0)
        bits = np.flatnonzero(np.unpackbits(changes[changing]).view(bool))
        columns, rows = np.divmod(changing[bits // 8] * 8 + bits % 8, packed.shape[1] * 8)
        # A run that ends at the foot of one column and begins at the head of the next is one run.
        edges, times = np.unique((left + columns) * height + top + rows, return_counts=True)
        edges = edges[(times == 1) & (edges < width * height)]
        return np.asarray(np.diff(edges, prepend=0, append=width * height))


def _compressed(runs: Array) -> str:
    """Return COCO's string for run lengths.

    From the fourth on, each is stated as its difference from the last run of the same value. A number is written in
    two's complement, five bits to a character and the lowest first. A sixth bit says that more follow.
    """
    numbers = runs.astype(np.int64)
    numbers[3:] -= runs[1:-2]
    rests = numbers[:, None] >> 5 * _DIGITS
    more = (rests < -16) | (rests > 15)
    written = np.hstack([np.ones((len(runs), 1), bool), more[:, :-1]])
    return str((ord("0") + (rests & 31) + 32 * more)[written].astype(np.uint8).tobytes(), "ascii")
