"""Files, folders, globs, videos and MJPEG bytes."""

import os
import random
import sys
import time

import av
import pytest

from edge_master.errors import InputError, OptionError
from edge_master.sources import capture, jpegs, video
from edge_master.sources.inputs import parse_inputs
from edge_master.sources.jpegs import split_jpegs
from edge_master.sources.urls import escape_password, without_password
from tests.support.cameras import RATE, SIZE, jpeg, numbered, with_thumbnail, write_video
from tests.support.sources import everything, shown


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(*names):
    for number, name in enumerate(names):
        os.makedirs(os.path.dirname(name) or ".", exist_ok=True)
        numbered(number).save(name)


def numbers(*inputs, **limits):
    return [shown(each) for each in everything(*inputs, **limits)]


def test_a_folder_is_in_natural_order_without_hidden_or_foreign_files(tmp_path):
    save("d/a2.JPG", "d/A9.Png", "d/a10.webp", "d/a011.BMP", "d/b.TIFF", "d/._a2.jpg", "d/inner.png/c.png")
    (tmp_path / "d/notes.txt").write_text("notes")
    assert numbers("d") == [0, 1, 2, 3, 4]


def test_what_a_folder_or_a_glob_passes_over_is_counted_by_kind(tmp_path, caplog, monkeypatch):
    save("d/1.jpg", "d/2.avif", "d/deep/3.png", "d/.4.png")
    for name in ("a.CR2", "b.cr2", "c.HEIC", "README"):
        (tmp_path / "d" / name).touch()
    os.symlink("gone", "d/5.jpg")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    assert numbers("d") == [0, 1]
    (line,) = caplog.messages
    for part in ("2 of 9", "2 .cr2", "1 .heic", "1 with no", "1 subfolder", "1 hidden", "1 broken link", "fcdcc[heic]"):
        assert part in line
    assert numbers("d/**/*") == [0, 1, 2]
    assert "3 of 8" in caplog.messages[1]
    assert numbers("d/deep", "d/*.avif") == [2, 1] and len(caplog.messages) == 2
    with pytest.raises(OptionError, match=r"passed over: 1 \.heic; .*fcdcc\[heic\]"):
        parse_inputs(["d/*.HEIC"])
    (tmp_path / "d/c.HEIC").write_bytes(b"\0\0\0\x10ftypheic\0\0\0\0")
    assert "fcdcc[heic]" in numbers("d/c.HEIC")[0]


def test_a_phones_folder_is_read_whole(caplog):
    heif = pytest.importorskip("pillow_heif")
    save("DCIM/IMG_0.JPG", "DCIM/IMG_1.avif")
    heif.from_pillow(numbered(2)).save("DCIM/IMG_2.HEIC")
    assert numbers("DCIM") == [0, 1, 2]
    assert not caplog.text


def test_globs_and_names_that_only_look_like_them():
    save("a[1].png", "a1.png", "day [2]/2.png", "day [2]/10.png", "day [2]/deep/1.png", "day [2]/.3.png")
    assert numbers("a[1].png") == [0]
    assert numbers("a[0-9].png") == [1]
    assert numbers("day [2]/*") == [2, 3]
    assert numbers("day [2]/**/*.png") == [2, 3, 4]


def test_files_keep_their_order_and_fail_alone(tmp_path):
    save("0.png", "1.png")
    write_video("12:30.MP4", 3)
    (tmp_path / "page.mp4").write_text("<html>")
    (tmp_path / "empty.mkv").touch()
    os.mkfifo("pipe.jpg")
    inputs = ["1.png", "absent.png", "12:30.MP4", "page.mp4", "empty.mkv", "*.gif", "pipe.jpg", "0.png"]
    frames = everything(*inputs)
    assert [frame.source for frame in frames] == [*inputs[:2], *[inputs[2]] * 3, *inputs[3:]]
    assert [each for each in map(shown, frames) if isinstance(each, int)] == [1, 0, 1, 2, 0]
    assert all(frame.source in shown(frame) for frame in frames if isinstance(shown(frame), str))


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        *((f"clip.{suffix}", "libx264") for suffix in ("mp4", "mkv", "ts", "flv", "h264")),
        *((f"clip.{suffix}", "mjpeg") for suffix in ("avi", "mjpeg")),
    ],
)
def test_a_video_gives_every_frame(name, codec, caplog):
    frames = everything(write_video(name, 25, codec=codec))
    assert [(frame.position, shown(frame)) for frame in frames] == list(enumerate(range(25)))
    assert all(frame.arrived is None for frame in frames)
    assert not caplog.text
    bare = name.endswith(("h264", "mjpeg"))
    assert frames[-1].seconds == pytest.approx(24 / RATE, abs=0.2 if bare else 0.002)


@pytest.mark.parametrize("rotation", [90, 180, -90])
def test_a_phones_video_comes_upright(rotation):
    frames = everything(write_video("clip.mp4", 6, rotation=rotation))
    assert [(frame.picture().size, shown(frame)) for frame in frames] == [(SIZE, number) for number in range(6)]


def test_a_damaged_stretch_is_one_error_and_the_video_goes_on(tmp_path):
    path = write_video(tmp_path / "clip.mp4", 40)
    with av.open(path) as container:
        spans = [(packet.pos, packet.size) for packet in container.demux()][13:17]
    with path.open("r+b") as file:
        for start, size in spans:
            file.seek(start)
            file.write(b"\xff" * size)
    frames = everything(path)
    (error,) = [frame for frame in frames if isinstance(frame.content, InputError)]
    assert "damaged" in shown(error)
    assert [shown(frame) for frame in frames[:10] + frames[-20:]] == [*range(10), *range(20, 40)]


