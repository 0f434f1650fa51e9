"""Models with the inputs and outputs of the DETR family's exports, which find the one red rectangle in a picture."""

import numpy as np
import onnx
from onnx import helper

from tests.support.detectors import described, exported
from tests.support.models import Net

HEIGHT, WIDTH, QUERIES, CLASSES = 64, 96, 20, 5
INDEX, SCORE = 2, 0.9  # of the rectangle
FORMS = ("detr", "masked", "rtdetr", "rfdetr", "deploy", "ultralytics", "ultralytics-ranked")
_CORNERS = np.float32([[1, 0, 1, 0], [0, 1, 0, 1], [-0.5, 0, 0.5, 0], [0, -0.5, 0, 0.5]])


def softmax_logits(classes=CLASSES):
    """Query 7 has the object. A sigmoid would find every class in every query."""
    shares = np.full((1, QUERIES, classes + 1), 0.01)
    shares[..., -1] = 1 - 0.01 * classes
    shares[0, 7, [INDEX, -1]] = SCORE, 1 - SCORE - 0.01 * (classes - 1)
    return (np.log(shares) + 8).astype(np.float32)


def sigmoid_logits(classes=CLASSES):
    """Query 7 has the object. A softmax would find the first class in every query."""
    logits = np.full((1, QUERIES, classes), -9, np.float32)
    logits[..., 0], logits[0, 7, INDEX] = -3, np.log(SCORE / (1 - SCORE))
    return logits


def named(proto, *names):
    """Give the outputs these names."""
    for output, name in zip(proto.graph.output, names, strict=True):
        proto.graph.node.append(helper.make_node("Identity", [output.name], [name]))
        output.name = name
    return proto


def red_detr(form):
    """It measures the rectangle rightly only if the picture is normalised as this form's models expect."""
    net = Net()
    if form == "deploy":
        sizes = net.input((1, 2), "orig_target_sizes", ["N", 2], np.int64)
    x = net.input((1, 3, HEIGHT, WIDTH), "images")
    if form == "masked":
        mask = net.input((1, 8, 8), "pixel_mask", dtype=np.int64)
        x = net.op("Mul", x, net.op("ReduceMin", net.op("Cast", mask, to=onnx.TensorProto.FLOAT), keepdims=0))
    gain, bias = (0.229, 0.485) if form in ("detr", "masked", "rfdetr") else (1, 0)
    red = net.op("Conv", x, np.float32([gain, 0, 0]).reshape(1, 3, 1, 1), np.float32([bias]))
    measured = []
    for length, across in ((WIDTH, 2), (HEIGHT, 3)):
        profile = net.op("Reshape", net.op("ReduceMax", red, axes=[across]), np.int64([1, length]))
        moment = net.op("MatMul", profile, (np.arange(length, dtype=np.float32)[:, None] + 0.5) / length)
        measured.append((net.op("Div", moment, net.op("ReduceSum", profile)), net.op("ReduceMean", profile)))
    (centre_x, width), (centre_y, height) = measured
    box = net.op("Concat", centre_x, centre_y, width, height, axis=1)
    boxes = net.op("Mul", np.ones((1, QUERIES, 1), np.float32), box)

    def fixed(values):
        return net.op("Add", net.op("Mul", width, np.float32(0)), np.float32(values))

    scores = 1 / (1 + np.exp(-sigmoid_logits()))
    if form == "deploy":
        scale = net.op("Cast", net.op("Tile", sizes, np.int64([1, 2])), to=onnx.TensorProto.FLOAT)
        corners = net.op("Mul", net.op("MatMul", boxes, _CORNERS), scale)
        labels = net.op("Cast", fixed(scores.argmax(2)), to=onnx.TensorProto.INT64)
        return named(net.done(labels, corners, fixed(scores.max(2)))[0], "labels", "boxes", "scores")
    if form.startswith("ultralytics"):
        rest = scores if form == "ultralytics" else np.dstack([scores.max(2), scores.argmax(2)])
        metadata = exported("yolov8", CLASSES, (HEIGHT, WIDTH), description="Ultralytics rt-detr-l model")
        return described(net.done(net.op("Concat", boxes, fixed(rest), axis=2))[0], metadata)
    if form == "rfdetr":
        return named(net.done(boxes, fixed(sigmoid_logits()))[0], "dets", "labels")
    logits = sigmoid_logits() if form == "rtdetr" else softmax_logits()
    return named(net.done(fixed(logits), boxes)[0], "logits", "pred_boxes")
