import os
from contextlib import ExitStack
from types import SimpleNamespace

import av
import numpy as np
import pytest
from PIL import Image

from edge_master.errors import OptionError
from edge_master.pipeline.sinks import FileSinks
from edge_master.sources.inputs import parse_inputs
from edge_master.vision import annotate, drawing, fonts
from edge_master.vision.annotate import VIDEO_FORMATS, Annotator
from edge_master.vision.colours import warn_once
from edge_master.vision.drawing import Canvas
from edge_master.vision.tasks.classification import Classification, ClassScore
from edge_master.vision.tasks.detection import DetectedObject, Detections
from edge_master.vision.tasks.raw import RawOutputs

BLACK = Image.new("RGB", (200, 120))
BOXED = Detections((DetectedObject(0, "cat", 0.9, (40.2, 50, 160, 99.8)),))
NOTHING = Detections(())


def played(path):
    """Each frame's time and pixels."""
    with av.open(str(path)) as file:
        return [(frame.time, frame.to_ndarray(format="rgb24")) for frame in file.decode(video=0)]


def test_a_box_is_drawn_where_it_is_with_its_label_above(tmp_path):
    with Annotator(tmp_path / "out.PNG", single=True) as annotator:
        annotator.add(0, "cat.jpg", BLACK, BOXED, None)
    assert os.listdir(tmp_path) == ["out.PNG"]
    with Image.open(tmp_path / "out.PNG") as drawn:
        assert drawn.crop((0, 50, 200, 120)).getbbox() == (40, 0, 160, 50)
        assert drawn.crop((45, 55, 155, 95)).getbbox() is None
        assert drawn.crop((0, 0, 200, 50)).getbbox()[0] == 40
    assert BLACK.getbbox() is None


@pytest.mark.parametrize("size", [(1, 1), (200, 120)])
@pytest.mark.parametrize("label", ["", "a\nb\0\x1b[2J", "кошка 猫", "x" * 10_000])
def test_any_label_shows_even_at_the_edge(size, label):
    found = DetectedObject(7, label, 0.5, (size[0] - 0.1, 0, size[0], 0.1))
    for answer in (Detections((found,)), Classification((ClassScore(7, label, None),))):
        answer.draw(canvas := Canvas(Image.new("RGB", size)))
        assert canvas.picture.getbbox()


def tagged(label):
    canvas = Canvas(Image.new("RGB", (400, 120)))
    canvas.tag(7, label, 0.5, (0, 50))
    return canvas.picture.tobytes()


@pytest.mark.parametrize("labels", [("猫", "狗"), ("ねこ cat", "いぬ cat"), ("кот", "пёс"), ("קט", "דג"), ("é", "ñ")])
def test_letters_of_any_script_are_drawn_as_themselves(labels):
    if not fonts.runs(labels[0]):
        pytest.skip("needs a Chinese font, such as Debian's fonts-wqy-microhei")
    if fonts.needs_shaping(labels[0]) and not drawing.features.check_feature("raqm"):
        pytest.skip("needs Debian's libfribidi0")
    assert len({tagged(label) for label in (*labels, "class 7")}) == 3, "empty boxes would all look alike"


def test_a_label_that_cannot_be_drawn_gives_way_to_its_number(monkeypatch, caplog):
    warn_once.cache_clear()
    monkeypatch.setattr(fonts, "system_fonts", lambda: [__file__])
    monkeypatch.setattr(drawing.features, "check_feature", lambda _: False)
    assert tagged("\U00020bb7") == tagged("\U00020bb8") == tagged("قطة") == tagged("class 7")
    assert caplog.text.count("no font has") == caplog.text.count("libfribidi0") == 1


def test_a_camera_replaces_one_picture_whole(tmp_path):
    path = tmp_path / "latest.jpg"
    with FileSinks(parse_inputs(["imagezmq://127.0.0.1:5555"]), annotate=path) as sinks, ExitStack() as readers:
        for number in range(3):
            record = SimpleNamespace(number=number, stream_name="door", answer=NOTHING, seconds=number)
            sinks.add(record, Image.new("RGB", (8 + number, 8)))
            assert os.listdir(tmp_path) == ["latest.jpg"]
            if not number:
                early = readers.enter_context(path.open("rb"))
        assert [readers.enter_context(Image.open(file)).width for file in (early, path)] == [8, 10]


def test_a_video_says_which_matrix_its_colours_have(tmp_path):
    with Annotator(tmp_path / "out.mp4", single=False) as annotator:
        annotator.add(0, "camera", Image.new("RGB", (64, 64), (30, 220, 30)), NOTHING, 0)
    with av.open(str(tmp_path / "out.mp4")) as file:
        frame = next(file.decode(video=0))
    assert frame.colorspace == 6
    assert frame.to_image().getpixel((9, 9)) == pytest.approx((30, 220, 30), abs=4)


