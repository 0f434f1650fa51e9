"""DeepStack's route, KServe's own client and Frigate's early handshake, against one real server."""

import gzip
import json
import os
import socket
import subprocess
from contextlib import ExitStack
from datetime import datetime

import numpy as np
import onnx
import pytest
from PIL import Image
from urllib3 import encode_multipart_formdata

from tests.support.colour_finder import COLOURS, colour_finder, scene
from tests.support.command import ROOT
from tests.support.deepstack import DETECTION, encoded, frigate_detects, post_form
from tests.support.detectors import exported, giving, head_output
from tests.support.frigate import FrigateDetector, tensor_of
from tests.support.models import reference, relative_error, small_cnn
from tests.support.serving import Server, request

TOKEN = "a-token-for-these-tests"
CLIENTS_PYTHON = ROOT / ".venv-clients/bin/python"
CNN, FEED = small_cnn()
RED, BLUE = (32, 16, 96, 64), (112, 48, 176, 80)
SCENE = scene((192, 96), 0.6, red=RED)
SCENE.paste(COLOURS["blue"], BLUE)
IMAGE = ("scene.png", encoded(SCENE))
# The last is less than a pixel wide, and below DeepStack's default confidence.
CROWD = [(index, 2, index + 9, 30, 0.45 + index / 50, index) for index in range(25)] + [(95.6, 2, 96, 30, 0.3, 25)]


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    """The server, and Frigate's detectors that shook hands while its file of labels held up the loading of models."""
    folder = tmp_path_factory.mktemp("clients")
    crowd = giving(
        head_output("yolov8", CROWD, 400, 30), shape=(1, 3, 64, 96), metadata=exported("yolov8", 30, (64, 96))
    )
    words = []
    for name, proto in {"cnn": CNN, "colours": colour_finder(), "crowd": crowd}.items():
        onnx.save(proto, folder / f"{name}.onnx")
        words += ["--model", folder / f"{name}.onnx"]
    os.mkfifo(labels := folder / "labels.txt")
    (folder / "written.txt").write_text("\n".join(COLOURS))
    address = f"ipc://{folder}/zmq"
    server = Server(*words, "--labels", labels, "--plan", "local", "--frigate", address, token=TOKEN)
    with ExitStack() as stack:
        stack.push(server)
        with labels.open("w") as pipe:  # This returns when the server has begun to read it.
            early = [stack.enter_context(FrigateDetector(address, name)) for name in ("colours.onnx", "other.onnx")]
            assert not early[0].detect(tensor_of(SCENE, "nhwc", "int")).any()
            (folder / "written.txt").replace(labels)
            pipe.write("\n".join(COLOURS))
        yield server.__enter__(), early


@pytest.fixture(scope="module")
def server(started):
    return started[0]


