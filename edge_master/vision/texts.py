"""Reads small text files and literals within size limits. Whatever is unreadable raises ValueError."""

import ast
import codecs
import json
from pathlib import Path
from typing import Any

from edge_master.errors import one_line

MAX_BYTES = 16 << 20
MAX_LITERAL = 1 << 20  # characters; Python's parser takes hundreds of bytes for each

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or UTF-32. A legacy code page is refused, since nothing in the file says which it is."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES >> 20} MiB")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 4:  # UTF-16 with no mark: ASCII has a high byte of 0
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not {encoding.upper()} text; save the file as UTF-8") from error
    if "\0" in text:
        raise ValueError("it is not text")
    return text.replace("\ufeff", "")


def parse_literal(text: str) -> Any:
    """Parse JSON or a Python literal, without running any code."""
    try:
        return json.loads(text)
    except (RecursionError, ValueError) as error:
        if len(text) > MAX_LITERAL:
            raise ValueError(f"it is not JSON ({one_line(error)})") from error
        try:
            return ast.literal_eval(text.strip())
        except (MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
            raise ValueError(f"it is neither JSON nor a Python literal ({one_line(error)})") from error
