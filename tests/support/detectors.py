"""Detectors whose boxes are known, one in the shape of YOLOv8, and a short way from a picture to a model's answer."""

from pathlib import Path

import numpy as np
from onnx import helper
from PIL import Image

from edge_master.cli.vision_flags import VisionFlags
from edge_master.graph.load import load_model
from edge_master.vision.processor import Processor
from tests.support.models import Net, plain_session
from tests.support.random_graphs import Blocks, yolo_levels

NOWHERE = Path("/nonexistent/model.onnx")  # with no config beside it
# The three that look alike: their candidates, and the classes that give each a side of 6.
LOOK_ALIKES = {"end2end": (300, 80), "yolov8": (8400, 2), "yolov5": (25200, 1)}
YOLOX_BOX = (64, 40, 112, 72)


def processor(proto, path=NOWHERE, pictures=True, **flags):
    return Processor(load_model(proto.SerializeToString()), path, VisionFlags(**flags).overrides(), pictures=pictures)


def answer(proto, picture, **flags):
    """The JSON fields of the answer, with plain ONNX Runtime running the model."""
    reader, session = processor(proto, **flags), plain_session(proto)
    frame = reader.prepare(picture)
    names = [output.name for output in session.get_outputs()]
    return reader.answer(frame, dict(zip(names, session.run(None, frame.feed), strict=True))).json_fields()


def described(proto, metadata):
    helper.set_model_props(proto, {key: str(value) for key, value in metadata.items()})
    return proto


def exported(head, /, classes, size=(640, 640), **more):
    """The metadata that the head's own exporter writes."""
    common = {"stride": 32, "names": {index: f"thing {index}" for index in range(classes)}}
    if head == "yolov5":
        return common | more
    args = {"batch": 1, "half": False, "dynamic": False, "opset": None, "nms": False}
    ours = {"author": "Ultralytics", "task": "detect", "imgsz": list(size), "args": args, "end2end": head == "end2end"}
    return common | ours | more


def head_output(head, boxes, candidates, classes):
    """`boxes` are rows of x1, y1, x2, y2, score and class. The other candidates are zero."""
    rows = np.zeros((candidates, {"end2end": 6, "yolov8": 4 + classes, "yolov5": 5 + classes}[head]), np.float32)
    for row, (x1, y1, x2, y2, score, index) in zip(rows, boxes, strict=False):
        row[:4] = (x1 + x2) / 2, (y1 + y2) / 2, x2 - x1, y2 - y1
        if head == "end2end":
            row[:] = x1, y1, x2, y2, score, index
        elif head == "yolov8":
            row[4 + int(index)] = score
        else:
            row[4] = row[5 + int(index)] = score**0.5
    return (rows.T if head == "yolov8" else rows)[None]


def giving(*outputs, shape=(1, 3, 640, 640), metadata=None):
    """A model that takes a picture and gives these arrays whatever it shows."""
    net = Net()
    x = net.input([side if isinstance(side, int) else 1 for side in shape], "images", declared=list(shape))
    nothing = net.op("Mul", net.op("ReduceMax", x, keepdims=0), np.float32(0))
    proto, _ = net.done(*(net.op("Add", nothing, np.asarray(output, np.float32)) for output in outputs))
    return described(proto, metadata or {})


def red_finder(head, size=(640, 640)):
    """With no metadata. It measures the one red rectangle in its input, and gives it as its last class, at 0.81."""
    candidates, classes = LOOK_ALIKES[head]
    net = Net()
    x = net.input((1, 3, *size), "images")
    redness = net.op("Relu", net.op("Conv", x, np.float32([1, -1, 0]).reshape(1, 3, 1, 1)))
    measured = []
    for length, across in ((size[1], 2), (size[0], 3)):
        profile = net.op("Reshape", net.op("ReduceMax", redness, axes=[across]), np.int64([1, length]))
        extent = net.op("ReduceSum", profile)
        moment = net.op("MatMul", profile, np.arange(length, dtype=np.float32)[:, None] + 0.5)
        measured.append((net.op("Div", moment, extent), extent))
    (centre_x, width), (centre_y, height) = measured
    box = net.op("Concat", centre_x, centre_y, width, height, axis=1)
    if head == "end2end":
        box = net.op("MatMul", box, np.float32([[1, 0, 1, 0], [0, 1, 0, 1], [-0.5, 0, 0.5, 0], [0, -0.5, 0, 0.5]]))
    rest = {"end2end": [0.81, classes - 1], "yolov8": [0.1, 0.81], "yolov5": [0.9, 0.9]}[head]
    chosen = np.zeros((1, candidates, 1), np.float32)
    chosen[0, 123] = 1
    rows = net.op("Mul", chosen, net.op("Concat", box, np.float32([rest]), axis=1))
    return net.done(net.op("Transpose", rows, perm=[0, 2, 1]) if head == "yolov8" else rows)[0]


