"""The heads of the DETR family, on models whose answers are known."""

import json

import numpy as np
import pytest
from onnx import helper, numpy_helper
from PIL import Image

from edge_master.errors import OptionError
from edge_master.vision.forms import LEAN
from edge_master.vision.processor import Frame
from tests.support.detectors import answer, exported, giving, head_output, processor, red_on_black
from tests.support.detr_exports import (
    CLASSES,
    FORMS,
    INDEX,
    QUERIES,
    SCORE,
    named,
    red_detr,
    sigmoid_logits,
    softmax_logits,
)

PICTURE, SHAPE = Image.new("RGB", (200, 100)), (1, 3, 32, 32)
BOXES = np.tile(np.float32([0.5, 0.4, 0.2, 0.4]), (1, QUERIES, 1))
FOUND = [(INDEX, pytest.approx(SCORE), [80, 20, 120, 60])]
UNCLEAR = np.random.default_rng(0).normal(0, 2, (1, QUERIES, CLASSES + 1))


def export(logits, boxes=BOXES, names=("logits", "pred_boxes"), **more):
    return named(giving(logits, boxes, shape=SHAPE, **more), *names)


def objects(proto, picture=PICTURE, **flags):
    return [(each["index"], each["score"], each["box"]) for each in answer(proto, picture, **flags)["detections"]]


@pytest.mark.parametrize(
    ("size", "box"), [((960, 320), (120, 40, 600, 240)), ((288, 1280), (36, 640, 180, 1120))], ids=["wide", "tall"]
)
@pytest.mark.parametrize("form", FORMS)
def test_each_export_gives_its_box_with_no_flags_and_keeps_its_outputs(form, size, box):
    proto = red_detr(form)
    fields = answer(proto, red_on_black(size, box))
    (found,) = fields["detections"]
    assert (found["index"], found["score"], found["box"]) == (INDEX, pytest.approx(SCORE), pytest.approx(box, abs=0.5))
    assert list(fields["outputs"]) == [output.name for output in proto.graph.output]


@pytest.mark.parametrize("form", ["deploy", "masked"])
def test_a_second_input_stays_in_the_form_that_takes_pixels(form):
    reader = processor(red_detr(form))
    lean, frame = reader.in_form(reader.possible(LEAN)), reader.sample(LEAN)
    assert len(frame.feed) == 2 and frame.feed["images"].dtype == np.uint8
    assert {spec.name: spec.dtype for spec in lean.inputs} == {name: x.dtype for name, x in frame.feed.items()}
    assert reader.as_pixels(reader.as_tensors(frame)).feed.keys() == frame.feed.keys()


def test_logits_that_could_be_either_kind_ask_for_the_head(caplog):
    assert list(answer(export(UNCLEAR), PICTURE)) == ["outputs"]
    assert "--head detr|rtdetr|rfdetr|raw" in caplog.text
    with pytest.raises(OptionError, match="name the head"):
        processor(export(UNCLEAR), min_score=0.5)
    shares = np.exp(UNCLEAR) / np.exp(UNCLEAR).sum(2, keepdims=True)
    assert objects(export(UNCLEAR), head="detr")[0][1] == pytest.approx(shares[..., :-1].max())
    assert objects(export(UNCLEAR), head="rtdetr")[0][1] == pytest.approx(1 / (1 + np.exp(-UNCLEAR.max())))


def test_outputs_of_other_names_need_the_head_named(caplog):
    proto = export(softmax_logits(), names=("a", "b"))
    assert list(answer(proto, PICTURE)) == ["outputs"] and "--head detr" in caplog.text
    assert objects(proto, head="detr") == FOUND


@pytest.mark.parametrize(
    ("model_type", "labels", "kind"),
    [
        ("detr", CLASSES, "detr"),
        ("yolos", 0, "detr"),
        ("d_fine", CLASSES + 1, "rtdetr"),
        ("deformable_detr", CLASSES + 1, "rfdetr"),
        ("detr", CLASSES + 1, None),  # These configs are another model's.
        ("rt_detr", CLASSES, None),
        ("resnet", CLASSES, None),
    ],
)
def test_a_config_tells_the_kind_if_its_classes_fit(model_type, labels, kind, tmp_path):
    config = {"model_type": model_type, "id2label": {index: f"thing {index}" for index in range(labels)}}
    (tmp_path / "config.json").write_text(json.dumps(config))
    decoder = processor(export(UNCLEAR), tmp_path / "model.onnx").decoder
    assert (decoder.head.kind if decoder.finds_objects else None) == kind


