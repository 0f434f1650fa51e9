import io
import json
import os
import re
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from onnx import TensorProto, helper
from PIL import Image

from edge_agent.engine import OrtSession
from edge_master.errors import InputError, ModelError, OptionError
from edge_master.vision import arrays
from edge_master.vision.pictures import decode_picture
from tests.support.detectors import described, processor

with Image.open(Path(__file__).parents[2] / "photos/chelsea.png") as photo:
    CAT = photo.convert("RGB").resize((64, 48))
PIXELS = np.asarray(CAT)
MEAN, DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
STATED = {"format": 1, "size": [20, 20], "crop_fraction": 0.8, "resample": "bilinear", "mean": [0.5] * 3}
STATED["deviation"] = [0.25] * 3


def unchanging(shape, kind, names="x"):
    def values(prefix):
        return [
            helper.make_tensor_value_info(prefix + name, getattr(TensorProto, kind.upper()), shape) for name in names
        ]

    nodes = [helper.make_node("Identity", [name], [f"same_{name}"]) for name in names]
    graph = helper.make_graph(nodes, "same", values(""), values("same_"))
    return helper.make_model(graph, ir_version=10, opset_imports=[helper.make_opsetid("", 17)])


def reader(shape=(1, 48, 64, 3), kind="uint8", names="x", stated=None, **flags):
    """By default, for a model that takes the pixels of CAT as they are."""
    metadata = {"fcdcc.preprocessing": json.dumps(stated)} if stated else {}
    return processor(described(unchanging(shape, kind, names), metadata), **flags)


def encoded(picture, kind, **options):
    file = io.BytesIO()
    picture.save(file, kind, **options)
    return file.getvalue()