def test_a_video_that_is_cut_short_says_so(tmp_path, caplog):
    path = write_video(tmp_path / "clip.mkv", 150)
    os.truncate(path, path.stat().st_size // 3)
    assert numbers(path)[:10] == list(range(10))
    assert "of 5.0 s; it may be damaged or cut short" in caplog.text


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.flv", "libx264"), ("a.mjpeg", "mjpeg")])
def test_a_video_past_the_pixel_limit_is_never_decoded(monkeypatch, name, codec):
    write_video(name, 3, codec=codec)
    monkeypatch.setattr(capture, "MAX_PIXELS", 10_000)
    monkeypatch.setitem(video._DECODER_OPTIONS, "max_pixels", "10000")
    (frame,) = everything(name)
    assert isinstance(frame.content, InputError)
    assert "pixels" in shown(frame)


def test_the_frame_limit_and_the_rate_limit():
    write_video("clip.mp4", 20)
    started = time.monotonic()
    assert numbers("clip.mp4", max_frames=6, max_fps=20) == list(range(6))
    assert time.monotonic() - started >= 5 / 20


@pytest.mark.parametrize("size", [1, 2, 7, 1000, 10**6])
def test_jpegs_are_split_wherever_the_chunks_end(size):
    pictures = [
        with_thumbnail(jpeg(1)),
        jpeg(2, progressive=True),
        jpeg(3, restart_marker_blocks=1),
        jpeg(4)[:-60],
        jpeg(5),
    ]
    data = b"\xff\xd9--frame\r\n\r\n" + pictures[0] + b"\r\n\xff" + b"".join(pictures[1:])
    assert list(split_jpegs(data[start : start + size] for start in range(0, len(data), size))) == pictures


def test_a_jpeg_comes_without_waiting_for_the_next():
    def chunks():
        yield jpeg(1)
        raise AssertionError("it read on")

    assert next(split_jpegs(chunks())) == jpeg(1)


def test_an_endless_jpeg_is_given_up_and_the_next_is_found(monkeypatch):
    monkeypatch.setattr(jpegs, "MAX_BYTES", 10_000)
    error, picture = split_jpegs([jpeg(1)[:-2], *[bytes(1000)] * 100, jpeg(2)])
    assert "takes more than" in str(error)
    assert picture == jpeg(2)


@pytest.mark.parametrize("size", [0, 100, 3 << 20])
def test_a_stream_without_jpegs_says_so_once(size):
    (error,) = split_jpegs([random.Random(0).randbytes(size).replace(b"\xd8", b"")])
    assert "no JPEG" in str(error)


@pytest.mark.parametrize(
    ("given", "safe"),
    [
        ("rtsp://admin:secret@cam:554/1", "rtsp://admin:***@cam:554/1"),
        ("rtsp://admin:se@c/r?e#t x:y@cam/1", "rtsp://admin:***@cam/1"),
        ("rtsp://:secret@[::1]/1", "rtsp://:***@[::1]/1"),
        ("rtsp://admin:key=se&cret@cam/1", "rtsp://admin:***@cam/1"),
        ("rtsp:/admin:secret@cam", "rtsp:/admin:***@cam"),
        ("admin:secret@cam/1", "admin:***@cam/1"),
        ("http://cam/v.cgi?user=a&PWD=secret&rate=5", "http://cam/v.cgi?user=a&PWD=***&rate=5"),
        ("http://cam:81/v.cgi?pwd=se@cret&rate=5", "http://cam:***&rate=5"),
        ("rtsp://cam/user=a_password=secret_channel=1", "rtsp://cam/user=a_password=***"),
        ("http://cam:8080/?action=stream", "http://cam:8080/?action=stream"),
    ],
)
def test_passwords_are_hidden(given, safe):
    assert without_password(given) == safe


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (["absent.png"], "does not exist"),
        (["."], "no pictures"),
        (["*.jpg"], "matches no"),
        (["-", "-"], "once"),
        (["rtps://admin:secret@127.0.0.1/"], "no known kind"),
        (["rtsp:/admin:secret@127.0.0.1/"], "does not exist"),
        (["imagezmq://:5555"], "HOST:PORT"),
        (["imagezmq://*:5555"], "0.0.0.0"),
        (["imagezmq+sub://127.0.0.1:0"], "HOST:PORT"),
        (["rpicam"], "rpicam-apps"),
        (["rpicam:output=1"], "width, height"),
        (["rpicam:width=640"], "both"),
        (["/dev/video999:width=20000,height=20000"], "pixels"),
    ],
)
def test_bad_inputs_are_refused_before_anything_starts(monkeypatch, tmp_path, inputs, cause):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(OptionError, match=cause) as refused:
        parse_inputs(inputs)
    assert "secret" not in str(refused.value)


@pytest.mark.parametrize(
    ("password", "sent"), [("P@ss#1", "P%40ss%231"), ("123#abc", "123%23abc"), ("#abc", "%23abc"), ("a%2Fb", "a%2Fb")]
)
def test_no_part_of_a_password_is_taken_for_the_host(password, sent):
    assert escape_password(f"rtsp://admin:{password}@cam/1") == f"rtsp://admin:{sent}@cam/1"
