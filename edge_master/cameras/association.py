"""Decides which of a frame's boxes belongs to which track, from position, size and class alone.

Trackers for video match by overlap. At a few frames a second a walker's boxes need not overlap, so what overlap leaves
unmatched is matched by distance. Distances are in *lengths*, the longer side of a box, which allows for perspective.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from edge_agent.protocol import Array

Box: TypeAlias = tuple[float, float, float, float]

# Overlaps, as intersection over union.
NEAR = 0.3  # with where a track is expected
SAME_PLACE = 0.5  # more than a detector's jitter takes away
SAME_BOX = 0.7  # one object whatever the classes; a rider and a bicycle overlap less
WITHIN = 0.85  # of a box's own area: it is a part of the other box

# How far from its expected path a track is looked for.
REACH = 0.7  # lengths, for jitter and for boxes that something cuts short
TOP_SPEED = 4.0  # lengths a second while the velocity is unknown: a car in town, or a sprinter
SWERVE = 1.0  # lengths a second by which a known velocity may change: a person who sets off walking
SWERVE_SECONDS = 1.5  # The search then stops widening, or it would take in whoever comes next.
PULL_AWAY = 0.5  # lengths a second squared, for something parked: about 2 m/s² for a car
RESIZE = math.log(2.0)  # of a side, between two sightings
RESIZE_OTHER_CLASS = math.log(1.35)  # A class that flickers keeps its shape.
PENALTY = 0.2  # in a match's cost, for another class, a weak score or a track that the last frame missed

SMOOTHING_SECONDS = 0.5  # of the velocity, which jitter swamps between quick frames
STILL_SECONDS = 2.0  # in one place, after which any velocity is jitter
PARKED_SECONDS = 120.0  # in one place, after which a track holds on to that place
RETURN_SECONDS = 30.0  # for which a parked track that seems to move off can still be found in its place


def iou(a: Box, b: Box) -> tuple[float, float]:
    """Return two boxes' intersection over their union, and over the area of the first."""
    width, height = min(a[2], b[2]) - max(a[0], b[0]), min(a[3], b[3]) - max(a[1], b[1])
    if width <= 0 or height <= 0:
        return 0.0, 0.0
    shared, area = width * height, (a[2] - a[0]) * (a[3] - a[1])
    return shared / (area + (b[2] - b[0]) * (b[3] - b[1]) - shared), shared / area


def stacked(boxes: Sequence[Box]) -> Array:
    return np.array(boxes, np.float32).reshape(-1, 4)


def overlaps(a: Array, b: Array) -> tuple[Array, Array]:
    """Return `iou` for every pair of boxes, with a row for each of `a`."""
    result = np.zeros((2, len(a), len(b)), np.float32)
    if result.size:
        rows, columns = np.nonzero(_touching(a, b))
        result[:, rows, columns] = _paired(a[rows], b[columns])
    return result[0], result[1]


def _touching(a: Array, b: Array) -> Array:
    """Return which pairs overlap at all. In a crowd few do, and only those are measured."""
    (ax1, ay1, ax2, ay2), (bx1, by1, bx2, by2) = a.T[:, :, None], np.ascontiguousarray(b.T)
    touching: Array = (ax1 < bx2) & (bx1 < ax2) & (ay1 < by2) & (by1 < ay2)
    return touching


def _paired(a: Array, b: Array) -> tuple[Array, Array]:
    """Return `iou` for each box of `a` and the box of `b`, in the same row, that it touches."""
    (ax1, ay1, ax2, ay2), (bx1, by1, bx2, by2) = a.T, b.T
    shared = (np.minimum(ax2, bx2) - np.maximum(ax1, bx1)) * (np.minimum(ay2, by2) - np.maximum(ay1, by1))
    area = np.maximum((ax2 - ax1) * (ay2 - ay1), 1e-3)
    return shared / (area + (bx2 - bx1) * (by2 - by1) - shared), shared / area


def scaled(box: Box, x: float, y: float) -> Box:
    return box[0] * x, box[1] * y, box[2] * x, box[3] * y


