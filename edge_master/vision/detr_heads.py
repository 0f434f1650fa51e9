"""Identifies the heads of the DETR family, which give a box and class scores for each of a few hundred queries.

Equal shapes may hold a softmax's logits or a sigmoid's, so the kind is taken from evidence, and never from shapes.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from edge_master.errors import OptionError
from edge_master.vision import box_values as values
from edge_master.vision.companions import PICTURE_SIZE
from edge_master.vision.conventions import LABELS_KEY
from edge_master.vision.evidence import NotDecoded, OutputInfo, spell
from edge_master.vision.layouts import is_dense
from edge_master.vision.scores import Scores, stated_scores

# The first has a softmax whose last class means no object. The others have sigmoids, and differ in their preprocessing.
DETR, RT_DETR, RF_DETR = DETR_HEADS = ("detr", "rtdetr", "rfdetr")

_MODEL_TYPES = {  # of Hugging Face's config.json
    **dict.fromkeys(("detr", "table-transformer", "yolos"), DETR),
    **dict.fromkeys(("rt_detr", "rt_detr_v2", "d_fine"), RT_DETR),
    **dict.fromkeys(("rf_detr", "lw_detr", "deformable_detr", "conditional_detr", "dab-detr"), RF_DETR),
}
_RF_DETR_NAMES = ("dets", "labels")
_NAMES = (("pred_boxes", "logits"), ("pred_boxes", "pred_logits"), _RF_DETR_NAMES)
_FINAL_NAMES = ("boxes", "scores", "labels")
_NEARLY_ALL = 0.9  # of the queries find nothing in a made-up picture


class Form(Enum):
    APART = auto()  # two outputs: centres and sizes as fractions, and a value for each class
    TABLE = auto()  # Ultralytics' one: such a box, and then each class's score, or a score and a class
    FINAL = auto()  # three: corners, scores and classes


@dataclass(frozen=True)
class DetrHead:
    kind: str
    form: Form
    outputs: tuple[str, ...]  # in the order of the form
    classes: int = 0  # where the shape tells
    logits: bool = False  # The graph has not applied its softmax or sigmoid.


def find_detr_head(info: OutputInfo) -> DetrHead | None:
    """Return the model's head, or None if it is not of this family.

    Raises NotDecoded if the user must name the head, and OptionError if the named one does not fit.
    """
    named = info.overrides.head
    head = _table(info) or _final(info) or _apart(info)
    if named and (head is None or (named == DETR and head.form is not Form.APART)):
        raise OptionError(f"the model's output of {spell(info.shapes.values())} is no {named} head; check --head")
    return head


def _table(info: OutputInfo) -> DetrHead | None:
    stated = info.description.task == "rt-detr"
    if len(info.model.outputs) != 1 or not (stated or (info.overrides.head and not info.description.family)):
        return None
    for name, shape in info.shapes.items():
        columns = (shape[2] or 6) if len(shape) == 3 else 0
        if columns > 4 and (stated or not is_dense(info, max(shape[1] or 0, columns))):
            return DetrHead(info.overrides.head or RT_DETR, Form.TABLE, (name,), 0 if columns == 6 else columns - 4)
    return None


def _final(info: OutputInfo) -> DetrHead | None:
    ranks = {spec.name: len(spec.shape) for spec in info.model.outputs}
    if any(ranks.get(name) not in (rank, 0) for name, rank in zip(_FINAL_NAMES, (3, 2, 2), strict=True)):
        return None
    if not info.overrides.head and all(spec.name != PICTURE_SIZE for spec in info.model.inputs):
        raise _request(info, RT_DETR)
    return DetrHead(info.overrides.head or RT_DETR, Form.FINAL, _FINAL_NAMES)


def _apart(info: OutputInfo) -> DetrHead | None:
    if not (pair := _boxes_and_classes(info)):
        return None
    stated = stated_scores(info.endings[pair[1]]) is Scores.PROBABILITIES
    if not (kind := info.overrides.head):
        if pair not in _NAMES and (stated or not _could_be_queries(info, *pair)):
            return None
        kind = _stated_kind(info, pair) or _evident_kind(info, pair[1])
        if kind is None or (pair not in _NAMES and info.endings[pair[0]].last != {"Sigmoid"}):
            raise _request(info, *DETR_HEADS)
    columns = info.shapes[pair[1]][2] or 0
    if kind == DETR and columns == 1:
        raise OptionError(f"the model has one logit to a box, and a detr head has more; give --head {RT_DETR}")
    return DetrHead(kind, Form.APART, pair, max(0, columns - (kind == DETR)), logits=not stated)


def _boxes_and_classes(info: OutputInfo) -> tuple[str, str] | None:
    """Return the names of the output with each query's box, and of that with its value for each class."""
    shapes = {name: shape for name, shape in info.shapes.items() if len(shape) == 3}
    pairs = [
        (boxes, classes)
        for boxes in shapes
        for classes in shapes
        if boxes != classes and shapes[boxes][2] in (4, None) and shapes[boxes][1] == shapes[classes][1]
    ]
    if known := [pair for pair in pairs if pair in _NAMES]:
        return known[0]
    if len(pairs) > 1:  # There are four logits to a box.
        pairs = [pair for pair in pairs if "box" in pair[0].lower() or info.endings[pair[0]].last == {"Sigmoid"}]
    return pairs[0] if len(pairs) == 1 and len(info.model.outputs) == 2 else None


