"""Masks, keypoints and oriented boxes from known heads. benchmarks/agreement.py checks real exports."""

import math

import numpy as np
import pytest
from PIL import Image

from edge_master.errors import OptionError
from edge_master.serving.frigate_wire import detections_reply
from edge_master.vision.drawing import Canvas
from edge_master.vision.forms import LEAN
from edge_master.vision.masks import Mask
from edge_master.vision.suppression import MAX_DETECTIONS, rotated_suppression
from edge_master.vision.tasks.detection import DetectedObject, Detections
from tests.support.detectors import answer, described, exported, giving, head_output, processor
from tests.support.models import Net, plain_session
from tests.vision.test_forms import run

SIDE, CANDIDATES, CLASSES = 128, 336, 2
BOX = (40, 44, 88, 76)
# Each picture's size, and the scale and the bars with which it lies in the input.
WIDE, TALL = ((640, 320), 5, (0, 32)), ((192, 384), 3, (32, 0))
PICTURE = Image.new("RGB", WIDE[0])
POINTS = [(50, 50, 0.875), (70, 60, 0.25), (80, 70, 0.5)]
CELLS = np.arange(2, SIDE, 4)  # the middle of each cell of the prototypes

pictures = pytest.mark.parametrize("view", [WIDE, TALL], ids=["wide", "tall"])
heads = pytest.mark.parametrize("head", ["yolov8", "end2end"])


def table(head, *objects):
    """Each object is a box, a score, a class and its further values."""
    count = {"yolov8": CANDIDATES, "yolov5": 3 * CANDIDATES, "end2end": 300}[head]
    (plain,) = head_output(head, [(*box, score, index) for box, score, index, _ in objects], count, CLASSES)
    further = np.zeros((count, np.size(objects[0][3])), np.float32)
    further[: len(objects)] = [np.ravel(values) for *_, values in objects]
    return (np.vstack([plain, further.T]) if head == "yolov8" else np.hstack([plain, further]))[None]


def model(task, head, *outputs, **more):
    """With no task, it has no metadata."""
    metadata = exported(head, CLASSES, (SIDE, SIDE), task=task, **more) if task else None
    return giving(*outputs, shape=(1, 3, SIDE, SIDE), metadata=metadata)


def prototypes():
    """x, y and 1, so that the weights a, b, c give the half plane in which a·x + b·y + c > 0."""
    maps = np.zeros((1, 32, len(CELLS), len(CELLS)), np.float32)
    maps[0, 0], maps[0, 1], maps[0, 2] = CELLS, CELLS[:, None], 1
    return maps


def weights(*first):
    return np.pad(first, (0, 32 - len(first)))


def segmenter(head, task="segment", maps=None):
    found = table(head, (BOX, 0.81, 1, weights(1, 2, -184.05)), ((34, 34, 44, 44), 0.5, 0, weights(0, 0, -1)))
    return model(task, head, found, prototypes() if maps is None else maps)


def poser(head, task="pose", points=POINTS):
    return model(task, head, table(head, (BOX, 0.75, 1, points)), kpt_shape=list(np.shape(points)))


def turner(head, task="obb"):
    """Its box is 50 by 20 about (64, 60), and its long side runs along (0.8, 0.6)."""
    box = (64, 60, 50, 20) if head == "end2end" else (39, 50, 89, 70)
    return model(task, head, table(head, (box, 0.75, 1, math.atan2(3, 4))))