def grid(height, width, strides=(8, 16, 32)):
    """Each cell's column, row and stride."""
    return np.float32([(x, y, s) for s in strides for y in range(height // s) for x in range(width // s)])


def yolox_output(size=(320, 320), strides=(8, 16, 32), classes=3):
    """Offsets and log sizes, with one object of the second class at `YOLOX_BOX`, scoring 0.81."""
    cells = grid(*size, strides)
    table = np.zeros((1, len(cells), 5 + classes), np.float32)
    table[0, :, :4] = np.random.default_rng(0).normal(0.5, 0.6, (len(cells), 4))
    table[0, cells.tolist().index([5, 3, 16]), :7] = 0.5, 0.5, np.log(3), np.log(2), 0.9, 0.01, 0.9
    return table


def yolox(height=96, width=128, classes=3, decoded=False):
    """Seeded layers between YOLOX's first and last operators. `decoded` is its export's --decode_in_inference."""
    net = Net()
    x = net.input((1, 3, height, width), "images")
    quarters = [
        net.op("Slice", x, [row, column], [height, width], [2, 3], [2, 2]) for row in (0, 1) for column in (0, 1)
    ]
    x = net.op(
        "Relu",
        net.op(
            "Conv",
            net.op("Concat", *quarters, axis=1),
            net.normal(16, 12, 3, 3, scale=1e-3),
            strides=[2, 2],
            pads=[1] * 4,
        ),
    )
    tables = []
    for _ in range(3):
        x = net.op("Relu", net.conv(x, 16, 16, strides=[2, 2], pads=[1] * 4))
        boxes = net.op("Conv", x, net.normal(4, 16, 1, 1, scale=0.1))
        level = net.op("Concat", boxes, net.op("Sigmoid", net.conv(x, 16, 1 + classes, (1, 1))), axis=1)
        tables.append(net.op("Reshape", level, [1, 5 + classes, -1]))
    table = net.op("Transpose", net.op("Concat", *tables, axis=2), perm=[0, 2, 1])
    if decoded:
        cells = grid(height, width)[None]
        offsets, sizes, scores = net.op("Split", table, [2, 2, 1 + classes], outputs=3, axis=2)
        boxes = net.op("Concat", net.op("Add", offsets, cells[..., :2]), net.op("Exp", sizes), axis=2)
        table = net.op("Concat", net.op("Mul", boxes, cells[..., 2:]), scores, axis=2)
    return net.done(table)[0]


def red_on_black(size, box):
    picture = Image.new("RGB", size)
    picture.paste("red", box)
    return picture


def yolov8(height=96, width=128, classes=3):
    """Seeded weights in YOLOv8's backbone, neck and head, with its exporter's metadata.

    The head gives each side of a box as a distribution over 16 distances from its anchor.
    """
    bins = 16
    blocks = Blocks(0, 17)
    net = blocks.net
    levels = yolo_levels(blocks, height, width)

    tables, anchors, strides = [], [], []
    for level in levels:
        branches = [blocks.conv(blocks.silu_conv(level, 16, 3), filters) for filters in (4 * bins, classes)]
        tables.append(net.op("Reshape", blocks.concat(*branches).name, [1, 4 * bins + classes, -1]))
        anchors.append(np.indices((level.height, level.width))[::-1].reshape(2, -1) + 0.5)
        strides += [height // level.height] * (level.height * level.width)
    # Seeded layers fade the picture out, and this brings back differences between the anchors.
    table = net.op("Mul", net.op("Concat", *tables, axis=2), np.float32(8))
    sides, scores = net.op("Split", table, [4 * bins, classes], outputs=2, axis=1)
    sides = net.op("Transpose", net.op("Reshape", sides, [1, 4, bins, -1]), perm=[0, 2, 1, 3])
    steps = np.arange(bins, dtype=np.float32).reshape(1, bins, 1, 1) / 4
    distances = net.op("Reshape", net.op("Conv", net.op("Softmax", sides, axis=1), steps), [1, 4, -1])
    before, after = net.op("Split", distances, [2, 2], outputs=2, axis=1)
    points = np.hstack(anchors).astype(np.float32)[None]
    first, last = net.op("Sub", points, before), net.op("Add", points, after)
    centres = net.op("Div", net.op("Add", first, last), np.float32(2))
    boxes = net.op("Mul", net.op("Concat", centres, net.op("Sub", last, first), axis=1), np.float32(strides))
    proto, _ = net.done(net.op("Concat", boxes, net.op("Sigmoid", scores), axis=1))
    return described(proto, exported("yolov8", classes, (height, width)))