def test_labels_in_the_model_that_leave_one_logit_over_show_a_softmax_unless_it_samples_a_grid():
    proto = export(UNCLEAR, metadata={"fcdcc.labels": json.dumps(list("abcde"))})
    assert processor(proto).decoder.head.kind == "detr"
    proto.graph.initializer.append(numpy_helper.from_array(np.zeros((1, 1, 1, 2), np.float32), "grid"))
    proto.graph.node[0].input[0] = "sampled"
    proto.graph.node.insert(0, helper.make_node("GridSample", ["images", "grid"], ["sampled"]))
    assert processor(proto).decoder.head.kind == "rtdetr"


@pytest.mark.parametrize(("operator", "logits"), [("Softmax", softmax_logits()), ("Sigmoid", sigmoid_logits())])
def test_a_softmax_or_sigmoid_in_the_graph_is_not_applied_again(operator, logits):
    proto = export(logits)
    proto.graph.node[-2].op_type = operator
    assert objects(proto) == FOUND


@pytest.mark.parametrize("first", [0, 1], ids=["five names", "four names"])
def test_the_logit_for_no_object_is_no_class_when_labels_are_numbered_from_one(first, tmp_path, caplog):
    (labels := tmp_path / "labels.txt").write_text("".join(f"{n} {'abcde'[n - 1]}\n" for n in range(1, 6 - first)))
    (found,) = answer(export(softmax_logits()), PICTURE, labels=labels)["detections"]
    assert found["label"] == "abcde"[INDEX - first] and not caplog.text


def test_a_yolo_model_is_not_taken_for_rt_detr_by_the_path_of_its_data():
    metadata = exported("yolov8", 2, description="Ultralytics YOLOv8n model trained on /yolo-or-rtdetr/data.yaml")
    proto = giving(head_output("yolov8", [(256, 224, 384, 352, SCORE, 1)], 8400, 2), metadata=metadata)
    assert objects(proto) == [(1, *FOUND[0][1:])]


def test_four_logits_are_not_taken_for_the_box():
    assert objects(export(softmax_logits(3))) == FOUND
    assert objects(export(sigmoid_logits(4))) == FOUND


def test_thresholds_and_overlaps():
    logits = sigmoid_logits()
    logits[0, 7, 4], logits[0, 8, INDEX], logits[0, 9, 1] = 1, 0.5, -0.5
    for flags, classes in [({}, [2, 4, 2]), ({"min_score": 0.3}, [2, 4, 2, 1]), ({"max_overlap": 0.5}, [2, 4])]:
        assert [index for index, _, _ in objects(export(logits), head="rtdetr", **flags)] == classes
    assert objects(export(softmax_logits()), min_score=0.95) == []


def test_ultralytics_two_classes_are_told_from_a_score_and_a_class():
    metadata = exported("yolov8", 2, (32, 32), head="RTDETRDecoder")
    for nothing, row in [((0.01, 0.02), (0.01, SCORE)), ((0.01, 1), (SCORE, 1))]:
        table = np.dstack([BOXES, np.tile(nothing, (1, QUERIES, 1))])
        table[0, 7, 4:] = row
        assert objects(giving(table, shape=SHAPE, metadata=metadata)) == [(1, *FOUND[0][1:])]


def test_values_that_are_not_numbers_give_no_object():
    logits, boxes = softmax_logits(), BOXES.copy()
    logits[0, 0], logits[0, 1], boxes[0, 1] = np.nan, logits[0, 7], np.inf
    assert objects(export(logits, boxes), head="detr") == FOUND


@pytest.mark.parametrize(("head", "logits"), [("detr", softmax_logits()), ("rfdetr", sigmoid_logits())])
def test_boxes_in_pixels_are_not_misread(head, logits, caplog):
    assert list(answer(export(logits, BOXES * 32), PICTURE, head=head)) == ["outputs"]
    assert "not fractions" in caplog.text


def test_a_batch_of_arrays_gives_raw_outputs():
    outputs = {"logits": softmax_logits().repeat(2, 0), "pred_boxes": BOXES.repeat(2, 0)}
    frame = Frame({"images": np.zeros((2, 3, 32, 32), np.float32)})
    assert list(processor(export(softmax_logits())).answer(frame, outputs).json_fields()) == ["outputs"]


@pytest.mark.parametrize(
    ("proto", "head"),
    [
        (giving(np.zeros((1, 10)), shape=SHAPE), "detr"),
        (giving(np.zeros((1, 84, 8400)), shape=SHAPE), "rtdetr"),
        (red_detr("deploy"), "detr"),
    ],
)
def test_a_head_that_does_not_fit_is_refused(proto, head):
    with pytest.raises(OptionError, match=f"is no {head} head"):
        processor(proto, head=head)
