"""Models and frames that both versions are given."""

import json
import shutil

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from tests.released.releases import ROOT

SHAPE = (1, 3, 96, 96)
FRAMES = 6
# Every documented key, each with a value that would not be assumed.
PREPROCESSING = {
    "format": 1,
    "size": [96, 96],
    "resize": "crop",
    "crop_fraction": 0.8,
    "resample": "nearest",
    "mean": [0.1, 0.5, 0.9],
    "deviation": [0.9, 0.5, 0.2],
    "channel_order": "bgr",
}


def write_samples(folder):
    """Write classifier.onnx, detector.onnx, labels.txt, coffee.png and frames/N.npy, and return the folder."""
    random = np.random.default_rng(0)
    (folder / "frames").mkdir(parents=True)
    for number in range(FRAMES):
        np.save(folder / f"frames/{number}.npy", random.standard_normal(SHAPE, np.float32))
    onnx.save(_classifier(random), folder / "classifier.onnx")
    onnx.save(_detector(), folder / "detector.onnx")
    (folder / "labels.txt").write_text("cup\nspoon\n")
    shutil.copy(ROOT / "photos/coffee.png", folder)
    return folder


def _classifier(random):
    """Three convolutions, with enough work to be worth tiling, whose scores depend on where in the frame a value is."""
    nodes, weights, x = [], {}, "input"
    for layer, (channels, filters) in enumerate([(3, 32), (32, 32), (32, 8)]):
        weights[f"w{layer}"] = random.standard_normal((filters, channels, 3, 3)) / np.sqrt(4.5 * channels)
        nodes.append(helper.make_node("Conv", [x, f"w{layer}"], [f"c{layer}"], f"conv{layer}", pads=[1] * 4))
        nodes.append(helper.make_node("Relu", [f"c{layer}"], [x := f"r{layer}"]))
    weights["dense"] = random.standard_normal((8 * 24 * 24, 6)) / 100
    nodes.append(helper.make_node("AveragePool", [x], ["pooled"], kernel_shape=[4, 4], strides=[4, 4]))
    nodes.append(helper.make_node("Flatten", ["pooled"], ["flat"]))
    nodes.append(helper.make_node("MatMul", ["flat", "dense"], ["output"]))
    model = _model(nodes, weights, SHAPE, (1, 6))
    metadata = {"fcdcc.preprocessing": PREPROCESSING, "fcdcc.labels": ["ant", "bee", "cat", "dog", "eel", "fox"]}
    helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    return model


def _detector():
    """A YOLOv8 head of two classes on an input of any size. Its boxes move with the mean of the red channel."""
    candidates = np.zeros((1, 6, 100))
    candidates[0, :, :4] = np.transpose(
        [[30, 30, 20, 20, 0.9, 0], [34, 30, 20, 20, 0.8, 0], [20, 40, 10, 8, 0, 0.6], [50, 30, 6, 6, 0, 0.3]]
    )
    weights = {
        "candidates": candidates,
        "red": np.reshape([1, 0, 0], (1, 3, 1, 1)),
        "centres": np.reshape([9, 9, 0, 0, 0, 0], (1, 6, 1)),
    }
    nodes = [
        helper.make_node("Conv", ["input", "red"], ["channel"], "conv"),
        helper.make_node("ReduceMean", ["channel"], ["mean"], keepdims=0),
        helper.make_node("Mul", ["mean", "centres"], ["shift"]),
        helper.make_node("Add", ["shift", "candidates"], ["output"]),
    ]
    return _model(nodes, weights, (1, 3, "height", "width"), candidates.shape)


def _model(nodes, weights, input_shape, output_shape):
    graph = helper.make_graph(
        nodes,
        "sample",
        [helper.make_tensor_value_info("input", TensorProto.FLOAT, input_shape)],
        [helper.make_tensor_value_info("output", TensorProto.FLOAT, output_shape)],
        [numpy_helper.from_array(value.astype(np.float32), name) for name, value in weights.items()],
    )
    return helper.make_model(graph, ir_version=10, opset_imports=[helper.make_opsetid("", 17)])