def seen(points, view):
    _, scale, bars = view
    return pytest.approx((np.array(points, float) - np.tile(bars, np.shape(points)[-1] // 2)) * scale, abs=0.01)


def read(mask):
    """COCO's string as the picture's bitmap, one character at a time."""
    runs, number, shift = [], 0, 0
    for code in (ord(letter) - 48 for letter in mask["counts"]):
        number, shift = number | (code & 31) << shift, shift + 5
        if not code & 32:
            runs.append(number - (code >> 4 << shift) + (runs[-2] if len(runs) > 2 else 0))
            number = shift = 0
    assert all(runs[1:])
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(mask["size"], order="F")


@pytest.mark.parametrize("view", [WIDE, TALL, ((186, 384), 3, (33, 0))], ids=["wide", "tall", "bars within a cell"])
@pytest.mark.parametrize("head", ["yolov8", "end2end", "yolov5"])
def test_a_mask_is_cut_to_its_box_in_pixels_of_the_picture(head, view):
    (width, height), scale, (left, top) = view
    proto = segmenter(head)
    if head == "yolov5":
        described(proto, exported(head, CLASSES))
    record = answer(proto, Image.new("RGB", (width, height)))
    (found,) = record["detections"]  # The other object's mask is empty.
    x, y = (np.arange(width) + 0.5) / scale + left, (np.arange(height)[:, None] + 0.5) / scale + top
    expected = (x + 2 * y > 184.05) & (BOX[0] < x) & (x < BOX[2]) & (BOX[1] < y) & (y < BOX[3])
    assert (found["label"], found["box"]) == ("thing 1", seen(BOX, view))
    assert np.array_equal(read(found["mask"]), expected) and expected.any()
    assert list(record["outputs"].values())[1] == [1, 32, 32, 32]


@pytest.mark.parametrize("size", [(20, 10), (128, 64), (1000, 500)], ids=str)
def test_a_mask_with_holes_is_interpolated_at_any_scale(size):
    maps = np.random.default_rng(0).normal(size=(1, 32, 32, 32)).astype(np.float32)
    proto = model("segment", "yolov8", table("yolov8", ((0, 0, SIDE, SIDE), 0.9, 0, weights(1))), maps)
    (found,) = answer(proto, Image.new("RGB", size))["detections"]
    moved = (32 / size[0], 0, 0, 0, 16 / size[1], 0)
    sums = np.asarray(Image.fromarray(maps[0, 0, 8:24]).transform(size, Image.AFFINE, moved, Image.BILINEAR))
    clear = np.abs(sums) > 1e-4
    assert np.array_equal(read(found["mask"])[clear], sums[clear] > 0)


@pictures
@heads
@pytest.mark.parametrize("values", [2, 3])
def test_keypoints(head, view, values):
    record = answer(poser(head, points=np.array(POINTS)[:, :values]), Image.new("RGB", view[0]))
    (found,) = record["detections"]
    points = np.array(found["keypoints"])
    assert (found["box"], points[:, :2]) == (seen(BOX, view), seen(np.array(POINTS)[:, :2], view))
    assert points[:, 2].tolist() == ([0.875, 0.25, 0.5] if values == 3 else [1, 1, 1])
    assert set(found) == {"index", "label", "score", "box", "keypoints"} and len(record["outputs"]) == 1


def test_keypoints_in_fractions_and_beyond_the_picture():
    found = table("yolov8", (np.divide(BOX, SIDE), 0.75, 1, [(0.5, 0.5, 1), (1.25, 0.125, 1)]))
    (found,) = answer(model("pose", "yolov8", found, kpt_shape=[2, 3]), PICTURE)["detections"]
    assert (found["box"], found["keypoints"]) == (seen(BOX, WIDE), [[320, 160, 1], [640, 0, 1]])


@pictures
@heads
def test_oriented_boxes(head, view):
    (found,) = answer(turner(head), Image.new("RGB", view[0]))["detections"]
    assert np.array(found["corners"]) == seen([(78, 83), (90, 67), (50, 37), (38, 53)], view)
    assert found["box"] == seen((38, 37, 90, 83), view)


def test_oriented_boxes_are_suppressed_by_their_angles():
    box, angles = (24, 60, 104, 68), [(0.9, 0, 0.7), (0.8, 0, 0.72), (0.7, 0, -0.7), (0.6, 1, 0.7)]
    found = answer(model("obb", "yolov8", table("yolov8", *((box, *each) for each in angles))), PICTURE)["detections"]
    assert [each["score"] for each in found] == pytest.approx([0.9, 0.7, 0.6])


@pytest.mark.parametrize(("count", "spread"), [(0, 1), (700, 150), (700, 3000)])
def test_rotated_suppression_drops_all_that_overlap_a_better_candidate(count, spread):
    random = np.random.default_rng(0)
    centres, sizes = random.uniform(0, spread, (count, 2)), random.uniform(5, 40, (count, 2))
    angles, classes, order = random.uniform(-1, 3, count), random.integers(0, 2, count), random.permutation(count)
    axes = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]).transpose(2, 0, 1)
    covariances = (axes * sizes[:, None] ** 2 / 12) @ axes.transpose(0, 2, 1)
    expected = []
    for rank, one in enumerate(order):
        rivals = order[:rank][classes[order[:rank]] == classes[one]]
        mean, apart = (covariances[rivals] + covariances[one]) / 2, centres[rivals] - centres[one]
        own = np.sqrt(np.linalg.det(covariances[rivals]) * np.linalg.det(covariances[one]))
        distance = np.einsum("ni,nij,nj->n", apart, np.linalg.inv(mean), apart) / 8
        distance += np.log(np.linalg.det(mean) / own) / 2
        expected += [] if (1 - np.sqrt(1 - np.exp(-distance)) > 0.45).any() else [one]
    boxes = np.hstack([centres - sizes / 2, centres + sizes / 2])
    assert rotated_suppression(order, boxes, angles, classes, 0.45) == expected[:MAX_DETECTIONS]


MAKERS = {"segment": segmenter, "pose": poser, "obb": turner}
tasks = pytest.mark.parametrize("task", MAKERS)


def unlabelled(record):
    return [each | {"label": ""} for each in record["detections"]]


def selecting(proto):
    """Give the model an ending that picks its candidates, as an end-to-end export has."""
    net, outputs = Net(), plain_session(proto).run(None, {"images": np.zeros((1, 3, SIDE, SIDE), np.float32)})
    nothing = net.op("Mul", net.op("ReduceMax", net.input((1, 3, SIDE, SIDE), "images"), keepdims=0), np.float32(0))
    _, rows = net.op("TopK", net.op("Add", nothing, -np.arange(300, dtype=np.float32)), np.int64([300]), outputs=2)
    others = (net.op("Add", nothing, output) for output in outputs[1:])
    return net.done(net.op("Gather", outputs[0], rows, axis=1), *others)[0]


@tasks
@heads
def test_a_file_with_no_metadata_asks_for_its_head(task, head, caplog):
    bare = MAKERS[task](head, None)
    bare = selecting(bare) if head == "end2end" else bare
    try:
        assert list(answer(bare, PICTURE)) == ["outputs"]
        said = caplog.text
    except OptionError as error:
        said = str(error)
    assert task in said.partition("--head")[2]
    assert unlabelled(answer(bare, PICTURE, head=task)) == unlabelled(answer(MAKERS[task](head), PICTURE)) != []


def test_final_oriented_boxes_are_not_taken_for_two_classes(caplog):
    proto = described(selecting(turner("end2end", None)), {"fcdcc.labels": '["ship", "plane"]'})
    assert list(answer(proto, PICTURE)) == ["outputs"] and "--head obb" in caplog.text


def test_a_graph_that_turns_its_boxes_is_no_plain_detector():
    net = Net()
    most = net.op("ReduceMax", net.input((1, 3, SIDE, SIDE), "images"), keepdims=0)
    nothing = net.op("Mul", net.op("Mul", net.op("Sin", most), net.op("Cos", most)), np.float32(0))
    proto, _ = net.done(net.op("Add", nothing, table("yolov8", (BOX, 0.3, 0, 0.9))))
    with pytest.raises(OptionError, match="give --head obb"):
        processor(proto, head="yolov8")


@tasks
def test_a_plain_detector_is_refused_as_any_of_them(task):
    boxes = [(x, 10, x + 20, 50, 0.5, 0) for x in range(100)]
    with pytest.raises(OptionError, match=f"is no {task} head"):
        processor(model(None, "yolov8", head_output("yolov8", boxes, CANDIDATES, 80)), head=task)
    with pytest.raises(OptionError, match="does not apply: the model's task is detect"):
        processor(model("detect", "yolov8", head_output("yolov8", boxes, CANDIDATES, CLASSES)), head=task)


def test_keypoints_that_could_be_counted_in_two_ways_are_refused():
    with pytest.raises(OptionError, match="kpt_shape"):
        processor(model(None, "end2end", np.zeros((1, 300, 6 + 12))), head="pose")


@pytest.mark.parametrize(
    ("proto", "reason"),
    [
        (lambda: poser("yolov8", points=[(50, 50, 7)]), "keypoints' scores"),
        (lambda: segmenter("yolov8", maps=prototypes() * np.nan), "not finite"),
        (lambda: model("pose", "yolov8", table("yolov8", (BOX, 0.9, 0, POINTS)), kpt_shape=[2, 3]), "no pose head"),
    ],
)
def test_outputs_that_do_not_fit_are_given_raw_with_the_reason(proto, reason, caplog):
    assert list(answer(proto(), PICTURE)) == ["outputs"] and reason in caplog.text


@tasks
def test_the_lean_form_gives_the_same_record_and_frigate_gets_plain_boxes(task):
    reader = processor(proto := MAKERS[task]("yolov8"))
    form, frame = reader.possible(LEAN), reader.fit(PICTURE)
    outputs = run(reader, form, frame)
    assert outputs[reader.decoder.head.output].shape[2] == (CANDIDATES if task == "segment" else 1)
    found = reader.decode(frame, outputs)
    assert found.json_fields() == answer(proto, PICTURE)
    (x1, y1, x2, y2), rows = found.objects[0].box, np.frombuffer(detections_reply(found, 320, 640)[0], "<f4")
    assert rows[2:7] == pytest.approx([y1 / 320, x1 / 640, y2 / 320, x2 / 640, 0])


@tasks
def test_float16_outputs(task):
    reader = processor(proto := MAKERS[task]("yolov8"))
    frame, session = reader.prepare(PICTURE), plain_session(proto)
    outputs = dict(zip([each.name for each in session.get_outputs()], session.run(None, frame.feed), strict=True))
    halves = {name: array.astype(np.float16) for name, array in outputs.items()}
    found = reader.decode(frame, halves)
    assert found == reader.decode(frame, {name: array.astype(np.float32) for name, array in halves.items()})
    assert found.objects[0].box == pytest.approx(reader.decode(frame, outputs).objects[0].box, abs=0.1)


def test_a_mask_is_written_as_pycocotools_writes_it():
    mask = Mask.of(np.ones((4, 7), bool), (1, 1), (20, 20))
    assert mask.json_fields() == {"size": [20, 20], "counts": "e04`000000000000_7"}  # from pycocotools 2.0.11
    random = np.random.default_rng(0)
    for _ in range(200):
        height, width = random.integers(1, 20, 2).tolist()
        left, top = int(random.integers(width)), int(random.choice([0, random.integers(height)]))
        whole = np.zeros((height, width), bool)
        part = whole[top : top + random.choice([0, 8, height]), left : left + random.choice([0, 2, width])]
        part[:] = random.random(part.shape) < random.choice([0, 0.5, 1])
        assert np.array_equal(read(Mask.of(part, (left, top), (width, height)).json_fields()), whole)


def test_two_parts_of_an_object_are_moved_and_joined():
    corners, mask = ((14, 23), (20, 15), (4, 3), (-2, 11)), Mask.of(np.ones((20, 18), bool), (0, 3), (30, 30))
    first = DetectedObject(1, "a", 0.9, (0, 3, 20, 23), ((1, 4, 0.9), (9, 9, 0.1)), corners, mask)
    second = DetectedObject(2, "b", 0.5, (0, 3, 20, 23), ((2, 5, 0.2), (8, 8, 0.7)), corners, mask)
    fields = first.moved(10, 0, (60, 50)).joined(second.moved(18, 6, (60, 50))).json_fields()
    union = np.zeros((50, 60), bool)
    union[3:23, 10:28] = union[9:29, 18:36] = True
    assert np.array_equal(read(fields.pop("mask")), union)
    assert fields == {
        "index": 1,
        "label": "a",
        "score": 0.9,
        "box": [10, 3, 38, 29],
        "keypoints": [[11, 4, 0.9], [26, 14, 0.7]],
        "corners": [[32, 29], [38, 21], [14, 3], [8, 11]],
    }


def drawn(**fields):
    Detections((DetectedObject(0, "a", 0.9, (20, 40, 180, 180), **fields),)).draw(
        canvas := Canvas(Image.new("RGB", (200, 200)))
    )
    return np.asarray(canvas.picture).any(axis=2).T


def test_masks_skeletons_and_oriented_boxes_are_drawn():
    tinted = drawn(mask=Mask.of(np.tri(30, 50, dtype=bool), (60, 100), (200, 200))) & ~drawn()
    assert np.array_equal(tinted[60:110, 100:130].T, np.tri(30, 50)) and tinted.sum() == np.tri(30, 50).sum()
    turned = drawn(corners=((180, 110), (100, 40), (20, 110), (100, 180)))
    assert turned[140, 145] and turned[60, 145] and not turned[20:30, 170:180].any()
    points = [(0, 0, 0)] * 17
    points[5], points[6], points[7] = (60, 100, 0.9), (140, 100, 0.9), (60, 160, 0.4)
    person, other = drawn(keypoints=tuple(points)), drawn(keypoints=tuple(points[:16]))
    assert person[100, 100] and not person[60, 110:170].any()
    assert other[60, 100] and other[140, 100] and not other[100, 100]
