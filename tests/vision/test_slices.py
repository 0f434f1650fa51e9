"""Where slices lie, and how their objects are merged."""

import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_master.errors import InputError
from edge_master.vision.merging import merge
from edge_master.vision.rectangles import corners_of
from edge_master.vision.slices import MOST_AUTO_SLICES, Slicing
from edge_master.vision.tasks.detection import DetectedObject

PICTURE = (1920, 1080)
PAIR = [(0, 0, 1152, 640), (0, 0, 640, 640), (512, 0, 1152, 640)]  # the whole picture and two slices


def thing(box, score=0.9, index=0):
    return DetectedObject(index, f"thing {index}", score, box)


def merged(whole, left, right):
    return sorted((each.box, each.index) for each in merge(PAIR, [whole, left, right]))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.tuples(st.integers(1, 500), st.integers(1, 500)),
    st.tuples(st.integers(100, 600), st.integers(100, 600)),
    st.floats(0, 0.7),
)
def test_slices_of_one_size_cover_the_picture_and_stay_inside(picture, size, overlap):
    windows = Slicing(size, overlap).windows(picture, (1, 1))
    assert bool(windows) == (picture[0] > size[0] or picture[1] > size[1]) and len(set(windows)) == len(windows)
    covered = np.full(picture, not windows)
    for left, top, right, bottom in windows:
        assert 0 <= left < right <= picture[0] and 0 <= top < bottom <= picture[1]
        assert (right - left, bottom - top) == tuple(map(min, size, picture))
        covered[left:right, top:bottom] = True
    assert covered.all()


def test_auto_takes_the_models_size_and_grows_rather_than_refuse():
    windows = Slicing().windows((3840, 2160), (640, 640))
    assert (len(windows), windows[1], windows[-1]) == (32, (512, 0, 1152, 640), (3200, 1520, 3840, 2160))
    assert MOST_AUTO_SLICES / 2 < len(Slicing().windows((8000, 8000), (64, 64))) <= MOST_AUTO_SLICES
    with pytest.raises(InputError, match="64x64 cut a picture of 8000x8000 into 23,716, and the limit is 256"):
        Slicing((64, 64)).windows((8000, 8000), (640, 640))


def seen_from(window, objects, noise, smallest):
    """What a good detector gives: the visible part of each object that is large enough, a little out of place."""
    for each in objects:
        low, high = np.maximum(each.box[:2], window[:2]), np.minimum(each.box[2:], window[2:])
        if min(high - low) >= smallest:
            box = np.clip([side + noise.uniform(-1, 1) for side in (*low, *high)], window[:2] * 2, window[2:] * 2)
            yield thing(tuple(box.tolist()), noise.uniform(0.5, 1), each.index)


@pytest.mark.parametrize("overlap", [0.1, 0.2, 0.5])
@pytest.mark.parametrize("seed", range(6))
def test_each_object_of_a_crowd_comes_out_once(seed, overlap):
    """Objects touch their neighbours, and lie on seams and corners. Some are larger than a slice."""
    noise, objects, top = random.Random(seed), [thing((100, 200, 1700, 900), index=2)], 0
    while (bottom := top + noise.randint(24, 200)) < PICTURE[1]:
        left = 0
        while (right := left + noise.randint(24, 200)) < PICTURE[0]:
            objects.append(thing((left, top, right, bottom), index=noise.randrange(2)))
            left = right
        top = bottom
    windows = [(0, 0, *PICTURE), *Slicing((640, 480), overlap).windows(PICTURE, (1, 1))]
    found = [list(seen_from(each, objects, noise, 120 if each is windows[0] else 8)) for each in windows]
    got = merge(windows, found)
    assert len(got) == len(objects) and [each.score for each in got] == sorted((e.score for e in got), reverse=True)
    ours, true = (np.array([(*each.box, 9 * each.index) for each in side]) for side in (got, objects))
    assert ((np.abs(ours[:, None] - true).max(axis=2) < 1.01).sum(axis=0) == 1).all()


