"""Identifies a detector's head from its metadata, its labels, its graph's last operators and its values.

The shapes give the possible heads (layouts.py), and the evidence narrows them to one. The values cost a trial frame on
the gateway, so they are consulted only where an exporter's metadata and the graph leave a doubt.
"""

from dataclasses import replace

import numpy as np

from edge_agent.protocol import Array
from edge_master.errors import InputError, OptionError, printable
from edge_master.vision import box_values as values
from edge_master.vision.endings import LAYER
from edge_master.vision.evidence import NotDecoded, OutputInfo, spell
from edge_master.vision.grids import ANCHORS, grid_cells, is_grid
from edge_master.vision.layouts import (
    Table,
    find_tables,
    flat_head,
    head_apart,
    is_any_grid,
    is_dense,
    is_wide,
    looks_like_a_head,
    readings,
)
from edge_master.vision.yolo import WITH_OBJECTNESS, YOLO_HEADS, Head

RAW = "raw"
MASK_PROTOTYPES = 32
_TASKS = ("segment", "pose", "obb")  # task_heads.py finds their heads.
_BY_SHAPE = ("yolov5", "yolov8", "end2end")  # The other kinds have the shapes of these.
_EXPORTERS_HEADS = {"yolov5": ("yolov5",), "ultralytics": ("yolov8", "end2end")}
_EXPORT_DECODED = "export the model with its decoding, as YOLOv7's --grid does"


def find_head(info: OutputInfo) -> Head | None:
    """Return the model's head, or None if nothing suggests a detector.

    Raises NotDecoded for a detector that is not read, and OptionError if the user must name or correct the head.
    """
    named = info.overrides.head
    if reason := _why_no_plain_boxes(info):
        raise NotDecoded(f"--head {named} does not apply: {reason}" if named else reason)
    if (head := flat_head(info)) and (named == "end2end" or (not named and info.endings[head.output].selects)):
        return _final_boxes(head, info)
    if (head := head_apart(info)) and (named in ("xyxy", "xywh") or (not named and is_dense(info, head.candidates))):
        return _boxes_apart(head, info)
    if not named and (tasks := _tasks_of_final_boxes(info)):
        raise NotDecoded(_request(info, *tasks))
    if head := _choose(info):
        return completed(head, info)
    if reason := _why_not_joined(info):
        raise NotDecoded(reason)
    return None


def completed(head: Head, info: OutputInfo) -> Head:
    """Return a head of a known kind with the way in which its boxes are written. Raises as `find_head` does."""
    return _final_boxes(head, info) if head.kind == "end2end" else _dense_boxes(head, info)


def has_prototypes(info: OutputInfo) -> bool:
    """Return whether one of the outputs has the shape of the maps from which masks are made."""
    return any(len(shape) == 4 and MASK_PROTOTYPES in shape[1::2] for shape in info.shapes.values())


def turns_boxes(head: Head, info: OutputInfo) -> bool:
    """Return whether the graph computes its boxes from an angle."""
    return {"Sin", "Cos"} <= info.endings[head.output].tail and is_any_grid(info, head.candidates)


def _why_no_plain_boxes(info: OutputInfo) -> str | None:
    """Return the reason if this is a variant of a detector whose outputs would be misread as plain boxes."""
    if (task := info.description.task) in _TASKS:
        return f"the model's task is {task}, which is not decoded as plain boxes"
    if task not in (None, "detect", "classify"):
        return f"the model's task is {printable(task or '', 40)}, which is not decoded"
    masks = any(len(shape) == 4 and shape[1] == MASK_PROTOTYPES for shape in info.shapes.values())
    tables = [shape for shape in info.shapes.values() if len(shape) == 3]
    if masks and any(looks_like_a_head(shape) or is_any_grid(info, shape[2]) for shape in tables):
        return "the model seems to give segmentation masks, which are not decoded without --head segment"
    return None


