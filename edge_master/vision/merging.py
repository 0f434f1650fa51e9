"""Merges the objects found in overlapping slices of a picture, and in the whole of it.

A *sighting* is one object as one window saw it. Its box is *cut* on a side where it reaches the edge of its slice, as
the object may go on beyond that. Two sightings are of one object if their boxes agree in all that both windows could
see. Two from the same window never are, because the model told them apart: that keeps neighbours in a crowd apart.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import reduce

import numpy as np

from edge_agent.protocol import Array
from edge_master.vision.rectangles import share_a_centre
from edge_master.vision.slices import Window
from edge_master.vision.suppression import non_max_suppression
from edge_master.vision.tasks.detection import DetectedObject

EDGE_FRACTION = 0.01  # of a slice's side, and two pixels more: a box this near to the edge is cut
# The IoU above which two sightings agree. It is low, as an object of a few pixels, or a part of one, gets a loose box.
# A model may well give either the wrong class too.
SAME_BOX, SAME_DESPITE_CLASS = 0.25, 0.7
DOUBLE = 0.7  # the IoU above which two boxes of a class from one window are one object, as DETR gives some twice
COVERED = 0.5  # of the smaller box: a poor sighting that overlaps a better one by so much adds nothing

_BLOCK = 32  # boxes whose neighbours are sought at once
_MOST_PARTNERS = 16  # of a sighting in earlier windows. A hundred may show one object, and a few suffice to link them.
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
    groups = _grouped(sightings)
    objects = [sightings.combined(group.members) for group in groups]
    views = np.array([sightings.views[group.members].max() for group in groups])
    boxes, classes = np.array([each.box for each in objects]), np.array([each.index for each in objects])
    corners, needless = _corners(objects), set()
    for later, earlier in _touching(boxes):
        poor, better = np.where(views[later] < views[earlier], (later, earlier), (earlier, later))
        smaller = np.minimum(_area(boxes[poor]), _area(boxes[better]))
        covered = _area(_common(boxes[poor], boxes[better])) >= COVERED * smaller
        covered &= (views[poor] < views[better]) & (classes[poor] == classes[better])
        if corners.size:
            covered &= share_a_centre(corners[poor], corners[better])
        pairs = zip(poor[covered].tolist(), better[covered].tolist(), strict=True)
        needless |= {one for one, other in pairs if not groups[one].windows & groups[other].windows}
    remaining = (each for position, each in enumerate(objects) if position not in needless)
    return sorted(remaining, key=lambda each: -each.score)


@dataclass(eq=False)
class _Group:
    """The sightings of one object."""

    members: list[int]
    windows: int  # a bit for each


def _grouped(sightings: "_Sightings") -> list[_Group]:
    groups = [_Group([index], 1 << window) for index, window in enumerate(sightings.windows.tolist())]
    for later, earlier in sightings.agreements():
        kept, gone = groups[earlier], groups[later]
        if not kept.windows & gone.windows:
            kept.members += gone.members
            kept.windows |= gone.windows
            for index in gone.members:
                groups[index] = kept
    return list(dict.fromkeys(groups))


def _without_doubles(objects: Sequence[DetectedObject]) -> Sequence[DetectedObject]:
    if len(objects) < 2 or objects[0].corners:  # The upright boxes of slanting neighbours do overlap that much.
        return objects
    boxes, classes = np.array([each.box for each in objects]), np.array([each.index for each in objects])
    return [objects[index] for index in non_max_suppression(np.arange(len(objects)), boxes, classes, DOUBLE)]


class _Sightings:
    """All sightings, with one row of each array for each."""

    def __init__(self, windows: Sequence[Window], found: Sequence[Sequence[DetectedObject]]) -> None:
        self.objects = list(itertools.chain(*found))
        frames = np.array(windows, float)
        self.windows = np.repeat(np.arange(len(windows)), list(map(len, found)))
        self._boxes = np.array([each.box for each in self.objects], float).reshape(-1, 4)
        self._classes = np.array([each.index for each in self.objects])
        self._corners = _corners(self.objects)
        sides = frames[-1, 2:] - frames[-1, :2]
        self._margin = 2 + EDGE_FRACTION * np.tile(sides, 2)
        # A box that passes these limits is cut. The picture's own edges cut nothing.
        limits = np.where(frames == frames[0], np.inf, frames * _OUTWARD - self._margin)
        self._cut = self._boxes * _OUTWARD >= limits[self.windows]
        self.views = np.where(self._cut.any(axis=1), _View.CUT, _View.FULL)
        in_a_slice = (self._boxes[self.windows == 0, None] * _OUTWARD < limits[1:]).all(axis=2).any(axis=1)
        self.views[np.flatnonzero(in_a_slice)] = _View.COARSE
        # The whole picture has the better box of a large object, and a slice that of a small one.
        large = (self._boxes[:, 2:] - self._boxes[:, :2] > sides / 2).any(axis=1)
        self._ranks = np.where(self.windows == 0, 2 * large, 1)

    def agreements(self) -> Iterable[tuple[int, int]]:
        """Return the pairs of sightings that could be of one object, the likeliest first."""
        found = []
        for later, earlier in _touching(self._boxes + self._cut * self._margin * _OUTWARD):
            apart = self.windows[later] != self.windows[earlier]
            later, earlier, unlike, strength = self._agreeing(later[apart], earlier[apart])
            order = np.lexsort((-strength, unlike, later))
            ranks = np.arange(len(order)) - np.searchsorted(later[order], later[order])
            found.append([each[order[ranks < _MOST_PARTNERS]] for each in (later, earlier, unlike, strength)])
        if not found:
            return ()
        later, earlier, unlike, strength = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((-strength, unlike))
        return zip(later[order], earlier[order], strict=True)

    def combined(self, group: list[int]) -> DetectedObject:
        """Return the best view of an object with its class's best score, or the union of its parts if all are cut."""
        ranked = sorted(group, key=lambda i: (self.views[i], self._ranks[i], self.objects[i].score), reverse=True)
        best = self.objects[ranked[0]]
        if self.views[ranked[0]] == _View.CUT:
            return reduce(DetectedObject.joined, (self.objects[index] for index in ranked))
        return replace(best, score=max(self.objects[i].score for i in group if self._classes[i] == best.index))

    def _agreeing(self, first: Array, second: Array) -> tuple[Array, Array, Array, Array]:
        """Return the pairs that agree, whether their classes differ, and the strength of their agreement.

        Each box is compared only as far as the other is not cut.
        """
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
        needed = np.where(alike, SAME_BOX, np.where(poorest == _View.FULL, np.inf, SAME_DESPITE_CLASS))
        # Two neighbours that touch on a seam agree there too, so the pairs that share more pixels are merged first.
        strength = overlap * _area(_common(self._boxes[first], self._boxes[second]))
        agree = overlap > needed
        if self._corners.size:  # Two parts of one object may lie end to end.
            both_cut = cuts[0].any(axis=1) & cuts[1].any(axis=1)
            agree &= both_cut | share_a_centre(self._corners[first], self._corners[second])
        return first[agree], second[agree], ~alike[agree], strength[agree]