def test_parts_are_joined_across_a_seam_with_no_overlap():
    windows = [(0, 0, 200, 100), (0, 0, 100, 100), (100, 0, 200, 100)]
    parts = [[], [thing((70, 10, 99, 40), 0.6), thing((80, 60, 100, 90))], [thing((101, 12, 130, 42), 0.8)]]
    assert [(each.box, each.score) for each in merge(windows, parts)] == [
        ((80, 60, 100, 90), 0.9),
        ((70, 10, 130, 42), 0.8),
    ]


def test_a_child_in_front_of_an_adult_stays_a_second_person():
    adult, child = thing((530, 100, 620, 400)), thing((550, 280, 600, 400))
    assert merged([adult], [adult, child], [adult, child]) == [(adult.box, 0), (child.box, 0)]


def test_one_box_around_two_neighbours_does_not_join_them():
    first, second, both = thing((470, 100, 570, 200)), thing((580, 100, 680, 200)), thing((470, 100, 680, 200), 0.99)
    left, right = [first, thing((580, 100, 640, 200))], [thing((512, 100, 570, 200)), second]
    assert merged([both], left, right) == [(first.box, 0), (second.box, 0)]


def test_a_part_with_the_wrong_class_or_outline_gives_way_to_the_whole_object():
    cup = thing((450, 100, 600, 250), 0.6)
    assert merge(PAIR, [[], [cup], [thing((512, 102, 601, 250), 0.95, index=1)]]) == [cup]
    assert merge(PAIR, [[], [cup], [thing((512, 150, 600, 170), 0.95)]]) == [cup]


def test_a_slice_gives_the_box_of_a_small_object_and_the_whole_picture_that_of_a_large_one():
    assert merged([thing((98, 96, 124, 122))], [thing((100, 100, 120, 120))], []) == [((100, 100, 120, 120), 0)]
    large = thing((300, 100, 900, 400))
    assert merged([large], [thing((290, 90, 640, 400))], [thing((512, 110, 910, 410))]) == [(large.box, 0)]


def test_loose_boxes_are_of_one_object():
    """The first pair is a cup as detr gave it. The whole picture's box fits in no slice."""
    cup, speck = thing((500, 380, 566, 457)), thing((560, 100, 568, 108))
    assert merged([thing((504, 389, 633, 482))], [cup], []) == [(cup.box, 0)]
    assert merged([], [speck], [thing((562, 101, 570, 110), 0.8)]) == [(speck.box, 0)]
    large = thing((300, 100, 900, 400))
    assert merged([large], [thing((300, 100, 620, 400))], []) == [(large.box, 0)]


def test_slanting_neighbours_stay_two_though_each_window_saw_only_one():
    def ship(x, y):
        (corners,) = corners_of(np.array([[x - 50, y - 8, x + 50, y + 8]]), np.array([np.pi / 4]))
        return replace(thing((*corners.min(axis=0), *corners.max(axis=0))), corners=tuple(map(tuple, corners)))

    assert len(merged([ship(557, 326)], [ship(570, 313)], [ship(583, 300)])) == 3
    assert len(merged([ship(572, 311)], [ship(570, 313)], [ship(573, 315)])) == 1


def test_an_object_that_a_hundred_slices_show_comes_out_once():
    noise, objects = random.Random(0), [thing((x, 780, x + 40, 830)) for x in (740, 780, 820)]
    windows = [(0, 0, 1600, 1600), *Slicing((640, 640), 0.9).windows((1600, 1600), (1, 1))]
    got = merge(windows, [list(seen_from(each, objects, noise, 8)) for each in windows])
    np.testing.assert_allclose(sorted(each.box for each in got), [each.box for each in objects], atol=1.01)


def test_an_object_that_one_window_gives_twice_comes_out_once():
    assert merged([], [thing((100, 100, 260, 207)), thing((100, 100, 230, 204), 0.8)], []) == [
        ((100, 100, 260, 207), 0)
    ]


def test_what_one_window_alone_found_is_kept():
    assert len(merged([thing((10, 10, 50, 50))], [thing((600, 300, 640, 340))], [thing((900, 10, 950, 50))])) == 3
    assert merged([], [], []) == []
