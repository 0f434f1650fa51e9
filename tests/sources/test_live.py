"""Cameras: real RTSP and MJPEG servers, the real imagezmq package, and a stand-in for rpicam-vid."""

import itertools
import json
import logging
import socket
import struct
import threading
import time
from collections import Counter
from contextlib import contextmanager
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import imagezmq
import numpy as np
import psutil
import pytest
import zmq

from edge_master.pipeline.concurrency import prefetch
from edge_master.sources import capture, multiplexer, rpicam, video
from tests.support.agent_client import PATIENCE, wait_for
from tests.support.cameras import PASSWORD, MjpegServer, RtspServer, jpeg, numbered, stand_in_rpicam, write_video
from tests.support.sources import everything, opened, shown, take

both_servers = pytest.mark.parametrize("kind", [RtspServer, MjpegServer])


@pytest.fixture(autouse=True)
def direct(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(multiplexer, "FIRST_PAUSE_SECONDS", 0.05)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@both_servers
def test_a_camera_gives_its_newest_frame_and_counts_the_rest(kind):
    with kind() as server, opened(server.url) as frames:
        (first,) = take(frames, 1)
        wait_for(lambda: frames.cameras[0].frames > first.position + 9)
        (second,) = take(frames, 1)
    assert (shown(first), shown(second)) == (first.position, second.position)
    assert second.position >= first.position + 8
    assert second.dropped == second.position - 1
    assert server.sent[second.position] <= second.arrived
    assert second.source == server.url.replace(PASSWORD, "***")


@both_servers
def test_a_stream_that_closes_refuses_and_returns(kind, caplog, capfd):
    caplog.set_level(logging.INFO)
    with kind() as server, opened(server.url) as frames:
        taken = take(frames, 3)
        server.close()
        wait_for(lambda: "refused" in caplog.text)
        before, counted = len(server.sent), frames.cameras[0].frames
        server.listen()
        while (frame := take(frames, 1)[0]).position < counted + 2:
            taken.append(frame)
    numbers = [shown(each) for each in [*taken, frame]]
    assert numbers == sorted(set(numbers))
    assert numbers[-1] >= before
    assert frame.position <= numbers[-1]  # or a picture was counted twice
    assert "is back" in caplog.text
    assert "s3cr" not in caplog.text + "".join(capfd.readouterr())


@both_servers
def test_a_stream_that_falls_silent_is_opened_again(kind, monkeypatch, caplog):
    monkeypatch.setattr(video, "SILENCE_SECONDS", 0.5)
    with kind() as server, opened(server.url) as frames:
        take(frames, 1)
        server.frozen = True
        wait_for(lambda: "trying again" in caplog.text)
        before = len(server.sent)
        assert shown(take(frames, 3)[-1]) >= before


@both_servers
def test_a_wrong_password_ends_the_run_and_is_never_shown(kind):
    with kind() as server:
        (frame,) = everything(server.url.replace("word@", "guess@"))
    assert "401" in shown(frame)
    assert "s3cr" not in shown(frame) + frame.source


def test_a_camera_that_never_answers_ends_the_run(monkeypatch):
    monkeypatch.setattr(multiplexer, "START_SECONDS", 0.2)
    with RtspServer() as server:
        pass
    (frame,) = everything(server.url)
    assert "refused" in shown(frame)


def test_a_bad_or_huge_picture_in_a_stream_fails_alone():
    class Faulty(MjpegServer):
        def picture(self, number):
            data = jpeg(number)
            huge = data.replace(struct.pack(">HH", 96, 128), struct.pack(">HH", 9000, 9000), 1)
            return [data, data[:-60], huge][number % 3]

    with Faulty() as server, opened(server.url) as frames:
        seen = set()
        for frame in itertools.islice(frames, 300):
            assert [str(frame.position), "damaged", "pixels"][frame.position % 3] in str(shown(frame))
            seen.add(frame.position % 3)
            if len(seen) == 3 and frame.position % 3 == 0:
                break
    assert len(seen) == 3


def test_an_rtsp_stream_past_the_pixel_limit_is_refused(monkeypatch):
    monkeypatch.setattr(capture, "MAX_PIXELS", 10_000)
    monkeypatch.setitem(video._DECODER_OPTIONS, "max_pixels", "10000")
    with RtspServer() as server:
        (frame,) = everything(server.url)
    assert "128×96 has more than 10,000 pixels" in shown(frame)


def test_a_decoder_slower_than_its_camera_skips_to_key_frames(monkeypatch):
    decode = video._decode
    monkeypatch.setattr(video, "MAX_BACKLOG_SECONDS", 0.1)
    monkeypatch.setattr(video, "_decode", lambda *given: time.sleep(0.08) or decode(*given))
    with RtspServer() as server, opened(server.url) as frames:
        taken = take(frames, 8)
    assert [shown(frame) for frame in taken] == [frame.position for frame in taken]
    assert taken[-1].dropped >= 4
    assert all(frame.position % 10 < 6 for frame in taken)


def test_files_on_a_web_server_give_every_frame_once(tmp_path):
    write_video(tmp_path / "clip.mkv", 15)
    (tmp_path / "still.jpg").write_bytes(jpeg(7))
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        read = [everything(f"http://127.0.0.1:{server.server_port}/{name}") for name in ("clip.mkv", "still.jpg")]
        server.shutdown()
    assert [list(map(shown, frames)) for frames in read] == [list(range(15)), [7]]


def test_cameras_and_files_take_turns(tmp_path):
    clip = write_video(tmp_path / "clip.mp4", 10)
    with RtspServer() as one, MjpegServer() as two, opened(clip, one.url, two.url) as frames:
        taken = []
        for _ in range(9):
            wait_for(lambda: len(frames._waiting) == 3)  # as with a model slower than every source
            taken += take(frames, 1)
    assert list(Counter(frame.source for frame in taken).values()) == [3, 3, 3]
    assert [shown(frame) for frame in taken if frame.source == str(clip)] == [0, 1, 2]


def test_a_missing_device_says_so():
    (frame,) = everything("/dev/video999:width=640,height=480,framerate=15")
    assert "No such file" in shown(frame)


def test_rpicam_is_restarted_when_it_dies_or_hangs_and_ended_with_the_run(tmp_path, monkeypatch, caplog):
    body = """
with (here / "runs").open("a") as runs:
    print(os.getpid(), *sys.argv[1:], file=runs)
run = len((here / "runs").read_text().splitlines())
sys.stderr.write("#1 (30.00 fps)\\n" * 20000)
os.write(1, frames[run])
if run == 1:
    sys.exit("ERROR: device timeout")
time.sleep(60)
"""
    monkeypatch.setenv("PATH", stand_in_rpicam(tmp_path, body))
    with opened("rpicam:width=128,height=96,framerate=7.5,mode=640:480") as frames:
        taken = take(frames, 2)
        monkeypatch.setattr(rpicam, "SILENCE_SECONDS", 0)
        wait_for(lambda: "gave no frame" in caplog.text)
        monkeypatch.setattr(rpicam, "SILENCE_SECONDS", PATIENCE)
        taken += take(frames, 1)
    assert [shown(frame) for frame in taken[:2]] == [1, 2]
    assert shown(taken[2]) > 2
    assert "ERROR: device timeout" in caplog.text
    pid, *words = (tmp_path / "runs").read_text().splitlines()[-1].split()
    settings = "--width 128 --height 96 --framerate 7.5 --mode 640:480"
    assert " ".join(words) == f"-t 0 -n --codec mjpeg --flush -o - {settings}"
    wait_for(lambda: not psutil.pid_exists(int(pid)), 20)


@contextmanager
def sender_to(port, **options):
    with imagezmq.ImageSender(f"tcp://127.0.0.1:{port}", **options) as sender:
        sender.zmq_socket.setsockopt(zmq.RCVTIMEO, int(PATIENCE * 1000))
        sender.zmq_socket.setsockopt(zmq.LINGER, 0)
        yield sender


def bgr(number):
    return np.asarray(numbered(number))[..., ::-1]


def test_imagezmq_frames_of_every_kind():
    port, grey = free_port(), np.asarray(numbered(5).convert("L"))
    with opened(f"imagezmq://127.0.0.1:{port}") as frames, sender_to(port) as sender:
        for pixels in (bgr(5), np.dstack([bgr(5), np.zeros_like(grey)]), bgr(5).astype(np.uint16) * 257):
            assert sender.send_image("porch", pixels) == b"OK"
            (frame,) = take(frames, 1)
            assert (frame.sender, frame.picture().tobytes()) == ("porch", numbered(5).tobytes())
        for pixels in (grey, grey[..., None]):
            sender.send_image("porch", pixels)
            assert np.array_equal(take(frames, 1)[0].picture(), grey)
        assert sender.send_jpg("porch", jpeg(6)) == b"OK"
        assert shown(take(frames, 1)[0]) == 6


def test_a_busy_imagezmq_sender_does_not_crowd_out_another():
    port = free_port()
    with opened(f"imagezmq://127.0.0.1:{port}/rgb") as frames, sender_to(port) as quiet, sender_to(port) as busy:
        quiet.send_image("quiet", np.asarray(numbered(100).convert("RGBA")))
        for number in range(10):
            busy.send_jpg(f"picture {number}", jpeg(number))
        wait_for(lambda: frames.cameras[0].dropped == 9)
        assert [(frame.sender, shown(frame)) for frame in take(frames, 2)] == [("quiet", 100), ("picture 9", 9)]


def test_bad_imagezmq_messages_fail_alone():
    def raw(shape, dtype="uint8"):
        return [json.dumps({"msg": ["any", 1], "dtype": dtype, "shape": shape}).encode(), bytes(12)]

    shapes = ([12], [2, 3, 2], [-2, -2, 3], [2.0, 2, 3], [True, 12], [0, 0], [1, 2, 2, 3], None, "ab", [10**400, 1])
    messages = [
        *((parts, "not imageZMQ's") for parts in ([b"hi"], [b"\xff", b"1"], [b"[]", b"1"], [b"[" * 60000, b"1"])),
        ([b"{}", b"1", b"2"], "not imageZMQ's"),
        ([b"{}", b""], "empty"),
        ([b"{}", b"text"], "not a picture"),
        *((raw(shape), "channels") for shape in shapes),
        *((raw([2, 2, 3], dtype), "uint8 or uint16") for dtype in ("object", "float32", {})),
        (raw([4, 4, 3]), "12 bytes"),
        (raw([10**5, 10**5, 3]), "pixels"),
    ]
    port = free_port()
    with opened(f"imagezmq://127.0.0.1:{port}") as frames, sender_to(port) as sender:
        for parts, cause in messages:
            sender.zmq_socket.send_multipart(parts)
            assert sender.zmq_socket.recv() == b"OK"
            assert cause in shown(take(frames, 1)[0])
        sender.send_image("porch", bgr(3))
        assert shown(take(frames, 1)[0]) == 3


def test_an_imagezmq_port_that_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as server:
        (frame,) = everything(f"imagezmq://127.0.0.1:{server.getsockname()[1]}")
    assert "in use" in shown(frame)


def test_an_imagezmq_publisher_that_starts_late_and_sends_too_much(caplog):
    port = free_port()
    with opened(f"imagezmq+sub://127.0.0.1:{port}") as frames, sender_to(port, REQ_REP=False) as sender:
        camera = frames.cameras[0]
        wait_for(lambda: sender.send_image("porch", bgr(1)) or camera.frames)
        assert shown(take(frames, 1)[0]) == 1
        sender.send_jpg("porch", bytes(capture.MAX_BYTES + 1))
        wait_for(lambda: "64 MiB" in caplog.text)
        wait_for(lambda: sender.send_jpg("porch", jpeg(2)) or camera.state == "live")
        assert 2 in map(shown, itertools.islice(frames, 2))


def test_the_next_item_is_made_while_this_one_is_used():
    made = []
    stream = prefetch((made.append(number) or number for number in range(3)), just_in_time=False)
    assert next(stream) == 0
    wait_for(lambda: len(made) == 2)
    time.sleep(0.05)
    assert made == [0, 1]
    assert list(stream) == [1, 2]


def test_a_just_in_time_item_is_not_made_early():
    stream = prefetch(iter(time.monotonic, None), just_in_time=True)
    next(stream)
    time.sleep(0.3)
    next(stream)
    started = time.monotonic()
    time.sleep(0.4)
    assert next(stream) > started + 0.1
    stream.close()