def _tasks_of_final_boxes(info: OutputInfo) -> list[str]:
    """Return the tasks that a table of final boxes could be for, if further values follow its class numbers."""
    for name, shape in info.shapes.items():
        width = (shape[2] or 0) if len(shape) == 3 and shape[1] and not is_dense(info, shape[1]) else 0
        if width > 6 and info.endings[name].selects and info.trial:
            classes = np.asarray(info.trial[name])[..., 5]
            if (classes == classes.round()).all():
                return ["segment"] if has_prototypes(info) else ["obb"] if width == 7 else ["pose"]
    return []


def _why_not_joined(info: OutputInfo) -> str | None:
    """Return the reason if the model has a detector's outputs, but not in one table."""
    shapes = list(info.shapes.values())
    if len({shape for shape in shapes if len(shape) > 3}) > 1 and all(len(shape) > 3 for shape in shapes):
        return (
            f"the model gives feature maps ({spell(shapes)}), which are not decoded; if they are a detector's, one for "
            f"each scale, {_EXPORT_DECODED}"
        )
    if len(info.model.outputs) > 1 and any(len(shape) == 3 and shape[2] == 4 for shape in shapes):
        return (
            f"the model seems to give its boxes apart from its scores ({spell(shapes)}), in a way that is not decoded; "
            "export it with one output"
        )
    if sum(map(looks_like_a_head, shapes)) > 1:
        return f"several of the model's outputs ({spell(shapes)}) could be its head; export only one"
    return None


def _class_counts(info: OutputInfo) -> set[int]:
    return {len(info.overrides.labels or ()), len(info.description.labels)} - {0}


def _choose(info: OutputInfo) -> Head | None:
    """Return the one kind of head that a table of boxes with their scores can be."""
    described, named, counts, tables = info.description, info.overrides.head, _class_counts(info), find_tables(info)
    kinds = (named,) if named else ("end2end",) if described.end_to_end else _BY_SHAPE
    if len(kinds) == 1:
        tables += [Table((name,), (None,) * 3) for name, shape in info.shapes.items() if not shape]
    possible = [head for table in tables for head in readings(info, table, kinds)]
    fitting = [head for head in possible if not counts or head.classes is None or head.classes in counts]
    if len(kinds) > 1:
        expected = described.task == "detect" or described.family == "yolov5"
        if len(tables) != 1 or not (expected or (counts and fitting) or looks_like_a_head(tables[0].shape)):
            return None
        shown = [head for head in fitting if _shows_itself(head, info)]
        fitting = shown or (_likeliest(fitting, tables[0], info) if counts or expected else [])
    if len(fitting) == 1:
        return fitting[0]

    found = spell(info.shapes.values())
    classes = f" with {' or '.join(map(str, sorted(counts)))} classes" if counts else ""
    refusal = NotDecoded if any(len(table.names) > 1 for table in tables) else OptionError
    if named and not fitting:
        raise OptionError(f"the model's output of {found} is no {named} head{classes}; check --head and --labels")
    if named:
        raise OptionError(f"several of the model's outputs ({found}) could be a {named} head; export only one")
    if counts and not fitting:
        raise refusal(
            f"the model's output of {found} is no known head{classes}; check the labels, or name the head with "
            f"--head {'|'.join((*YOLO_HEADS, *_TASKS, RAW))}"
        )
    choices = [head.kind for head in fitting or possible]
    choices += ["yolox" for head in fitting or possible if _could_be_yolox(head, info)]
    # Keypoints and angles have the shape of further classes.
    if "yolov8" in choices and not described.family and len(tables) == 1 and is_wide(tables[0].shape):
        choices += ["pose", "obb"]
    raise refusal(_request(info, *choices))


def _request(info: OutputInfo, *kinds: str) -> str:
    found, choices = spell(info.shapes.values()), "|".join(dict.fromkeys([*kinds, RAW]))
    return f"the model does not say how to read its output of {found}; name the head with --head {choices}"