def png_claiming(width, height):
    """A PNG whose header claims this size, and whose data cannot be decoded to it."""
    data = encoded(Image.new("L", (1, 1)), "PNG")
    header = b"IHDR" + struct.pack(">II", width, height) + data[24:29]
    return data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def npy_claiming(*shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return file.getvalue()


def npz(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(f"{name}.npy", data)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(data, name="frame.jpg", **model):
        if not name.lower().endswith((".npy", ".npz")):
            return reader(**model).prepare(decode_picture(io.BytesIO(data)))
        (tmp_path / name).write_bytes(data)
        return reader(**model).read_arrays(tmp_path / name)

    return read


def distance(frame, pixels):
    return np.abs(frame.feed["x"][0].astype(int) - pixels).mean()


@pytest.mark.parametrize("name", ["a.JPG", "a.jpeg", "a.PnG", "a.WEBP", "a.bmp", "a.TIFF", "a.gif", "a.ppm"])
def test_formats_in_any_letter_case(read, name):
    kind = Image.registered_extensions()[Path(name).suffix.lower()]
    assert distance(read(encoded(CAT, kind, quality=95) if kind != "TIFF" else encoded(CAT, kind), name), PIXELS) < 3


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize(
    ("orientation", "stored"),
    {
        1: PIXELS,
        2: PIXELS[:, ::-1],
        3: PIXELS[::-1, ::-1],
        4: PIXELS[::-1],
        5: PIXELS.swapaxes(0, 1),
        6: np.rot90(PIXELS),
        7: PIXELS[::-1, ::-1].swapaxes(0, 1),
        8: np.rot90(PIXELS, -1),
    }.items(),
)
def test_phone_photos_come_upright(read, kind, orientation, stored):
    exif = Image.Exif()
    exif[0x0112] = orientation
    options = {} if kind == "TIFF" else {"quality": 95}
    assert distance(read(encoded(Image.fromarray(stored), kind, exif=exif, **options)), PIXELS) < 3


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
def test_broken_exif_does_not_lose_the_picture(read, kind):
    assert distance(read(encoded(CAT, kind, quality=95, exif=b"Exif\0\0nonsense")), PIXELS) < 3


@pytest.mark.parametrize(("mode", "kind"), [("CMYK", "JPEG"), ("CMYK", "TIFF"), ("P", "PNG"), ("RGBA", "PNG")])
def test_other_colour_modes_are_as_rgb(read, mode, kind):
    picture = CAT.quantize() if mode == "P" else CAT.convert(mode)
    assert distance(read(encoded(picture, kind, **({"quality": 95} if kind == "JPEG" else {}))), PIXELS) < 3


def test_a_cameras_unused_fourth_channel_is_dropped(read):
    picture = CAT.copy()
    picture.putalpha(0)
    assert distance(read(encoded(picture, "PNG")), PIXELS) == 0


@pytest.mark.parametrize("mode", ["L", "LA", "1"])
def test_grey_fills_all_three_channels(read, mode):
    grey = CAT.convert(mode)
    assert distance(read(encoded(grey, "PNG")), np.asarray(grey.convert("L"))[..., None]) == 0


@pytest.mark.parametrize(
    ("dtype", "white", "kind"),
    [("<u2", 65535, "PNG"), (">u2", 65535, "TIFF"), ("<u2", 65535, "PPM"), ("<i4", 2**30, "TIFF"), ("<f4", 1, "TIFF")],
)
def test_deep_pictures_are_scaled_not_clipped(read, dtype, white, kind):
    ramp = np.linspace(0, 1, 48 * 64).reshape(48, 64)
    frame = read(encoded(Image.fromarray((ramp * white).astype(dtype)), kind))
    assert np.abs(frame.feed["x"][0] - ramp[..., None] * 255).max() < 0.51


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("cut.jpg", encoded(CAT, "JPEG")[:-200], "cut short"),
        ("cut.png", encoded(CAT, "PNG")[:-200], "cut short"),
        ("empty.jpg", b"", "is empty"),
        ("page.jpg", b"\n<!DOCTYPE html><title>401</title>", "HTML"),
        ("text.jpg", b"hello", "not a picture"),
        ("postscript.jpg", encoded(CAT, "EPS"), "not a picture"),
        ("large.png", png_claiming(10_000, 8_001), "more than 80,000,000 pixels"),
        ("huge.png", png_claiming(100_000, 100_000), "more than 80,000,000 pixels"),
        ("allowed.png", png_claiming(10_000, 8_000)[:45], "cut short"),
        ("empty.npy", b"", "is empty"),
        ("text.npy", b"some text, and no array", "not in .npy format"),
        ("cut.npy", npy(np.zeros(100))[:-1], "damaged"),
        ("pickle.npy", npy(np.array([{}])), "pickled"),
        ("large.npy", npy_claiming(2**28 + 1), "more than 1024 MiB"),
        ("negative.npy", npy_claiming(-3), "damaged"),
        ("cut.npz", npz(x=npy(np.zeros(3)))[:-30], "damaged"),
        ("pickle.npz", npz(x=npy(np.array([{}]))), "pickled"),
        ("large.npz", npz(x=npy_claiming(2**40, 2**40)), "more than 1024 MiB"),
        ("unnamed.npz", npz(arr_0=npy(np.zeros(3))), r"holds \['arr_0'\] and lacks \['x'\]"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_frame_names_its_cause(read, name, data, cause):
    with pytest.raises(InputError, match=f"{name}': .*{cause}" if ".np" in name else cause) as raised:
        read(data, name)
    assert "\n" not in str(raised.value)


def test_what_is_not_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe.npy")
    for name, cause in {"absent.npy": "No such file", ".": "folder", "pipe.npy": "pipe"}.items():
        with pytest.raises(InputError, match=cause):
            reader().read_arrays(tmp_path / name)


def test_the_size_limit_covers_all_arrays_together(read, monkeypatch):
    monkeypatch.setattr(arrays, "MAX_BYTES", 1600)
    member = npy(np.zeros(100))
    assert len(read(npz(x=member, y=member), "two.npz").feed) == 2
    with pytest.raises(InputError, match="more than"):
        read(npz(x=member, y=member, z=member), "three.npz")


@pytest.mark.parametrize(
    "array",
    [np.arange(6, dtype=">f4"), np.asfortranarray(np.arange(6).reshape(2, 3)), np.array(2.5), np.zeros((0, 3), "u1")],
)
def test_arrays_keep_their_values_type_and_shape(read, array):
    frame = read(npy(array), "a.NPY")
    np.testing.assert_array_equal(frame.feed["x"], array.astype(array.dtype.name), strict=True)
    assert frame.feed["x"].flags.c_contiguous and frame.picture is None


def test_several_inputs_take_only_an_npz(read):
    feed = read(npz(a=npy(np.ones(1)), b=npy(np.ones(2)), c=npy(np.ones(3))), "a.NPZ", names="abc").feed
    assert {name: array.tolist() for name, array in feed.items()} == {"a": [1], "b": [1, 1], "c": [1, 1, 1]}
    for name, data in {"a.npy": npy(np.ones(1)), "a.png": encoded(CAT, "PNG")}.items():
        with pytest.raises(InputError, match=r"give an \.npz"):
            read(data, name, names="abc")


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "RGBX", "CMYK", "YCbCr", "HSV", "P", "PA"])
def test_a_picture_from_memory_may_have_any_mode(mode):
    frame = reader().prepare(CAT.quantize().convert(mode) if "P" in mode else CAT.convert(mode))
    assert distance(frame, PIXELS) < 3 and frame.picture.mode == "RGB"


def test_a_picture_with_no_pixels_is_one_bad_frame():
    with pytest.raises(InputError, match="no pixels"):
        reader().prepare(Image.new("RGB", (0, 5)))


def test_whole_pixels_take_no_mean():
    with pytest.raises(OptionError, match="uint8"):
        reader(mean="0.5")


@pytest.mark.parametrize("kind", ["FLOAT", "FLOAT16", "UINT8"])
@pytest.mark.parametrize(
    ("declared", "fed"),
    [
        ([1, 3, 24, 30], (1, 3, 24, 30)),
        (["batch", 24, 30, 3], (1, 24, 30, 3)),
        ([None, 1, 28, 28], (1, 1, 28, 28)),
        ([1, 28, 28, 1], (1, 28, 28, 1)),
        (["batch", 3, "height", "width"], (1, 3, 224, 224)),
        ([None, None, None, 3], (1, 224, 224, 3)),
        ([None, None, 32, None], (1, 3, 32, 32)),
    ],
)
def test_onnx_runtime_accepts_the_picture(kind, declared, fed):
    session, frame = OrtSession(unchanging(declared, kind).SerializeToString()), reader(declared, kind).prepare(CAT)
    assert session.run(None, frame.feed)[0].shape == fed


@pytest.mark.parametrize(
    ("model", "expected", "words"),
    [
        (
            {"shape": (1, 3, 48, 64)},
            ((PIXELS / 255 - MEAN) / DEVIATION).transpose(2, 0, 1),
            "RGB, NCHW.*64×48.*ImageNet",
        ),
        ({"shape": (1, 48, 64, 1)}, np.asarray(CAT.convert("L"))[..., None] / 255, "grey, NHWC.*0–1$"),
        ({"kind": "uint8"}, PIXELS, "0–255$"),
    ],
)
def test_what_was_assumed_is_what_was_done(read, model, expected, words):
    model = {"kind": "float"} | model
    frame = read(encoded(CAT, "PNG"), **model)
    np.testing.assert_allclose(frame.feed["x"][0], expected, atol=1e-6)
    assert re.search(words, reader(**model).assumptions)


@pytest.mark.parametrize("tall", [False, True])
def test_stated_preprocessing_is_scale_then_crop(read, tall):
    picture = CAT.transpose(Image.Transpose.TRANSPOSE) if tall else CAT
    size, box = ((25, 33), (2, 6, 22, 26)) if tall else ((33, 25), (6, 2, 26, 22))
    expected = (np.asarray(picture.resize(size, Image.Resampling.BILINEAR).crop(box)) / 255 - 0.5) / 0.25
    frame = read(encoded(picture, "PNG"), shape=(1, "height", "width", 3), kind="float", stated=STATED)
    np.testing.assert_allclose(frame.feed["x"][0], expected, atol=1.01 / 255 / 0.25)  # one level, from rounding
    assert reader(stated=STATED).assumptions is None


@pytest.mark.parametrize("size", [(1, 1), (1, 2_000_000), (2_000_000, 1)])
def test_a_thin_strip_is_not_scaled_whole(read, size):
    assert (read(encoded(Image.new("L", size, 7), "PNG"), shape=(1, 224, 224, 3)).feed["x"] == 7).all()


@pytest.mark.parametrize(
    "model", [{"shape": (1, 10)}, {"shape": (1, 8, 16, 16)}, {"shape": (65, 3, 8, 8)}, {"kind": "int64"}]
)
def test_a_model_that_takes_no_pictures_still_takes_arrays(read, model):
    with pytest.raises(InputError, match="not one picture"):
        read(encoded(CAT, "PNG"), **model)
    assert read(npy(np.ones(2)), "a.npy", **model).feed["x"].tolist() == [1, 1]
    assert reader(**model).assumptions is None


@pytest.mark.parametrize(
    "stated",
    [
        "text",
        {"format": 1},
        STATED | {"format": 2},
        STATED | {"size": [0, 20]},
        STATED | {"size": [10**6, 10**6]},
        STATED | {"crop_fraction": 0},
        STATED | {"resample": "cubist"},
        STATED | {"mean": [0.5]},
        STATED | {"deviation": [1, 0, 1]},
    ],
)
def test_unusable_metadata_is_the_models_fault(stated):
    with pytest.raises(ModelError, match=r"fcdcc\.preprocessing"):
        reader((1, 3, None, None), stated=stated)
