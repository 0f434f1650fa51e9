"""Identifies a model's YOLO head from its metadata, its number of classes and the shapes of its outputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from edge_master.errors import OptionError, printable
from edge_master.vision.conventions import ModelDescription
from edge_master.vision.yolo import YOLO_HEADS, shape_fits

Sides: TypeAlias = tuple[int | None, ...]  # None where a side is not known, and empty where not even the rank is
OutputShapes: TypeAlias = Mapping[str, Sides]

RAW = "raw"
_MASK_PROTOTYPES = 32
# Exporters keep 100 or 300 final boxes. Far from that, only metadata or a flag can say "end to end".
_FEWEST_FINAL_BOXES, _MOST_FINAL_BOXES = 10, 1000
_CANDIDATES_PER_VALUE = 10  # a detector's output is far longer than wide, unlike a transformer's tokens


@dataclass(frozen=True)
class Head:
    """The layout of a YOLO detector's boxes, and the name of the output that holds them."""

    kind: str  # one of YOLO_HEADS
    output: str
    classes: int | None  # where the shape tells


def why_no_boxes(shapes: OutputShapes, described: ModelDescription) -> str | None:
    """Return the reason if this is a variant of a detector whose outputs would be misread as plain boxes."""
    if described.task not in (None, "detect", "classify"):
        return f"the model's task is {printable(described.task or '', 40)}, which is not decoded"
    masks = any(len(shape) == 4 and shape[1] == _MASK_PROTOTYPES for shape in shapes.values())
    if masks and any(map(_looks_like_a_head, shapes.values())):
        return "the model gives segmentation masks, which are not decoded"
    return None


def find_head(shapes: OutputShapes, described: ModelDescription, labels: int, named: str | None) -> Head | None:
    """Return the model's head, or None if the model is not read as a detector.

    `labels` is the number of labels that the user gave, or 0, and `named` is the value of --head. Raises OptionError if
    the user must name or correct the head.
    """
    if reason := why_no_boxes(shapes, described):
        if named:
            raise OptionError(f"--head {named} does not apply: {reason}")
        return None
    counts = {labels, len(described.labels)} - {0}
    kinds = [named] if named else ["end2end"] if described.end_to_end else YOLO_HEADS
    possible = [
        _head(kind, name, shape)
        for name, shape in shapes.items()
        for kind in kinds
        if shape_fits(kind, shape or (None,) * 3) and (shape or len(kinds) == 1)
    ]
    fitting = [head for head in possible if not counts or head.classes is None or head.classes in counts]
    if len(kinds) > 1:
        tables = [shape for shape in shapes.values() if len(shape) == 3]
        expected = described.task == "detect" or described.family == "yolov5"
        if len(tables) != 1 or not (expected or _looks_like_a_head(tables[0]) or (counts and fitting)):
            return None
        fitting = _likeliest(fitting, tables[0], described) if counts or expected else []
    if len(fitting) == 1:
        return fitting[0]

    found = ", ".join("×".join(str(side or "?") for side in shape) for shape in shapes.values() if shape) or "?"
    classes = f" with {' or '.join(map(str, sorted(counts)))} classes" if counts else ""
    if named and not fitting:
        raise OptionError(f"the model's output of {found} is no {named} head{classes}; check --head and --labels")
    if named:
        raise OptionError(f"several of the model's outputs ({found}) could be a {named} head; export only one")
    if counts and not fitting:
        raise OptionError(
            f"the model's output of {found} is no known head{classes}; check the labels, or name the head with "
            f"--head {'|'.join((*YOLO_HEADS, RAW))}"
        )
    choices = "|".join(dict.fromkeys([*(head.kind for head in fitting or possible), RAW]))
    raise OptionError(f"the model does not say how to read its output of {found}; name the head with --head {choices}")


def _head(kind: str, output: str, shape: Sides) -> Head:
    values = None if kind == "end2end" or not shape else shape[1 if kind == "yolov8" else 2]
    return Head(kind, output, None if values is None else values - (4 if kind == "yolov8" else 5))


def _looks_like_a_head(shape: Sides) -> bool:
    if len(shape) != 3 or shape[0] not in (1, None):
        return False
    sides = sorted(side for side in shape[1:] if side is not None)
    if shape[2] == 6 and (shape[1] is None or shape[1] >= _FEWEST_FINAL_BOXES):
        return True
    return len(sides) == 2 and 5 <= sides[0] <= sides[1] / _CANDIDATES_PER_VALUE


def _likeliest(heads: list[Head], shape: Sides, described: ModelDescription) -> list[Head]:
    """Narrow down the possible heads, as far as the metadata and the shape allow."""
    _, rows, columns = shape
    if described.end_to_end is False or (rows or 0) > _MOST_FINAL_BOXES:
        heads = [head for head in heads if head.kind != "end2end"]
    # Each exporter writes heads of its own. And there are more candidates than values to each.
    own = {"yolov5": ("yolov5",), "ultralytics": ("yolov8", "end2end")}.get(described.family or "", YOLO_HEADS)
    heads = [head for head in heads if head.kind in own] or heads
    wide = rows is not None and (columns is None or columns > rows)
    return [head for head in heads if (head.kind == "yolov8") == wide] or heads
