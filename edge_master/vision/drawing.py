"""The marks that answers draw on their pictures."""

import colorsys
import functools
import importlib.util
from contextlib import suppress
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from edge_master.errors import printable

_LABEL_LENGTH = 40
_HUE_STEP = 0.618  # steps of this part of the circle keep neighbouring classes far apart in hue


class Canvas:
    """Draws on `picture`, a copy of an RGB picture. Marks are scaled to the picture and coloured by class index."""

    def __init__(self, picture: Image.Image) -> None:
        self.picture = picture.copy()
        self._pen = ImageDraw.Draw(self.picture)
        self._text_size = min(max(11, sum(picture.size) // 80), 160)
        self.tag_height = self._text_size * 4 // 3

    def box(self, index: int, box: tuple[float, float, float, float]) -> None:
        """Draw the outline of a box, given as x1, y1, x2, y2."""
        x1, y1, x2, y2 = map(round, box)
        corners = (x1, y1, max(x1, x2 - 1), max(y1, y2 - 1))
        self._pen.rectangle(corners, outline=_colour(index), width=max(2, self._text_size // 7))

    def tag(self, index: int, label: str, score: float | None, corner: tuple[float, float]) -> None:
        """Draw a label and its score with their lower left at `corner`, or as near as stays within the picture."""
        text = printable(label, _LABEL_LENGTH) + ("" if score is None else f" {score:.2f}")
        font, margin, height = _font(self._text_size), self._text_size // 4, self.tag_height
        width = round(self._pen.textlength(text, font)) + 2 * margin
        left, top = max(0, min(round(corner[0]), self.picture.width - width)), max(0, round(corner[1]) - height)
        self._pen.rectangle((left, top, left + width - 1, top + height - 1), fill=_colour(index))
        self._pen.text((left + margin, top + height // 2), text, fill="black", font=font, anchor="lm")


def _colour(index: int) -> tuple[int, ...]:
    """Return a class's colour, which is light enough for black text."""
    return tuple(round(255 * part) for part in colorsys.hsv_to_rgb((0.3 + index * _HUE_STEP) % 1, 0.6, 1))


@functools.lru_cache(16)
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Return Matplotlib's font, as Pillow's own has no accents, Greek or Cyrillic.

    The file is found without importing Matplotlib, which is slow.
    """
    package = importlib.util.find_spec("matplotlib")
    if package and package.origin:
        with suppress(OSError):
            return ImageFont.truetype(Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf", size)
    return ImageFont.load_default(size)
