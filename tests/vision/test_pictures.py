"""Still pictures whose depth, colours or geometry are not plain."""

import io
import random
import struct

import av
import numpy as np
import pytest
from PIL import Image, ImageCms, PngImagePlugin, TiffImagePlugin

from edge_master.errors import InputError
from edge_master.vision import fonts
from edge_master.vision.colours import CodePoints, warn_once
from edge_master.vision.picture_tags import Tags, avif_tags, png_tags
from edge_master.vision.pictures import decode_picture, upright_rgb
from tests.support.cameras import number_of, numbered
from tests.support.colours import RED, RED_IN_P3, grey_ink_profile, linear_grey_profile, p3_profile


@pytest.fixture(autouse=True)
def nothing_said_yet():
    warn_once.cache_clear()


def encoded(picture, kind, **options):
    if kind == "HEIF":
        pytest.importorskip("pillow_heif").from_pillow(picture).save(file := io.BytesIO(), **options)
    else:
        picture.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def seen(data):
    return np.asarray(decode_picture(io.BytesIO(data))).astype(int)


def flat(colour, mode="RGB"):
    return Image.new(mode, (64, 64), colour)


def chunk(kind, body):
    info = PngImagePlugin.PngInfo()
    info.add(kind, body)
    return info


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [("u2", 200, 4000), ("u2", 7600, 7850), ("u2", 0, 16383), ("i4", -30000, 30000), ("f4", 293, 310), ("f4", -1, 1)],
)
def test_deep_grey_that_would_be_flat_is_stretched_with_one_warning(caplog, dtype, low, high):
    pixels = np.full((64, 64), low, dtype)
    pixels[16:48, 16:48] = high
    pixels[0, 0] = np.nan if dtype == "f4" else 65535  # a dead pixel
    for kind in ("TIFF", "PNG" if dtype == "u2" else "TIFF"):
        assert seen(encoded(Image.fromarray(pixels), kind))[[5, 30], 30, 0].tolist() == [0, 255]
    assert caplog.text.count("stretched") == 1


def test_deep_grey_of_one_value_or_with_white_at_zero(caplog):
    assert seen(encoded(flat(0x8080, "I;16"), "PNG")).min() == 128
    data = encoded(Image.fromarray(np.uint16([[0, 65535]])), "TIFF")
    inverted = data.replace(struct.pack("<HHII", 262, 3, 1, 1), struct.pack("<HHII", 262, 3, 1, 0))
    assert seen(inverted)[0, :, 0].tolist() == [255, 0]
    assert not caplog.text


@pytest.mark.parametrize(("level", "said"), [(4000, True), (60000, False)])
def test_twelve_bits_of_colour_in_sixteen_draw_a_warning(caplog, level, said):
    codec = av.CodecContext.create("png", "w")
    codec.width, codec.height, codec.pix_fmt = 8, 8, "rgb48be"
    frame = av.VideoFrame.from_ndarray(np.full((8, 8, 3), level, np.uint16), "rgb48be")
    assert seen(b"".join(map(bytes, codec.encode(frame) + codec.encode()))).max() == level >> 8
    assert ("nearly black" in caplog.text) == said


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF", "HEIF"])
def test_a_phones_profile_is_converted(caplog, kind):
    options = {} if kind == "TIFF" else {"quality": 95}
    assert seen(encoded(flat(RED_IN_P3), kind, icc_profile=p3_profile(), **options))[9, 9] == pytest.approx(RED, abs=4)
    assert not caplog.text


def test_other_profiles(caplog):
    assert seen(encoded(flat(55, "L"), "PNG", icc_profile=linear_grey_profile())).max() == pytest.approx(128, abs=1)
    press = encoded(flat((255, 0, 0, 0), "CMYK"), "JPEG", icc_profile=grey_ink_profile())
    assert seen(press)[9, 9] == pytest.approx([119] * 3, abs=3)
    noise = Image.frombytes("RGB", (32, 32), random.Random(0).randbytes(3072))
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    assert np.array_equal(seen(encoded(noise, "PNG", icc_profile=srgb)), noise)
    assert not caplog.text


def test_a_tiffs_profile_of_the_wrong_type_is_passed_over(caplog):
    for kind, value in ((2, "text"), (4, 5)):
        tags = TiffImagePlugin.ImageFileDirectory_v2()
        tags.tagtype[TiffImagePlugin.ICCPROFILE] = kind
        tags[TiffImagePlugin.ICCPROFILE] = value
        assert tuple(seen(encoded(flat((9, 99, 199)), "TIFF", tiffinfo=tags))[0, 0]) == (9, 99, 199)
    assert "profile is damaged" in caplog.text


def test_a_font_that_is_missing_gives_way_to_pillows_own(tmp_path):
    assert fonts.font(str(tmp_path / "absent.ttf"), 20).getmask("cat").getbbox()


def test_a_callers_picture_is_converted_once_and_not_changed():
    given = flat(RED_IN_P3)
    given.info["icc_profile"] = p3_profile()
    result = upright_rgb(given)
    assert result.getpixel((0, 0)) == pytest.approx(RED, abs=2) and upright_rgb(result) is result
    assert given.getpixel((0, 0)) == RED_IN_P3 and given.info


