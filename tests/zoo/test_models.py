"""The named models in plain ONNX Runtime. They use the usual cache, so the real weights download once."""

from pathlib import Path

import numpy as np
import onnx
import pytest
from PIL import Image

from edge_agent.engine import OrtSession
from edge_master.graph.load import load_model
from edge_master.vision.conventions import read_description
from edge_master.vision.preprocessing import picture_input, resolve_preprocessing
from edge_master.vision.processor import Processor
from edge_master.zoo.named import find_model

PHOTOS = Path(__file__).parents[2] / "photos"


def classify(name, photo):
    path = find_model(name, print)
    reader = Processor(load_model(path), path)
    assert reader.assumptions is None
    with Image.open(PHOTOS / photo) as picture:
        frame = reader.prepare(picture)
    return reader.answer(frame, {"logits": OrtSession(path).run(None, frame.feed)[0]}).json_fields()["top"]


@pytest.mark.parametrize(
    ("photo", "in_pytorch"),
    [
        ("coffee.png", [(967, "espresso", 1.00)]),
        ("chelsea.png", [(285, "Egyptian cat", 0.50), (281, "tabby, tabby cat", 0.25), (282, "tiger cat", 0.23)]),
    ],
)
def test_resnet50_scores_as_in_pytorch(photo, in_pytorch):
    top = classify("resnet50", photo)[: len(in_pytorch)]
    assert [(entry["index"], entry["label"], pytest.approx(entry["score"], abs=0.02)) for entry in top] == in_pytorch


@pytest.mark.parametrize(("photo", "label"), [("coffee.png", "espresso"), ("chelsea.png", "Egyptian cat")])
def test_resnet18_knows_the_photos(photo, label):
    best = classify("resnet18", photo)[0]
    assert best["label"] == label and best["score"] > 0.9


@pytest.mark.parametrize(
    ("name", "declared", "fed", "convolutions", "parameters"),
    [
        ("resnet50", [3, "height", "width"], (2, 3, 65, 96), 53, 25_557_032),
        ("resnet18", [3, "height", "width"], (2, 3, 96, 65), 20, 11_689_512),
        ("lenet5", [1, 32, 32], (2, 1, 32, 32), 2, 61_706),
        ("alexnet", [3, 227, 227], (2, 3, 227, 227), 5, 62_378_344),
        ("vgg16", [3, 224, 224], (2, 3, 224, 224), 13, 138_357_544),
    ],
)
def test_architectures_have_their_published_sizes_and_run(name, declared, fed, convolutions, parameters):
    path = find_model(name, print)
    model = onnx.load(path)
    assert (model.ir_version, [opset.version for opset in model.opset_import]) == (10, [17])
    assert sum(node.op_type == "Conv" for node in model.graph.node) == convolutions
    assert sum(np.prod(tensor.dims) for tensor in model.graph.initializer if "running" not in tensor.name) == parameters

    session = OrtSession(path)
    assert [(entry.name, entry.shape) for entry in session.get_inputs()] == [("input", ["batch", *declared])]
    described = read_description(session.get_modelmeta().custom_metadata_map, path)
    target = picture_input(session.get_inputs())
    assert not resolve_preprocessing(target, described.preprocessing, described.origin, {}, {})[1], "nothing is assumed"
    (logits,) = session.run(["logits"], {"input": np.random.default_rng(0).standard_normal(fed, np.float32)})
    assert logits.shape == (2, 10 if name == "lenet5" else 1000)
    assert 0.1 < logits.std() < 20, "the signal neither dies nor explodes"
    assert np.abs(logits[0] - logits[1]).max() > 0.01
