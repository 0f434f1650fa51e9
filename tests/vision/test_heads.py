"""Heads that share a shape are told apart by the graph and the values, or are refused with the reason."""

import json
from unittest import mock

import numpy as np
import pytest
from PIL import Image

from edge_master.errors import OptionError
from edge_master.vision.processor import Frame
from tests.support.detectors import (
    YOLOX_BOX,
    answer,
    described,
    exported,
    giving,
    grid,
    head_output,
    processor,
    yolov8,
    yolox,
    yolox_output,
)
from tests.support.models import Net, reference

HEIGHT, WIDTH = 192, 320
SHAPE, CELLS = (1, 3, HEIGHT, WIDTH), grid(HEIGHT, WIDTH)
PICTURE = Image.new("RGB", (WIDTH, HEIGHT))
BOX = (120, 40, 200, 160)
LABELS = {"fcdcc.labels": json.dumps(["person", "dog", "car"])}
NOISE = Image.fromarray(np.random.default_rng(0).integers(0, 256, (20, 30, 3), np.uint8)).resize((300, 200))


def model(*outputs, metadata=LABELS):
    return giving(*outputs, shape=SHAPE, metadata=metadata)


def found(proto, picture=PICTURE, **flags):
    return [(each["index"], each["score"], each["box"]) for each in answer(proto, picture, **flags)["detections"]]


def one(box=BOX, score=0.9, index=1):
    return [(index, pytest.approx(score), pytest.approx(box, abs=0.02))]


def dense(*, corners=False, fractions=False, anchors=1):
    """The boxes and scores of a head with a box at every cell, which finds one dog twice."""
    cells = np.tile(CELLS, (anchors, 1))
    centres = (cells[:, :2] + 0.5) * cells[:, 2:]
    sizes = np.random.default_rng(0).uniform(1, 4, (len(cells), 2)) * cells[:, 2:]
    centres[500:502], sizes[500:502] = (160, 100), (80, 120)
    boxes = np.hstack([centres - sizes / 2, centres + sizes / 2] if corners else [centres, sizes])
    scores = np.full((len(cells), 3), 0.01)
    scores[500:502, 1] = 0.9, 0.8
    return boxes / ((WIDTH, HEIGHT) * 2 if fractions else 1), scores


def with_objectness(boxes, scores):
    return np.hstack([boxes, np.ones((len(boxes), 1)), scores])[None]


def split(table, axis):
    return np.split(table, [960, 1200], axis)


LAYOUTS = {
    "yolov8": lambda **how: [np.hstack(dense(**how)).T[None]],
    "yolov8, transposed": lambda **how: [np.hstack(dense(**how))[None]],
    "yolov8 by scale": lambda **how: split(np.hstack(dense(**how)).T[None], 2)[::-1],
    "yolov5": lambda **how: [with_objectness(*dense(anchors=3, **how))],
    "yolov5, transposed": lambda **how: [with_objectness(*dense(anchors=3, **how)).transpose(0, 2, 1)],
    "yolov6": lambda **how: [with_objectness(*dense(**how))],
    "yolo-nas": lambda **how: [part[None] for part in dense(**how)],
    "damo-yolo": lambda **how: [part[None] for part in dense(**how)[::-1]],
    "pp-yoloe": lambda **how: [dense(**how)[0][None], dense(**how)[1].T[None]],
    "yolov4": lambda **how: [dense(**how)[0][None, :, None], dense(**how)[1][None]],
}


