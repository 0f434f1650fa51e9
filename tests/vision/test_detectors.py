import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image

from edge_master.errors import InputError, OptionError
from edge_master.vision.pictures import decode_picture
from edge_master.vision.processor import Frame
from edge_master.vision.suppression import MAX_DETECTIONS
from edge_master.vision.tasks.raw import RawOutputs
from edge_master.vision.yolo import Head, Part, decode_boxes
from tests.support.detectors import (
    LOOK_ALIKES,
    answer,
    described,
    exported,
    giving,
    head_output,
    processor,
    red_finder,
    red_on_black,
)
from tests.support.models import Net, reference

SQUARE = Image.new("RGB", (640, 640))
BOX = (100, 200, 300, 260)


def finder(head, size=(640, 640)):
    return described(red_finder(head, size), exported(head, LOOK_ALIKES[head][1], size))


def decoded(kind, output):
    final = kind == "end2end"
    return decode_boxes(Head(kind, (Part("y"),), corners=final, suppressed=final), {"y": output})


def boxes(found):
    return [entry["box"] for entry in found["detections"]]


def near(box):
    return pytest.approx(box, abs=1)


@pytest.mark.parametrize("head", LOOK_ALIKES)
@pytest.mark.parametrize("input_size", [(640, 640), (384, 640)])
@pytest.mark.parametrize(
    ("size", "box"),
    [((1001, 563), (611, 40, 990, 517)), ((375, 613), (0, 301, 122, 613)), ((97, 41), (30, 7, 61, 22))],
    ids=["wide", "tall", "small"],
)
def test_a_known_box_comes_back_within_a_pixel(head, input_size, size, box):
    index = LOOK_ALIKES[head][1] - 1
    assert answer(finder(head, input_size), red_on_black(size, box)) == {
        "detections": [{"index": index, "label": f"thing {index}", "score": pytest.approx(0.81), "box": near(box)}]
    }


@pytest.mark.parametrize("head", LOOK_ALIKES)
@pytest.mark.parametrize("opened", [Image.open, decode_picture])
def test_a_phone_photo_has_the_boxes_of_the_upright_picture(head, opened):
    box, exif, file = (48, 400, 208, 720), Image.Exif(), io.BytesIO()
    exif[0x0112] = 6
    stored = red_on_black((480, 800), box).transpose(Image.Transpose.ROTATE_90)
    stored.save(file, "JPEG", exif=exif, quality=100, subsampling=0)
    picture = opened(file)
    size = picture.size
    assert boxes(answer(finder(head), picture)) == [near(box)]
    assert picture.size == size, "the caller's picture is left alone"


@pytest.mark.parametrize("resize", ["stretch", "crop", "crop=0.8", "letterbox=0.9"])
def test_boxes_follow_any_resizing(resize):
    box = (400, 150, 520, 330)
    assert boxes(answer(finder("yolov8"), red_on_black((900, 500), box), resize=resize)) == [near(box)]


def test_boxes_are_clipped_and_those_in_the_bars_are_dropped():
    """1920×1080 is shown at a third of its size, below a bar of 140 rows."""
    rows = [(100, 200, 300, 260, 0.9, 0), (-20, 100, 50, 600, 0.8, 0), (400, 10, 500, 130, 0.7, 0)]
    proto = giving(head_output("yolov8", rows, 8400, 2), metadata=exported("yolov8", 2))
    assert boxes(answer(proto, Image.new("L", (1920, 1080)))) == [[300, 180, 900, 360], [0, 0, 150, 1080]]


def test_arrays_give_boxes_in_the_models_pixels():
    proto = giving(head_output("yolov8", [(*BOX, 0.9, 1)], 8400, 2), metadata=exported("yolov8", 2))
    frame = Frame({"images": np.zeros((1, 3, 640, 640), np.float32)})
    found = processor(proto).answer(frame, {proto.graph.output[0].name: reference(proto, frame.feed)[0]})
    assert [each.box for each in found.objects] == [BOX]


def look_alike(head, metadata=None):
    return giving(head_output(head, [(*BOX, 0.9, 0)], *LOOK_ALIKES[head]), metadata=metadata)


@pytest.mark.parametrize("head", LOOK_ALIKES)
def test_look_alike_heads(head, tmp_path):
    classes = LOOK_ALIKES[head][1]
    (tmp_path / "labels.txt").write_text("\n".join(f"thing {index}" for index in range(classes)))
    assert boxes(answer(look_alike(head, exported(head, classes)), SQUARE)) == [near(BOX)]
    assert boxes(answer(look_alike(head), SQUARE, labels=tmp_path / "labels.txt")) == [near(BOX)]
    assert boxes(answer(look_alike(head), SQUARE, head=head)) == [near(BOX)]
    with pytest.raises(OptionError, match=f"name the head with --head .*{head}"):
        processor(look_alike(head))
    assert list(answer(look_alike(head), SQUARE, head="raw")) == ["outputs"]
    assert not processor(look_alike(head), pictures=False).decoder.finds_objects


