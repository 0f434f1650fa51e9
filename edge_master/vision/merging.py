"""Merges the objects found in overlapping slices of a picture, and in the whole of it.

A *sighting* is one object as one window saw it. Its box is *cut* on a side where it reaches the edge of its slice, as
the object may go on beyond that. Two sightings are of one object if their boxes agree in all that both windows could
see. Two from the same window never are, because the model told them apart: that keeps neighbours in a crowd apart.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import reduce

import numpy as np

from edge_agent.protocol import Array
from edge_master.vision.slices import Window
from edge_master.vision.suppression import non_max_suppression
from edge_master.vision.tasks.detection import DetectedObject

EDGE_FRACTION = 0.01  # of a slice's side, and two pixels more: a box this near to the edge is cut
# The IoU above which two sightings agree. The outline of a cut object differs from part to part, and a model may well
# give a part of one, or a few pixels of one, the wrong class.
SAME_BOX, SAME_PART, SAME_DESPITE_CLASS = 0.5, 0.3, 0.7
DOUBLE = 0.7  # the IoU above which two boxes of a class from one window are one object, as DETR gives some twice
COVERED = 0.5  # of the smaller box: a poor sighting that overlaps a better one by so much adds nothing

_OUTWARD = np.array([-1, -1, 1, 1])


class _View(IntEnum):
    """How well a window saw an object."""

    CUT = 0
    COARSE = 1  # in the whole picture, although a slice holds all of it
    FULL = 2


def merge(windows: Sequence[Window], found: Sequence[Sequence[DetectedObject]]) -> list[DetectedObject]:
    """Return each object once, best first.

    The first window is the whole picture. `found` has each window's objects, best first and in pixels of the picture.
    """
    sightings = _Sightings(windows, list(map(_without_doubles, found)))
    groups = {index: [index] for index in range(len(sightings.objects))}
    leaders = list(groups)
    for _, first, second in sorted(sightings.agreements(), reverse=True):
        kept, gone = leaders[first], leaders[second]
        if not sightings.share_a_window(groups[kept], groups[gone]):
            for index in groups[gone]:
                leaders[index] = kept
            groups[kept] += groups.pop(gone)
    members = list(groups.values())
    objects = [sightings.combined(group) for group in members]
    views = np.array([sightings.views[group].max() for group in members])
    boxes, classes = np.array([each.box for each in objects]), np.array([each.index for each in objects])

    def adds_nothing(position: int) -> bool:
        better = np.flatnonzero((views > views[position]) & (classes == classes[position]))
        smaller = np.minimum(_area(boxes[position]), _area(boxes[better]))
        covering = better[_area(_common(boxes[position], boxes[better])) >= COVERED * smaller]
        return any(not sightings.share_a_window(members[position], members[other]) for other in covering)

    remaining = (each for position, each in enumerate(objects) if not adds_nothing(position))
    return sorted(remaining, key=lambda each: -each.score)


def _without_doubles(objects: Sequence[DetectedObject]) -> Sequence[DetectedObject]:
    if len(objects) < 2 or objects[0].corners:  # The upright boxes of slanting neighbours do overlap that much.
        return objects
    boxes, classes = np.array([each.box for each in objects]), np.array([each.index for each in objects])
    return [objects[index] for index in non_max_suppression(np.arange(len(objects)), boxes, classes, DOUBLE)]


class _Sightings:
    """All sightings, with one row of each array for each."""

    def __init__(self, windows: Sequence[Window], found: Sequence[Sequence[DetectedObject]]) -> None:
        self.objects = list(itertools.chain(*found))
        self._frames = frames = np.array(windows, float)
        self._windows = np.repeat(np.arange(len(windows)), list(map(len, found)))
        self._boxes = np.array([each.box for each in self.objects], float).reshape(-1, 4)
        self._classes = np.array([each.index for each in self.objects])
        self._margin = 2 + EDGE_FRACTION * np.tile(frames[-1, 2:] - frames[-1, :2], 2)
        # A box that passes these limits is cut. The picture's own edges cut nothing.
        limits = np.where(frames == frames[0], np.inf, frames * _OUTWARD - self._margin)
        self._cut = self._boxes * _OUTWARD >= limits[self._windows]
        self.views = np.where(self._cut.any(axis=1), _View.CUT, _View.FULL)
        in_a_slice = (self._boxes[self._windows == 0, None] * _OUTWARD < limits[1:]).all(axis=2).any(axis=1)
        self.views[np.flatnonzero(in_a_slice)] = _View.COARSE

    def agreements(self) -> Iterator[tuple[tuple[bool, float], int, int]]:
        """Yield the strength and the positions of each pair of sightings that could be of one object."""
        reach = self._frames + self._margin * _OUTWARD
        seen = {int(window): np.flatnonzero(self._windows == window) for window in np.unique(self._windows)}
        for pair in itertools.combinations(seen, 2):
            if _area(shared := _common(reach[pair[0]], reach[pair[1]])):
                first, second = (seen[each][_area(_common(self._boxes[seen[each]], shared)) > 0] for each in pair)
                yield from self._agreements(first[:, None], second[None])

    def share_a_window(self, first: list[int], second: list[int]) -> bool:
        return not set(self._windows[first].tolist()).isdisjoint(self._windows[second].tolist())

    def combined(self, group: list[int]) -> DetectedObject:
        """Return the best view of an object with its class's best score, or the union of its parts if all are cut."""
        ranked = sorted(group, key=lambda i: (self.views[i], self._windows[i] > 0, self.objects[i].score), reverse=True)
        best = self.objects[ranked[0]]
        if self.views[ranked[0]] == _View.CUT:
            return reduce(DetectedObject.joined, (self.objects[index] for index in ranked))
        return replace(best, score=max(self.objects[i].score for i in group if self._classes[i] == best.index))

    def _agreements(self, first: Array, second: Array) -> Iterator[tuple[tuple[bool, float], int, int]]:
        """Compare a column of sightings with a row of them, each box only as far as the other is not cut."""
        cuts = self._cut[first], self._cut[second]
        # Slices that do not overlap share nothing but their seam, so cuts that face each other reach across it.
        one, other = (
            self._boxes[each] + (own & np.roll(facing, 2, axis=-1)) * self._margin * _OUTWARD
            for each, own, facing in ((first, *cuts), (second, *cuts[::-1]))
        )
        common = _area(_common(one, other))
        visible = (
            _area(_common(box, np.where(cut, limit, _OUTWARD * np.inf)))
            for box, cut, limit in ((one, cuts[1], other), (other, cuts[0], one))
        )
        overlap = common / np.maximum(sum(visible) - common, 1e-9)
        poorest, alike = (
            np.minimum(self.views[first], self.views[second]),
            self._classes[first] == self._classes[second],
        )
        needed = np.where(
            alike,
            np.where(poorest == _View.CUT, SAME_PART, SAME_BOX),
            np.where(poorest == _View.FULL, np.inf, SAME_DESPITE_CLASS),
        )
        # Two neighbours that touch on a seam agree there too, so the pairs that share more pixels are merged first.
        strength = overlap * _area(_common(self._boxes[first], self._boxes[second]))
        for row, column in np.argwhere(overlap > needed):
            yield (bool(alike[row, column]), float(strength[row, column])), int(first[row, 0]), int(second[0, column])


def _common(first: Array, second: Array) -> Array:
    """Return the intersections of boxes, which are inside out where there is none."""
    return np.asarray(np.minimum(first * _OUTWARD, second * _OUTWARD) * _OUTWARD)


def _area(boxes: Array) -> Array:
    return np.asarray(np.maximum(boxes[..., 2:] - boxes[..., :2], 0).prod(axis=-1))