def _could_be_queries(info: OutputInfo, boxes: str, classes: str) -> bool:
    """Return whether outputs of unknown names hold logits, and a few boxes that could be centres in fractions."""
    if is_dense(info, info.shapes[boxes][1]) or not info.trial:
        return False
    rows = info.trial[boxes].reshape(-1, info.trial[boxes].shape[-1])
    centres = rows.shape[1] == 4 and values.are_within_picture(rows) and values.are_corners(rows) is not True
    return centres and not values.are_scores(info.trial[classes])


def _stated_kind(info: OutputInfo, pair: tuple[str, str]) -> str | None:
    """Return the kind that the names, the config, the graph or the model's own labels show."""
    described, last, columns = info.description, info.endings[pair[1]].last, info.shapes[pair[1]][2]
    if last == {"Softmax"}:
        return DETR
    if pair == _RF_DETR_NAMES:
        return RF_DETR
    # A config may belong to another model in the folder, so it counts only if its classes fit.
    kind, count = _MODEL_TYPES.get(described.model_type or ""), len(described.labels)
    if kind and (not count or columns in (None, count + (kind == DETR))):
        return kind
    # Deformable attention samples a grid, and its models are trained with a sigmoid.
    if last == {"Sigmoid"} or any(node.op_type == "GridSample" for node in info.model.nodes):
        return _sigmoid_kind(info)
    own_labels = LABELS_KEY in info.model.meta.custom_metadata_map
    return DETR if own_labels and count and columns == count + 1 else None


def _evident_kind(info: OutputInfo, classes: str) -> str | None:
    """Return the kind by how the model says that it sees nothing: with a high last logit, or with no high logit."""
    if not info.trial or not info.trial[classes].size:
        return None
    logits = info.trial[classes].reshape(-1, info.trial[classes].shape[-1])
    last_wins, best = (logits.argmax(axis=1) == logits.shape[1] - 1).mean(), logits.max(axis=1)
    if logits.shape[1] > 1 and min(last_wins, (best > 0).mean()) >= _NEARLY_ALL:
        return DETR
    if logits.shape[1] == 1 or (last_wins < 0.5 and np.mean(best < 0) >= _NEARLY_ALL):
        return _sigmoid_kind(info)
    return None


def _sigmoid_kind(info: OutputInfo) -> str:
    """RT-DETR and D-FINE begin with 3×3 filters. Models that normalise as for ImageNet begin with 7×7 or patches."""
    first = next((node for node in info.model.nodes if node.op_type == "Conv"), None)
    filters = info.model.weights.get(first.input[1]) if first else None
    return RF_DETR if filters is not None and filters.shape[-1] >= 7 else RT_DETR


def _request(info: OutputInfo, *kinds: str) -> NotDecoded:
    return NotDecoded(
        f"the model does not say how to read its outputs of {spell(info.shapes.values())}, so they are not decoded; "
        f"name the head with --head {'|'.join(kinds)}|raw"
    )
