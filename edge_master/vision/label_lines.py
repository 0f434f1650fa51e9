"""Reads class names from lines of text: a plain list, a numbered one, or a spreadsheet's table."""

import csv
import itertools
import re
from collections.abc import Sequence

from edge_master.vision.numbering import Doubtful, Labels, by_number

MAX_LINES = 100_000
MAX_LINE = 50_000  # characters; one line may hold all the names

# The headings of columns and the keys of records, best first, in lower case and with only their letters.
NAME_KEYS = (
    *("displayname", "name", "classname", "labelname", "categoryname", "commonname", "signname", "names"),
    *("classnames", "label", "class", "category", "labels", "classes", "categories", "species", "description"),
)
INDEX_KEYS = (
    *("index", "idx", "classindex", "classidx", "labelindex", "trainid", "classid", "labelid", "categoryid", "id"),
    *("label", "class", "number", "no", "nr", ""),  # pandas leaves its index with no heading
)

_HEADING_LINES = 5
_TITLE_LINES = 3  # more than these above "0 fingers" are likelier names than a heading
_SYNONYMS = 3  # so many on a file's only line are likelier one class than several
_SAMPLE_ROWS = 20  # that tell whether a column holds figures
_DELIMITERS = "\t;,|"
_NUMBER = (
    r"""["']?(?P<number>\d(?:\.\d++)?[eE]\+?0?\d|\d{1,7})(?:\.0++|,0++(?=[;\t]|$))?["']?"""  # as spreadsheets write
)
_WHOLE_NUMBER = re.compile(_NUMBER)
_FIRST = re.compile(rf"{_NUMBER}(?:\s*+[:,;=)|：，]\s*+|\s++-\s++|\.?\s++)(?P<name>\S.*)")  # noqa: RUF001
_LAST = re.compile(rf"(?P<name>.+)[,;\t:=|] ?{_NUMBER}")
_SPACED = re.compile(rf"(?P<name>.+) {_NUMBER}")
_WORDLIKE = re.compile(r"[0-9]++(?: ++[^-:,;=|\s]| ++- ++[0-9]|[:,][0-9])")
_AMOUNT = re.compile(r"[0-9]++\.00++ .*")
_RANGE = re.compile(r"[0-9]++\s++(?:-|to)\s++[0-9]")
_RATIO = re.compile(r"(?:.*\s)?[0-9]++:[0-9]++")
# WordNet's and Freebase's ids, and colours.
_CODE = r"n[0-9]{8}|/[mgt]/\w++|#[0-9a-fA-F]{6}"
_NO_NAME = re.compile(rf"{_CODE}|[-+0-9.,% ]*+")
_QUOTED = re.compile(r'(?:^|(?<=[,;\t]))"(?:[^"]|"")++"(?=[,;\t]|$)', re.MULTILINE)
# In "n01440764 tench" the id is part of the name, as programs that read the records have it.
_LEADING_CODE = re.compile(rf"(?!n[0-9]{{8}} )(?:{_CODE})[\s,;:]++(?=\S)")


def labels_from_lines(text: str) -> Labels:
    """Return the labels in text whose lines end in \\n. Raises ValueError."""
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"it has more than {MAX_LINES:,} lines")
    lines = _QUOTED.sub(lambda cell: cell[0].replace("\n", " "), text).removesuffix("\n").split("\n")
    if max(map(len, lines)) > MAX_LINE:
        raise ValueError(f"it has a line of more than {MAX_LINE:,} characters")
    lines = [line if line.replace('""', "").strip().strip(",;\t ") else "" for line in _without_comments(lines)]
    if not (filled := [line for line in lines if line]):
        return ()
    plain = _one_line(filled[0]) if len(filled) == 1 else _plain_lines(lines)
    if (table := _headed_table(filled, plain)) is not None:
        return table
    if (table := _bare_table(filled)) is not None:
        return table
    if (table := _numbered_lines([line.strip() for line in filled], plain)) is not None:
        return table
    return plain