def _touching(boxes: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the positions of the later and the earlier box of each pair that intersects, a block at a time.

    A block is compared only with the boxes in its own region, which is small because it comes from a slice or two.
    """
    left, top, right, bottom = np.ascontiguousarray(boxes.reshape(-1, 4).T)

    def touch(sides: Array, others: Array | slice) -> Array:
        x1, y1, x2, y2 = sides
        return np.asarray((x1 < right[others]) & (y1 < bottom[others]) & (x2 > left[others]) & (y2 > top[others]))

    for start in range(0, len(boxes), _BLOCK):
        block = boxes[start : start + _BLOCK]
        region = np.concatenate([block[:, :2].min(axis=0), block[:, 2:].max(axis=0)])
        near = np.flatnonzero(touch(region, slice(start + _BLOCK)))
        rows, columns = np.nonzero(touch(block.T[:, :, None], near))
        later, earlier = start + rows, near[columns]
        yield later[earlier < later], earlier[earlier < later]


def _corners(objects: Sequence[DetectedObject]) -> Array:
    """Return the corners of oriented boxes, or none. The upright boxes of slanting neighbours overlap widely."""
    return np.array([each.corners or () for each in objects], float)


def _common(first: Array, second: Array) -> Array:
    """Return the intersections of boxes, which are inside out where there is none."""
    return np.asarray(np.minimum(first * _OUTWARD, second * _OUTWARD) * _OUTWARD)


def _area(boxes: Array) -> Array:
    return np.asarray(np.maximum(boxes[..., 2:] - boxes[..., :2], 0).prod(axis=-1))
