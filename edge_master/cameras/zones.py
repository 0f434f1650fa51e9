"""The part of a camera's picture in which objects count."""

from dataclasses import dataclass
from itertools import pairwise

MOST_CORNERS = 256


@dataclass(frozen=True)
class Zone:
    """A polygon, whose corners are x and y in fractions of the picture."""

    corners: tuple[tuple[float, float], ...]

    @property
    def is_flat(self) -> bool:
        """Whether all corners lie on one line."""
        (x0, y0), *rest = self.corners
        return all(abs((x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0)) < 1e-9 for x1, y1 in rest for x2, y2 in rest)

    def in_pixels(self, size: tuple[int, int]) -> list[tuple[float, float]]:
        return [(x * size[0], y * size[1]) for x, y in self.corners]

    def holds(self, box: tuple[float, float, float, float], size: tuple[int, int]) -> bool:
        """Return whether the middle of the box's lower edge, where an object stands, is inside."""
        x, y = (box[0] + box[2]) / 2, box[3] - 0.5  # the middle of its last row, which is never on the picture's edge
        corners = self.in_pixels(size)
        crossings = sum(
            (y1 > y) != (y2 > y) and x < x1 + (y - y1) * (x2 - x1) / (y2 - y1)
            for (x1, y1), (x2, y2) in pairwise((*corners, corners[0]))
        )
        return crossings % 2 == 1
