"""Reads and writes words in systemd's files, so that no character of a user's text takes effect there.

The rules are those of systemd.syntax(7), and of EnvironmentFile= in systemd.exec(5).
"""

import re
from collections.abc import Sequence

from edge_master.errors import OptionError

_ASSIGNMENT = re.compile(
    r"""^[ \t]*(?P<name>\w+)[ \t]*=[ \t]*(?P<value>(?:(?:"(?:\\.|[^"\\])*"|'[^']*')[ \t]*)*(?:\\.|[^\\\n])*)\n?""",
    re.MULTILINE | re.DOTALL,
)
_QUOTED_VALUE = re.compile(r"""(?:"((?:\\.|[^"\\])*)"|'([^']*)')[ \t]*""", re.DOTALL)
_WORD = re.compile(r"""(?:"(?:\\.|[^"\\])*"?|'(?:\\.|[^'\\])*'?|\\.|[^\s"'\\])+""", re.DOTALL | re.ASCII)
_PIECE = re.compile(r""""((?:\\.|[^"\\])*)"?|'((?:\\.|[^'\\])*)'?|((?:\\.|[^"'\\])+)""", re.DOTALL)


def unit_word(text: str) -> str:
    """Return a path as one word of a unit's setting."""
    return _quoted(text).replace("%", "%%")


def read_words(environment: str, name: str) -> list[str] | None:
    """Return the words that `$name` gives a command line, or None if this environment file does not set it."""
    values = [found["value"] for found in _ASSIGNMENT.finditer(environment) if found["name"] == name]
    if not values:
        return None
    rest, value = values[-1], ""
    while quoted := _QUOTED_VALUE.match(rest):
        value += quoted[2] or re.sub(r'\\(?:\n|(["\\`$]))', r"\1", quoted[1] or "")
        rest = rest[quoted.end() :]
    value += re.sub(r"\\(?:\n|(.))", r"\1", rest)
    pieces = (_PIECE.findall(word) for word in _WORD.findall(value))
    return ["".join(re.sub(r"(?s)\\(.)", r"\1", "".join(piece)) for piece in word) for word in pieces]


def with_words(environment: str, name: str, words: Sequence[str] | None) -> str:
    """Return the environment file with `$name` giving these words, or unset for None. Its other lines stay."""
    if read_words(environment, name) == words:
        return environment
    kept = _ASSIGNMENT.sub(lambda found: "" if found["name"] == name else found[0], environment)
    if words is None:
        return kept
    value = re.sub(r'["\\`$]', r"\\\g<0>", " ".join(map(_quoted, words)))
    return f'{kept.rstrip()}\n{name}="{value}"\n'.lstrip()


def _quoted(text: str) -> str:
    if not text.isprintable():
        raise OptionError(f"{text!r} has a character that systemd's files cannot hold; rename it")
    return text if re.fullmatch(r"[\w@+=,./-]+|[\w.]+:\d+", text) else '"' + re.sub(r'["\\]', r"\\\g<0>", text) + '"'
