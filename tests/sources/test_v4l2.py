"""USB cameras, through the real FFmpeg, against a stand-in for the kernel's driver.

The stand-in must be loaded as a process starts, so the last test runs the others in a child.
"""

import functools
import io
import itertools
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import onnx
import pytest

from edge_master.errors import OptionError
from edge_master.sources import multiplexer, video
from edge_master.sources.inputs import parse_inputs
from tests.support.agent_client import wait_for
from tests.support.cameras import jpeg, numbered, one_step_model
from tests.support.command import edge_master, records
from tests.support.sources import everything, opened, shown, take

WEBCAM = ("YUYV 640 480 30", "YUYV 640 480 15", "YUYV 1280 720 10", "MJPG 640 480 30", "MJPG 1280 720 30")
WEBCAM += ("MJPG 1280 720 15", "MJPG 1920 1080 30")
SHOWS = {"YUYV": 1, "MJPG": 2, "H264": 3}
_numbers = itertools.count(900)


@functools.cache
def frame_bytes(kind, size):
    if kind == "MJPG":
        return jpeg(SHOWS[kind], size)
    frame = av.VideoFrame.from_image(numbered(SHOWS[kind], size))
    if kind == "YUYV":
        return np.asarray(frame.reformat(format="yuyv422").to_ndarray()).tobytes()
    with av.open(file := io.BytesIO(), "w", "h264") as container:
        stream = container.add_stream("libx264", 30, {"tune": "zerolatency"}, width=size[0], height=size[1])
        container.mux(stream.encode(frame))
    return file.getvalue()


class Device:
    def __init__(self, modes=WEBCAM, *conditions):
        number = next(_numbers)
        self.path, self.folder = f"/dev/video{number}", Path(os.environ["CAMERAS"], str(number))
        self.folder.mkdir()
        (self.folder / "modes").write_text("\n".join(modes))
        for kind, width, height in {tuple(mode.split()[:3]) for mode in modes}:
            (self.folder / f"{kind}-{width}").write_bytes(frame_bytes(kind, (int(width), int(height))))
        for name in ("events", *conditions):
            (self.folder / name).touch()

    @property
    def events(self):
        return (self.folder / "events").read_text().splitlines()


class TestWithTheStandIn:
    __test__ = "CAMERAS" in os.environ

    @pytest.mark.parametrize(
        ("modes", "settings", "granted", "warned"),
        [
            (WEBCAM, "", "YUYV 640 30", False),
            (WEBCAM, ":framerate=15", "YUYV 640 15", False),
            (WEBCAM, ":width=1280,height=720,framerate=15", "MJPG 1280 15", False),
            (WEBCAM, ":width=1280,height=720,framerate=10", "YUYV 1280 10", False),
            (WEBCAM, ":width=1280,height=720", "MJPG 1280 30", False),
            (WEBCAM, ":width=1920,height=1080,framerate=30", "MJPG 1920 30", False),
            (WEBCAM, ":input_format=MJPG", "MJPG 640 30", False),
            (WEBCAM, ":width=1280,height=720,framerate=15,input_format=yuyv422", "YUYV 1280 10", True),
            (WEBCAM, ":width=700,height=500", "YUYV 640 30", True),
            (WEBCAM[2:], "", "MJPG 1280 30", False),
            (WEBCAM[2:3], ":framerate=30", "YUYV 1280 10", True),
            (WEBCAM[3:4], "", "MJPG 640 30", False),
            ((WEBCAM[0], "H264 640 480 30"), ":input_format=h264", "H264 640 30", False),
        ],
    )
    def test_the_format_gives_the_size_and_the_rate(self, modes, settings, granted, warned, caplog):
        device = Device(modes)
        with opened(device.path + settings) as frames:
            taken = take(frames, 2)
        assert [event for event in device.events if event != "spin"][-2:] == [f"start {granted}", "close"]
        kind, width, _ = granted.split()
        assert {(shown(frame), frame.picture().width) for frame in taken} == {(SHOWS[kind], int(width))}
        assert ("the nearest that the camera has" in caplog.text) == warned

    def test_a_full_bus_gets_mjpeg(self):
        with opened(Device(WEBCAM[:4], "narrow").path) as frames:
            assert shown(take(frames, 1)[0]) == SHOWS["MJPG"]

    @pytest.mark.parametrize(("asked", "cause"), [("nv12", "does not offer nv12"), ("h264", "format asked for")])
    def test_a_format_that_the_camera_lacks(self, asked, cause):
        (frame,) = everything(f"{Device(WEBCAM[:1]).path}:input_format={asked}")
        assert cause in shown(frame)

    @pytest.mark.parametrize("mode", [WEBCAM[0], WEBCAM[3]])
    @pytest.mark.parametrize(
        ("trouble", "cause"), [("stall", "no frame came"), ("damage", "no frame came"), ("unplug", "plugged in")]
    )
    def test_a_camera_in_trouble_is_opened_again(self, mode, trouble, cause, monkeypatch, caplog):
        caplog.set_level(logging.INFO)
        monkeypatch.setattr(multiplexer, "FIRST_PAUSE_SECONDS", 0.02)
        device = Device([mode])
        with opened(device.path) as frames:
            (before,) = take(frames, 1)
            (device.folder / trouble).touch()
            monkeypatch.setattr(video, "SILENCE_SECONDS", 0.15)
            wait_for(lambda: frames.cameras[0].state == "reconnecting")
            if trouble != "unplug":  # It is also opened while it is still in trouble.
                wait_for(lambda: device.events.count("close") > 1)
            (device.folder / trouble).unlink()
            wait_for(lambda: "is back" in caplog.text)
            (after,) = take(frames, 1)
        assert shown(before) == shown(after) == SHOWS[mode[:4]]
        assert cause in caplog.text
        assert "spin" not in device.events

    def test_a_camera_that_is_stalled_from_the_start_ends_the_run(self, monkeypatch):
        monkeypatch.setattr(video, "SILENCE_SECONDS", 0.1)
        monkeypatch.setattr(multiplexer, "START_SECONDS", 0)
        (frame,) = everything(Device(WEBCAM[:1], "stall").path)
        assert "no frame came" in shown(frame)

    def test_the_command(self, tmp_path):
        onnx.save(one_step_model(), tmp_path / "step.onnx")
        camera = f"{Device().path}:width=1280,height=720,framerate=15"
        done = edge_master(f"run {camera} --model step.onnx --plan local --json --max-frames 3", cwd=tmp_path)
        assert ["top" in record for record in records(done)] == [True] * 3
        assert "gives 1280×720 mjpeg at 15 frames/s" in done.stderr


@pytest.mark.parametrize("setting", ["input_format=jpeg2", "input_format=", "mode=640:480", "framerate=fast"])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(OptionError, match=setting.partition("=")[0]):
        parse_inputs([f"/dev/video999:{setting}"])


def test_cameras_against_the_stand_in(tmp_path):
    if not shutil.which("gcc") or not Path("/usr/include/linux/videodev2.h").exists():
        pytest.skip("the stand-in camera needs gcc and libc6-dev")
    root, library = Path(__file__).parents[2], tmp_path / "camera.so"
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", library, root / "tests/support/v4l2_device.c"], check=True)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'child'}"]
    env = os.environ | {"LD_PRELOAD": str(library), "CAMERAS": str(tmp_path)}
    done = subprocess.run(
        [*command, f"{__file__}::TestWithTheStandIn"], cwd=root, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