def _either(likeliest: Labels, other: Labels, doubt: str) -> Labels:
    """Return labels that may be read in either way, or in any way that one of the two may."""
    further = [each for labels in (likeliest, other) if isinstance(labels, Doubtful) for each in labels.others]
    return Doubtful(likeliest, [tuple(other), *further], doubt)


def _without_comments(lines: list[str]) -> list[str]:
    """Drop comments and Excel's `sep=` line, and the blank lines that follow those at the top."""
    kept: list[str] = []
    at_top = False
    has_comments = any(line.startswith("# ") for line in lines)  # Otherwise "#" is a name, as it is in an alphabet.
    for line in lines:
        if re.match(r'\s*+(?:#++\s++\S|// |"?sep=.?"?$)', line) or (
            has_comments and not line.strip("# ") and "#" in line
        ):
            at_top = not any(each.strip() for each in kept[:_HEADING_LINES])
            if at_top:
                kept.clear()
        elif line.strip() or not at_top:
            kept.append(line)
            at_top = False
    return kept


def _cells(line: str, delimiter: str) -> list[str]:
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "), [])
    return [" ".join(cell.split()) for cell in row]


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading).lower()


def _number(cell: str) -> int | None:
    match = _WHOLE_NUMBER.fullmatch(cell)
    return int(float(match["number"])) if match else None


def _headed_table(lines: list[str], plain: Labels) -> Labels | None:
    """Return the labels of a table whose heading has a column of names, or None if there is no such heading."""
    for start, line in enumerate(lines[: min(_HEADING_LINES, len(lines) - 1)], 1):
        for delimiter in _DELIMITERS:
            cells = _cells(line, delimiter)
            keys = [_key(cell) for cell in cells]
            if sum(map(bool, cells)) + (not cells[0]) < 2 or not set(keys) & set(NAME_KEYS):
                continue
            if any(_number(cell) is not None for cell in cells):  # "0,label" is a row
                continue
            rows = [row for each in lines[start:] if (row := _cells(each, delimiter)) != cells]
            rows = [row for row in rows if not re.fullmatch(r"[-: ]*+", "".join(row))]  # Markdown's rule
            # "class, school class" may be a name in a plain list, whose other lines then have fewer commas.
            if rows and 2 * sum(len(row) > 1 for row in rows) > len(rows):
                columns = ([cell for cell in each if cell] for each in itertools.zip_longest(*rows[:_SAMPLE_ROWS]))
                figures = any(2 * sum(map(bool, map(_NO_NAME.fullmatch, each))) > len(each) for each in columns)
                if delimiter in "\t|" or figures:
                    return _columns(keys, rows, delimiter)
                # With only words in it, it may be a list of synonyms. Those have a space after each comma.
                if f"{delimiter} " not in line:
                    doubt = f"the labels' line {line[:60]!r} is taken for a heading; number the lines if it is a class"
                    return _either(_columns(keys, rows, delimiter), plain, doubt)
                if any(len(row) > len(keys) for row in rows):
                    return None
                doubt = f"the labels' line {line[:60]!r} is taken for a class; if it is a heading, keep only the names"
                return _either(plain, _columns(keys, rows, delimiter), doubt)
    return None


def _columns(keys: list[str], rows: list[list[str]], delimiter: str) -> Labels:
    def column(index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in rows]

    def is_numeric(index: int) -> bool:
        return 2 * sum(_number(cell) is not None for cell in column(index)) > len(rows)

    def is_text(index: int) -> bool:
        return not all(map(_NO_NAME.fullmatch, column(index)))

    named = [keys.index(key) for key in NAME_KEYS if key in keys]
    name_at = next(filter(is_text, [*named, *range(len(keys))]), named[0])
    for row in rows:
        if any(row[len(keys) :]):
            if name_at != len(keys) - 1:
                raise ValueError(f"the row {delimiter.join(row)[:60]!r} has more cells than the heading; quote names")
            row[name_at:] = [f"{delimiter} ".join(filter(None, row[name_at:]))]
    others = [index for index in range(len(keys)) if index != name_at and is_numeric(index)]
    known = [keys.index(key) for key in INDEX_KEYS if key in keys and keys.index(key) in others]
    counting = [index for index in others if _counts([_number(cell) for cell in column(index)])]
    if not (numbered := known or counting):
        return tuple(column(name_at))
    numbers = [_number(cell) for cell in column(numbered[0])]
    if None in numbers:
        raise ValueError(f"the row {delimiter.join(rows[numbers.index(None)])[:60]!r} has no class number")
    return by_number((number or 0, name) for number, name in zip(numbers, column(name_at), strict=True))


