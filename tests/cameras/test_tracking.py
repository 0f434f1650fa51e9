"""Scripted and random scenes, played to the tracker with a clock of their own."""

import itertools
import random
from dataclasses import replace

import pytest

from edge_master.cameras.tracking import KEEP_FRACTION, MAX_TRACKS, Tracker
from edge_master.vision.tasks.detection import DetectedObject

SIZE = (1280, 720)
SHAPES = {"person": (50, 140), "car": (200, 90), "truck": (205, 95), "cup": (60, 60), "bowl": (62, 58)}
LABELS = [*SHAPES, "table"]
RATES = [0.2, 0.5, 1, 3, 10]
VISIT = ["appeared", "left"]
every_rate = pytest.mark.parametrize("rate", RATES)


def thing(label, x, y=400, score=0.9, shape=None):
    """Return a list of the detection with this centre, cut to the picture, or of none if little of it shows."""
    width, height = shape or SHAPES[label]
    x1, x2 = max(x - width / 2, 0), min(x + width / 2, SIZE[0])
    box = (x1, y - height / 2, x2, y + height / 2)
    return [DetectedObject(LABELS.index(label), label, score, box)] if x2 - x1 > width / 3 else []


def left_half(found):
    return found.box[0] + found.box[2] < SIZE[0]


class Camera:
    def __init__(self, rate, counts=lambda _: True, seed=0, jitter=0.02, misses=0.0, labels=()):
        self.tracker = Tracker(0.5, itertools.count(1), counts, labels)
        self.rate, self.jitter, self.misses, self.random = rate, jitter, misses, random.Random(seed)
        self.now, self.events, self.frames, self.run = 0.0, [], [], 0

    def play(self, seconds, scene=lambda t: [], size=SIZE):
        """Show `scene(t)` at uneven gaps, with t from 0, and never more than two frames missed in a row."""
        start = self.now
        while self.now < start + seconds:
            self.run = self.run + 1 if self.run < 2 and self.random.random() < self.misses else 0
            objects = [self.shaken(found) for found in scene(self.now - start)]
            if self.run and objects:
                objects.pop(self.random.randrange(len(objects)))
            tracked = self.tracker.update(objects, self.now, size)
            self.frames.append(tracked.objects)
            self.events += [("appeared", found, self.now) for found in tracked.appeared]
            self.events += [("left", found, self.now) for found in tracked.left]
            self.now += self.random.uniform(0.7, 1.3) / self.rate
        return self

    def shaken(self, found):
        x1, y1, x2, y2 = found.box
        sides = (x2 - x1, y2 - y1) * 2
        box = tuple(at + side * self.random.gauss(0, self.jitter) for at, side in zip(found.box, sides, strict=True))
        return replace(found, box=box)

    def settle(self):
        """Show nothing for as long as it may take an ordinary object to have left."""
        return self.play(max(5.0, 5.3 / self.rate))

    @property
    def kinds(self):
        return [kind for kind, _, _ in self.events]

    def visits(self):
        """Return the labels of the visits, having checked that each is one `appeared` and then one `left`."""
        by_id = {}
        for kind, found, _ in self.events:
            by_id.setdefault(found.id, []).append((kind, found.label))
        for events in by_id.values():
            assert events == [(kind, events[0][1]) for kind in VISIT]
        assert not self.tracker.present
        return sorted(events[0][1] for events in by_id.values())

    def ids(self, chosen=lambda found: True):
        return {found.id for frame in self.frames for found in frame if chosen(found)}


def parked(rate, **options):
    camera = Camera(0.2, **options).play(620, lambda t: thing("car", 640))
    camera.rate = rate
    return camera.play(8 / rate, lambda t: thing("car", 640))


def test_a_frame_lists_what_counts_best_first_and_each_with_an_id():
    tracker = Tracker(0.5, itertools.count(7), left_half)
    scene = thing("cup", 100, score=0.5) + thing("car", 400) + thing("cup", 200, score=0.4) + thing("car", 1000)
    frames = [tracker.update(scene, step / 10, SIZE) for step in range(3)]
    assert {frame.objects for frame in frames} == {(replace(scene[1], id=7), replace(scene[0], id=8))}
    assert [frame.appeared for frame in frames] == [(), (), frames[0].objects]
    assert tuple(tracker.present) == frames[0].objects


