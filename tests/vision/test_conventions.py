"""Preprocessing and labels from metadata, from configs beside the model, and from flags."""

import json

import numpy as np
import pytest
from PIL import Image

from edge_master.errors import ModelError, OptionError
from tests.support.command import ROOT
from tests.support.detectors import answer, exported, giving, processor

with Image.open(ROOT / "photos/chelsea.png") as photo:
    CAT = photo.convert("RGB").resize((120, 80))
ANY_SIZE = (1, 3, "height", "width")
SCORES = np.array([[0.1, 0.7, 0.2]])
MEAN, DEVIATION = [0.4, 0.5, 0.6], [0.2, 0.25, 0.3]
NORMALISED = {"do_normalize": True, "image_mean": MEAN, "image_std": DEVIATION, "resample": 3}
TIMM = {"input_size": [3, 38, 38], "interpolation": "bicubic", "crop_pct": 0.95, "mean": MEAN, "std": DEVIATION}


def classifier(shape=ANY_SIZE, metadata=None):
    return giving(SCORES, shape=shape, metadata=metadata)


def assert_prepared(reader, scaled, side, mean=MEAN, deviation=DEVIATION, resample="BICUBIC", bgr=False):
    """As scaling the whole picture and cutting a square from its centre, to within a level of rounding."""
    left, top = ((length - side) // 2 for length in scaled)
    pixels = np.asarray(CAT.resize(scaled, Image.Resampling[resample]).crop((left, top, left + side, top + side)))
    got = reader.prepare(CAT).feed["images"][0].transpose(1, 2, 0)
    np.testing.assert_allclose(((got[..., ::-1] if bgr else got) * deviation + mean) * 255, pixels, atol=1.01)


def beside(folder, name, config, **flags):
    (folder / name).write_text(json.dumps(config))
    return processor(classifier(), folder / "model.onnx", **flags)


@pytest.mark.parametrize(
    ("config", "scaled"),
    [
        ({"architecture": "resnet18", "pretrained_cfg": TIMM}, (60, 40)),
        ({"architecture": "resnet18", **TIMM}, (60, 40)),
        ({"pretrained_cfg": TIMM | {"crop_mode": "squash"}}, (40, 40)),
    ],
)
def test_timm(tmp_path, config, scaled):
    reader = beside(tmp_path, "config.json", config)
    assert_prepared(reader, scaled, 38)
    assert reader.assumptions == f"Preparing pictures as {tmp_path}/config.json says"


@pytest.mark.parametrize(
    ("kind", "config", "scaled", "side", "more"),
    [
        ("ConvNextFeatureExtractor", {"size": 28, "crop_pct": 0.875}, (48, 32), 28, {}),
        ("ConvNextImageProcessor", {"size": {"shortest_edge": 384}, "crop_pct": 0.875}, (384, 384), 384, {}),
        ("ViTFeatureExtractor", {"size": 32, "resample": 2}, (32, 32), 32, {"resample": "BILINEAR"}),
        (
            "BeitImageProcessor",
            {"size": {"height": 32, "width": 32}, "crop_size": 9, "do_center_crop": False},
            (32, 32),
            32,
            {},
        ),
        ("DeiTFeatureExtractor", {"size": 32, "crop_size": 28}, (32, 32), 28, {}),
        (
            "BitImageProcessor",
            {"size": {"shortest_edge": 36}, "crop_size": {"height": 32, "width": 32}},
            (54, 36),
            32,
            {},
        ),
        (
            "MobileViTFeatureExtractor",
            {"size": 36, "crop_size": 32},
            (54, 36),
            32,
            {"mean": 0, "deviation": 1, "bgr": True},
        ),
        (
            "ViTImageProcessor",
            {"size": 32, "do_rescale": False, "do_normalize": False},
            (32, 32),
            32,
            {"mean": 0, "deviation": 1 / 255},
        ),
        (
            "EfficientNetImageProcessor",
            {"size": 32, "include_top": True},
            (32, 32),
            32,
            {"deviation": np.square(DEVIATION)},
        ),
    ],
)
def test_hugging_face(tmp_path, kind, config, scaled, side, more):
    key = "feature_extractor_type" if kind.endswith("Extractor") else "image_processor_type"
    reader = beside(tmp_path, "preprocessor_config.json", NORMALISED | config | {key: kind})
    assert_prepared(reader, scaled, side, **more)
    assert "assuming" not in reader.assumptions


def test_what_a_config_leaves_open_is_owned_up_to(tmp_path):
    reader = beside(tmp_path, "preprocessor_config.json", NORMALISED | {"size": {"shortest_edge": 800}})
    assert reader.assumptions.endswith("says; assuming scaled and centre-cropped to 224×224")


def test_configs_and_labels_above_an_onnx_folder(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps({"id2label": {"0": "ant", "1": "bee", "2": "cat"}}))
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(NORMALISED | {"size": 32}))
    path = tmp_path / "onnx/model.onnx"
    assert_prepared(processor(classifier(), path), (32, 32), 32)
    assert answer(classifier(), CAT, path=path)["top"][0]["label"] == "bee"


