"""Cameras that are late, refused or silent: what is tried, what is said, and when a run ends."""

import logging
import socket
import threading
import time

import imagezmq
import pytest

from edge_master.errors import InputError
from edge_master.sources import multiplexer, status
from edge_master.sources.capture import Camera, Capture, LoginError, SourceSetupError
from edge_master.sources.inputs import Inputs
from edge_master.sources.multiplexer import SourceMultiplexer
from tests.support.agent_client import wait_for
from tests.support.cameras import MjpegServer, RtspServer, jpeg
from tests.support.sources import everything, opened, shown, take


@pytest.fixture(autouse=True)
def impatient(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name in ("FIRST_PAUSE_SECONDS", "LONGEST_PAUSE_SECONDS", "START_SECONDS"):
        monkeypatch.setattr(multiplexer, name, 0.02)


def absent(kind):
    with kind() as server:
        return server


@pytest.mark.parametrize("kind", [RtspServer, MjpegServer])
def test_a_camera_that_boots_late_gives_its_error_and_then_frames(kind, caplog):
    late = absent(kind)
    with MjpegServer() as early, opened(early.url, late.url) as frames, late:
        camera = frames.cameras[1]
        wait_for(lambda: camera.state == "failed")
        assert "refused" in camera.problem
        late.listen()
        wait_for(lambda: camera.frames)
        early.close()
        error, frame = (each for each in take(frames, 3) if each.source == camera.name)
        assert (camera.state, camera.problem) == ("live", "")
    assert "refused" in shown(error)
    assert isinstance(shown(frame), int)
    assert caplog.text.count("has given no frame") == caplog.text.count("is live") == 1
    assert "s3cr" not in caplog.text


def test_a_run_whose_every_camera_is_absent_ends():
    frames = everything(absent(RtspServer).url, absent(MjpegServer).url, "/dev/video999")
    assert [isinstance(frame.content, InputError) for frame in frames] == [True] * 3


def test_a_caller_may_ask_never_to_give_up():
    with absent(MjpegServer) as late, opened(late.url, forever=True) as frames:
        assert "refused" in shown(take(frames, 1)[0])
        threading.Timer(0.1, late.listen).start()
        assert isinstance(shown(take(frames, 1)[0]), int)


def test_a_port_that_is_freed_later_is_listened_on():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        with opened(f"imagezmq://127.0.0.1:{port}", forever=True) as frames:
            assert "in use" in shown(take(frames, 1)[0])
            holder.close()
            with imagezmq.ImageSender(f"tcp://127.0.0.1:{port}") as sender:
                sender.send_jpg("porch", jpeg(5))
            assert shown(take(frames, 1)[0]) == 5


def test_a_late_camera_keeps_the_run_going_after_the_others_end():
    up, first_ends = threading.Event(), threading.Event()

    def first(stop):
        first_ends.wait()
        yield from ()

    def late(stop):
        if not up.is_set():
            raise SourceSetupError("not yet")
        while not stop.wait(0.01):
            yield Capture("late", jpeg(1), arrived=time.monotonic())

    with SourceMultiplexer(Inputs([], [Camera("first", first), Camera("late", late)])) as frames:
        assert "not yet" in shown(take(frames, 1)[0])
        up.set()
        take(frames, 1)
        first_ends.set()
        wait_for(lambda: frames.cameras[0].state == "ended")
        assert len(take(frames, 3)) == 3


@pytest.mark.parametrize(
    ("error", "pauses"), [(LoginError, [10, 40, 160, 640, 1800, 1800]), (SourceSetupError, [0.02] * 6)]
)
def test_only_a_refused_password_is_tried_rarely(error, pauses, monkeypatch, caplog):
    def refuse(stop):
        raise error(f"[0:00:0{len(waits)}.1] no")

    def wait(seconds):
        if seconds != 5 * multiplexer.POLL_SECONDS:
            waits.append(seconds)
        return len(waits) >= 6 and (frames._stop.set() or True)

    frames, waits = SourceMultiplexer(Inputs([], [Camera("camera", refuse)])), []
    monkeypatch.setattr(frames._stop, "wait", wait)
    with frames:
        wait_for(frames._stop.is_set)
    assert waits == pauses
    assert len(caplog.records) == 1


@pytest.mark.parametrize("kind", [RtspServer, MjpegServer])
def test_a_wrong_password_is_named(kind):
    with kind() as server, opened(server.url.replace("word@", "guess@"), forever=True) as frames:
        take(frames, 1)
        assert "check the user and the password" in frames.cameras[0].problem


def test_a_silent_sender_is_logged_and_waited_for(monkeypatch, caplog):
    monkeypatch.setattr(multiplexer, "POLL_SECONDS", 0.005)
    monkeypatch.setattr(status, "QUIET_SECONDS", 0.05)
    port = absent(MjpegServer).port
    with opened(f"imagezmq://127.0.0.1:{port}") as frames, imagezmq.ImageSender(f"tcp://127.0.0.1:{port}") as sender:
        for number in range(2):
            wait_for(lambda: frames.cameras[0].state == "silent")
            sender.send_jpg("porch", jpeg(number))
            assert shown(take(frames, 1)[0]) == number
    assert all(words in caplog.text for words in ("still waiting", "is live", "is back"))
