"""Oriented boxes: each object has four corners, and its plain box is the upright one around them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from edge_master.vision.box_values import are_scores
from edge_master.vision.evidence import OutputInfo
from edge_master.vision.heads import turns_boxes
from edge_master.vision.preprocessing import Placement
from edge_master.vision.rectangles import corners_of
from edge_master.vision.task_heads import TaskTable, has_task, misfit
from edge_master.vision.tasks.detection import DetectedObject, YoloDecoder, in_picture, placed, points_of
from edge_master.vision.yolo import Boxes

_TASK = "obb"
_MANY = 32  # candidates, among which some angle would lie outside 0 to 1


@dataclass(frozen=True)
class OrientedDecoder(YoloDecoder):
    """Decodes a YOLO head whose boxes are a centre and a size, and whose candidates end in an angle in radians."""

    heads = (_TASK,)

    @classmethod
    def for_model(cls, info: OutputInfo) -> Self | None:
        if not has_task(info, _TASK):
            return None
        table = TaskTable.find(info, _TASK)
        head = table.head(1, rotated=True)
        if not (info.description.task or head.suppressed or turns_boxes(head, info)):
            rows = table.trial()
            # A plain detector ends in a class's score, and YOLOv5's forks in a score for each degree.
            if len(rows) >= _MANY and are_scores(rows[:, -1]):
                raise misfit(info, _TASK)
        return cls(head, info)

    def objects(
        self, found: Boxes, outputs: Mapping[str, Any], placement: Placement | None
    ) -> Iterator[DetectedObject]:
        corners = corners_of(found.boxes, found.extras[:, 0])
        upright = replace(found, boxes=np.hstack([corners.min(axis=1), corners.max(axis=1)]))
        for row, each in placed(upright, self.info.labels, placement):
            yield replace(each, corners=points_of(in_picture(corners[row], placement)))