@pytest.mark.parametrize("text", ['{"camera": "door"}', "[1, 2]", "// not JSON"])
def test_someone_elses_config_json_is_passed_over(tmp_path, text):
    (tmp_path / "config.json").write_text(text)
    assert processor(classifier(), tmp_path / "model.onnx").assumptions.startswith("The model does not say")


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("config.json", {"pretrained_cfg": {}}),
        ("config.json", {"pretrained_cfg": TIMM | {"std": [0, 1, 1]}}),
        ("config.json", {"pretrained_cfg": TIMM | {"crop_mode": "oval"}}),
        ("preprocessor_config.json", [1]),
        ("preprocessor_config.json", NORMALISED | {"size": "big"}),
        ("preprocessor_config.json", NORMALISED | {"rescale_factor": 0}),
    ],
)
def test_an_unusable_config_is_named(tmp_path, name, config):
    with pytest.raises(ModelError, match=name):
        beside(tmp_path, name, config)


def test_an_ultralytics_classifier_is_cropped_with_no_mean_and_no_second_softmax(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps({"pretrained_cfg": TIMM}))
    proto = classifier(metadata=exported("yolov8", 3, (32, 32), task="classify"))
    reader = processor(proto, tmp_path / "model.onnx")
    assert_prepared(reader, (48, 32), 32, 0, 1, "BILINEAR")
    assert reader.assumptions is None
    assert answer(proto, CAT)["top"][0] == {"index": 1, "label": "thing 1", "score": pytest.approx(0.7)}


def test_a_yolov5_classifier_keeps_imagenets_values():
    assert "ImageNet" in processor(classifier(metadata=exported("yolov5", 3))).assumptions


def test_the_letterbox_is_centred_on_grey_and_does_not_smooth():
    """At a third of the size, OpenCV's linear scaling takes the middle pixel of each three."""
    proto = giving(np.zeros((1, 6, 100)), shape=(1, 3, 31, 40), metadata=exported("yolov8", 2, (31, 40)))
    picture = CAT.crop((0, 0, 120, 78))
    want = np.full((31, 40, 3), 114)
    want[2:28] = np.asarray(picture)[1::3, 1::3]
    np.testing.assert_allclose(
        processor(proto).prepare(picture).feed["images"][0].transpose(1, 2, 0) * 255, want, atol=1e-3
    )


def test_at_half_size_the_letterbox_rounds_the_mean_of_four_pixels():
    proto = giving(np.zeros((1, 6, 100)), shape=(1, 3, 40, 60), metadata=exported("yolov8", 2, (40, 60)))
    want = (np.asarray(CAT).reshape(40, 2, 60, 2, 3).sum(axis=(1, 3)) + 2) // 4
    got = processor(proto).prepare(CAT).feed["images"][0].transpose(1, 2, 0)
    np.testing.assert_allclose(got * 255, want, atol=1e-3)