@pytest.mark.parametrize(
    ("metadata", "head"),
    [
        (exported("yolov8", 1, args={"nms": True}), "end2end"),
        (exported("end2end", 1), "end2end"),
        ({"task": "detect", "names": {0: "a"}}, "end2end"),
        (exported("yolov5", 1), "yolov5"),
        (exported("yolov8", 296), "yolov8"),
        ({"fcdcc.labels": '["a", "b"]'}, "end2end"),
    ],
)
def test_metadata_settles_what_the_class_count_cannot(metadata, head):
    assert processor(giving(np.zeros((1, 300, 6)), metadata=metadata)).decoder.head.kind == head


def test_one_class_and_no_exporter_does_not_settle_it():
    with pytest.raises(OptionError, match=r"--head yolov5\|end2end\|raw"):
        processor(giving(np.zeros((1, 300, 6)), metadata={"fcdcc.labels": '["a"]'}))


def test_early_yolov5_exports_also_give_their_feature_maps():
    output = head_output("yolov5", [(*BOX, 0.9, 2)], 252, 3)
    proto = giving(np.zeros((1, 3, 8, 8, 8)), output, metadata=exported("yolov5", 3))
    assert boxes(answer(proto, SQUARE)) == [near(BOX)]


@pytest.mark.parametrize(
    ("shapes", "metadata"),
    [
        ([(1, 38, 840), (1, 32, 16, 16)], exported("yolov8", 2, task="segment")),
        ([(1, 300, 38), (1, 32, 16, 16)], exported("end2end", 2, task="segment")),
        ([(1, 2520, 39), (1, 32, 16, 16)], exported("yolov5", 2)),
        ([(1, 38, 840), (1, 32, 16, 16)], {}),
        ([(1, 56, 840)], exported("yolov8", 1, task="pose")),
        ([(1, 6, 840)], exported("yolov8", 1, task="obb")),
    ],
)
def test_relatives_of_the_detectors_are_not_read_as_plain_boxes(shapes, metadata):
    proto = giving(*(np.full(shape, 0.5) for shape in shapes), metadata=metadata)
    assert list(answer(proto, SQUARE)["outputs"].values()) == [list(shape) for shape in shapes]
    with pytest.raises(OptionError, match="does not apply"):
        processor(proto, head="yolov8")


@pytest.mark.parametrize("flags", [{}, {"head": "yolov8"}])
def test_a_class_count_that_does_not_fit_is_refused(flags):
    with pytest.raises(OptionError, match=r"1×56×8400 is no .* head with 1 classes"):
        processor(giving(np.zeros((1, 56, 8400)), metadata={"fcdcc.labels": '["person"]'}), **flags)


@pytest.mark.parametrize(("head", "value"), [("yolov8", 320.0), ("yolov8", -0.7), ("yolov5", 7.0), ("end2end", 0.6)])
def test_values_that_cannot_be_of_the_named_head_give_raw_outputs_and_one_warning(head, value, caplog):
    output = head_output(head, [(*BOX, 0.9, 0)], *LOOK_ALIKES[head])
    output[(0, 5, 0) if head == "yolov8" else (0, 0, 5)] = value
    reader = processor(giving(output), head=head)
    for _ in range(2):
        assert isinstance(reader.answer(Frame({}), {reader.decoder.head.output: output}), RawOutputs)
    assert caplog.text.count("check --head") == 1


@pytest.mark.parametrize("shapes", [[(1, 197, 768)], [(1, 100, 92), (1, 100, 4)], [(1, 21, 64, 64)], [(1, 1, 6)]])
def test_other_models_give_raw_outputs_unasked(shapes):
    assert list(answer(giving(*map(np.zeros, shapes)), SQUARE)) == ["outputs"]


def growing(classes):
    """A YOLOv8 head of any size, which fails unless both sides are multiples of 32."""
    net = Net()
    x = net.input((1, 3, 64, 64), "images", declared=["batch", 3, "height", "width"])
    fine = net.conv(x, 3, 4, (1, 1), strides=[16, 16])
    coarse = net.op("Resize", net.conv(x, 3, classes, (1, 1), strides=[32, 32]), "", np.float32([1, 1, 2, 2]))
    return net.done(net.op("Reshape", net.op("Sigmoid", net.op("Concat", fine, coarse, axis=1)), [0, 4 + classes, -1]))[
        0
    ]


