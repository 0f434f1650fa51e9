"""The marks that answers draw on their pictures."""

import colorsys
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from PIL import Image, ImageDraw, features

from edge_master.errors import printable
from edge_master.vision import fonts
from edge_master.vision.colours import warn_once
from edge_master.vision.masks import Mask

_LABEL_LENGTH = 40
_HUE_STEP = 0.618  # steps of this part of the circle keep neighbouring classes far apart in hue
_MASK_OPACITY = 128  # of 255
_VISIBLE = 0.5  # the score from which a keypoint is drawn
# COCO's person has a nose, and then a left and a right eye, ear, shoulder, elbow, wrist, hip, knee and ankle.
_PERSON_POINTS = 17
_PERSON_LINES = (
    (3, 1, 0, 2, 4),  # the face
    (9, 7, 5, 6, 8, 10),  # the arms
    (15, 13, 11, 12, 14, 16),  # the legs
    (3, 5, 11),  # the left side
    (4, 6, 12),  # the right side
)


class Canvas:
    """Draws on `picture`, a copy of an RGB picture. Marks are scaled to the picture and coloured by class index."""

    def __init__(self, picture: Image.Image) -> None:
        self.picture = picture.copy()
        self._pen = ImageDraw.Draw(self.picture)
        self._text_size = min(max(11, sum(picture.size) // 80), 160)
        self._line_width = max(2, self._text_size // 7)
        self.tag_height = self._text_size * 4 // 3

    def box(self, index: int, box: tuple[float, float, float, float]) -> None:
        """Draw the outline of a box, given as x1, y1, x2, y2."""
        x1, y1, x2, y2 = map(round, box)
        corners = (x1, y1, max(x1, x2 - 1), max(y1, y2 - 1))
        self._pen.rectangle(corners, outline=_colour(index), width=self._line_width)

    def polygon(self, index: int, corners: Sequence[Sequence[float]]) -> None:
        """Draw the outline through these points, each given as x and y."""
        # Pillow's own polygon makes a mask of the whole picture for each wide outline.
        points = [(x, y) for x, y in (*corners, *corners[:2])]
        self._pen.line(points, fill=_colour(index), width=self._line_width, joint="curve")

    def mask(self, index: int, mask: Mask) -> None:
        """Tint the pixels of a mask."""
        if mask.bits:
            columns = Image.fromarray(mask.bitmap().T.view(np.uint8) * np.uint8(_MASK_OPACITY))
            self._pen.bitmap(mask.origin, columns.transpose(Image.Transpose.TRANSPOSE), fill=_colour(index))

    def keypoints(self, index: int, points: Sequence[Sequence[float]]) -> None:
        """Draw a dot for each visible point, given as x, y and score. As many as COCO's are joined in its skeleton."""
        visible = {number: (x, y) for number, (x, y, score) in enumerate(points) if score >= _VISIBLE}
        for line in _PERSON_LINES if len(points) == _PERSON_POINTS else ():
            for start, end in pairwise(line):
                if start in visible and end in visible:
                    self._pen.line((visible[start], visible[end]), fill=_colour(index), width=self._line_width)
        radius = 1.5 * self._line_width
        for x, y in visible.values():
            self._pen.ellipse((x - radius, y - radius, x + radius, y + radius), fill="white", outline=_colour(index))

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
