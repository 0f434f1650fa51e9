"""Reads class names from lines of text: a plain list, a numbered one, or a spreadsheet's table.

Any line may be a name, so a syntax counts only if the whole file bears it out. Otherwise each line is a name, and the
result is `Doubtful`, with the other reading for the model's number of classes to choose.
"""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence

from edge_master.vision.numbering import MAX_CLASSES, Doubtful, Labels, by_number, either, renamed, with_caveat

MAX_LINES = MAX_CLASSES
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
    r"""["']?(?P<number>\d(?:\.\d++)?[eE]\+?0?\d|\d{1,7}(?:\.0++)?)(?:,0++(?=[;\t]|$))?["']?"""  # as spreadsheets write
)
_WHOLE_NUMBER = re.compile(_NUMBER)
_FIRST = re.compile(rf"{_NUMBER}(?:\s*+[:,;=)]\s*+|\.?\s++)(?P<name>\S.*)")
_RARE_FIRST = re.compile(rf"{_NUMBER}(?: *+[|：，] *+| ++- ++)(?P<name>\S.*)")  # noqa: RUF001
_LAST = re.compile(rf"(?P<name>.+)(?:[,;\t]) ?{_NUMBER}")
_ENDING = re.compile(rf"(?P<name>.*\S)(?: ?[:=|] ?|(?<![:=|]) ){_NUMBER}")  # as names may end: "x=0", "camera 0"
_USUAL_NUMBER = re.compile(r"[0-9]++(?:\.0)?")
# Only a space, or a sign between digits, sets such a number apart, as it would within a name.
_WORDLIKE = re.compile(r"[\d.eE+]++(?:(?<!\.) ++[^-:,;=|\s]| *+[-|] *+[0-9]|[:,][0-9])")
_RANGE = re.compile(r"[0-9]++\s++(?:-|to)\s++[0-9]")
_ID = r"n[0-9]{8}|/[mgt]/\w++"  # WordNet's and Freebase's
_COLOUR = r"#[0-9a-fA-F]{6}"
_NO_NAME = re.compile(rf"{_ID}|{_COLOUR}|[-+0-9.,% ]*+")
_QUOTED = re.compile(r'(?:^|(?<=[,;\t]))"(?>(?:[^"]|"")+)"(?=[,;\t]|$)', re.MULTILINE)
# In "n01440764 tench" the id is part of the name, as programs that read the records have it.
_LEADING_ID = re.compile(rf"(?!n[0-9]{{8}} )(?:{_ID})[\s,;:]++(?=\S)")
_LEADING_MARK = re.compile(rf"- |{_COLOUR}[\s,;:]++(?=\S)")
_COMMENT = re.compile(r"\s*+# \s*+\S")
_REMARK = re.compile(r"\s*+(?:#++\s++\S|// )")  # a comment in other files, and perhaps a name here
_RULE = re.compile(r" *+#[# ]*+")
_EXCEL_DELIMITER = re.compile(r'\A"?sep=[,;\t|]"?[,;\t]*+\n')


def labels_from_lines(text: str) -> Labels:
    """Return the labels in text whose lines end in \\n. Raises ValueError."""
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"it has more than {MAX_LINES:,} lines")
    text = _EXCEL_DELIMITER.sub("", text)
    lines = _without(_COMMENT.match, text.splitlines())
    ruled = any(map(_COMMENT.match, text.splitlines()))  # Otherwise "#" is a name, as it is in an alphabet.
    tidied = _without(
        lambda line: (_REMARK.match(line) and not _LAST.fullmatch(line)) or (ruled and _RULE.fullmatch(line)),
        _QUOTED.sub(_on_one_line, text).splitlines(),
    )
    if max(map(len, lines), default=0) > MAX_LINE:
        raise ValueError(f"it has a line of more than {MAX_LINE:,} characters")
    if max(map(len, tidied), default=0) > MAX_LINE:  # Two stray quotes lie far apart.
        tidied = lines
    labels, kept = _read(tidied), set(tidied)
    odd = next((line for line in lines if line.strip() and line not in kept), None)
    if odd is None or (len(labels) > 1 and not isinstance(labels, Doubtful)):  # The rest is surely a table.
        return labels
    cure = "put a quoted name on one line" if '"' in odd else "start a comment with '# '"
    return either(_read(lines), labels, f"the labels' line {odd[:60]!r} is taken for a class; {cure}")