def _shows_itself(head: Head, info: OutputInfo) -> bool:
    """Return whether the graph or the values prove this kind of head, with no help from labels."""
    if info.description.family == "ultralytics" and not _could_be_yolox(head, info):
        return head.kind == "end2end" and info.endings[head.output].selects
    if head.kind != "end2end":
        return _could_be_yolox(head, info) and bool(_has_offsets(head, info) or _decodes_as_yolox(head, info))
    if info.endings[head.output].selects:
        return True
    rows = _trial(head, info)
    return _ends_in_classes(rows) and values.are_corners(rows[:, :4]) is True


def _likeliest(heads: list[Head], table: Table, info: OutputInfo) -> list[Head]:
    """Narrow down the possible heads, as far as the metadata, the shape and the last column allow."""

    def could_be_final(head: Head) -> bool:
        rows = _trial(head, info)
        if info.description.end_to_end is False or (len(heads) > 1 and not values.are_whole(rows[:, 5])):
            return False
        ordered = values.are_corners(rows[:, :4]) is not False
        return not is_dense(info, head.candidates) or (_ends_in_classes(rows) and ordered)

    heads = [head for head in heads if head.kind != "end2end" or could_be_final(head)]
    # Each exporter writes heads of its own. And there are more candidates than values to each.
    heads = [head for head in heads if _is_exporters_own(head, info)] or heads
    return [head for head in heads if head.parts[0].transposed == is_wide(table.shape)] or heads


def _ends_in_classes(rows: Array) -> bool:
    """Return whether the sixth column holds class numbers, and cannot be the score of a model's one class."""
    scored = rows[rows[:, 4] > 0, 5]
    return values.are_whole(rows[:, 5]) and bool((scored != 1).any())


def _final_boxes(head: Head, info: OutputInfo) -> Head:
    """Complete an end2end head. DeepStream's exports have its columns, but keep every candidate."""
    boxes = _trial(head, info)[:, :4]
    if values.are_many(boxes) and values.are_corners(boxes) is False:
        raise NotDecoded(f"the boxes in the model's output of {spell(info.shapes.values())} are not an end2end head's")
    told = bool(info.description.end_to_end) or info.endings[head.output].selects
    return replace(head, suppressed=told or not is_dense(info, head.candidates), vouched=_is_vouched(head, info))


def _boxes_apart(head: Head, info: OutputInfo) -> Head:
    named, rows, found = info.overrides.head, _trial(head, info), spell(info.shapes.values())
    if named:
        return replace(head, kind=named, corners=named == "xyxy")
    boxes, scores = rows[:, :4], rows[:, 4:]
    if not values.are_scores(scores):
        raise NotDecoded(f"the model's outputs of {found} hold no scores from 0 to 1; {_EXPORT_DECODED}")
    if len(scores) and scores.shape[1] > 1 and np.allclose(scores.sum(axis=1), 1, atol=values.SLACK):
        raise NotDecoded(f"the scores in the model's outputs of {found} count a background class, which is not decoded")
    corners = values.are_corners(boxes)
    decoded = values.are_pixels(boxes) or values.are_within_picture(boxes)
    if corners is None or not (corners or (decoded and (boxes[:, 2:] >= 0).all())):
        raise NotDecoded(_request(info, "xyxy", "xywh"))
    return replace(head, kind="xyxy" if corners else "xywh", corners=corners)


def _dense_boxes(head: Head, info: OutputInfo) -> Head:
    """Complete a head that has every candidate: offsets or decoded boxes, and centres or corners."""
    named, boxes = info.overrides.head, _trial(head, info)[:, :4]
    if turns_boxes(head, info) and not head.rotated:
        raise OptionError(f"the model's boxes have angles, so it is no {named or head.kind} head; give --head obb")
    if head.kind in ("xyxy", "xywh") or _is_vouched(head, info):
        return replace(head, vouched=_is_vouched(head, info))
    if head.kind == "yolox":
        offsets = _has_offsets(head, info) is not False
        if offsets and info.size and head.candidates and not is_grid(info.size, head.candidates):
            raise OptionError(f"the model's {head.candidates} candidates are no YOLOX grid for its input; check --head")
        return replace(head, offsets=offsets)
    if _could_be_yolox(head, info):
        told = _has_offsets(head, info)
        if told and named:
            raise OptionError(f"the model's boxes are offsets on a grid, so it is no {named} head; give --head yolox")
        if told or (not named and _decodes_as_yolox(head, info)):
            return replace(head, kind="yolox", offsets=bool(told))
        if told is None and not named and not _is_exporters_own(head, info):
            raise OptionError(_request(info, "yolov5", "yolox"))
    elif head.kind == "yolov8" and not head.parts[0].transposed and _has_objectness(head, info):
        raise OptionError("the model's fifth value is an objectness and no class; check --head and --labels")
    if _is_undecoded(head, boxes, info):
        raise NotDecoded(
            f"the boxes in the model's output of {spell(info.shapes.values())} are neither pixels nor fractions, so "
            f"they are not decoded; {_EXPORT_DECODED}"
        )
    return replace(head, corners=values.are_corners(boxes) is True)


