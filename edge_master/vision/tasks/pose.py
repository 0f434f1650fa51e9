"""Pose: each object has keypoints, such as the joints of a person."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from edge_master.errors import InputError
from edge_master.vision.box_values import are_scores
from edge_master.vision.evidence import NotDecoded, OutputInfo, spell
from edge_master.vision.preprocessing import Placement
from edge_master.vision.task_heads import TaskTable, has_task, misfit
from edge_master.vision.tasks.detection import DetectedObject, YoloDecoder, in_picture, placed, points_of
from edge_master.vision.texts import parse_literal
from edge_master.vision.yolo import Boxes, in_pixels

_TASK = "pose"
_IS_SCORE = {2: [False, False], 3: [False, False, True]}  # for each value of a keypoint, by their number


@dataclass(frozen=True)
class PoseDecoder(YoloDecoder):
    """Decodes a YOLO head whose candidates end in keypoints. One that has no score is given a score of 1."""

    heads = (_TASK,)

    values: int  # to each keypoint: x, y and perhaps a score

    @classmethod
    def for_model(cls, info: OutputInfo) -> Self | None:
        if not has_task(info, _TASK):
            return None
        table = TaskTable.find(info, _TASK)
        points, values = _stated_shape(info) or _evident_shape(table)
        return cls(table.head(points * values), info, values)

    def objects(
        self, found: Boxes, outputs: Mapping[str, Any], placement: Placement | None
    ) -> Iterator[DetectedObject]:
        points = found.extras.reshape(-1, self.values)
        scores = points[:, 2] if self.values == 3 else np.ones(len(points))
        if not are_scores(scores):
            raise InputError("the keypoints' scores are not all from 0 to 1, so it is no pose head; check --head")
        places = in_picture(in_pixels(points[:, :2], placement.tensor[::-1] if placement else None), placement)
        if placement and placement.clips:
            places = places.clip(0, placement.picture)
        keypoints = np.column_stack([places, scores]).reshape(-1, self.head.extras // self.values, 3)
        for row, each in placed(found, self.info.labels, placement):
            yield replace(each, keypoints=points_of(keypoints[row]))


def _stated_shape(info: OutputInfo) -> tuple[int, int] | None:
    """Return the number of keypoints and of values to each, if the metadata has them."""
    with suppress(KeyError, OverflowError, TypeError, ValueError):
        points, values = map(int, parse_literal(info.model.meta.custom_metadata_map["kpt_shape"]))
        if values in _IS_SCORE:
            return points, values
    return None


def _evident_shape(table: TaskTable) -> tuple[int, int]:
    """Return the same from a trial frame, in which scores stay from 0 to 1 and coordinates do not."""
    width = table.open_values
    shapes = [(points, values) for values in _IS_SCORE for points in range(width) if table.fits(points * values)]
    # A few final boxes are too little evidence to overrule the only possible shape.
    if (table.kind != "end2end" or len(shapes) > 1) and len(rows := table.trial()):
        seen = [are_scores(column) for column in rows.T]
        shapes = [(n, values) for n, values in shapes if seen == [True] * (width - n * values) + _IS_SCORE[values] * n]
    if not shapes:
        raise misfit(table.info, _TASK)
    if len(shapes) > 1:
        raise NotDecoded(
            f"the model does not say how many keypoints its output of {spell(table.info.shapes.values())} holds, so it "
            "is not decoded; give it the metadata entry kpt_shape, such as [17, 3]"
        )
    return shapes[0]
