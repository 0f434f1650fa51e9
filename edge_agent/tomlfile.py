"""Reads the cluster file, agent.toml and key files, in whichever encoding and line ends an editor saved them."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

FORMAT = 1
FILE_BYTES = 1 << 20

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


class TomlError(ValueError):
    """A file cannot be used. The message is one line that names the file, and the key or line."""


@dataclass(frozen=True)
class Table:
    """A TOML table whose getters check types. Their errors never quote a value, because it could be a secret."""

    values: Mapping[str, Any]
    file: Path
    place: str = ""  # such as " in [gateway]"; empty at the top level

    def error(self, key: str, problem: str) -> TomlError:
        return TomlError(f"{self.file}: {key!r}{self.place} {problem}")

    def text(self, key: str) -> str | None:
        value = self.values.get(key)
        if value is not None and not (isinstance(value, str) and value.strip()):
            raise self.error(key, "must be text in quotes, and not empty")
        return None if value is None else value.strip()

    def required_text(self, key: str) -> str:
        if (value := self.text(key)) is None:
            raise self.error(key, "is missing")
        return value

    def texts(self, key: str) -> tuple[str, ...]:
        value = self.values.get(key, [])
        if not (isinstance(value, list) and all(isinstance(item, str) for item in value)):
            raise self.error(key, 'must be a list of texts, as in ["...", "..."]')
        return tuple(item.strip() for item in value)

    def count(self, key: str, most: int) -> int | None:
        value = self.values.get(key)
        if value is not None and not (type(value) is int and 1 <= value <= most):
            raise self.error(key, f"must be a whole number from 1 to {most}, without quotes")
        return value

    def path(self, key: str) -> Path | None:
        """Return a path, taken from the file's own folder if it is relative."""
        if (value := self.text(key)) is None:
            return None
        if not value.isprintable():
            raise self.error(key, "holds a control character: write paths with / or in 'single quotes'")
        try:
            return self.file.absolute().parent / Path(value).expanduser()
        except RuntimeError:
            raise self.error(key, "starts with a ~ that names no home folder: write the path in full") from None

    def table(self, key: str, known: Collection[str]) -> "Table":
        """Return the table [key], which is empty if the file has none. It may hold only the `known` keys."""
        value = self.values.get(key, {})
        if not isinstance(value, dict):
            raise self.error(key, f"must be a table, headed [{key}]")
        return _checked(Table(value, self.file, f" in [{key}]"), known)

    def tables(self, key: str, known: Collection[str]) -> list["Table"]:
        """Return every table [[key]], in order. Each may hold only the `known` keys."""
        value = self.values.get(key, [])
        if not (isinstance(value, list) and all(isinstance(item, dict) for item in value)):
            raise self.error(key, f"must be tables, each headed [[{key}]] with double brackets")
        return [
            _checked(Table(item, self.file, f" in [[{key}]] number {number}"), known)
            for number, item in enumerate(value, 1)
        ]


def read_toml(path: Path, known: Collection[str]) -> Table:
    """Return a file's top level. Raises TomlError unless it holds `format`, and otherwise only `known` keys."""
    return parse_toml(read_text(path)[0], path, known)


def read_text(path: Path) -> tuple[str, str]:
    """Return a file's text, with its byte-order mark and line ends kept, and the codec that restores its bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(FILE_BYTES + 1)
    except OSError as error:
        raise TomlError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > FILE_BYTES:
        raise TomlError(f"{path} is past the limit of {FILE_BYTES >> 20} MiB for a TOML file: check the path")
    codec = _codec(data)
    try:
        return data.decode(codec), codec
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(codec, "replace").count("\n") + 1
        raise TomlError(f"{path}: line {line} is not {codec.upper()} text: save the file as UTF-8") from None


def parse_toml(text: str, path: Path, known: Collection[str]) -> Table:
    """Do as `read_toml` does, for text that came from `path` or is about to be written there."""
    text = re.sub("\r+\n?", "\n", text.lstrip("\ufeff"))
    try:
        top = Table(tomllib.loads(text + "\n"), path)
    except (ValueError, RecursionError) as error:
        raise TomlError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from None
    version = top.values.get("format")
    if type(version) is not int or version < 1:
        raise top.error("format", f"is missing or wrong: the file must start with the line format = {FORMAT}")
    if version > FORMAT:
        raise TomlError(f"{path} has format {version} and this version of FCDCC reads format {FORMAT}: upgrade FCDCC")
    return _checked(top, ["format", *known])


def _codec(data: bytes) -> str:
    for mark, codec in _MARKS:
        if data.startswith(mark):
            return codec
    # TOML starts with an ASCII character and holds no NUL, so a zero byte here is UTF-16 without its mark.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0, 0, 2), "utf-8")


def _hint(text: str, message: str) -> str:
    """Return advice on a non-ASCII character at the error's position, such as a word processor's quote, or ""."""
    place = re.search(r"line (\d+), column (\d+)", message)
    if place is None:
        return ""
    character = (text + "\n").split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
    return "" if character.isascii() else f"; retype the character U+{ord(character):04X} there as plain ASCII"


def _checked(table: Table, known: Collection[str]) -> Table:
    for key in table.values:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, n=1)
            cure = f"did you mean {close[0]!r}?" if close else f"the keys here are {', '.join(known)}"
            raise table.error(key[:80], f"is not a known key: {cure}")
    return table