@pytest.mark.parametrize("size", [(1, 1), (1, 200_000), (200_000, 1)])
def test_a_grey_detector_takes_a_thin_strip(size):
    proto = giving(np.zeros((1, 6, 100)), shape=(1, 1, 32, 32), metadata=exported("yolov8", 2, (32, 32)))
    levels = (processor(proto).prepare(Image.new("L", size, 7)).feed["images"] * 255).round()
    assert {7} <= set(levels.flat) <= {7, 114}


@pytest.mark.parametrize("names", ["not a literal", "3", "{0: print('run')}", "(" * 10_000])
def test_without_usable_labels_classes_are_numbered(names, capsys):
    assert answer(classifier(metadata={"names": names}), CAT)["top"][0]["label"] == "class 1"
    assert not capsys.readouterr().out


def test_given_labels_win_and_a_wrong_count_is_pointed_out(tmp_path, caplog):
    (tmp_path / "labels.txt").write_text("yak\nzebu")
    top = answer(classifier(metadata={"fcdcc.labels": '["a", "b", "c"]'}), CAT, labels=tmp_path / "labels.txt")["top"]
    assert [entry["label"] for entry in top] == ["zebu", "class 2", "yak"]
    assert "2 labels for 3 classes" in caplog.text


@pytest.mark.parametrize(
    ("flags", "scaled", "side", "more"),
    [
        ({"input_size": "19"}, (30, 20), 19, {}),
        ({"resize": "stretch"}, (38, 38), 38, {}),
        ({"resize": "crop=38/50"}, (75, 50), 38, {}),
        ({"mean": "0.5"}, (60, 40), 38, {"mean": 0.5}),
        (
            {"mean": "123/255, 117/255, 104/255", "deviation": "1/255"},
            (60, 40),
            38,
            {"mean": np.array([123, 117, 104]) / 255, "deviation": 1 / 255},
        ),
        ({"channel_order": "BGR"}, (60, 40), 38, {"bgr": True}),
    ],
)
def test_each_flag_overrides_its_own_part(tmp_path, flags, scaled, side, more):
    assert_prepared(beside(tmp_path, "config.json", {"pretrained_cfg": TIMM}, **flags), scaled, side, **more)


def test_the_layout_of_an_input_that_does_not_tell():
    proto = classifier(("n", "a", "b", "c"))
    for layout, shape in ((None, (1, 3, 16, 24)), ("nhwc", (1, 16, 24, 3))):
        assert processor(proto, layout=layout, input_size="24x16").prepare(CAT).feed["images"].shape == shape


def test_only_what_no_flag_gives_is_called_assumed():
    flags = {"input_size": "32", "resize": "stretch", "channel_order": "rgb", "mean": "0"}
    assert processor(classifier(), **flags).assumptions.endswith(
        "assuming values 0–1 normalised by mean 0 and deviation 0.229,0.224,0.225"
    )
    assert processor(classifier(), **flags, deviation="1").assumptions is None


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"input_size": "big"}, "such as 640"),
        ({"input_size": "64"}, "takes only 32x24"),
        ({"resize": "fit"}, "crop, letterbox, stretch"),
        ({"resize": "crop=0"}, "crop fraction"),
        ({"resize": "crop=87.5"}, "crop fraction"),
        ({"mean": "123.7,116.3,103.5"}, "write 123.7/255"),
        ({"mean": "0,5"}, "or three"),
        ({"mean": "nan"}, "finite"),
        ({"deviation": "0"}, "above 0"),
        ({"deviation": "1/0"}, "--deviation"),
        ({"channel_order": "grb"}, "rgb, bgr"),
        ({"layout": "nhwc"}, "not one picture in NHWC"),
        ({"head": "ssd"}, "yolov5, yolov8, end2end, .*, raw"),
        ({"head": "yolov8"}, "1×3 is no yolov8 head"),
        ({"min_score": 25.0}, "from 0 to 1"),
        ({"max_overlap": 0.5}, "apply to detectors"),
    ],
)
def test_impossible_flags(flags, cause):
    with pytest.raises(OptionError, match=cause):
        processor(classifier((1, 3, 24, 32)), **flags)
