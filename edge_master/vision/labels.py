"""Reads class names from the common kinds of list and table."""

import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

from edge_master.errors import OptionError, one_line
from edge_master.vision.texts import parse_literal, read_text

Labels: TypeAlias = tuple[str, ...]  # by class; "" where a class has no name

MAX_CLASSES = 1_000_000

_WRAPPERS = ("id2label", "names", "labels", "label_names", "classes")
_STRUCTURED = re.compile(r"\{|\[\s*[\"'\[\]{]")
_NUMBER = r'"?(?P<number>[0-9]{1,7})(?:\.0)?"?'
_NUMBERED = (
    re.compile(rf"{_NUMBER}(?:\s*[:,;=)]\s*|\.?\s+)(?P<name>\S.*)"),
    re.compile(rf"(?P<name>.+)[,;\t] ?{_NUMBER}"),
)
_HEADING_LINES = 3


def label_of(labels: Labels, index: int) -> str:
    return labels[index] if index < len(labels) and labels[index] else f"class {index}"


def read_labels(path: Path) -> Labels:
    """Read a file that has one name on each line, JSON or a Python literal. Raises OptionError."""
    try:
        if path.suffix.lower() in (".yaml", ".yml", ".pbtxt"):
            raise ValueError(f"{path.suffix} files are not read; give one name on each line, or JSON")
        text = read_text(path).strip()
        structured = path.suffix.lower() == ".json" or _STRUCTURED.match(text)
        if not (labels := labels_from(parse_literal(text)) if text and structured else _from_lines(text)):
            raise ValueError("it names no class")
    except OSError as error:
        raise OptionError(f"cannot read the labels {str(path)!r}: {error.strerror}") from error
    except ValueError as error:
        raise OptionError(f"cannot read the labels {str(path)!r}: {one_line(error)}") from error
    return labels


def labels_from(value: object) -> Labels:
    """Return the labels in a list, a table by number or by name, or a config that holds one. Raises ValueError."""
    if isinstance(value, dict):
        value = next((value[key] for key in _WRAPPERS if isinstance(value.get(key), list | dict)), value)
    if isinstance(value, list | tuple):
        return tuple(map(_name, value))
    if isinstance(value, dict):
        if all(re.fullmatch(r"[0-9]{1,7}", str(key).strip()) for key in value):
            return _by_number({int(key): _name(name) for key, name in value.items()})
        if all(type(number) is int and number >= 0 for number in value.values()):
            return _by_number({number: _name(name) for name, number in value.items()})
    raise ValueError('it must be a list of names, or a table such as {"0": "person"}')


def _name(value: object) -> str:
    if isinstance(value, list | tuple) and value:  # Keras' index has a WordNet id and then the name
        value = value[-1]
    if not isinstance(value, str | int):
        raise ValueError(f"a name must be text, and one is {type(value).__name__}")
    return " ".join(str(value).split()).encode(errors="replace").decode()  # JSON can spell half a character


def _by_number(names: Mapping[int, str]) -> Labels:
    """Return the names in class order. Numbers from 1 with no gap count lines; any others are class indices."""
    last = max(names, default=-1)
    if last >= MAX_CLASSES:
        raise ValueError(f"it has a class numbered {last}, and the limit is {MAX_CLASSES:,}")
    first = 1 if last == len(names) and 0 not in names else 0
    return tuple(names.get(number, "") for number in range(first, last + 1))


def _from_lines(text: str) -> Labels:
    lines = [line for line in map(str.strip, text.splitlines()) if line.strip(",;") and not line.startswith("# ")]
    for heading, pattern in itertools.product(range(_HEADING_LINES + 1), _NUMBERED):
        numbered = _numbered(lines[heading:], pattern)
        if numbered and (not heading or (len(numbered) > 1 and 0 in numbered)):
            return _by_number(numbered)
    return tuple(map(_unquoted, lines))


def _numbered(lines: list[str], pattern: re.Pattern[str]) -> dict[int, str]:
    """Return the names by number, or {} unless every line has its class's number.

    "20 km/h" is a name, and so are "1 euro" and "2 euro".
    """
    matches = [match for line in lines if (match := pattern.fullmatch(line))]
    names = {int(match["number"]): _unquoted(match["name"]) for match in matches}
    if not names or len(names) < len(lines) or (len(names) > 1 and len(set(names.values())) == 1):
        return {}
    return names if min(names) == 0 or (min(names) == 1 and max(names) < 2 * len(names)) else {}


def _unquoted(name: str) -> str:
    """Remove the quotes that a spreadsheet puts around a name with a comma in it."""
    name = " ".join(name.split()).rstrip(",; ")
    if len(name) > 2 and name[0] == name[-1] and name[0] in "\"'":
        return name[1:-1].replace('""', '"').strip()
    return name