@every_rate
def test_a_walker_is_one_visit(rate):
    camera = Camera(rate).play(12, lambda t: thing("person", 20 + 115 * t)).settle()
    assert camera.visits() == ["person"] and len(camera.ids()) == 1


@pytest.mark.parametrize("rate", [0.5, 1, 2])
def test_a_car_whose_boxes_never_overlap_is_one_visit_though_its_class_flickers(rate):
    labels = itertools.cycle(["car", "truck"])
    camera = Camera(rate).play(5 / rate, lambda t: thing(next(labels), 330 * rate * t)).settle()
    assert len(camera.visits()) == len(camera.ids()) == 1


@every_rate
def test_a_car_that_is_taken_for_an_unwatched_truck_for_a_while_is_one_visit(rate):
    camera = Camera(rate, labels=["car"]).play(10, lambda t: thing("truck", 300))
    camera.play(55, lambda t: thing("truck" if 10 < t < 45 else "car", 640))
    assert camera.settle().visits() == ["car"] and not camera.ids(lambda found: found.label == "truck")


def test_an_unwatched_object_in_the_same_place_does_not_keep_a_visit_going_for_ever():
    camera = Camera(0.2, labels=["cup"]).play(20, lambda t: thing("cup", 300) + thing("bowl", 300))
    assert camera.play(500, lambda t: thing("bowl", 300)).visits() == ["cup"]


def test_one_hidden_behind_something_unwatched_is_waited_for():
    van = thing("truck", 640, shape=(400, 220))
    camera = Camera(3, labels=["person"]).play(4.5, lambda t: thing("person", 100 * t) + van).play(10, lambda t: van)
    assert camera.play(5, lambda t: thing("person", 850 + 100 * t) + van).settle().visits() == ["person"]


@every_rate
def test_what_vanishes_after_standing_leaves_soon_even_from_a_table(rate):
    table = thing("table", 640, shape=(900, 500))
    camera = Camera(rate).play(40, lambda t: thing("cup", 640) + table)
    gone = camera.now
    camera.play(30, lambda t: table)
    ((found, when),) = [(found, when) for kind, found, when in camera.events if kind == "left"]
    assert found.label == "cup" and 3 <= when - gone <= max(5, 4 / rate)


@every_rate
def test_weak_scores_keep_a_track_and_start_none(rate):
    camera = Camera(rate).play(30, lambda t: thing("cup", 300, score=0.49))
    assert not camera.events and not camera.ids()
    camera.play(60, lambda t: thing("cup", 300, score=0.55 if t % 30 < 12 else 0.5 * KEEP_FRACTION))
    assert camera.kinds == ["appeared"]
    assert camera.play(30, lambda t: thing("cup", 300, score=0.2)).visits() == ["cup"]


def test_a_weak_false_box_nearby_does_not_keep_a_walker_present():
    bush = thing("person", 700, 480, score=0.3)
    camera = Camera(2).play(6, lambda t: thing("person", 100 * t) + bush).play(6, lambda t: bush)
    assert camera.visits() == ["person"]


@pytest.mark.parametrize("rate", RATES[2:])
def test_a_walker_passes_behind_a_pillar(rate):
    camera = Camera(rate).play(12, lambda t: [] if 4 < t < 7 else thing("person", 110 * t)).settle()
    assert camera.visits() == ["person"]


@pytest.mark.parametrize("rate", RATES[2:])
def test_one_hidden_behind_another_detection_is_waited_for(rate):
    van = thing("truck", 640, shape=(400, 220))
    camera = Camera(rate).play(4.5, lambda t: thing("person", 100 * t) + van).play(10, lambda t: van)
    camera.play(5, lambda t: thing("person", 850 + 100 * t) + van).settle()
    assert camera.visits() == ["person", "truck"]


@every_rate
@pytest.mark.parametrize("second", [thing("bowl", 302), thing("cup", 310), thing("cup", 300, 385, shape=(50, 25))])
def test_two_boxes_on_one_object_are_one_visit(rate, second):
    scores = itertools.cycle([0.8, 0.95, 0.1])
    camera = (
        Camera(rate).play(12 / rate, lambda t: [*thing("cup", 300), replace(second[0], score=next(scores))]).settle()
    )
    assert len(camera.visits()) == len(camera.ids()) == 1


