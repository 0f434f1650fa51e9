"""Identifies the head of a model whose candidates each end in further values: a mask's weights, keypoints or an angle.

Nothing but the metadata or --head tells those values from class scores.
"""

from dataclasses import dataclass, replace

import numpy as np

from edge_agent.protocol import Array
from edge_master.errors import OptionError, printable
from edge_master.vision.evidence import NotDecoded, OutputInfo, OutputShapes, spell
from edge_master.vision.grids import ANCHORS, is_grid
from edge_master.vision.heads import completed
from edge_master.vision.layouts import is_any_grid, is_dense, is_wide
from edge_master.vision.yolo import Head, Part

_BEFORE_CLASSES = {"yolov8": 4, "yolov5": 5, "end2end": 6}  # An end2end head has no class scores after those.


def has_task(info: OutputInfo, task: str) -> bool:
    """Return whether the metadata or --head names this task. Raises NotDecoded if they contradict each other."""
    stated, named = info.description.task, info.overrides.head
    if named == task and stated not in (None, task):
        raise NotDecoded(f"--head {task} does not apply: the model's task is {printable(stated or '', 40)}")
    return task in (stated, named)


def known_shapes(info: OutputInfo) -> OutputShapes:
    """Return the outputs' shapes, with those that the graph leaves open taken from a trial frame."""
    return {
        name: np.shape(info.trial[name]) if (not shape or None in shape[1:]) and info.trial else shape
        for name, shape in info.shapes.items()
    }


@dataclass(frozen=True)
class TaskTable:
    """A model's one table of candidates, before it is known where their class scores end."""

    info: OutputInfo
    task: str
    kind: str  # a key of _BEFORE_CLASSES
    part: Part
    candidates: int | None
    open_values: int  # of each candidate: its class scores and its further values

    @classmethod
    def find(cls, info: OutputInfo, task: str) -> "TaskTable":
        """Raises NotDecoded unless the model has exactly one table."""
        tables = {name: shape for name, shape in known_shapes(info).items() if len(shape) == 3}
        if len(tables) != 1:
            raise misfit(info, task)
        ((name, (batch, rows, columns)),) = tables.items()
        described, wide = info.description, is_wide(tables[name])
        dense = wide or described.end_to_end is False or is_dense(info, rows) or is_dense(info, columns)
        if described.end_to_end or info.endings[name].selects or not (dense or described.family == "yolov5"):
            kind, transposed = "end2end", False
        else:
            on_grid = is_any_grid(info, columns)
            transposed = wide if on_grid == is_any_grid(info, rows) else on_grid
            anchored = described.family == "yolov5" or is_grid(info.size, columns if transposed else rows, ANCHORS)
            kind = "yolov5" if anchored and described.family != "ultralytics" else "yolov8"
        candidates, values = (columns, rows) if transposed else (rows, columns)
        if values is None or batch not in (1, None):
            raise misfit(info, task)
        return cls(info, task, kind, Part(name, transposed), candidates, values - _BEFORE_CLASSES[kind])

    def fits(self, extras: int) -> bool:
        """Return whether the labels allow so many further values to each candidate."""
        classes, labels = self.open_values - extras, self.info.description.labels or self.info.labels
        return extras > 0 and (classes == 0 if self.kind == "end2end" else classes > 0 and len(labels) in (0, classes))

    def trial(self) -> Array:
        """Return the open values of each candidate that a trial frame gives, without the rows that are padding."""
        if not self.info.trial:
            return np.zeros((0, self.open_values), np.float32)
        (table,) = np.asarray(self.info.trial[self.part.name], np.float32)
        rows = table.T if self.part.transposed else table
        return np.asarray(rows[rows[:, :4].any(axis=1), _BEFORE_CLASSES[self.kind] :])

    def head(self, extras: int, *, rotated: bool = False) -> Head:
        """Return the head that has so many further values. Raises NotDecoded if the model cannot have it."""
        if not self.fits(extras):
            raise misfit(self.info, self.task)
        final = self.kind == "end2end"
        classes = None if final else self.open_values - extras
        head = Head(self.kind, (self.part,), classes, self.candidates, suppressed=final, extras=extras, rotated=rotated)
        try:
            return head if rotated and final else completed(replace(head, corners=final), self.info)
        except OptionError as error:
            raise NotDecoded(str(error)) from error


def misfit(info: OutputInfo, task: str) -> NotDecoded:
    labels = info.description.labels or info.labels
    return NotDecoded(
        f"the model's output of {spell(info.shapes.values())} is no {task} head"
        f"{f' with {len(labels)} classes' if labels else ''}, so it is not decoded"
        f"{'' if info.description.task else '; check --head and --labels'}"
    )
