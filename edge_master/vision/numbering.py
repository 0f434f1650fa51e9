"""Decides which class each name belongs to, where a file of labels can be read in more than one way."""

import logging
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Self, TypeAlias

log = logging.getLogger(__name__)

Labels: TypeAlias = tuple[str, ...]  # by class; "" where a class has no name

MAX_CLASSES = 1_000_000

_BACKGROUND = re.compile(r"[\W_]*(?:background|bg|dummy|unlabell?ed)[\W_]*|\?\?\?", re.IGNORECASE)
_IMAGENET = 1000  # TensorFlow's models put a background class before these


class Doubtful(tuple[str, ...]):
    """The likeliest labels of a file that has `others` readings.

    `doubt` says what was assumed, and the cure. So does `caveat`, for what no number of classes can settle.
    """

    others: tuple[Labels, ...]
    doubt: str
    caveat: str

    def __new__(cls, likeliest: Labels, others: Iterable[Labels] = (), doubt: str = "", caveat: str = "") -> Self:
        labels = super().__new__(cls, likeliest)
        labels.others, labels.doubt, labels.caveat = tuple(others), doubt, caveat
        return labels


def either(likeliest: Labels, other: Labels, doubt: str) -> Labels:
    """Return labels that may be read in any way that one of the two may."""
    first = _doubtful(likeliest)
    doubts = ". Also, ".join(filter(None, (doubt, first.doubt)))
    return Doubtful(first, [*first.others, *_readings(other)], doubts, first.caveat or _doubtful(other).caveat)


def with_caveat(labels: Labels, caveat: str) -> Labels:
    return Doubtful(labels, _doubtful(labels).others, _doubtful(labels).doubt, caveat)


def renamed(labels: Labels, rename: Callable[[str], str]) -> Labels:
    """Return the labels with each name changed, in every reading."""
    first, *others = (tuple(map(rename, reading)) for reading in _readings(labels))
    return Doubtful(first, others, _doubtful(labels).doubt, _doubtful(labels).caveat)


def _doubtful(labels: Labels) -> Doubtful:
    return labels if isinstance(labels, Doubtful) else Doubtful(labels)


def _readings(labels: Labels) -> list[Labels]:
    return list(dict.fromkeys([tuple(labels), *_doubtful(labels).others]))


def by_number(pairs: Iterable[tuple[int, str]]) -> Labels:
    """Return numbered names in class order. Raises ValueError."""
    names: dict[int, str] = {}
    for number, name in pairs:
        if not 0 <= number < MAX_CLASSES:
            raise ValueError(f"it has a class numbered {number}; numbers start at 0, and the limit is {MAX_CLASSES:,}")
        if names.setdefault(number, name) != name:
            raise ValueError(f"the number {number} is given twice, to {names[number][:40]!r} and {name[:40]!r}")
    indexed = tuple(names.get(number, "") for number in range(max(names, default=-1) + 1))
    if not names or 0 in names:
        return indexed
    if len(names) == len(indexed) - 1:
        doubt = f"the labels are numbered from 1, and {indexed[1][:40]!r} is taken for class 0; add a class 0 if not"
        return Doubtful(indexed[1:], [indexed], doubt)
    # COCO numbers 80 names up to 90, and its models have 91, 90 or 80 classes.
    return Doubtful(indexed, [indexed[1:], tuple(names[number] for number in sorted(names))])


def settled(labels: Labels, shapes: Mapping[str, Sequence[int | None]], stated: int = 0) -> Labels:
    """Return the reading that has as many names as outputs of these shapes have classes, or else the likeliest.

    `stated` is the number of the model's own labels, which counts where no shape tells. What is assumed is logged.
    """
    counts = {_classes(shape, alone=len(shapes) == 1) for shape in shapes.values()} - {0} or {stated} - {0}
    readings, doubt = _readings(labels), _doubtful(labels).doubt
    if caveat := _doubtful(labels).caveat:
        log.warning("%s", caveat)
    explained = any(len(reading) in counts and all(reading[:1]) for reading in readings)  # by a heading or a blank line
    # A YOLO table may be transposed, and then has a class more or fewer than it seems to.
    if (
        not explained
        and all(labels)
        and any(len(shape) == 3 and {len(labels) + 4, len(labels) + 5} & {*shape} for shape in shapes.values())
    ):
        counts = counts and counts | {len(labels)}
    if fitting := [reading for reading in readings if len(reading) in counts]:
        if doubt and any(len(other) == len(fitting[0]) for other in fitting[1:]):
            log.warning("%s", doubt)
        return fitting[0]
    if len(labels) - 1 in counts and _BACKGROUND.fullmatch(labels[0]):
        log.warning("the labels are one more than the classes, so the first, %r, is left out", labels[0])
        return labels[1:]
    if len(labels) == _IMAGENET and _IMAGENET + 1 in counts:
        log.warning("there are 1000 labels for 1001 classes, so class 0 is taken for the background")
        return ("background", *labels)
    if doubt:
        log.warning("%s", doubt)
    return readings[0]


def _classes(shape: Sequence[int | None], *, alone: bool) -> int:
    """Return the number of classes in an output, or 0 if its shape does not tell. A lone table holds boxes too."""
    sides = [side or 1 for side in shape]
    if len(sides) != 3:
        per_picture = sides[1:] or sides or [1]
        return max(per_picture) if max(per_picture) == math.prod(per_picture) > 1 else 0
    rows, columns = shape[1] or math.inf, shape[2] or math.inf
    if not alone:
        return sides[2] if sides[2] > 1 and sides[2] != 4 else 0
    if columns in (6, 7) or rows == columns:  # Such a row may hold a class's number, and not a score for each.
        return 0
    return max(0, int(rows - 4 if rows < columns else columns - 5))
