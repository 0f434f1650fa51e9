"""A detector that really looks: it measures one red, one green and one blue rectangle."""

import numpy as np
from PIL import Image

from tests.support.detectors import described, exported
from tests.support.models import Net

COLOURS = {"red": (255, 0, 0), "green": (0, 255, 0), "blue": (0, 0, 255)}
SIDE, SMALLEST = 96, 4


def colour_finder(names=tuple(COLOURS)):
    """A YOLOv8 head. A rectangle scores its brightness, and is missed if it is narrower than SMALLEST in the input."""
    net = Net()
    x = net.input((1, 3, SIDE, SIDE), "images")
    purity = net.op("Relu", net.op("Conv", x, (2 * np.eye(3, dtype=np.float32) - 1).reshape(3, 3, 1, 1)))
    brightness = net.op("ReduceMax", net.op("ReduceMax", purity, axes=[3], keepdims=0), axes=[2])
    measured = []
    for across in (2, 3):
        profile = net.op("ReduceMax", purity, axes=[across], keepdims=0)
        profile = net.op("Div", profile, net.op("Max", brightness, np.float32(0.1)))
        extent = net.op("Add", net.op("MatMul", profile, np.ones((SIDE, 1), np.float32)), np.float32(1e-3))
        moment = net.op("MatMul", profile, np.arange(SIDE, dtype=np.float32)[:, None] + 0.5)
        measured.append((net.op("Div", moment, extent), extent))
    (centre_x, width), (centre_y, height) = measured
    large = net.op("Cast", net.op("Greater", net.op("Min", width, height), np.float32(SMALLEST)), to=1)
    scores = net.op("Mul", net.op("Mul", large, brightness), np.eye(3, dtype=np.float32))
    rows = net.op("Transpose", net.op("Concat", centre_x, centre_y, width, height, scores, axis=2), perm=[0, 2, 1])
    proto, _ = net.done(net.op("Concat", rows, np.zeros((1, 7, 186), np.float32), axis=2))
    return described(proto, exported("yolov8", 3, (SIDE, SIDE), names=dict(enumerate(names))))


def scene(size, brightness=1.0, **boxes):
    """A black picture with a rectangle for each colour that is given one."""
    picture = Image.new("RGB", size)
    for colour, box in boxes.items():
        picture.paste(tuple(round(brightness * value) for value in COLOURS[colour]), box)
    return picture