@pytest.fixture(scope="module")
def published(server, tmp_path_factory):
    if not CLIENTS_PYTHON.exists() and os.environ.get("CI") != "true":
        pytest.skip("needs `make .venv-clients/installed`, and Python 3.11 to 3.13")
    (picture := tmp_path_factory.mktemp("published") / IMAGE[0]).write_bytes(IMAGE[1])
    given = {
        "kserve": {"url": server.url, "token": TOKEN, "model": "cnn", "feed": {"x": FEED["x"].tolist()}},
        "viseron": {"port": server.port, "token": TOKEN, "picture": str(picture), "custom_model": "crowd"},
    }
    command = [CLIENTS_PYTHON, "-I", ROOT / "tests/support/published_clients.py"]
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    done = subprocess.run(command, input=json.dumps(given), env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def detect(server, path=DETECTION, **fields):
    return post_form(server.port, {"api_key": TOKEN, **fields}, path)


def corners(found):
    return [found[key] for key in ("x_min", "y_min", "x_max", "y_max")]


def assert_scene(predictions):
    assert [found["label"] for found in predictions] == ["blue", "red"]
    assert [found["confidence"] for found in predictions] == pytest.approx([1, 0.6], abs=0.02)
    np.testing.assert_allclose([corners(found) for found in predictions], [BLUE, RED], atol=1)
    assert {type(value) for found in predictions for value in corners(found)} == {int}


def assert_frigate_rows(rows):
    want = [(2, 1, 48 / 96, 112 / 192, 80 / 96, 176 / 192), (0, 0.6, 16 / 96, 32 / 192, 64 / 96, 96 / 192)]
    np.testing.assert_allclose(rows[:2, [0, 2, 3, 4, 5]], np.array(want)[:, [0, 2, 3, 4, 5]], atol=0.04)
    assert rows[0, 1] > rows[1, 1] > 0.5 and not rows[2:].any()


def refusal(reply):
    assert reply.json().keys() == {"success", "error"} and reply.json()["success"] is False
    return f"{reply.status} {reply.json()['error']}"


def test_frigates_handshake_is_answered_before_the_models_are_loaded(started):
    known, unknown = started[1]
    assert known.ready and len(known.log) == 1 and "still starting" in known.log[0]
    assert_frigate_rows(known.detect(tensor_of(SCENE, "nhwc", "int")))
    assert not unknown.detect(tensor_of(SCENE, "nhwc", "int")).any()
    assert "'other.onnx' is not served" in unknown.log[0]
    assert known.timeouts == unknown.timeouts == 0


def test_kserves_own_client_reads_health_and_errors(server, published):
    got = published["kserve"]
    assert (got["live"], got["ready"], got["models"]) == (True, True, [True, False])
    assert "no model is named 'nothing'" in got["error"]
    assert server.get("/v2/models/cnn/ready").json() == {"name": "cnn", "ready": True}


@pytest.mark.parametrize(("form", "kind"), [("json", "json"), ("binary", "octet-stream")])
def test_kserves_own_client_gets_the_right_tensors(published, form, kind):
    got = published["kserve"][form]
    assert (got["id"], got["type"]) == ("frame 7", f"application/{kind}")
    assert relative_error(list(map(np.float32, got["outputs"].values())), reference(CNN, FEED)) <= 1e-4


def test_viserons_own_client_gets_boxes(published):
    got = published["viseron"]
    assert_scene(got["default"])
    assert got["strict"] == got["default"][:1] and len(got["custom"]) >= 24
    assert "401" in got["stranger"]


def test_frigate_gets_the_first_detectors_boxes_and_never_more_than_its_rows(server):
    assert_frigate_rows(frigate_detects(server.port, SCENE, list(COLOURS), TOKEN))
    assert not frigate_detects(server.port, SCENE, list(COLOURS), "wrong").any()
    labels = [*COLOURS, *(f"class {index}" for index in range(3, 30))]
    rows = frigate_detects(server.port, Image.new("RGB", (96, 64)), labels, TOKEN, "/v1/vision/custom/crowd")
    assert rows[:, 0].tolist() == list(range(24, 4, -1))


def test_min_confidence_chooses_the_predictions(server):
    image = ("black.png", encoded(Image.new("RGB", (96, 64))))
    every = detect(server, "/v1/vision/custom/crowd", image=image, min_confidence="0").json()["predictions"]
    assert len(every) == 26 and corners(every[-1]) == [95, 2, 96, 30]
    faint = encoded(scene((96, 96), 0.35, red=RED))
    assert detect(server, image=faint).json() == {"success": True, "predictions": []}
    assert detect(server, image=faint, min_confidence="").json()["predictions"] == []
    assert len(detect(server, image=faint, min_confidence="0.3").json()["predictions"]) == 1


@pytest.mark.parametrize("image", [IMAGE, IMAGE[1], ("", IMAGE[1])], ids=["file", "field", "empty name"])
def test_the_image_needs_no_file_name(server, image):
    reply = detect(server, image=image).json()
    assert reply["success"] is True
    assert_scene(reply["predictions"])


def test_the_token_may_be_in_the_header_or_arrive_in_pieces(server):
    assert_scene(post_form(server.port, {"image": IMAGE, "api_key": ""}, headers=server.headers).json()["predictions"])
    body, kind = encode_multipart_formdata({"api_key": TOKEN, "note": "x" * 300_000, "image": IMAGE})
    pieces = [body[at : at + 7] for at in range(0, 700, 7)] + [body[700:]]
    assert_scene(request(server.port, "POST", DETECTION, iter(pieces), {"Content-Type": kind}).json()["predictions"])


def test_a_stranger_is_refused_before_the_rest_of_the_body_and_learns_no_name(server):
    for key in ("", TOKEN[:-1], TOKEN + "x", "größe"):
        assert refusal(detect(server, "/v1/vision/custom/nothing", api_key=key, image=IMAGE)).startswith("401")
    assert "before the image" in refusal(post_form(server.port, {"image": bytes(5000), "api_key": TOKEN}))
    body, kind = encode_multipart_formdata({"api_key": TOKEN, "image": IMAGE})
    packed = {"Content-Type": kind, "Content-Encoding": "gzip"}
    assert refusal(request(server.port, "POST", DETECTION, gzip.compress(body), packed)).startswith("401")
    with socket.create_connection(("127.0.0.1", server.port), 120) as connection:
        head = f"POST {DETECTION} HTTP/1.1\r\nHost: localhost\r\nContent-Type: {kind}\r\nContent-Length: {60 << 20}"
        connection.sendall(f"{head}\r\n\r\n".encode() + bytes(4096))
        assert connection.recv(12) == b"HTTP/1.1 401"
    assert post_form(server.port, {"api_key": TOKEN, "image": IMAGE}, "/v2/models/colours/picture").status == 401


@pytest.mark.parametrize(
    ("path", "fields", "error"),
    [
        (DETECTION, {"picture": IMAGE}, "400 the form has 0 fields named image"),
        (DETECTION, {"image": b"no picture"}, "400 "),
        *[(DETECTION, {"image": IMAGE, "min_confidence": bad}, "400 min_confidence") for bad in ("45", "nan", "0,4")],
        ("/v1/vision/custom/cnn", {"image": IMAGE}, "400 cnn is not read as a detector"),
        ("/v1/vision/custom/nothing", {"image": IMAGE}, "404 no model is named 'nothing'"),
    ],
)
def test_errors_come_in_deepstacks_form(server, path, fields, error):
    assert refusal(detect(server, path, **fields)).startswith(error)


def test_a_body_must_be_a_form_within_the_limit(server):
    assert "multipart/form-data" in refusal(server.post(DETECTION, IMAGE[1]))
    assert refusal(server.post(DETECTION, b"", {"Content-Length": 65 << 20})).startswith("413")


def test_the_picture_routes_record_has_the_time_and_the_upright_size(server):
    (exif := Image.Exif())[0x0112] = 6  # to be turned by a quarter
    record = server.post("/v2/models/colours/picture", encoded(SCENE, "JPEG", exif=exif)).json()
    assert (record["width"], record["height"]) == (96, 192) and datetime.fromisoformat(record["time"]).tzinfo
