"""`serve --cameras`, with cameras on loopback and a detector of coloured rectangles."""

import io
import itertools
import socket
import sys
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from unittest import mock

import av
import numpy as np
import onnx
import pytest
from PIL import Image

from edge_master.cameras.latest import AnnotatedPicture
from edge_master.serving import server as http_server
from edge_master.vision.tasks.detection import Detections
from tests.support.agent_client import wait_for
from tests.support.cameras import PASSWORD, MjpegServer
from tests.support.cameras_file import camera_path, overview, streamed, write_cameras
from tests.support.colour_finder import colour_finder, scene
from tests.support.serving import Server, metric, request

TOKEN = "a-token-that-is-long-enough"
SIZE, ODD = (288, 192), "<b>yard</b> #1/?"
LEFT, RIGHT, SMALL = (32, 48, 96, 144), (192, 48, 256, 144), (120, 160, 128, 168)
EMPTY = scene(SIZE)
# A client that holds the server up is cut off after three seconds, where it would have 75.
IMPATIENT = """
from edge_master.serving import server
server.CLIENT_TIMEOUT_SECONDS = 3.0
from edge_master.cli.main import main
main()
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    onnx.save(colour_finder(), (folder := tmp_path_factory.mktemp("cameras")) / "finder.onnx")
    return folder


@pytest.fixture(scope="module")
def camera():
    with MjpegServer(SIZE, rate=10, showing=EMPTY) as camera:
        yield camera


@pytest.fixture(scope="module")
def server(folder, camera):
    """Three cameras watch one stream, each in its own way, and a fourth has the wrong password."""
    file = write_cameras(
        folder,
        {"name": "door", "source": camera.url + "?p=odd-secret", "labels": ["red", "green"], "min_score": 0.1},
        {"name": ODD, "source": camera.url, "min_score": 0.9, "zone": [[0.5, 0], [1, 0], [1, 1], [0.5, 1]]},
        {"name": "far", "source": camera.url, "slices": "144x192", "max_fps": 3, "labels": ["blue"]},
        {"name": "locked", "source": camera.url.replace(PASSWORD, "wrong-secret")},
    )
    with Server("--model", folder / "finder.onnx", "--cameras", file, "--sim", 2, token=TOKEN) as server:
        yield server


def latest(server, name):
    return server.get(camera_path(name, "latest.json")).json()


def sees(server, name, *labels):
    """Waits for a record with just these objects."""
    found = lambda record: "detections" in record and sorted(each["label"] for each in record["detections"])  # noqa: E731
    return wait_for(lambda: found(record := latest(server, name)) == sorted(labels) and record)


def events(server, name, label):
    every = reversed(server.get("/cameras").json()["events"])
    return [each for each in every if (each["camera"], each["label"]) == (name, label)]


def test_a_stream_outlasts_the_timeout_for_clients_and_ends_with_the_service(folder, camera, tmp_path):
    """With no --model, and a recording beside the camera."""
    for number in range(12):
        scene(SIZE, **{"red": LEFT} if number < 4 else {"green": (192, 48, 256, 80)}).save(
            tmp_path / f"{number:02d}.png"
        )
    door = {"name": "door", "source": camera.url, "model": str(folder / "finder.onnx")}
    file = write_cameras(tmp_path, door, {"name": "recording", "source": "*.png"})
    with Server("--cameras", file, command=(sys.executable, "-c", IMPATIENT)) as server:
        wait_for(lambda: overview(server)["recording"]["state"] == "ended")
        wait_for(lambda: server.get("/cameras/door/latest.jpg").status == 200)
        stream, start = streamed(server, "door"), time.monotonic()
        while time.monotonic() < start + 4:
            assert next(stream)
        for label in ("red", "green"):  # The green one is still there in the last picture.
            assert [each["event"] for each in events(server, "recording", label)] == ["appeared", "left"]
        assert overview(server)["recording"]["counts"] == {} and "recording has ended" in server.log
        assert server.stop() == 0 and all(stream)


def test_one_visit_is_two_events_although_the_camera_drops_out(server, camera):
    camera.showing = scene(SIZE, green=LEFT)
    record = sees(server, "door", "green")
    assert (record["width"], record["height"]) == SIZE
    assert abs(datetime.fromisoformat(record["time"]) - datetime.now(UTC)) < timedelta(minutes=5)
    (appeared,) = wait_for(lambda: events(server, "door", "green"))
    np.testing.assert_allclose(appeared["box"], LEFT, atol=4)
    assert metric(server, "fcdcc_camera_objects", camera="door", label="green") == 1

    camera.close()
    wait_for(lambda: overview(server)["door"]["state"] == "reconnecting")
    assert metric(server, "fcdcc_camera_up", camera="door") == 0 and overview(server)["door"]["problem"]
    before = latest(server, "door")["frame"]
    camera.listen()
    wait_for(lambda: latest(server, "door")["frame"] > before + 3)
    assert [each["id"] for each in sees(server, "door", "green")["detections"]] == [appeared["id"]]

    camera.showing = EMPTY
    wait_for(lambda: len(events(server, "door", "green")) > 1)
    heard = [(each["event"], each["id"]) for each in events(server, "door", "green")]
    assert (
        heard == [("appeared", appeared["id"]), ("left", appeared["id"])] and overview(server)["door"]["counts"] == {}
    )
    assert metric(server, "fcdcc_events_total", camera="door", label="green", event="left") == 1
    assert metric(server, "fcdcc_camera_frames_total", camera="door", outcome="answered") > before


def test_each_camera_has_its_own_labels_threshold_zone_and_slices(server, camera):
    camera.showing = scene(SIZE, red=LEFT, green=RIGHT, blue=SMALL)
    sees(server, "door", "green", "red")
    sees(server, ODD, "green")
    sees(server, "far", "blue")
    camera.showing = dim = scene(SIZE, 0.18, green=RIGHT)
    assert sees(server, "door", "green")["detections"][0]["score"] < 0.25
    sees(server, ODD)
    dim.save(body := io.BytesIO(), "PNG")
    assert server.post("/v2/models/finder/picture", body.getvalue()).json()["detections"] == []


def test_pictures_have_their_boxes_and_a_stalled_viewer_holds_up_nobody(server, camera):
    camera.showing = scene(SIZE, red=LEFT)
    sees(server, "door", "red")
    with socket.create_connection(("127.0.0.1", server.port)) as stalled, closing(streamed(server, "door")) as stream:
        stalled.sendall(
            f"GET /cameras/door/stream.mjpg HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n\r\n".encode()
        )
        jpegs = [*itertools.islice(stream, 3), server.get("/cameras/door/latest.jpg").body]
    for jpeg in jpegs:
        pixels = np.asarray(Image.open(io.BytesIO(jpeg)))
        assert pixels.shape[1::-1] == SIZE and pixels[96, 64, 0] > 200 > pixels[96, 64, 1]
        assert pixels[96, 28:38, 1].max() > 120  # The outline is green.
    url, headers = f"{server.url}/cameras/door/stream.mjpg", f"Authorization: Bearer {TOKEN}\r\n"
    with av.open(url, format="mpjpeg", options={"headers": headers, "analyzeduration": "1"}, timeout=60) as player:
        assert next(player.decode(video=0)).width == SIZE[0]


def test_the_routes_need_the_token_and_show_no_password(server):
    assert "password" in wait_for(lambda: overview(server)["locked"]["problem"])
    wait_for(lambda: overview(server)["door"]["frame"])
    paths = ["/cameras", *(camera_path("door", last) for last in ("latest.json", "latest.jpg", "stream.mjpg"))]
    assert [request(server.port, "GET", f"{path}?token={TOKEN}").status for path in paths] == [401] * 4
    assert server.get("/cameras/nobody/latest.jpg").status == 404
    waiting = server.get("/cameras/locked/latest.jpg")
    assert waiting.status == 503
    shown = [server.get(path).body.decode() for path in (*paths[:2], "/cameras/locked/latest.json", "/metrics")]
    said = "".join([*shown, waiting.body.decode(), server.log])
    assert '"source": "door"' in said and not any(part in said for part in ("s3cr", "@word", "%40word", "-secret"))


@pytest.mark.parametrize("endless", [False, True])
def test_a_stop_waits_for_a_client_to_take_its_answer_but_not_for_a_stalled_viewer(monkeypatch, endless):
    monkeypatch.setattr(http_server, "time", mock.Mock(monotonic=lambda: 2.0))
    connection = mock.Mock(since=0.0, phase=lambda: "sending")
    connection.cycle.scope = {http_server.STREAM_PROGRESS: 0.0} if endless else {}
    http_server._HttpConnection.enforce_timeouts(connection, stopped=0.0)
    assert connection.transport.abort.called == endless


def test_a_picture_is_drawn_once_and_only_when_asked_for():
    drawn = []

    class Counted(Detections):
        def draw(self, canvas):
            drawn.append(canvas)

    picture = AnnotatedPicture(0, lambda: drawn.append("decoded") or EMPTY, Counted(()), None)
    assert not drawn
    assert picture.jpeg() is picture.jpeg() and len(drawn) == 2
