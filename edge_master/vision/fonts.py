"""Finds fonts for a label's letters: Matplotlib's own, and then the system's."""

import functools
import importlib.util
import os
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias, cast

from PIL import ImageFont

Font: TypeAlias = ImageFont.FreeTypeFont
Run: TypeAlias = tuple[str, str]  # some letters, and the file of a font that has them all

JOINERS = "\u200c\u200d"  # They have no glyph, but Persian and Indic spelling needs them.

_PROBE_SIZE = 24
_NO_LETTER = "\U0010ffff"
_STYLES = ("bold", "italic", "oblique", "light", "thin", "black", "condensed", "mono", "serif", "unifont")


@functools.lru_cache(64)
def font(file: str, size: int) -> Font:
    try:
        return ImageFont.truetype(file, size)
    except OSError:  # A distribution's Matplotlib may come without its fonts.
        return cast(Font, ImageFont.load_default(size))


@functools.cache
def usual_font() -> str:
    """Return DejaVu Sans, which has Latin, Greek, Cyrillic, Hebrew and Arabic, without Matplotlib's slow import."""
    package = importlib.util.find_spec("matplotlib")
    return str(Path((package and package.origin) or "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf")


@functools.lru_cache(4096)
def runs(text: str) -> tuple[Run, ...] | None:
    """Split text where its font must change. Return None if a letter is in no font."""
    if text.isascii():
        return ((text, usual_font()),)
    found: list[Run] = []
    for letter in text:
        # A mark or a space stays with its word, or the word would not be shaped as one.
        follows = not letter.isascii() or letter == " "
        if found and (letter in JOINERS or (follows and _has(found[-1][1], letter))):
            file: str | None = found[-1][1]
        else:
            file = _font_for(letter)
        if file is None:
            return None
        if found and found[-1][1] == file:
            found[-1] = (found[-1][0] + letter, file)
        else:
            found.append((letter, file))
    return tuple(found)


def needs_shaping(text: str) -> bool:
    """Whether the text runs from right to left, or is of a script from Devanagari to Myanmar, or Khmer."""
    return any(
        unicodedata.bidirectional(letter) in ("R", "AL")
        or "\u0900" <= letter <= "\u109f"
        or "\u1780" <= letter < "\u1800"
        for letter in text
    )


@functools.lru_cache(8192)
def _font_for(letter: str) -> str | None:
    if letter in JOINERS or _has(usual_font(), letter):
        return usual_font()
    files = system_fonts()
    if file := next((file for file in files if _has(file, letter)), None):
        files.insert(0, files.pop(files.index(file)))  # The next letter is probably of the same script.
    return file


def _has(file: str, letter: str) -> bool:
    """Whether the font draws this letter as anything but its sign for a missing one."""
    with suppress(OSError):  # a damaged font, or one of bitmaps only
        probe = _probe(file)
        drawn, missing = probe.getmask(letter), probe.getmask(_NO_LETTER)
        return letter == " " or (drawn.size, bytes(drawn)) != (missing.size, bytes(missing))
    return False


@functools.lru_cache(8)
def _probe(file: str) -> Font:
    return ImageFont.truetype(file, _PROBE_SIZE, layout_engine=ImageFont.Layout.BASIC)


@functools.cache
def system_fonts() -> list[str]:
    """Return the files of the user's and the system's fonts, plain styles first."""
    home = os.path.expanduser("~")
    shared = os.environ.get("XDG_DATA_DIRS") or "/usr/local/share:/usr/share"
    data = [os.environ.get("XDG_DATA_HOME") or f"{home}/.local/share", *shared.split(":")]
    folders = [*(f"{each}/fonts" for each in data), f"{home}/.fonts", "/Library/Fonts", "/System/Library/Fonts"]
    files = {
        os.path.join(root, name)
        for folder in folders
        for root, _, names in os.walk(folder)
        for name in names
        if name.lower().endswith((".ttf", ".otf", ".ttc", ".otc")) and "lastresort" not in name.lower()
    }
    return sorted(files, key=lambda file: (sum(style in os.path.basename(file).lower() for style in _STYLES), file))