@dataclass(slots=True)
class Track:
    """Where one object is and how it moves. Times are seconds for which the camera has been watched."""

    box: Box  # as last seen
    classes: set[int]  # that it has been seen as
    seen: float
    place: Box  # the mean of its boxes since it last moved
    arrived: float  # at its place
    stood: float = 0.0  # seconds from then to its last sighting there
    in_place: int = 1  # sightings there
    sightings: int = 1
    missed: int = 0  # frames since it was seen
    velocity: tuple[float, float] = (0.0, 0.0)  # pixels a second

    @classmethod
    def start(cls, box: Box, index: int, now: float) -> Self:
        return cls(box, {index}, now, box, now)

    @property
    def has_parked(self) -> bool:
        return self.stood >= PARKED_SECONDS

    @property
    def parked(self) -> bool:
        """Whether it has parked and was last seen in that place."""
        return self.has_parked and self.seen - self.arrived <= self.stood

    def expected(self, now: float) -> Box:
        if self.parked:
            return self.place
        x, y = self.velocity[0] * (now - self.seen), self.velocity[1] * (now - self.seen)
        return self.box[0] + x, self.box[1] + y, self.box[2] + x, self.box[3] + y

    def see(self, box: Box, index: int, now: float) -> None:
        elapsed, old = now - self.seen, self.box
        if elapsed > 0:
            weight = max(1 / self.sightings, 1 - math.exp(-elapsed / SMOOTHING_SECONDS))
            x = (box[0] + box[2] - old[0] - old[2]) / (2 * elapsed)
            y = (box[1] + box[3] - old[1] - old[3]) / (2 * elapsed)
            self.velocity = (weight * x + (1 - weight) * self.velocity[0], weight * y + (1 - weight) * self.velocity[1])
        self.box, self.seen, self.missed = box, now, 0
        self.classes.add(index)
        self.sightings += 1

        overlap, within = iou(box, self.place)
        if overlap >= SAME_PLACE:
            n = self.in_place = self.in_place + 1
            a, b, c, d = self.place
            self.place = (a + (box[0] - a) / n, b + (box[1] - b) / n, c + (box[2] - c) / n, d + (box[3] - d) / n)
        if overlap >= SAME_PLACE or (self.has_parked and within >= WITHIN):  # What passes in front cuts a box short.
            self.stood = now - self.arrived
            if self.stood >= STILL_SECONDS:
                self.velocity = (0.0, 0.0)
        elif not self.has_parked or now - self.arrived - self.stood > RETURN_SECONDS:
            self.place, self.arrived, self.stood, self.in_place = box, now, 0.0, 1

    def rescale(self, x: float, y: float) -> None:
        self.box, self.place = scaled(self.box, x, y), scaled(self.place, x, y)
        self.velocity = (self.velocity[0] * x, self.velocity[1] * y)


@dataclass(frozen=True)
class Frame:
    """One frame's detections, best first."""

    boxes: Array
    classes: Array
    weak: Array  # whether each scores less than the threshold
    now: float
    step: float  # seconds since the frame before
    size: tuple[int, int]


def associate(tracks: Sequence[Track], frame: Frame, clutter: Array) -> tuple[dict[int, int], dict[int, int]]:
    """Return the track of each matched detection, and for each duplicate the detection that it repeats.

    `clutter` has the weak boxes that the last few frames left unmatched: no track jumps to those.
    """
    matches = _cheapest(_overlap_costs(tracks, frame)) if tracks and len(frame.boxes) else {}
    if len(matches) == len(frame.boxes):
        return matches, {}
    duplicates = _duplicates(frame, matches)
    taken = set(matches.values())
    rows = [row for row, track in enumerate(tracks) if row not in taken and not _held(track)]
    free = np.array([at for at in range(len(frame.boxes)) if at not in matches and at not in duplicates], int)
    free = free[~(frame.weak[free] & (overlaps(frame.boxes[free], clutter)[0] >= SAME_PLACE).any(axis=1))]
    if rows and len(free):
        costs = _distance_costs([tracks[row] for row in rows], frame, free)
        matches |= {int(free[column]): rows[row] for column, row in _cheapest(costs).items()}
    return matches, duplicates


def _held(track: Track) -> bool:
    """Whether a track may be matched in its place only. What moves near a car that is being missed is another car."""
    return track.parked and track.missed > 1


def _column(values: Sequence[float]) -> Array:
    return np.array(values)[:, None]


def _other_class(tracks: Sequence[Track], classes: Array) -> Array:
    """Return for each track and each of these classes whether the track has never been seen as it."""
    distinct, columns = np.unique(classes, return_inverse=True)
    indices = distinct.tolist()
    return np.array([[index not in track.classes for index in indices] for track in tracks])[:, columns]


def _overlap_costs(tracks: Sequence[Track], frame: Frame) -> Array:
    costs = np.full((len(tracks), len(frame.boxes)), np.inf, np.float32)
    expected = stacked([track.expected(frame.now) for track in tracks])
    rows, columns = np.nonzero(_touching(expected, frame.boxes))
    overlap, within = _paired(frame.boxes[columns], expected[rows])
    missed, parked, held = np.array([(track.missed > 0, track.parked, _held(track)) for track in tracks])[rows].T
    other = _other_class(tracks, frame.classes)[rows, columns]
    fits = (overlap >= np.where(other | held, SAME_PLACE, NEAR)) | (parked & ~other & (within >= WITHIN))
    # A parked track yields to one that moves, so that a car which passes in front of it keeps its own.
    penalties = (missed | parked).astype(int) + other + frame.weak[columns]
    costs[rows, columns] = np.where(fits, 1 - overlap + PENALTY * penalties, np.inf)

    for row, track in enumerate(tracks):
        if track.has_parked and not track.parked:  # If it is in its place after all, it was following another.
            home = overlaps(stacked([track.place]), frame.boxes)[0][0] >= SAME_BOX
            costs[row, home & ~frame.weak] = -1
    return costs


