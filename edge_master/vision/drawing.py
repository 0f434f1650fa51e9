"""An answer drawn on its picture."""

import colorsys
import functools
import importlib.util
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from PIL import Image, ImageDraw, ImageFont

from edge_master.errors import printable

_TOP_LINES = 3
_LABEL_LENGTH = 40
_HUE_STEP = 0.618  # steps of this part of the circle keep neighbouring classes far apart in hue


def draw_answer(picture: Image.Image, answer: Mapping[str, Any]) -> Image.Image:
    """A copy of an RGB picture, with the boxes or the best classes of an answer."""
    drawn = picture.copy()
    pen = ImageDraw.Draw(drawn)
    text_size = min(max(11, sum(picture.size) // 80), 160)
    found = answer.get("detections", [])[::-1]  # the best is drawn last, on top
    for entry in found:
        x1, y1, x2, y2 = map(round, entry["box"])
        corners = (x1, y1, max(x1, x2 - 1), max(y1, y2 - 1))
        pen.rectangle(corners, outline=_colour(entry["index"]), width=max(2, text_size // 7))
    for entry in found:
        _tag(pen, picture.width, entry, entry["box"][0], entry["box"][1], text_size)
    for line, entry in enumerate(answer.get("top", [])[:_TOP_LINES], 1):
        _tag(pen, picture.width, entry, 0, line * _tag_height(text_size), text_size)
    return drawn


def _tag(pen: ImageDraw.ImageDraw, room: int, entry: Mapping[str, Any], x: float, y: float, size: int) -> None:
    """The label and score, standing on (x, y), and moved as far as it takes to stay in the picture."""
    text = printable(entry["label"], _LABEL_LENGTH) + ("" if entry["score"] is None else f" {entry['score']:.2f}")
    font, margin, height = _font(size), size // 4, _tag_height(size)
    width = round(pen.textlength(text, font)) + 2 * margin
    left, top = max(0, min(round(x), room - width)), max(0, round(y) - height)
    pen.rectangle((left, top, left + width - 1, top + height - 1), fill=_colour(entry["index"]))
    pen.text((left + margin, top + height // 2), text, fill="black", font=font, anchor="lm")


def _tag_height(size: int) -> int:
    return size * 4 // 3


def _colour(index: int) -> tuple[int, ...]:
    """Light enough for black text."""
    return tuple(round(255 * part) for part in colorsys.hsv_to_rgb((0.3 + index * _HUE_STEP) % 1, 0.6, 1))


@functools.lru_cache(16)
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Pillow's own font has no accents, Greek or Cyrillic. Matplotlib ships one that has, and is slow to import."""
    package = importlib.util.find_spec("matplotlib")
    if package and package.origin:
        with suppress(OSError):
            return ImageFont.truetype(Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf", size)
    return ImageFont.load_default(size)