def _read(lines: list[str]) -> Labels:
    lines = [line if line.replace('""', "").strip().strip(",;\t ") else "" for line in lines]
    if not (filled := [line for line in lines if line]):
        return ()
    plain = _one_line(filled[0]) if len(filled) == 1 else _plain_lines(lines)
    if (table := _headed_table(filled, plain)) is not None:
        return table
    if (table := _bare_table(filled)) is not None:
        return table
    filled = [line.strip().rstrip(",; ") for line in filled]
    if (table := _numbered_lines(filled, plain)) is not None:
        return table
    return _misnumbered_lines(filled, plain) or _without_prefixes(plain)


def _on_one_line(cell: re.Match[str]) -> str:
    """Join the lines of a quoted cell, unless they are numbered rows between two stray quotes."""
    lines = cell[0].split("\n")
    return cell[0] if any(map(_FIRST.match, lines[1:])) or any(map(_LAST.fullmatch, lines[:-1])) else " ".join(lines)


def _without(is_comment: Callable[[str], object], lines: list[str]) -> list[str]:
    """Drop comments, and the blank lines around those at the top."""
    kept: list[str] = []
    at_top = False
    for line in lines:
        if is_comment(line):
            at_top = not any(each.strip() for each in kept[:_HEADING_LINES])
            if at_top:
                kept.clear()
        elif line.strip() or not at_top:
            kept.append(line)
            at_top = False
    return kept


def _cells(line: str, delimiter: str) -> list[str]:
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    if line.count('"') % 2:  # such as the sign for inches
        row = line.split(delimiter)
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
            if any(_number(cell) is not None for cell in cells) or _LAST.fullmatch(line):  # "0,label" is a row
                continue
            rows = [row for each in lines[start:] if (row := _cells(each, delimiter)) != cells]
            rows = [row for row in rows if not re.fullmatch(r"[-: ]*+", "".join(row))]  # Markdown's rule
            # "class, school class" may be a name in a plain list, whose other lines then have fewer commas.
            if len(rows) >= min(start, 2) and 2 * sum(len(row) > 1 for row in rows) > len(rows):
                columns = ([cell for cell in each if cell] for each in itertools.zip_longest(*rows[:_SAMPLE_ROWS]))
                sampled = min(len(rows), _SAMPLE_ROWS)
                figures = any(2 * sum(map(bool, map(_NO_NAME.fullmatch, each))) > sampled for each in columns)
                # With only words in it, it may be a list of synonyms, as "label, tag" is.
                known = sum(key in (*NAME_KEYS, *INDEX_KEYS) for key in keys) > 1 and f"{delimiter} " not in line
                if delimiter == "\t" or line.startswith("|") or (figures and len(rows) > 1) or known:
                    return _columns(keys, rows, delimiter)
                if any(any(row[len(keys) :]) for row in rows):
                    return None
                doubt = f"the labels' line {line[:60]!r} is taken for a class; if it is a heading, keep only the names"
                return either(plain, _columns(keys, rows, delimiter), doubt)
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
    names = tuple(map(_unquoted, column(name_at)))
    if not (numbered := known or counting):
        return names
    numbers = [_number(cell) for cell in column(numbered[0])]
    if None in numbers:
        raise ValueError(f"the row {delimiter.join(rows[numbers.index(None)])[:60]!r} has no class number")
    return by_number((number or 0, name) for number, name in zip(numbers, names, strict=True))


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
    """Return the labels if each line, below any heading, has its class's number, and otherwise None."""
    unsure = None
    for heading, pattern in itertools.product(range(_HEADING_LINES + 1), (_FIRST, _LAST, _RARE_FIRST, _ENDING)):
        above, below = lines[:heading], lines[heading:]
        names = _names_by_number(below, pattern)
        if len(names) < (2 if heading else 1) or (pattern is _FIRST and all(map(_RARE_FIRST.fullmatch, below))):
            continue
        named, counting = [line for line in below if pattern.fullmatch(line)], _counts(list(names))
        wordlike = pattern in (_FIRST, _RARE_FIRST) and all(map(_WORDLIKE.match, named))
        titled = bool(above) and _is_heading(above[-1])
        cut = any(map(pattern.fullmatch, above))  # The heading may be one of the rows.
        if wordlike and not counting and all(map(_RANGE.match, named)):
            continue  # The ages "0 - 9" and "10 - 19" are names,
        if pattern is _ENDING and not (counting and (0 in names or not any(" " in each for each in named))):
            continue  # as are "zone 1" and "gate 2",
        if above and 0 not in names and (cut or (wordlike and not titled)):
            continue  # and "1 finger" and "2 fingers" below "fist".
        usual = all((match := pattern.fullmatch(line)) and _USUAL_NUMBER.fullmatch(match["number"]) for line in below)
        if usual and pattern is not _RARE_FIRST and len(names) == len(below) and heading <= _TITLE_LINES:
            sure = 0 in names or not above or (titled and not wordlike)
        else:  # A rarer spelling needs more evidence.
            sure = not wordlike and len(names) > 1 and (titled or (counting and not above))
        labels = by_number(names.items())
        if pattern is _ENDING or not sure:
            doubt = (
                f"the number in the label {named[0][:60]!r} is taken for part of its name; write 0,NAME if it is not"
            )
            unsure = unsure or either(plain, labels, doubt)
        elif cut or (above and wordlike and not titled):
            doubt = f"the labels' line {lines[0][:60]!r} is taken for a heading; number every line if it is a class"
            return either(labels, plain, doubt)
        else:
            return labels
    return unsure