def test_a_dynamic_export_runs_at_its_own_size_or_the_one_given():
    proto = described(growing(2), exported("yolov8", 2, (320, 480)))
    for flags, sides in (({}, (320, 480)), ({"input_size": "256x128"}, (128, 256))):
        reader = processor(proto, **flags)
        assert reader.prepare(SQUARE).feed["images"].shape == (1, 3, *sides)
        assert (reader.decoder.head.kind, reader.assumptions) == ("yolov8", None)
    with pytest.raises(OptionError, match="multiple of 32"):
        processor(proto, input_size="100")
    with pytest.raises(OptionError, match="name the head"):
        processor(growing(2))
    assert processor(growing(2), head="yolov8").assumptions.endswith("letterboxed to 640×640, values 0–1")


@pytest.mark.parametrize("head", ["yolov5", "yolov8"])
def test_suppression_is_by_class_and_obeys_the_thresholds(head):
    rows = [(0, 0, 100, 100, 0.9, 0), (0, 0, 100, 60, 0.8, 0), (0, 0, 100, 100, 0.7, 1), (0, 0, 100, 30, 0.2, 0)]
    proto = giving(head_output(head, rows, 400, 2), metadata=exported(head, 2))

    def scores(**flags):
        return [round(entry["score"], 3) for entry in answer(proto, SQUARE, **flags)["detections"]]

    assert scores() == [0.9, 0.7]
    assert scores(max_overlap=0.65) == [0.9, 0.8, 0.7]
    assert scores(min_score=0.1) == scores(min_score=0) == [0.9, 0.7, 0.2], "a suppressed box suppresses no other"
    assert scores(min_score=0.95) == []


def test_an_end_to_end_head_is_sorted_and_not_suppressed_again():
    found = decoded("end2end", head_output("end2end", [(*BOX, 0.5, 3), (*BOX, 0.75, 3)], 300, 80).astype(np.float16))
    assert (found.scores.tolist(), found.classes.tolist()) == ([0.75, 0.5], [3, 3])


@pytest.mark.parametrize(("spread", "classes"), [(20, 1), (40, 5), (600, 80)])
def test_suppression_of_25200_candidates_agrees_with_onnx_runtime(spread, classes):
    random, count = np.random.default_rng(spread), 25_200
    centres, sizes = random.uniform(0, spread, (count, 2)), random.uniform(30, 60, (count, 2))
    by_class = np.zeros((count, classes))
    by_class[np.arange(count), random.integers(classes, size=count)] = random.permutation(np.linspace(0.3, 1, count))
    rows = np.hstack([centres, sizes, np.ones((count, 1)), by_class]).astype(np.float32)[None]

    net = Net()
    inputs = net.input((1, count, 4), "boxes"), net.input((1, classes, count), "scores")
    limits = np.int64([MAX_DETECTIONS]), np.float32([0.45]), np.float32([0.25])
    proto, _ = net.done(net.op("NonMaxSuppression", *inputs, *limits, center_point_box=1))
    (kept,) = reference(proto, {"boxes": rows[..., :4].copy(), "scores": rows[..., 5:].transpose(0, 2, 1).copy()})
    want = sorted(rows[0, kept[:, 2], 5 + kept[:, 1]].tolist(), reverse=True)[:MAX_DETECTIONS]
    assert len(want) > 5
    assert decoded("yolov5", rows).scores.tolist() == want


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("head", LOOK_ALIKES)
def test_values_that_are_not_finite_cost_only_their_own_boxes(head):
    rows = [(np.nan, 0, 9, 9, 0.9, 0), (0, 0, np.inf, 9, 0.9, 0), (0, 0, 9, 9, np.nan, 0), (*BOX, 0.5, 0)]
    proto = giving(head_output(head, rows, *LOOK_ALIKES[head]))
    assert boxes(json.loads(json.dumps(answer(proto, SQUARE, head=head), allow_nan=False))) == [near(BOX)]


@pytest.mark.parametrize("shape", [(2, 300, 6), (300, 6), (1, 300, 7)])
def test_decoding_refuses_another_shape(shape):
    with pytest.raises(InputError, match="not one picture's end2end head"):
        decoded("end2end", np.zeros(shape))


def test_threads_with_pictures_of_different_sizes_share_a_processor():
    output = head_output("yolov8", [(160, 240, 480, 400, 0.9, 0)], 8400, 2)
    reader = processor(giving(output), head="yolov8")
    with ThreadPoolExecutor(4) as pool:
        frames = list(pool.map(lambda scale: reader.prepare(Image.new("RGB", (16 * scale, 8 * scale))), range(1, 17)))
        found = pool.map(lambda frame: reader.answer(frame, {reader.decoder.head.output: output}).json_fields(), frames)
    assert list(map(boxes, found)) == [[[4 * scale, 2 * scale, 12 * scale, 6 * scale]] for scale in range(1, 17)]