def _is_undecoded(head: Head, boxes: Array, info: OutputInfo) -> bool:
    """Return whether the boxes are relative to cells or anchors in a way that only the model's own code knows."""
    if not values.are_many(boxes) or values.are_pixels(boxes) or _follows_grid(boxes, info):
        return False
    squashed = info.endings[head.output].last == {"Sigmoid"} and is_grid(info.size, head.candidates, ANCHORS)
    return squashed or not values.are_fractions(boxes) or bool((boxes[:, 2:] < -values.SLACK).mean() > 0.05)


def _follows_grid(boxes: Array, info: OutputInfo) -> bool:
    cells = grid_cells(info.size, len(boxes))
    return cells is not None and values.follow_grid(boxes, cells)


def _could_be_yolox(head: Head, info: OutputInfo) -> bool:
    return head.kind in WITH_OBJECTNESS and is_grid(info.size, head.candidates)


def _has_offsets(head: Head, info: OutputInfo) -> bool | None:
    """Return whether the boxes are YOLOX's offsets, or None if they could as well be fractions."""
    boxes = _trial(head, info)[:, :4]
    if values.are_pixels(boxes) or _follows_grid(boxes, info):
        return False
    # In YOLOX the boxes come straight from a convolution, and the scores through a sigmoid.
    straight = info.endings[head.output].last == {LAYER, "Sigmoid"}
    return True if values.are_offsets(boxes) or (straight and values.are_within_picture(boxes)) else None


def _decodes_as_yolox(head: Head, info: OutputInfo) -> bool:
    """YOLOX's own decoding raises sizes to a power, and its first layer deals the pixels into four slices."""
    return "Exp" in info.endings[head.output].tail and not info.first_operators.isdisjoint({"Slice", "SpaceToDepth"})


def _has_objectness(head: Head, info: OutputInfo) -> bool:
    """Return whether a table in YOLOv8's layout is YOLOX's, or YOLOv6's, whose objectness is always 1."""
    rows = _trial(head, info)
    return bool(_has_offsets(head, info) or _decodes_as_yolox(head, info) or (len(rows) and (rows[:, 4] == 1).all()))


def _is_exporters_own(head: Head, info: OutputInfo) -> bool:
    return head.kind in _EXPORTERS_HEADS.get(info.description.family or "", ())


def _is_vouched(head: Head, info: OutputInfo) -> bool:
    """Return whether the metadata names an exporter of this head, and the graph ends as that exporter's do."""
    ending = info.endings[head.output]
    as_exported = len(head.parts) == 1 and head.parts[0].transposed == (head.kind == "yolov8")
    decodes = ending.selects if head.kind == "end2end" else {"Sigmoid", "Mul"} <= ending.tail
    return _is_exporters_own(head, info) and as_exported and decodes and not _could_be_yolox(head, info)


def _trial(head: Head, info: OutputInfo) -> Array:
    """Return the head's table for the trial picture. It has no rows if there is no need of them, or no way to them."""
    try:
        if not _is_vouched(head, info) and info.trial:
            return np.nan_to_num(head.table(info.trial), posinf=0, neginf=0)
    except InputError:
        pass  # The first frame will show the same fault, and name it.
    return np.zeros((0, 6), np.float32)
