"""The heads that a detector's output shapes allow. heads.py chooses among them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from edge_master.vision.evidence import OutputInfo, Sides
from edge_master.vision.grids import ANCHORS, is_grid
from edge_master.vision.yolo import WITH_OBJECTNESS, Head, Part, row_fits

# Exporters keep 100 or 300 final boxes. Far from that, the shape alone does not suggest "end to end".
FEWEST_FINAL_BOXES, MOST_FINAL_BOXES = 10, 1000
_CANDIDATES_PER_VALUE = 10  # a detector's output is far longer than wide, unlike a transformer's tokens


@dataclass(frozen=True)
class Table:
    """An output of three axes, or one for each scale, which are joined."""

    names: tuple[str, ...]
    shape: Sides


def find_tables(info: OutputInfo) -> list[Table]:
    tables = [Table((name,), shape) for name, shape in info.shapes.items() if len(shape) == 3]
    for along, across in ((1, 2), (2, 1)) if len(tables) > 1 else ():
        counts = {table.shape[along] or 0: table.names[0] for table in tables}
        widths, total = {table.shape[across] for table in tables}, sum(counts)
        if len(counts) == len(tables) and len(widths) == 1 and is_any_grid(info, total):
            shape = (1, total, *widths) if along == 1 else (1, *widths, total)
            return [Table(tuple(counts[count] for count in sorted(counts, reverse=True)), shape)]
    return tables


def is_any_grid(info: OutputInfo, count: int | None) -> bool:
    return is_grid(info.size, count) or is_grid(info.size, count, ANCHORS)


def is_dense(info: OutputInfo, count: int | None) -> bool:
    """Return whether so many candidates are all of a detector's, and not its final boxes or its queries."""
    return (count or 0) > MOST_FINAL_BOXES or is_any_grid(info, count)


def looks_like_a_head(shape: Sides) -> bool:
    if len(shape) != 3 or shape[0] not in (1, None):
        return False
    sides = sorted(side for side in shape[1:] if side is not None)
    if shape[2] == 6 and (shape[1] is None or shape[1] >= FEWEST_FINAL_BOXES):
        return True
    return len(sides) == 2 and 5 <= sides[0] <= sides[1] / _CANDIDATES_PER_VALUE


def readings(info: OutputInfo, table: Table, kinds: Iterable[str]) -> Iterator[Head]:
    """Yield each of these kinds of head that the table could be."""
    batch, rows, columns = table.shape
    for kind in kinds if batch in (1, None) else ():
        # A converter may swap the axes. Only the number of candidates on this kind's own grid shows that.
        if kind == "yolov8":
            transposed = not is_grid(info.size, rows) or is_wide(table.shape)
        elif kind == "yolov5":
            transposed = is_grid(info.size, columns, ANCHORS) and is_wide(table.shape)
        else:
            transposed = kind in ("xyxy", "xywh") and is_wide(table.shape)
        candidates, values = (columns, rows) if transposed else (rows, columns)
        if row_fits(kind, values):
            classes = None if kind == "end2end" or values is None else values - 4 - (kind in WITH_OBJECTNESS)
            parts = tuple(Part(name, transposed) for name in table.names)
            yield Head(kind, parts, classes, candidates, corners=kind in ("end2end", "xyxy"))


def is_wide(shape: Sides) -> bool:
    return shape[1] is not None and (shape[2] is None or shape[2] > shape[1])


def flat_head(info: OutputInfo) -> Head | None:
    """Return the head of a model whose one output is a list of final boxes, with no axis for the batch."""
    if len(info.model.outputs) != 1 or [shape[1:] for shape in info.shapes.values()] not in ([(6,)], [(7,)]):
        return None
    return Head("end2end", (Part(info.model.outputs[0].name),), flat=True, corners=True)


def head_apart(info: OutputInfo) -> Head | None:
    """Return the head of a model whose two outputs are each candidate's box and each candidate's class scores."""
    shapes = {name: (*s[:2], 4) if s[2:] == (1, 4) else s for name, s in info.shapes.items()}
    if len(info.model.outputs) != 2 or [len(shape) for shape in shapes.values()] != [3, 3]:
        return None
    found = []
    for boxes, scores in (tuple(shapes), tuple(shapes)[::-1]):
        first, second = shapes[boxes][1:], shapes[scores][1:]
        count = first[first[1] != 4]
        if 4 in first and count is not None and count in second:
            parts = Part(boxes, first[1] != 4), Part(scores, second[0] != count)
            found.append(Head("xyxy", parts, second[second[0] == count], count, apart=True, corners=True))
    if len(found) > 1:  # There are four classes.
        found = [head for head in found if "box" in head.output.lower() or _gives_scores(info, head.parts[1])]
    return found[0] if len(found) == 1 else None


def _gives_scores(info: OutputInfo, part: Part) -> bool:
    return info.endings[part.name].last == {"Sigmoid"}
