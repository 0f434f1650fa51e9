"""Turns a camera's detections into visits: one `appeared` and one `left` for each object. The caller gives the time."""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import median_low
from typing import NamedTuple

import numpy as np

from edge_agent.protocol import Array
from edge_master.cameras.association import (
    SAME_BOX,
    SAME_PLACE,
    Box,
    Frame,
    Track,
    associate,
    iou,
    overlaps,
    scaled,
    stacked,
)
from edge_master.vision.tasks.detection import DetectedObject

KEEP_FRACTION = 0.5  # of min_score: weaker detections down to this keep a track alive, and never start one

# An object appears after two sightings, or more or fewer by the usual seconds between frames.
QUICK_GAP = 0.25  # Below this it takes three, which costs little time.
SLOW_GAP = 0.8  # From this on one confident sighting will do, since there may be no second.

# An object has left after so many frames without it, and so many seconds.
LEAVE_FRAMES = 4
LEAVE_SECONDS = 4.0  # enough to pass behind a pillar
UNCONFIRMED_SECONDS = 1.0  # short, so that false boxes now and then do not add up to an object
HIDDEN_SECONDS = 15.0  # if another detection has covered it
PARKED_FRACTION = 0.5  # of the time for which a parked object has stood, since light can hide it for minutes
MAX_PARKED_SECONDS = 300.0
MISLABELLED_SECONDS = 300.0  # for which a box with an unwatched label stands in for it; it may be a chair after all
COVERED = 0.6  # of a box's area

STALL_GAPS = 3  # A gap counts as at most so many usual ones, or a second: a camera that is away shows nothing leaving.
MAX_TRACKS = 600  # twice what detectors commonly give for a frame; further objects wait for room


class Tracked(NamedTuple):
    objects: tuple[DetectedObject, ...]  # the frame's detections that count, best first; two boxes may share an id
    appeared: tuple[DetectedObject, ...]
    left: tuple[DetectedObject, ...]


@dataclass(slots=True)
class _Followed:
    """A track, and the visit that it is on."""

    track: Track
    origin: Box  # where it was first seen
    hidden: bool = False  # whether something has covered it since it was last seen
    mislabelled_since: float | None = None  # when it was last seen with a watched label, if it has had another since
    id: int | None = None
    hits: int = 0  # sightings in the zone that reached the threshold
    best: DetectedObject | None = None  # the best of those until it appears, which names the visit
    present: bool = False
    last: DetectedObject | None = None  # its last sighting in the zone
    last_inside: float = 0.0  # when it was last in the zone, or on its edge
    frames_absent: int = 0  # since then

    def described(self) -> DetectedObject:
        assert self.best and self.last
        return replace(self.last, index=self.best.index, label=self.best.label, id=self.id)

    def patience(self) -> float:
        """Return the seconds for which it may go unseen."""
        if self.track.parked:
            return min(self.track.stood * PARKED_FRACTION, MAX_PARKED_SECONDS)
        if not self.present and self.track.sightings < 3:
            return UNCONFIRMED_SECONDS
        return HIDDEN_SECONDS if self.hidden else LEAVE_SECONDS


