"""A video's frames as a player shows them."""

import gc
import io
import random
import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image, ImageOps

from edge_master.sources.container_crop import Crop, read_crop
from edge_master.vision.annotate import Annotator
from edge_master.vision.colours import warn_once
from edge_master.vision.tasks.detection import Detections
from tests.support.cameras import SIZE, number_of, numbered
from tests.support.colours import RED, RED_IN_P3
from tests.support.sources import everything


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warn_once.cache_clear()


def film(name, frames, *, codec="libx264", pix_fmt="yuv420p", turn=None, options=None, **tags):
    """Return the bytes of a video of pictures or frames. `tags` are attributes of its encoder."""
    file = io.BytesIO()
    file.name = name
    with av.open(file, "w") as container:
        stream = container.add_stream(codec, 10, options)
        stream.width, stream.height, stream.pix_fmt = frames[0].width, frames[0].height, pix_fmt
        for key, value in tags.items():
            setattr(stream.codec_context, key, value)
        if turn:
            stream.set_display_rotation(*turn)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_image(frame) if isinstance(frame, Image.Image) else frame))
        container.mux(stream.encode())
    return file.getvalue()


def played(name, data):
    with open(name, "wb") as file:
        file.write(data)
    return [capture.picture() for capture in everything(name)]


def with_box(data, box):
    """Add a box to an MP4's sample entry. The index is at the end, so no frame moves."""
    data, moov = bytearray(data), data.rindex(b"moov")
    at = data.index(b"avcC", moov) - 4
    for kind in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        start = data.index(kind, moov) - 4
        data[start : start + 4] = (int.from_bytes(data[start : start + 4]) + len(box) + 4).to_bytes(4)
    return bytes(data[:at] + (len(box) + 4).to_bytes(4) + box + data[at:])


def remuxed(data, name):
    with av.open(io.BytesIO(data)) as source, av.open(name, "w") as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        for packet in source.demux():
            if packet.size:
                packet.stream = stream
                target.mux(packet)
    return [capture.picture() for capture in everything(name)]


@pytest.mark.parametrize("aspect", [Fraction(2), Fraction(8, 9)])
@pytest.mark.parametrize(
    ("name", "codec"),
    [*((f"a.{suffix}", "libx264") for suffix in ("mp4", "mkv", "ts", "h264")), ("a.mpg", "mpeg4"), ("a.avi", "mpeg4")],
)
def test_pixels_that_are_not_square(name, codec, aspect):
    stored = numbered(5, (int(128 / aspect), 96))
    pictures = played(name, film(name, [stored] * 4, codec=codec, sample_aspect_ratio=aspect))
    assert [(picture.size, number_of(picture)) for picture in pictures] == [(SIZE, 5)] * 4


def test_the_containers_aspect_comes_first_and_reaches_the_annotated_video(tmp_path):
    data = film("a.mp4", [numbered(5, (64, 96))] * 2, sample_aspect_ratio=Fraction(3))
    pictures = played("a.mp4", data.replace(b"pasp\0\0\0\3", b"pasp\0\0\0\2"))
    assert [picture.size for picture in pictures] == [SIZE] * 2
    with Annotator(tmp_path / "out.mp4", single=False) as annotator:
        annotator.add(0, "a.mp4", pictures[0], Detections(()), 0)
    assert everything("out.mp4")[0].picture().size == SIZE


def test_an_absurd_aspect_is_ignored_with_a_warning(caplog):
    (picture,) = played("a.mp4", film("a.mp4", [numbered(5)], sample_aspect_ratio=Fraction(20)))
    assert picture.size == SIZE and "shape of 20" in caplog.text