@pytest.mark.parametrize("rate", [2, 5, 10])
def test_single_false_boxes_give_no_event_at_a_quick_rate(rate):
    camera = Camera(rate)
    for _ in range(5):
        camera.play(0.01, lambda t: thing("person", 300, score=0.99)).play(3)
    assert camera.ids() and not camera.events


@pytest.mark.parametrize("before", [0, 30])
@pytest.mark.parametrize(("frames", "score", "visits"), [(1, 0.8, ["car"]), (2, 0.55, ["car"]), (1, 0.55, [])])
def test_a_slow_camera_needs_one_confident_sighting_or_two_others(before, frames, score, visits):
    camera = Camera(0.5).play(before)
    for step in range(frames):
        camera.play(0.01, lambda t, x=300 + 600 * step: thing("car", x, score=score))
    assert camera.settle().visits() == visits


@pytest.mark.parametrize("rate", RATES[2:])
def test_two_people_who_cross_keep_their_ids(rate):
    def scene(t):
        near, far = 100 + 100 * t, 1180 - 100 * t
        return thing("person", near, score=0.9) + (thing("person", far, 395, 0.8) if abs(near - far) > 30 else [])

    camera = Camera(rate).play(11, scene).settle()
    assert camera.visits() == ["person"] * 2
    assert camera.ids(lambda found: found.score == 0.9) == {1} and camera.ids(lambda found: found.score == 0.8) == {2}


@every_rate
def test_a_second_person_gets_an_event(rate):
    camera = Camera(rate).play(20, lambda t: thing("person", 200))
    camera.play(20, lambda t: thing("person", 200) + thing("person", min(30 + 100 * t, 270)))
    assert camera.kinds == ["appeared"] * 2 and camera.settle().visits() == ["person"] * 2


@pytest.mark.parametrize("rate", RATES[2:])
def test_cars_that_follow_each_other_are_a_visit_each(rate):
    camera = Camera(rate).play(24, lambda t: [car for n in range(5) for car in thing("car", 350 * (t - 4 * n) - 100)])
    assert camera.settle().visits() == ["car"] * 5


def test_a_parked_car_is_quiet_for_hours_and_leaves_in_the_end():
    camera = parked(0.2, misses=0.2)
    for _ in range(8):
        camera.play(200).play(700, lambda t: thing("car", 640))
    assert camera.kinds == ["appeared"]
    assert camera.play(310).visits() == ["car"]


@pytest.mark.parametrize("rate", [1, 3])
@pytest.mark.parametrize("missed", [False, True])
def test_passing_cars_do_not_take_a_parked_cars_track(rate, missed):
    def scene(t):
        x = 300 * t - 100
        return thing("car", x, 415, 0.8) + ([] if missed or abs(x - 640) < 120 else thing("car", 640))

    camera = parked(rate)
    for _ in range(6):
        camera.play(12, scene)
    camera.play(5, lambda t: thing("car", 640))
    assert camera.ids(lambda found: found.score == 0.9) == {1}
    assert [found.id for found in camera.tracker.present] == [1]
    assert camera.kinds == ["appeared", *VISIT * 6]


def test_a_parked_car_gets_its_track_back_from_one_that_came_as_it_was_missed():
    camera = parked(1).play(0.01, lambda t: thing("car", 760, 470))
    camera.play(12, lambda t: thing("car", 640) + thing("car", 950 + 150 * t, 480))
    assert camera.kinds == ["appeared", *VISIT]
    assert [found.id for found in camera.tracker.present] == [1] == [found.id for found in camera.frames[-1]]


@pytest.mark.parametrize("rate", [0.5, 1, 3])
def test_a_parked_car_that_drives_off_leaves_soon(rate):
    assert parked(rate).play(5, lambda t: thing("car", 640 + 40 * t * t)).settle().visits() == ["car"]


@every_rate
def test_one_who_stands_on_the_zones_edge_does_not_flap(rate):
    camera = Camera(rate, left_half).play(20, lambda t: thing("person", 600))
    camera.play(60, lambda t: thing("person", 636 if t % 40 < 7 else 644))
    assert camera.kinds == ["appeared"]