def _counts(numbers: Sequence[int | None]) -> bool:
    """Whether these are the numbers from 0 or from 1, in any order, with none missing."""
    return any(set(numbers) == set(range(first, first + len(numbers))) for first in (0, 1))


def _bare_table(lines: list[str]) -> Labels | None:
    """Return the labels of three or more columns, of which one counts and one is text, under any heading or none."""
    for delimiter in _DELIMITERS:
        if len(lines) < 2 or lines[-1].count(delimiter) < 2:
            continue
        table = [_cells(line, delimiter) for line in lines]
        for heading in range(min(_HEADING_LINES, len(lines) - 1)):
            if heading and any(_number(cell) is not None for cell in table[heading - 1]):
                break
            if len({len(row) for row in table[heading:]}) > 1:
                continue
            columns = list(zip(*table[heading:], strict=True))
            texts = [cells for cells in columns if not all(map(_NO_NAME.fullmatch, cells))]
            counting = [numbers for cells in columns if _counts(numbers := [_number(cell) for cell in cells])]
            if len(texts) == 1 and counting:
                return by_number((number or 0, name) for number, name in zip(counting[0], texts[0], strict=True))
    return None


def _numbered_lines(lines: list[str], plain: Labels) -> Labels | None:
    """Return the labels if each line, below any heading, has its class's number, and otherwise None.

    "20 km/h" is a name, and so are "1 euro" and "2 euro".
    """
    for pattern in (_FIRST, _LAST, _SPACED):
        matches = [pattern.fullmatch(line.rstrip(",; ")) for line in lines]
        heading = next((index for index, match in enumerate(matches) if match), len(lines))
        pairs = [(int(float(match["number"])), _unquoted(match["name"])) for match in matches if match]
        numbers, names = {number for number, _ in pairs}, {name for _, name in pairs}
        if not pairs or heading > _HEADING_LINES or (len(pairs) > 1 and len(names) == 1):
            continue
        counting, matched = _counts([number for number, _ in pairs]), [match[0] for match in matches if match]
        if pattern is _SPACED and (len(pairs) < 2 or not counting or min(numbers) or len(names) < len(pairs)):
            continue  # "zone 1" and "gate 2" are names
        if pattern is _FIRST and not counting and all(map(_RANGE.match, matched)):
            continue  # as are the ages "0 - 9" and "10 - 19"
        if pattern is _LAST and min(numbers) and all(map(_RATIO.fullmatch, matched)):
            continue  # and "ratio 1:1" and "ratio 3:2"
        rest = [line for line, match in zip(lines[heading:], matches[heading:], strict=True) if not match]
        unnamed = [(number, "") for line in rest if (number := _number(line.rstrip(",;:= "))) is not None]
        stray = [line for line in rest if _number(line.rstrip(",;:= ")) is None]
        # Only a space, or a sign between digits, sets these numbers apart, as it would within a name.
        wordlike = pattern is _SPACED or all(map(_WORDLIKE.match, matched))
        kept = f"the number in the label {matched[0][:60]!r} is taken for part of its name; write 0,NAME if it is not"
        if not rest and counting and all(map((_RATIO if pattern is _LAST else _AMOUNT).fullmatch, matched)):
            return _either(plain, by_number(pairs), kept)  # "win 2:0", "1.00 euro"
        if min(numbers) == 0 and len(numbers) > max(1, 2 * len(stray), len(unnamed), len(pairs) // 2):
            if stray:
                in_place = all(_number(match["number"]) == at for at, match in enumerate(matches[heading:]) if match)
                if not wordlike or (pattern is _FIRST and in_place and not counting):
                    raise ValueError(f"its lines are numbered, but {stray[0][:60]!r} is not")
                return _either(plain, plain, kept)
            if wordlike and (pattern is _SPACED or heading > _TITLE_LINES):
                return _either(plain, by_number(pairs + unnamed), kept)
            if wordlike and heading and not _is_heading(lines[heading - 1]):
                doubt = f"the labels' line {lines[0][:60]!r} is taken for a heading; number every line if it is a class"
                return _either(by_number(pairs + unnamed), plain, doubt)
            return by_number(pairs + unnamed)
        if rest or len(numbers) < len(pairs) or max(numbers) >= 2 * len(numbers) or min(numbers) > 1:
            continue
        # Under "none" may come the names "1 finger" and "2 fingers", but no name starts "1," or "1:".
        punctuated = len(pairs) > 1 and not re.match(r"[0-9]++ ++[^-\s]", lines[heading])
        if heading and wordlike:
            if _is_heading(lines[heading - 1]):
                return _either(plain, by_number(pairs), kept)
        elif not heading or _is_heading(lines[heading - 1]):
            return by_number(pairs)
        elif punctuated:
            return _either(plain, by_number(pairs), kept)
    return None


def _is_heading(line: str) -> bool:
    return _key(line.split()[-1]) in NAME_KEYS


def _one_line(line: str) -> Labels:
    delimiter = max(_DELIMITERS, key=line.count)
    names = tuple(map(_unquoted, _cells(re.sub(r"^\[(.*,.*)]$", r"\1", line.strip()).rstrip(",; "), delimiter)))
    whole = (_unquoted(line),)
    if len(names) < 2:
        return whole
    if len(names) <= _SYNONYMS and not line.lstrip().startswith(("[", '"', "'")):
        return Doubtful(whole, [names], "the labels' only line is taken for one class; give each class a line if not")
    return Doubtful(names, [whole], f"the labels' only line is taken for {len(names)} classes; quote it if it is one")


def _plain_lines(lines: list[str]) -> Labels:
    """Return a name for each line. A blank line may be an unused class or mere spacing, and the first a heading."""
    every = tuple(map(_unquoted, lines))
    filled = [index for index, name in enumerate(every) if name]
    if not filled:
        return ()
    dense, spaced = tuple(filter(None, every)), every[filled[0] : filled[-1] + 1]
    if all(name.startswith("- ") for name in dense):
        return tuple(_unquoted(name[2:]) for name in dense)
    steps = {after - before for before, after in itertools.pairwise(filled)}
    if len(steps) == 1 and len(dense) > 2:  # evenly spaced
        spaced = dense
    readings, doubt = [spaced, dense, every[: filled[-1] + 1], every[filled[0] :], every], ""
    if spaced != dense:
        doubt = "each blank line among the labels is taken for a class with no name; remove them if they are not"
    # A heading comes first, or below a title and a blank line.
    starts = [at for at in filled[:-1][:_HEADING_LINES] if at == filled[0] or (spaced != dense and not every[at - 1])]
    if (heading := next((at for at in starts if _key(every[at]) in NAME_KEYS), None)) is not None:
        names = dense[filled.index(heading) + 1 :]
        below = names if spaced == dense else every[filled[filled.index(heading) + 1] : filled[-1] + 1]
        readings[1:1] = [below, names]
        assumed = f"the labels' line {every[heading]!r} is taken for a class; remove it if it is a heading"
        doubt = assumed if below == names else f"{assumed}. Also, {doubt}"
    elif filled[0] and not doubt:
        doubt = "the blank line before the labels is not taken for class 0; number the lines if it is"
    return Doubtful(readings[0], readings[1:], doubt)


def _unquoted(name: str) -> str:
    """Remove a leading id, and the quotes that a spreadsheet puts around a name with a comma in it."""
    name = " ".join(name.split()).rstrip(",; ")
    if code := _LEADING_CODE.match(name):
        name = name[code.end() :]
    if len(name) > 2 and name[0] == name[-1] and name[0] in "\"'":
        return name[1:-1].replace('""', '"').strip()
    return name
