"""Reads small text files and literals within size limits. Whatever is unreadable raises ValueError."""

import ast
import codecs
import json
import logging
import re
from pathlib import Path
from typing import Any

from edge_master.errors import one_line

log = logging.getLogger(__name__)

MAX_BYTES = 16 << 20
MAX_LITERAL = 1 << 20  # characters; Python's parser takes hundreds of bytes for each

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOCUMENTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF-", b"{\\rtf", b"\x1f\x8b")
_CONTROL = re.compile(rb"[\x00-\x08]")  # Any bytes are text in some code page, but these would be strange.
_SAMPLE_BYTES = 16 << 10


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or UTF-32, or else a legacy code page, which is guessed with a warning."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES >> 20} MiB")
    if data.startswith(_DOCUMENTS):
        raise ValueError("it is a spreadsheet, a document or an archive; save it as CSV or plain text")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or "utf-8"
    if not marked and data.count(0) > len(data) / 8:  # UTF-16 with no mark: ASCII has a high byte of 0
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if marked or _CONTROL.search(data) or not (text := _legacy_text(data, path)):
            raise ValueError(f"line {line} is not {encoding.upper()} text; save the file as UTF-8") from error
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    if "\0" in text:
        raise ValueError("it is not text")
    return text


def _legacy_text(data: bytes, path: Path) -> str:
    """Return the text in the likeliest code page, or "" if none fits. Nothing in the file says which is meant."""
    import chardet

    foreign = [line for line in data.splitlines() if not line.isascii()]
    if _is_mostly_utf8(foreign):
        return ""
    encoding = chardet.detect(b"\n".join(foreign)[:_SAMPLE_BYTES], prefer_superset=True)["encoding"]
    try:
        text = data.decode(encoding or "utf-8")
    except (LookupError, UnicodeDecodeError):
        return ""
    sample = next((line.strip() for line in text.splitlines() if not line.isascii()), "")
    log.warning("%s is not UTF-8 and is read as %s; if %r is wrong, save it as UTF-8", path, encoding, sample[:60])
    return text


def _is_mostly_utf8(lines: list[bytes]) -> bool:
    """Whether UTF-8 was cut short or mixed with a code page. A legacy line is seldom valid UTF-8 by chance."""
    return 2 * sum(line.decode(errors="ignore").encode() == line for line in lines) >= len(lines)


class RepeatedKey(ValueError):
    """A table gives one key two values."""


def unique_keys(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    """Return a table's pairs as a dict, refusing a repeated number, of which a parser would keep the last."""
    table: dict[Any, Any] = {}
    for key, value in pairs:
        if table.get(key, value) != value and str(key).isdecimal():
            raise RepeatedKey(f"the number {str(key)[:20]} is given twice")
        table[key] = value
    return table


def parse_literal(text: str) -> Any:
    """Parse JSON or a Python literal, without running any code."""
    try:
        return json.loads(text, object_pairs_hook=unique_keys)
    except RepeatedKey:
        raise
    except (RecursionError, ValueError) as error:
        if len(text) > MAX_LITERAL:
            raise ValueError(f"it is not JSON ({one_line(error)})") from error
        try:
            return ast.literal_eval(text.strip())
        except (MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
            raise ValueError(f"it is neither JSON nor a Python literal ({one_line(error)})") from error