@every_rate
def test_each_stay_in_the_zone_is_a_visit(rate):
    camera = Camera(rate, left_half).play(15, lambda t: thing("person", 800))
    assert not camera.events and not camera.ids()
    for visits in (1, 2):
        camera.play(15, lambda t: thing("person", max(800 - 80 * t, 500)))
        camera.play(3 + max(5, 6 / rate), lambda t: thing("person", min(500 + 80 * t, 800)))
        assert camera.visits() == ["person"] * visits


@every_rate
def test_an_outage_is_no_evidence(rate):
    camera = Camera(rate).play(20, lambda t: thing("cup", 300) + thing("person", 900))
    camera.now += 600
    camera.play(max(2, 1.5 / rate))  # A stream's first pictures are often grey.
    assert camera.kinds == ["appeared"] * 2
    camera.play(max(5, 4 / rate), lambda t: thing("cup", 300))
    assert [found.label for found in camera.tracker.present] == ["cup"]
    assert camera.settle().visits() == ["cup", "person"]  # Nor did the outage count as time parked.


def test_a_change_of_size_is_survived():
    (car,) = thing("car", 1000)
    small = replace(car, box=tuple(at / 4 for at in car.box))
    camera = Camera(3).play(5, lambda t: [car]).play(1, size=(320, 180))
    assert camera.tracker.present[0].box == pytest.approx(small.box, abs=4)
    assert camera.play(10, lambda t: [small], (320, 180)).settle().visits() == ["car"]


def test_a_crowd_keeps_its_ids():
    def scene(t):
        return [thing("cup", 40 + 60 * (n % 20) + 10 * t, 30 + 45 * (n // 20), shape=(30, 30))[0] for n in range(300)]

    camera = Camera(5).play(2, scene)
    assert len(camera.ids()) == 300 and camera.settle().visits() == ["cup"] * 300


def test_tracks_are_bounded_and_every_detection_still_has_an_id():
    tracker = Tracker(0.5, itertools.count())
    scene = [thing("cup", 20 + 30 * (n % 40), 20 + 30 * (n // 40), shape=(9, 9))[0] for n in range(MAX_TRACKS + 50)]
    for now in range(3):
        assert len({found.id for found in tracker.update(scene, now, SIZE).objects} - {None}) == len(scene)
    assert len(tracker.present) == MAX_TRACKS


def random_scene(seed):
    """Play three visits, each of a walker or a car that may stop on its way, beside a cup that stays."""
    chance = random.Random(seed)
    rate = chance.choice([0.2, 0.3, 0.5, 1, 2, 5, 10])
    camera = Camera(rate, seed=seed, jitter=chance.uniform(0, 0.04), misses=chance.uniform(0, 0.25))
    cup = thing("cup", 100, 60)
    for _ in range(3):
        labels = chance.choice([["person"], ["car"], ["car", "car", "truck"]])
        speed = min(chance.uniform(80, 160) if labels == ["person"] else chance.uniform(150, 600), 250 * rate)
        y, slope, back = chance.uniform(300, 550), chance.uniform(-0.1, 0.1), chance.random() < 0.5
        stop, pause = chance.uniform(300, 900) / speed, chance.choice([0, 0, 5])

        def scene(t, labels=labels, speed=speed, y=y, slope=slope, back=back, stop=stop, pause=pause):
            x = speed * (t - min(max(t - stop, 0), pause))
            score = chance.uniform(0.3, 0.6) if chance.random() < 0.15 else chance.uniform(0.75, 0.95)
            return cup + thing(chance.choice(labels), SIZE[0] - x if back else x, y + slope * x, score)

        camera.play(1400 / speed + pause, scene).play(max(5, 5.3 / rate), lambda t: cup)
    camera.rate = 0.2  # The cup may have stood for long enough to be waited for.
    return camera.play(200)


@pytest.mark.parametrize("seed", range(20))
def test_random_scenes_have_one_appeared_and_one_left_for_each_visit(seed):
    visits = random_scene(seed).visits()
    assert len(visits) == 4 and visits.count("cup") == 1