def _duplicates(frame: Frame, matches: dict[int, int]) -> dict[int, int]:
    """Return the unmatched detections that repeat a matched or a better one. Two that have tracks stay two."""
    free = [at for at in range(len(frame.boxes)) if at not in matches]
    overlap, within = overlaps(frame.boxes[free], frame.boxes)
    around = overlaps(frame.boxes, frame.boxes[free])[1].T
    alike = frame.classes[free, None] == frame.classes
    repeats = (overlap >= SAME_BOX) | (alike & ((overlap >= SAME_PLACE) | (np.maximum(within, around) >= WITHIN)))
    kept = np.ones(len(frame.boxes), bool)
    kept[free] = False
    duplicates = {}
    for row, at in enumerate(free):
        if (originals := repeats[row] & kept).any():
            duplicates[at] = int((overlap[row] * originals).argmax())
        else:
            kept[at] = True
    return duplicates


def _distance_costs(tracks: Sequence[Track], frame: Frame, free: Array) -> Array:
    last, found = stacked([track.box for track in tracks]), frame.boxes[free]
    (old_centre, old_sides, old_cut), (centre, sides, cut) = _shapes(last, frame.size), _shapes(found, frame.size)
    old_centre, old_sides, old_cut = old_centre[:, :, None], old_sides[:, :, None], old_cut[:, :, None]
    centre, sides, cut = centre[:, None], sides[:, None], cut[:, None]
    length = np.maximum(old_sides.max(axis=0), sides.max(axis=0))

    # It may have stopped anywhere on the way to where it is expected.
    elapsed = _column([frame.now - track.seen for track in tracks])
    path = (np.array([track.velocity for track in tracks]) * elapsed).T[:, :, None].astype(np.float32)
    offset, travel = centre - old_centre, np.hypot(*path)
    along = np.clip((offset * path).sum(axis=0) / np.maximum(travel**2, 1e-6), 0, 1)
    astray = np.linalg.norm(offset - along * path, axis=0) / length

    new = _column([track.sightings == 1 for track in tracks])
    end = old_centre + path
    gone = ((end < 0) | (end > np.array(frame.size)[:, None, None])).any(axis=0)
    swerve = SWERVE * np.minimum(elapsed, max(SWERVE_SECONDS, 2 * frame.step)) + travel / length / 2
    parked = _column([track.parked for track in tracks])
    swerve = np.where(parked, np.minimum(swerve, PULL_AWAY * elapsed**2 / 2), swerve)
    reach = REACH + np.where(new, TOP_SPEED * elapsed, np.where(gone, 0, swerve))

    # A side says nothing of the object's size if the picture's edge has cut it short.
    growth = np.log(sides) - np.log(old_sides)
    resize = (np.abs(growth) * ~((old_cut & (growth > 0)) | (cut & (growth < 0)))).max(axis=0)
    other = _other_class(tracks, frame.classes[free])
    weak = frame.weak[free]
    fits = (astray <= reach) & (resize <= np.where(other, RESIZE_OTHER_CLASS, RESIZE))
    fits &= ~(parked & (other | weak))  # Only good evidence moves something parked.
    costs = np.linalg.norm(offset - path, axis=0) / length + resize + other + PENALTY * weak
    return np.where(fits, costs, np.inf)


def _shapes(boxes: Array, size: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Return the boxes' centres, their sides, and whether they reach the picture's edge, each with rows x and y."""
    low, high = np.ascontiguousarray(boxes.T).reshape(2, 2, -1)
    limits = np.array(size)[:, None]
    return (low + high) / 2, np.maximum(high - low, 1), (low < 0.01 * limits) | (high > 0.99 * limits)


def _cheapest(costs: Array) -> dict[int, int]:
    """Return a row for each column that gets one, taking the cheapest finite pairs first."""
    pairs: dict[int, int] = {}
    rows, columns = np.arange(costs.shape[0]), np.arange(costs.shape[1])
    while costs.size:
        best, each = costs.argmin(axis=1), np.arange(len(rows))
        possible = np.isfinite(costs[each, best])
        mutual = possible & (costs.argmin(axis=0)[best] == each)
        pairs.update(zip(columns[best[mutual]].tolist(), rows[mutual].tolist(), strict=True))
        waiting = possible & ~mutual
        if not (waiting.any() and mutual.any()):
            break
        rows, columns = rows[waiting], np.delete(columns, best[mutual])
        costs = np.delete(costs[waiting], best[mutual], axis=1)
    return pairs