@pytest.mark.parametrize("fractions", [False, True], ids=["pixels", "fractions"])
@pytest.mark.parametrize("corners", [False, True], ids=["centres", "corners"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_way_to_write_a_box_gives_the_same_box(layout, corners, fractions):
    outputs = LAYOUTS[layout](corners=corners, fractions=fractions)
    fields = answer(model(*outputs), PICTURE)
    assert [(each["index"], each["score"], each["box"]) for each in fields["detections"]] == one()
    assert ("outputs" in fields) == (len(outputs) > 1)


@pytest.mark.parametrize("head", ["yolov5", "yolov8", "end2end"])
def test_fractions_are_of_the_letterbox_whatever_the_metadata_says(head):
    output = head_output(head, [(0.25, 0.25, 0.5, 0.75, 0.81, 1)], 300, 3)
    proto = model(output, metadata=exported(head, 3, (HEIGHT, WIDTH)))
    assert found(proto, Image.new("RGB", (640, 256))) == one((160, 32, 320, 224), 0.81)


def test_a_tensors_fractions_are_of_its_own_size():
    proto = giving(head_output("end2end", [(0.25, 0.25, 0.5, 1.25, 0.5, 1)], 300, 3), shape=(1, "rows", "columns", 3))
    frame = Frame({"images": np.zeros((1, 40, 80, 3), np.float32)})
    outputs = {proto.graph.output[0].name: reference(proto, frame.feed)[0]}
    assert [each.box for each in processor(proto, head="end2end").answer(frame, outputs).objects] == [(20, 10, 40, 50)]


@pytest.mark.parametrize("strides", [(8, 16, 32), (8, 16, 32, 64)])
@pytest.mark.parametrize("metadata", [{}, LABELS, exported("yolov5", 3)], ids=["bare", "labels", "yolov5's metadata"])
def test_yolox_gives_its_known_box(metadata, strides):
    proto = model(yolox_output((HEIGHT, WIDTH), strides), metadata=metadata)
    for size in ((640, 200), (300, 384)):  # Both are halved, and padded at the right or the bottom.
        assert found(proto, Image.new("RGB", size)) == one([2 * side for side in YOLOX_BOX], 0.81)


def test_yolox_of_one_class_is_no_end_to_end_head():
    output = yolox_output((HEIGHT, WIDTH))[..., [0, 1, 2, 3, 4, 6]]
    assert found(model(output, metadata={})) == one(YOLOX_BOX, 0.81, 0)


def test_yolox_takes_bgr_up_to_255_at_the_top_left():
    reader = processor(yolox())
    (tensor,) = reader.prepare(Image.new("RGB", (256, 99), (200, 100, 0))).feed.values()
    np.testing.assert_allclose(tensor[0, :, :49].reshape(3, -1).T, [[0, 100, 200]] * 49 * 128, atol=1e-4)
    np.testing.assert_allclose(tensor[0, :, 49:], 114, atol=1e-4)
    assert reader.assumptions.endswith("BGR, NCHW, padded at the right and bottom to 128×96, values 0–255")


@pytest.mark.parametrize("flags", [{}, {"head": "yolox"}])
def test_yolox_gives_the_same_boxes_whether_or_not_its_graph_decodes_them(flags):
    raw, decoded = (found(yolox(decoded=each), NOISE, **flags) for each in (False, True))
    assert len(raw) > 5 and raw == [one(box, score, index)[0] for index, score, box in decoded]


def test_values_that_could_be_offsets_or_fractions_are_asked_about():
    output = head_output("yolov5", [(0.25, 0.25, 0.75, 0.75, 0.81, 1)], len(CELLS), 3)
    with pytest.raises(OptionError, match=r"--head yolov5\|yolox\|raw"):
        processor(model(output))
    assert found(model(output), head="yolov5") == one((80, 48, 240, 144), 0.81)
    assert found(model(output), head="yolox") == one((0, 0, 4 + 4 * np.exp(0.5), 4 + 4 * np.exp(0.5)), 0.81)


@pytest.mark.parametrize(
    ("output", "flags", "complaint"),
    [
        (yolox_output((HEIGHT, WIDTH)), {"head": "yolov5"}, "give --head yolox"),
        (yolox_output((HEIGHT, WIDTH)), {"head": "yolov8"}, "is an objectness"),
        (with_objectness(*dense()), {"head": "yolov8"}, "is an objectness"),
        (yolox_output((HEIGHT, WIDTH))[:, 1:], {"head": "yolox"}, "no YOLOX grid"),
        (np.hstack(dense())[None, :300, :6], {"head": "end2end", "min_score": 0}, "not an end2end head"),
        (np.zeros((1, 7, 1260)), {"head": "sigmoid"}, "--head sigmoid does not apply"),
    ],
)
def test_a_named_head_that_the_evidence_denies_is_refused(output, flags, complaint):
    with pytest.raises(OptionError, match=complaint):
        processor(model(output, metadata={}), **flags)


@pytest.mark.parametrize("labels", [0, 1, 2, 80])
def test_final_columns_with_every_candidate_are_suppressed(labels):
    """DeepStream's exports end so. With one or two labels, the shape is also YOLOv5's or a transposed YOLOv8's."""
    boxes, scores = dense(corners=True)
    output = np.column_stack([boxes, scores.max(axis=1), np.zeros(len(boxes))])[None]
    assert found(model(output, metadata={"fcdcc.labels": json.dumps(["a"] * labels)})) == one(index=0)


def listing(rows):
    """A model that gives those of the rows that score anything, however many they are."""
    net = Net()
    nothing = net.op("Mul", net.op("ReduceMax", net.input(SHAPE), keepdims=0), np.float32(0))
    table = net.op("Add", nothing, np.float32(rows))
    chosen = net.op("Greater", net.op("ReduceMax", table, axes=[1], keepdims=0), np.float32(0))
    return net.done(net.op("Compress", table, chosen, axis=0))[0]


@pytest.mark.parametrize("row", [(0, *BOX, 1, 0.9), (0, *BOX, 0.9, 1), (*BOX, 0.9, 1)], ids=["yolov7", "nas", "six"])
def test_a_list_of_one_final_box_is_not_taken_for_class_scores(row):
    assert found(listing([row, [0] * len(row)])) == one()
    assert found(listing([[0] * len(row)])) == []


@pytest.mark.parametrize(("ending", "score", "index"), [((0, 1), 1, 0), ((1, 0), 1, 0), ((7, 0.5), 0.5, 7)])
def test_whole_scores_and_padding_do_not_confuse_a_list(ending, score, index):
    assert found(listing([(0, *BOX, *ending), (0, 1, 1, 1, 1, 0, -1)])) == one(BOX, score, index)


def distances():
    return np.hstack([np.random.default_rng(0).uniform(0, 8, (len(CELLS), 4)), dense()[1]]).T[None]


def with_background():
    boxes, scores = dense(corners=True, fractions=True)
    return boxes[None], np.column_stack([1 - scores[:, 1], scores[:, 1]])[None]


@pytest.mark.parametrize(
    ("outputs", "reason"),
    [
        ([np.zeros((1, 3, HEIGHT // s, WIDTH // s, 8)) for s in (8, 16, 32)], "one for each scale"),
        ([np.zeros((1, 67, HEIGHT // s, WIDTH // s)) for s in (8, 16, 32)], "one for each scale"),
        (LAYOUTS["yolov8"]() * 2, "export only one"),
        ([np.zeros((1, 100, 4)), np.zeros((1, 100)), np.zeros((1, 100))], "apart from its scores"),
        ([np.zeros((1, 100, 92)), np.zeros((1, 100, 4))], "apart from its scores"),
        ([dense()[0][None], dense()[1][None] - 5], "no scores from 0 to 1"),
        (with_background(), "background class"),
        ([np.zeros((1, 1260, 4)), np.zeros((1, 1260, 3))], "--head xyxy|xywh|raw"),
        ([distances()], "neither pixels nor fractions"),
        ([yolox_output((HEIGHT, WIDTH), (16, 32))], "neither pixels nor fractions"),
        ([np.zeros((1, 21, 64, 64))], "neither one picture's class scores nor a known head"),
    ],
)
def test_raw_outputs_come_with_their_reason(outputs, reason, caplog):
    assert list(answer(model(*outputs), PICTURE)) == ["outputs"]
    (line,) = caplog.messages
    assert reason in line and line.endswith("give raw outputs")


def test_boxes_apart_follow_the_flag_where_the_values_do_not_tell():
    boxes, scores = np.zeros((1, 1260, 4)), np.zeros((1, 1260, 3))
    boxes[0, 7], scores[0, 7, 1] = (40, 50, 60, 80), 0.9
    assert found(model(boxes, scores), head="xyxy") == one((40, 50, 60, 80))
    assert found(model(boxes, scores), head="xywh") == one((10, 10, 70, 90))


def test_centres_in_an_end_to_end_layout_are_not_dropped_in_silence(caplog):
    output = np.zeros((1, 300, 6))
    output[0, 0] = 160, 100, 80, 120, 0.9, 1
    assert list(answer(model(output), PICTURE)) == ["outputs"]
    assert "negative size" in caplog.text


@pytest.mark.parametrize("head", ["yolov5", "yolov8", "end2end"])
def test_a_fixed_batch_is_filled_with_the_picture(head, caplog):
    output = head_output(head, [(*BOX, 0.81, 1)], 300, 3).repeat(4, axis=0)
    proto = giving(output, shape=(4, *SHAPE[1:]), metadata=exported(head, 3, (HEIGHT, WIDTH)))
    assert found(proto) == one(score=0.81)
    reader = processor(proto)
    assert "batch of 4" in reader.assumptions and reader.decoder.output_filter is None
    arrays = Frame({"images": np.zeros((4, *SHAPE[1:]), np.float32)})
    assert list(reader.answer(arrays, {reader.decoder.head.output: output}).json_fields()) == ["outputs"]
    assert "a batch of 4 pictures" in caplog.text


def test_an_exporters_own_graph_needs_no_trial_frame():
    with mock.patch("edge_master.vision.evidence.whole_model") as opened:
        assert processor(yolov8()).decoder.head.kind == "yolov8"
    opened.assert_not_called()


def test_scores_quantised_on_the_scale_of_pixels_draw_a_warning(caplog):
    net = Net()
    nothing = net.op("Mul", net.op("ReduceMax", net.input(SHAPE), keepdims=0), np.float32(0))
    table, steps = net.op("Add", nothing, np.float32(LAYOUTS["yolov8"]()[0])), (np.float32(2.5), np.uint8(0))
    proto, _ = net.done(net.op("DequantizeLinear", net.op("QuantizeLinear", table, *steps), *steps))
    assert found(described(proto, LABELS)) == []
    assert "steps of 2.5" in caplog.text