@pytest.mark.parametrize(
    ("picture", "kind", "options", "said"),
    [
        (flat(RED), "PNG", {"icc_profile": b"nonsense"}, "profile is damaged"),
        (flat(RED), "PNG", {"icc_profile": grey_ink_profile()}, "another kind"),
        (flat(RED).convert("CMYK"), "TIFF", {}, "approximate"),
        (flat(RED), "PNG", {"pnginfo": chunk(b"cICP", bytes([1, 9, 0, 1]))}, "logarithmic"),
        (flat(RED), "TIFF", {"dpi": (204, 98)}, "not square"),
        (flat(RED), "TIFF", {"save_all": True, "append_images": [flat("blue")]}, "several pictures"),
    ],
)
def test_what_cannot_be_honoured_is_said_once(caplog, picture, kind, options, said):
    for _ in range(2):
        assert tuple(seen(encoded(picture, kind, **options))[9, 9]) == RED
    assert caplog.text.count(said) == 1


@pytest.mark.parametrize(
    ("kind", "body", "stored", "shown"),
    [
        (b"gAMA", struct.pack(">I", 100_000), (55,) * 3, (127,) * 3),
        (b"gAMA", struct.pack(">I", 45_455), RED, RED),
        (b"cICP", bytes([12, 13, 0, 1]), RED_IN_P3, RED),
        (b"cICP", bytes([9, 16, 0, 1]), (97,) * 3, (101,) * 3),  # BT.2408's grey card, of 26 cd/m², is at 38% of PQ
        (b"cICP", bytes([9, 18, 0, 1]), (97,) * 3, (101,) * 3),  # and at 38% of HLG
    ],
)
def test_a_pngs_own_colour_chunks(kind, body, stored, shown):
    assert seen(encoded(flat(stored), "PNG", pnginfo=chunk(kind, body)))[9, 9] == pytest.approx(shown, abs=2)


@pytest.mark.parametrize("transfer", [16, 18])
def test_tone_mapping_keeps_greys_in_order(transfer):
    ramp = Image.linear_gradient("L").convert("RGB")
    greys = seen(encoded(ramp, "PNG", pnginfo=chunk(b"cICP", bytes([9, transfer, 0, 1]))))[:, 0]
    assert np.diff(greys, axis=0).min() >= 0 and np.ptp(greys, axis=1).max() <= 2


@pytest.mark.parametrize("kind", ["AVIF", "HEIF"])
def test_an_hdr_photo_is_tone_mapped(caplog, kind):
    options = {"color_primaries": 1, "transfer_characteristics": 13, "matrix_coefficients": 6, "full_range_flag": 1}
    data = encoded(flat((148,) * 3), kind, **(options if kind == "HEIF" else {}))
    at = data.index(b"colrnclx") + 8
    assert seen(data[:at] + struct.pack(">HH", 9, 16) + data[at + 4 :]).min() > 230, "58% of PQ is white"
    assert "tone-mapped" in caplog.text


@pytest.mark.parametrize(("mode", "kind"), [("RGBA", "PNG"), ("LA", "PNG"), ("RGBA", "WEBP"), ("P", "GIF")])
def test_what_is_transparent_shows_white_and_not_what_it_hides(mode, kind):
    picture = flat((0, 0, 0, 0), "RGBA")
    picture.paste((0, 0, 0, 255), (16, 16, 48, 48))
    pixels = seen(encoded(picture if mode == "P" else picture.convert(mode), kind))
    assert pixels[[5, 30], 30, 0].tolist() == [255, 0]


@pytest.mark.parametrize("kind", ["AVIF", "HEIF"])
def test_a_turned_photo_is_turned_once(kind):
    exif = Image.Exif()
    exif[0x0112] = 6
    data = encoded(numbered(5).rotate(90, expand=True), kind, exif=exif.tobytes())
    assert number_of(decode_picture(io.BytesIO(data))) == 5
    with pytest.raises(InputError, match="damaged or cut short"):
        decode_picture(io.BytesIO(data[:-40]))


def box(kind, *parts):
    return struct.pack(">I4s", 8 + len(b"".join(parts)), kind) + b"".join(parts)


HEADER = box(b"ftyp", b"avif") + box(
    b"meta",
    bytes(4),
    box(b"pitm", bytes(4), b"\0\2"),
    box(
        b"iprp",
        box(
            b"ipco",
            box(b"clap", struct.pack(">IIIIiIiI", 40, 1, 60, 2, -2, 1, 3, 1)),
            box(b"colr", b"nclx\0\x0c\0\x0d"),
            box(b"colr", b"nclx\0\x09\0\x10"),
        ),
        box(b"ipma", bytes(7), b"\2", b"\0\1\1\3", b"\0\2\2\x81\2"),
    ),
)


def test_an_avifs_tags_are_those_of_its_primary_picture():
    assert avif_tags(HEADER, (64, 48)) == Tags(CodePoints(12, 13), (10, 12, 50, 42))


def test_damaged_headers_give_tags_that_can_be_used():
    rng, crops = random.Random(0), set()
    png = encoded(flat(RED), "PNG", pnginfo=chunk(b"cICP", bytes([12, 13, 0, 1])))
    for _ in range(3000):
        data = bytearray(rng.choice([HEADER, png]))
        for _ in range(rng.randint(1, 4)):
            data[rng.randrange(len(data))] = rng.choice([0, 1, 255, rng.randrange(256)])
        data = bytes(data[: rng.choice([None, rng.randrange(len(data))])])
        assert png_tags(data).crop is None
        crops.add(avif_tags(data, (64, 48)).crop)
    assert len(crops) > 2
    assert all(0 <= left < right <= 64 and 0 <= top < bottom <= 48 for left, top, right, bottom in crops - {None})
