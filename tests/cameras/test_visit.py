"""From a cup before an RTSP camera, through the trained DETR, to a real broker."""

import io

from PIL import Image

from tests.support.agent_client import ROOT, wait_for
from tests.support.cameras import RtspServer
from tests.support.cameras_file import overview, write_cameras
from tests.support.mqtt import Broker, Listener
from tests.support.serving import Server

SIZE = (480, 320)
EMPTY = Image.new("RGB", SIZE, "grey")


def with_cup(left):
    picture = EMPTY.copy()
    picture.paste(Image.open(ROOT / "photos/coffee.png").resize((360, 240)), (left, 40))
    return picture


def test_a_cups_visit_is_one_appeared_and_one_left_across_a_restart_of_the_broker(tmp_path):
    with Broker(tmp_path) as broker, Listener(broker) as home, RtspServer(SIZE, rate=5, showing=EMPTY) as camera:
        door = {"name": "door", "source": camera.url, "labels": ["cup"], "max_fps": 2}
        file = write_cameras(tmp_path, door, broker=broker.address)
        with Server("--cameras", file, "--input-size", "384x256") as server:

            def show(picture, frames):
                camera.showing, seen = picture, overview(server)["door"]["frame"] or 0
                wait_for(lambda: (overview(server)["door"]["frame"] or 0) >= seen + frames, 120)

            def waiting():
                return server.get("/cameras").json()["mqtt"]["waiting"]

            home.wait_for("fcdcc/door/status", b"online")
            for left in (-100, -20, 60):
                show(with_cup(left), 2)
            wait_for(lambda: home.events("door") and not waiting(), 120)
            home.wait_for("fcdcc/door/cup/count", b"1")
            assert Image.open(io.BytesIO(home.latest()["fcdcc/door/snapshot"])).size == SIZE

            broker.kill()
            wait_for(lambda: not home.subscribed.is_set())
            show(with_cup(140), 2)
            show(EMPTY, 1)
            wait_for(waiting, 120)
            home.messages[:] = [each for each in home.messages if each.topic.endswith("/events")]
            broker.start()
            home.wait_for("fcdcc/door/cup/count", b"0")
            home.announce_birth()
            wait_for(lambda: not waiting())
            assert any(topic.startswith("homeassistant/") and topic.endswith("/config") for topic in home.latest())
            assert server.stop() == 0
        home.wait_for("fcdcc/status", b"offline")
    appeared, left = home.events("door")
    assert (appeared["event"], left["event"], appeared["label"], left["label"]) == ("appeared", "left", "cup", "cup")
    assert appeared["id"] == left["id"] and appeared["time"] < left["time"] and appeared["box"][0] < left["box"][0]
    assert set(appeared) == {"event", "id", "label", "score", "box", "time"}