def test_aspect_and_size_may_change_in_mid_stream():
    parts = [((64, 96), 2), ((64, 96), 1), ((32, 48), 3)]
    data = b"".join(
        film("a.h264", [numbered(5, size)] * 6, sample_aspect_ratio=Fraction(aspect)) for size, aspect in parts
    )
    assert [each.size for each in played("a.h264", data)] == [SIZE] * 6 + [(64, 96)] * 6 + [(96, 48)] * 6


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_every_turn_and_mirror_with_wide_pixels(name, degrees, mirror):
    stored = (ImageOps.mirror(numbered(5)) if mirror else numbered(5)).rotate(-degrees, expand=True)
    stored = stored.resize((stored.width // 2, stored.height))
    (picture,) = played(name, film(name, [stored], turn=(degrees, mirror), sample_aspect_ratio=Fraction(2)))
    assert (picture.size, number_of(picture)) == (SIZE, 5)


def test_a_turn_in_the_bitstream_lasts_beyond_its_key_frame():
    data = film("a.h264", [numbered(5).rotate(-90, expand=True)] * 4)
    at = data.index(b"\0\0\1\x65")
    orientation = b"\0\0\1\x06\x2f\x03\x08\x00\x09\x80"  # an SEI message: 90° anticlockwise, until further notice
    assert list(map(number_of, played("a.h264", data[:at] + orientation + data[at:]))) == [5] * 4


def test_a_containers_crop():
    stored = Image.new("RGB", (160, 128), "blue")
    stored.paste(numbered(5), (8, 24))
    data = with_box(film("a.mp4", [stored] * 2), b"clap" + struct.pack(">IIIIiIiI", 128, 1, 96, 1, -8, 1, 8, 1))
    for picture in played("a.mp4", data) + remuxed(data, "a.mkv"):
        assert picture.size == SIZE
        assert np.abs(np.asarray(picture, int) - numbered(5)).mean() < 5


def test_damaged_headers_give_some_crop():
    rng = random.Random(0)
    header = b"\x18\x53\x80\x67\xff\x16\x54\xae\x6b\x8c\xae\x8a\xe0\x88\x54\xcc\x81\x08\x54\xaa\x81\x02"
    assert read_crop(header) == Crop(left=8, bottom=2)
    for _ in range(2000):
        data = bytes(rng.randrange(256) if rng.random() < 0.1 else byte for byte in header[: rng.randint(0, 30)])
        assert min(read_crop(data)) >= 0


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize(("matrix", "red", "blue"), [(1, 0.2126, 0.0722), (6, 0.299, 0.114), (9, 0.2627, 0.0593)])
def test_the_stated_matrix_and_range(matrix, red, blue, full):
    r, g, b = 30, 220, 30
    luma = red * r + (1 - red - blue) * g + blue * b
    y, u, v = luma, (b - luma) / (2 - 2 * blue), (r - luma) / (2 - 2 * red)
    levels = (y, u + 128, v + 128) if full else (16 + y * 219 / 255, 128 + u * 224 / 255, 128 + v * 224 / 255)
    frame = av.VideoFrame.from_ndarray(np.tile(np.uint8(np.round(levels))[:, None, None], (1, 32, 32)), "yuv444p")
    for name, codec in (("a.mp4", "libx264"), ("a.mkv", "ffv1")):
        data = film(name, [frame], codec=codec, pix_fmt="yuv444p", colorspace=matrix, color_range=1 + full)
        assert played(name, data)[0].getpixel((9, 9)) == pytest.approx((r, g, b), abs=3)


@pytest.mark.parametrize(
    ("primaries", "transfer", "stored", "shown"),
    [(1, 1, RED, RED), (12, 1, RED_IN_P3, RED), (9, 16, (148,) * 3, (240,) * 3), (9, 18, (191,) * 3, (240,) * 3)],
)
def test_wide_colours_and_hdr(caplog, primaries, transfer, stored, shown):
    frames = [Image.new("RGB", (32, 32), stored)] * 2
    data = film(
        "a.mp4", frames, pix_fmt="yuv420p10le", options={"qp": "0"}, color_primaries=primaries, color_trc=transfer
    )
    assert played("a.mp4", data)[1].getpixel((9, 9)) == pytest.approx(shown, abs=5)
    assert caplog.text.count("tone-mapped") == (transfer > 1)


def test_thermal_and_transparent_video():
    heat = np.full((32, 32), 7600, np.uint16)
    heat[8:24] = 7850
    data = film("a.mkv", [av.VideoFrame.from_ndarray(heat, "gray16le")], codec="ffv1", pix_fmt="gray16le")
    assert played("a.mkv", data)[0].getextrema() == ((0, 255),) * 3
    logo = np.zeros((32, 32, 4), np.uint8)
    logo[8:24, :, 3] = 255
    data = film("a.mov", [av.VideoFrame.from_ndarray(logo, "rgba")], codec="png", pix_fmt="rgba")
    assert played("a.mov", data)[0].getextrema() == ((0, 255),) * 3


def test_no_frame_waits_for_the_garbage_collector():
    def alive():
        return sum(type(each) is av.VideoFrame for each in gc.get_objects())

    data = film("a.mp4", [numbered(5)] * 10, turn=(90,))
    gc.disable()
    try:
        before = alive()
        assert len(played("a.mp4", data)) == 10
        assert alive() <= before + 1
    finally:
        gc.enable()