def _names_by_number(lines: list[str], pattern: re.Pattern[str]) -> dict[int, str]:
    """Return nothing unless each line has a number that may be its class's. "20 km/h" and "1 euro" are names."""
    names: dict[int, str] = {}
    for line in lines:
        match = pattern.fullmatch(line)
        number = _number(match["number"] if match else line.rstrip(":= "))
        name = _unquoted(match["name"]) if match else ""
        if number is None or names.setdefault(number, name) != name:
            return {}
    given = list(filter(None, names.values()))
    if 2 * len(given) <= len(names) or (len(given) > 1 and len(set(given)) == 1):
        return {}
    return names if 0 in names or (1 in names and max(names) < 2 * len(names)) else {}


def _misnumbered_lines(lines: list[str], plain: Labels) -> Labels | None:
    """Return the plain names with a doubt, if the lines are numbered but for a few gaps or repeats."""
    for pattern in (_FIRST, _LAST):
        numbers = [_number(match["number"]) if match else None for match in map(pattern.fullmatch, lines)]
        counts = Counter(numbers)
        if 0 in counts and 3 * len(counts.keys() - {None}) >= 2 * len(lines):
            odd = (line for line, number in zip(lines, numbers, strict=True) if number is None or counts[number] > 1)
            if line := next(odd, None):
                doubt = f"the labels' numbers are taken for parts of the names; if they are not, give {line[:60]!r}"
                return with_caveat(plain, f"{doubt} a number of its own")
    return None


def _without_prefixes(plain: Labels) -> Labels:
    """Remove an id from before every name. A dash or a colour may be part of a name, so it stays, with a doubt."""
    names = [name for name in plain if name]
    if len(names) > 1 and all(map(_LEADING_ID.match, names)):
        return renamed(plain, lambda name: _unquoted(_LEADING_ID.sub("", name, count=1)))
    if names and all(map(_LEADING_MARK.match, names)):
        doubt = f"all of the label {names[0][:60]!r} is taken for its name; remove what comes before each name if not"
        return with_caveat(plain, doubt)
    return plain


def _is_heading(line: str) -> bool:
    return _key(line.split()[-1]) in NAME_KEYS


def _one_line(line: str) -> Labels:
    delimiter = max(_DELIMITERS, key=line.count)
    names = tuple(map(_unquoted, _cells(re.sub(r"^\[(.*,.*)]$", r"\1", line.strip()).rstrip(",; "), delimiter)))
    whole = (_unquoted(line),)
    if len(names) < 2:
        return whole
    if len(names) <= _SYNONYMS and not re.match(r"""\s*+(["']).*\1""", line):
        return Doubtful(whole, [names], "the labels' only line is taken for one class; give each class a line if not")
    return Doubtful(names, [whole], f"the labels' only line is taken for {len(names)} classes; quote it if it is one")


def _plain_lines(lines: list[str]) -> Labels:
    """Return a name for each line. A blank line may be an unused class or mere spacing, and the first a heading."""
    every = tuple(map(_unquoted, lines))
    filled = [index for index, name in enumerate(every) if name]
    if not filled:
        return ()
    dense, spaced = tuple(filter(None, every)), every[filled[0] : filled[-1] + 1]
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
    """Remove the quotes that a spreadsheet puts around a name with a comma in it."""
    name = " ".join(name.split()).rstrip(",; ")
    if len(name) > 2 and name[0] == name[-1] and name[0] in "\"'":
        return name[1:-1].replace('""', '"').strip()
    return name