def test_a_sources_name_is_never_a_path(tmp_path):
    sources = ["../../up.png", "/etc/x", "rtsp://me:secret@door/a/../b?key=secret", "..", "a\0b", "é" * 500]
    with Annotator(tmp_path / "new/out", single=False) as annotator:
        for number, source in enumerate(sources):
            annotator.add(number, source, BLACK, RawOutputs({}), None)
        annotator.add(9, "arrays.npy", None, BOXED, None)
    names = ["up", "x", "door-a-b", "frame", "a-b", "é" * 48]
    assert sorted(path for path in tmp_path.rglob("*") if path.is_file()) == [
        tmp_path / f"new/out/{number:06d}-{name}.jpg" for number, name in enumerate(names)
    ]


@pytest.mark.parametrize("suffix", VIDEO_FORMATS)
def test_a_video_keeps_every_frame_and_its_time_through_odd_and_changing_sizes(tmp_path, suffix):
    sizes = [(201, 121), (201, 121), (100, 300), (1, 1), (640, 384)]
    with Annotator(tmp_path / f"out{suffix}", single=False) as annotator:
        for number, (size, seconds) in enumerate(zip(sizes, [500, 500.04, 500.5, 3, 9000], strict=True)):
            annotator.add(number, "camera", Image.new("RGB", size, (50 * number, 0, 0)), NOTHING, seconds)
    assert os.listdir(tmp_path) == [f"out{suffix}"]
    times, frames = zip(*played(tmp_path / f"out{suffix}"), strict=True)
    assert [time - times[0] for time in times] == pytest.approx([0, 0.04, 0.5, 0.533, 10.533], abs=0.005)
    assert {frame.shape for frame in frames} == {(122, 202, 3)}
    assert [frame[60, 100, 0] for frame in frames] == pytest.approx([0, 50, 100, 150, 200], abs=12)
    assert frames[2][60, 10].max() < 12, "a tall picture gets bars"


def test_each_stream_has_a_video_and_the_stills_share_one_even_after_an_interruption(tmp_path):
    with pytest.raises(KeyboardInterrupt), Annotator(tmp_path / "out.mp4", single=False) as annotator:
        for number in range(3):
            annotator.add(number, "a/clip.mp4", BLACK, BOXED, number / 10)
            annotator.add(number, "b/clip.mp4", BLACK, NOTHING, 0)
            annotator.add(number, f"{number}.jpg", BLACK, NOTHING, None)
        raise KeyboardInterrupt
    assert sorted(os.listdir(tmp_path)) == ["out-0-clip.mp4", "out-1-clip.mp4", "out-2-pictures.mp4"]
    boxed, plain, stills = map(played, sorted(tmp_path.iterdir()))
    assert [np.max(pixels) > 128 for _, pixels in boxed + plain] == [True] * 3 + [False] * 3
    assert [time for time, _ in stills] == [0, 1, 2]


def test_the_number_of_videos_is_bounded(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(annotate, "MAX_VIDEOS", 2)
    with Annotator(tmp_path / "out.mkv", single=False) as annotator:
        for number in range(4):
            annotator.add(number, f"sender {number}", BLACK, NOTHING, 0)
    assert len(os.listdir(tmp_path)) == 2
    assert caplog.text.count("left out") == 1


@pytest.mark.parametrize(
    ("path", "given"),
    [("in/a.png", "in/a.png"), ("link.png", "in/a.png"), ("in/b.mp4", "in"), ("in/b.mp4", "i*/*.mp4"), ("in", "in/")],
)
def test_an_input_is_refused_as_the_path(tmp_path, monkeypatch, path, given):
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")
    for name in ("in/a.png", "in/b.mp4"):
        (tmp_path / name).touch()
    os.symlink("in/a.png", "link.png")
    with pytest.raises(OptionError, match="over the input"):
        Annotator(tmp_path / path, single=True, inputs=[given])


@pytest.mark.parametrize(("path", "source"), [("a.png", "a.png"), ("a.mp4", "a.mp4"), (".", "000000-000000.jpg")])
def test_a_frames_source_is_never_written_over(tmp_path, path, source):
    (tmp_path / source).write_text("mine")
    with pytest.raises(OptionError, match="over the input"), Annotator(tmp_path / path, single=True) as annotator:
        annotator.add(1, str(tmp_path / source), BLACK, BOXED, 0)
        annotator.add(0, "000000.png", BLACK, BOXED, 0)
    assert (tmp_path / source).read_text() == "mine"


@pytest.mark.parametrize("path", ["file", "file/out.mp4", "folder.mp4"])
def test_an_unusable_path_is_refused_at_once(tmp_path, path):
    (tmp_path / "file").touch()
    (tmp_path / "folder.mp4").mkdir()
    with pytest.raises(OptionError, match="--annotate"):
        Annotator(tmp_path / path, single=False)


@pytest.mark.parametrize("several", [False, True])
def test_each_camera_has_its_own_latest_picture(tmp_path, several):
    with Annotator(tmp_path / "latest.png", single=True, several=several) as annotator:
        annotator.add(0, "rtsp://admin:***@door/1", BLACK, BOXED, 0.0)
        assert os.listdir(tmp_path) == ["latest-0-door-1.png" if several else "latest.png"]
        for number in (1, 2):
            annotator.add(number, "rpicam", BLACK, NOTHING, number / 10)
    drawn = {path.name: bool(np.asarray(Image.open(path)).any()) for path in tmp_path.iterdir()}
    assert drawn == {"latest-0-door-1.png": True, "latest-1-rpicam.png": False}