class Tracker:
    """Follows the objects of one camera.

    `counts` is the camera's zone. Objects outside it are followed too, and each stay inside is a visit with its own id.
    If `labels` are given, a detection with another label starts no track, but may hide one or stand in for it.
    """

    def __init__(
        self,
        min_score: float,
        ids: Iterator[int],
        counts: Callable[[DetectedObject], bool] = lambda _: True,
        labels: Collection[str] = (),
    ) -> None:
        self._min_score, self._ids, self._counts, self._labels = min_score, ids, counts, labels
        self._followed: list[_Followed] = []
        self._clutter: deque[list[Box]] = deque(maxlen=LEAVE_FRAMES)
        self._size: tuple[int, int] | None = None
        self._previous: float | None = None
        self._gaps: deque[float] = deque(maxlen=7)
        self._watched = 0.0  # seconds, without outages

    @property
    def present(self) -> Sequence[DetectedObject]:
        """The objects that have appeared and not left, as last seen in the zone, with the labels of their events."""
        return [each.described() for each in self._followed if each.present]

    def update(self, objects: Sequence[DetectedObject], now: float, size: tuple[int, int]) -> Tracked:
        """Take a frame's detections, its time in monotonic seconds, and the picture's width and height."""
        step = self._advance(now)
        self._resize(size)
        floor = self._min_score * KEEP_FRACTION
        found: list[DetectedObject] = []
        others: list[DetectedObject] = []
        for each in sorted((each for each in objects if each.score >= floor), key=lambda each: -each.score):
            (others if self._labels and each.label not in self._labels else found).append(each)
        classes = np.array([each.index for each in found], int)
        weak = np.array([each.score < self._min_score for each in found], bool)
        frame = Frame(stacked([each.box for each in found]), classes, weak, self._watched, step, size)

        owners = self._follow(found, frame)
        listed = self._count(found, owners)
        self._follow_mislabelled(others, frame)
        self._mark_hidden(stacked([each.box for each in (*found, *others) if each.score >= self._min_score]))
        return Tracked(listed, self._arrivals(), self._departures())

    def finish(self) -> Sequence[DetectedObject]:
        """End every visit, as at the end of a recording, and return the objects that were present."""
        present, self._followed = self.present, []
        return present

    def _advance(self, now: float) -> float:
        """Move the clock on, and return by how much."""
        previous, self._previous = self._previous, now
        if previous is None:
            return 0.0
        self._gaps.append(gap := max(now - previous, 0.0))
        step = min(gap, max(STALL_GAPS * median_low(self._gaps), 1.0))
        self._watched += step
        return step

    def _resize(self, size: tuple[int, int]) -> None:
        if self._size and size != self._size:
            x, y = size[0] / self._size[0], size[1] / self._size[1]
            for each in self._followed:
                each.track.rescale(x, y)
                each.origin = scaled(each.origin, x, y)
                if each.last:  # Its mask and points would no longer fit the box.
                    last = each.last
                    each.last = DetectedObject(last.index, last.label, last.score, scaled(last.box, x, y))
        self._size = size

    def _follow(self, found: Sequence[DetectedObject], frame: Frame) -> dict[int, _Followed]:
        """Move the tracks on, start new ones, and return whose each detection is."""
        unclaimed = stacked([box for boxes in self._clutter for box in boxes])
        matches, duplicates = associate([each.track for each in self._followed], frame, unclaimed)
        for each in self._followed:
            each.track.missed += 1
            each.frames_absent += 1
        owners, clutter = {}, []
        for at, detection in enumerate(found):
            if at in matches:
                owner = owners[at] = self._followed[matches[at]]
                owner.track.see(detection.box, detection.index, frame.now)
                owner.hidden, owner.mislabelled_since = False, None
            elif detection.score < self._min_score:
                clutter.append(detection.box)
            elif at not in duplicates:
                owners[at] = _Followed(Track.start(detection.box, detection.index, frame.now), detection.box)
                if len(self._followed) < MAX_TRACKS:
                    self._followed.append(owners[at])
        self._clutter.append(clutter)
        return owners | {at: owners[original] for at, original in duplicates.items() if original in owners}

    def _count(self, found: Sequence[DetectedObject], owners: dict[int, _Followed]) -> tuple[DetectedObject, ...]:
        """Note which objects are in the zone, and return the detections to show."""
        listed = []
        for at, owner in sorted(owners.items()):
            detection = found[at]
            inside, first = self._counts(detection), owner.frames_absent > 0 or owner.last is None
            if inside and detection.score >= self._min_score:
                if owner.id is None:
                    owner.id = next(self._ids)
                listed.append(replace(detection, id=owner.id))
                owner.hits += first
                if not owner.present and (owner.best is None or detection.score > owner.best.score):
                    owner.best = detection
            if inside and first:
                owner.last = detection
            self._note_stay(owner, detection.box, inside)
        return tuple(listed)

    def _note_stay(self, owner: _Followed, box: Box, inside: bool) -> None:
        # One that stands on the zone's edge has to move away from where it last counted before it is outside.
        if inside or (owner.last and iou(box, owner.last.box)[0] >= SAME_PLACE):
            owner.last_inside, owner.frames_absent = self._watched, 0

    def _follow_mislabelled(self, others: Sequence[DetectedObject], frame: Frame) -> None:
        """Move on each missed track whose very box has an unwatched label, as when a car is taken for a truck."""
        unseen = [each for each in self._followed if each.track.missed]
        if not (unseen and others):
            return
        boxes = stacked([each.box for each in others])
        fits = overlaps(stacked([each.track.expected(frame.now) for each in unseen]), boxes)[0]
        fits[:, (overlaps(boxes, frame.boxes)[0] >= SAME_BOX).any(axis=1)] = 0  # These repeat another object's box.
        for each, row in zip(unseen, fits, strict=True):
            since = each.track.seen if each.mislabelled_since is None else each.mislabelled_since
            if row.max() >= SAME_BOX and frame.now - since <= MISLABELLED_SECONDS:
                other = others[int(row.argmax())]
                each.track.see(other.box, other.index, frame.now)
                each.hidden, each.mislabelled_since = False, since
                self._note_stay(each, other.box, self._counts(other))

    def _mark_hidden(self, boxes: Array) -> None:
        unseen = [each for each in self._followed if each.track.missed and not each.hidden]
        if not unseen:
            return
        covers = overlaps(stacked([each.track.expected(self._watched) for each in unseen]), boxes)[1] >= COVERED
        # A box around the place where it was first seen is its background, as a table's is for a cup.
        covers &= overlaps(stacked([each.origin for each in unseen]), boxes)[1] < COVERED
        for each, row in zip(unseen, covers, strict=True):
            each.hidden = bool(row.any())

    def _arrivals(self) -> tuple[DetectedObject, ...]:
        gap = median_low(self._gaps) if self._gaps else 0.0
        needed, confident = 3 if gap < QUICK_GAP else 2, (1 + self._min_score) / 2
        appeared = []
        for each in self._followed:
            if each.present or each.best is None:
                continue
            if each.hits >= needed or (gap >= SLOW_GAP and each.best.score >= confident):
                each.present = True
                appeared.append(each.described())
        return tuple(appeared)

    def _departures(self) -> tuple[DetectedObject, ...]:
        left, kept = [], []
        for each in self._followed:
            track = each.track
            lost = track.missed >= LEAVE_FRAMES and self._watched - track.seen >= each.patience()
            outside = (
                each.last_inside < track.seen
                and each.frames_absent >= LEAVE_FRAMES
                and self._watched - each.last_inside >= LEAVE_SECONDS
            )
            if each.present and (lost or outside):
                left.append(each.described())
            if not lost:
                kept.append(_Followed(track, each.origin, each.hidden) if outside else each)
        self._followed = kept
        return tuple(left)
