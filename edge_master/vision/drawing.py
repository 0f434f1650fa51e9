"""The marks that answers draw on their pictures."""

import colorsys
import unicodedata

from PIL import Image, ImageDraw, features

from edge_master.errors import printable
from edge_master.vision import fonts
from edge_master.vision.colours import warn_once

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
        margin, height = self._text_size // 4, self.tag_height
        pieces = [(text, fonts.font(file, self._text_size)) for text, file in _runs(index, label, score)]
        lengths = [self._pen.textlength(text, font) for text, font in pieces]
        width = round(sum(lengths)) + 2 * margin
        left, top = max(0, min(round(corner[0]), self.picture.width - width)), max(0, round(corner[1]) - height)
        self._pen.rectangle((left, top, left + width - 1, top + height - 1), fill=_colour(index))
        ascent, descent = fonts.font(fonts.usual_font(), self._text_size).getmetrics()
        x, baseline = float(left + margin), top + height // 2 + (ascent - descent) // 2
        for (text, font), length in zip(pieces, lengths, strict=True):
            self._pen.text((x, baseline), text, fill="black", font=font, anchor="ls")
            x += length


def _colour(index: int) -> tuple[int, ...]:
    """Return a class's colour, which is light enough for black text."""
    return tuple(round(255 * part) for part in colorsys.hsv_to_rgb((0.3 + index * _HUE_STEP) % 1, 0.6, 1))


def _runs(index: int, label: str, score: float | None) -> tuple[fonts.Run, ...]:
    """Return a tag's text by font. A label that cannot be drawn legibly gives way to its class's number."""
    letters = unicodedata.normalize("NFC", label[:_LABEL_LENGTH])
    text = "".join(letter if letter in fonts.JOINERS else printable(letter) for letter in letters)
    runs = fonts.runs(text)
    if runs is None:
        warn_once("no font has the letters of some labels, so their numbers are drawn; install one, such as fonts-noto")
    elif not text.isascii() and fonts.needs_shaping(text) and not features.check_feature("raqm"):
        warn_once("the script of some labels cannot be laid out, so their numbers are drawn; install libfribidi0")
        runs = None
    runs = runs or ((f"class {index}", fonts.usual_font()),)
    return runs if score is None else (*runs, (f" {score:.2f}", fonts.usual_font()))
