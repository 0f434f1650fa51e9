"""Cuts a large picture into overlapping slices, in which a detector sees small objects at their own size."""

import math
import re
from dataclasses import dataclass
from typing import TypeAlias

from edge_master.errors import InputError, OptionError

Size: TypeAlias = tuple[int, int]  # width, height
Window: TypeAlias = tuple[int, int, int, int]  # left, top, right, bottom, in pixels of the picture

OVERLAP, LARGEST_OVERLAP = 0.2, 0.9
SHORTEST_SIDE, LONGEST_SIDE = 32, 65_535
MOST_SLICES = 256
MOST_AUTO_SLICES = 64


@dataclass(frozen=True)
class Slicing:
    """The size of a slice, or None for the model's own, and the fraction of it that it shares with the next."""

    size: Size | None = None
    overlap: float = OVERLAP

    def windows(self, picture: Size, model: Size) -> list[Window]:
        """Return the slices row by row, or none if one holds the picture. Raises InputError if they are too many.

        The last slice of a row or a column is moved back inside the picture, so that all have one size.
        """
        size = self.size or model
        while self.size is None and self._count(picture, size) > MOST_AUTO_SLICES:
            size = math.ceil(1.25 * size[0]), math.ceil(1.25 * size[1])
        if (count := self._count(picture, size)) > MOST_SLICES:
            raise InputError(
                f"slices of {size[0]}x{size[1]} cut a picture of {picture[0]}x{picture[1]} into {count:,}, and the "
                f"limit is {MOST_SLICES}; give larger slices or less overlap"
            )
        width, height = map(min, size, picture)
        lefts, tops = ([*starts, starts.stop] for starts in map(self._regular_starts, picture, size))
        return [(left, top, left + width, top + height) for top in tops for left in lefts] if count > 1 else []

    def _count(self, picture: Size, size: Size) -> int:
        return math.prod(len(starts) + 1 for starts in map(self._regular_starts, picture, size))

    def _regular_starts(self, length: int, side: int) -> range:
        """Return where each slice but the last begins. The last begins where the range stops."""
        return range(0, max(0, length - side), side - int(self.overlap * side))


def parse_slice_size(text: str) -> Size | None:
    """Parse WxH, one side of a square, or auto. Raises OptionError, whose message follows the setting's name."""
    if text.strip().lower() == "auto":
        return None
    if not (match := re.fullmatch(r"\s*([0-9]{1,9})(?:\s*[xX×]\s*([0-9]{1,9}))?\s*", text)):
        raise OptionError("takes a size such as 640x480, or auto")
    size = int(match[1]), int(match[2] or match[1])
    if not SHORTEST_SIDE <= min(size) <= max(size) <= LONGEST_SIDE:
        raise OptionError(f"takes sides from {SHORTEST_SIDE} to {LONGEST_SIDE:,} pixels")
    return size
