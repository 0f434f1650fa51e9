"""Decodes picture files, and turns pictures of any mode into the upright sRGB that a viewer shows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from PIL import ExifTags, Image, ImageChops, UnidentifiedImageError

from edge_master import memory
from edge_master.errors import InputError, one_line
from edge_master.vision.colours import FLAT, CodePoints, to_srgb, warn_once
from edge_master.vision.picture_tags import HEADER_BYTES, Tags, avif_tags, png_tags

MAX_PIXELS = 80_000_000
# Pillow knows many more, and hands some of them to other programs.
FORMATS = ("JPEG", "PNG", "WebP", "BMP", "TIFF", "GIF", "PPM", "AVIF")
HEIC_CURE = "install the extra fcdcc[heic]"

_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_TURNS = {  # by EXIF orientation
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}

# Pillow warns of odd EXIF, which is harmless, and of sizes that MAX_PIXELS refuses. A filter around each call would
# not be safe between threads.
warnings.filterwarnings("ignore", module=r"PIL\.")


def decode_picture(file: BinaryIO) -> Image.Image:
    """Decode a picture, or an animation's first, as upright RGB. The format is found from the contents."""
    with _decoding():
        picture = _open(file)
        tags = _tags(picture, file)
    # Pillow keeps four bytes a pixel, and makes a copy to turn or convert a picture.
    need = 8 * picture.width * picture.height if picture.width * picture.height <= MAX_PIXELS else 0
    with memory.budget.reserve(need, f"a picture of {picture.width}×{picture.height}", "scale it down"):
        return _shown(picture, tags, own=True)


def upright_rgb(picture: Image.Image) -> Image.Image:
    """Return the picture as 8-bit sRGB, turned as its EXIF says. The argument is not changed.

    The result has no EXIF and no profile, so a second call returns it untouched.
    """
    return _shown(picture, Tags(), own=False)


def _open(file: BinaryIO) -> Image.Image:
    file.seek(0)
    start = file.read(256)
    file.seek(0)
    if start[4:8] == b"ftyp" and start[8:12] in _HEIC_BRANDS and b"avif" not in start[: int.from_bytes(start[:4])]:
        try:
            from pillow_heif import HeifImageFile
        except ImportError:
            raise InputError(f"the picture is HEIC; to read it, {HEIC_CURE}") from None
        return HeifImageFile(file)  # type: ignore[no-untyped-call]
    try:
        return Image.open(file, formats=[name.upper() for name in FORMATS])
    except UnidentifiedImageError as error:
        raise InputError(_why_no_picture(start)) from error


def _tags(picture: Image.Image, file: BinaryIO) -> Tags:
    if nclx := picture.info.get("nclx_profile"):  # HEIC's decoder crops and turns by itself.
        return Tags(CodePoints(nclx["color_primaries"], nclx["transfer_characteristics"]))
    if picture.format not in ("PNG", "AVIF"):
        return Tags()
    position = file.tell()
    file.seek(0)
    header = file.read(HEADER_BYTES)
    file.seek(position)
    return png_tags(header) if picture.format == "PNG" else avif_tags(header, picture.size)


def _shown(source: Image.Image, tags: Tags, *, own: bool) -> Image.Image:
    with _decoding():
        if source.width * source.height > MAX_PIXELS:
            raise Image.DecompressionBombError
        if not source.width * source.height:
            raise InputError("the picture has no pixels")
        if own:
            _warn_of_what_is_ignored(source)
        deep_colour = own and source.mode.startswith("RGB") and any(";16" in str(tile[3]) for tile in _tiles(source))
        source.load()
        if source.mode == "RGB" and not source.info and source.format is None:
            return source
        picture = to_srgb(source, source.info.get("icc_profile"), tags.codes)
        if source.format == "PNG" and not tags.codes:
            picture = _with_gamma(picture, source)
        if source.mode.startswith("I;16") and getattr(source, "tag_v2", {}).get(262) == 0:
            picture = ImageChops.invert(picture)  # Pillow obeys TIFF's WhiteIsZero only up to 8 bits.
        if deep_colour and not any(picture.convert("L").histogram()[round(256 * FLAT) :]):
            warn_once("a 16-bit colour picture is nearly black; if it holds 10 to 14 bits, scale it to the full range")
        if tags.crop:
            picture = picture.crop(tags.crop)
        with suppress(Exception):  # A camera's EXIF may be broken in any way.
            if (turn := _TURNS.get(source.getexif().get(ExifTags.Base.Orientation, 1))) is not None:
                picture = picture.transpose(turn)
        if picture is source and not own:  # A copy of a camera's frame would take a tenth of the time to decode it.
            picture = source.copy()
        picture.info, picture.format = {}, None
        return picture


def _tiles(picture: Image.Image) -> list[tuple[object, ...]]:
    """Return how the pixels are stored, which is known only until they are loaded."""
    return list(getattr(picture, "tile", ())) if picture.format in ("PNG", "TIFF") else []


def _with_gamma(picture: Image.Image, source: Image.Image) -> Image.Image:
    """Obey a PNG's gamma, unless it is about sRGB's or a profile overrides it."""
    gamma = source.info.get("gamma", 0)
    if not 0.1 <= gamma <= 10 or abs(gamma * 2.2 - 1) < 0.05 or source.info.keys() & {"srgb", "icc_profile"}:
        return picture
    return picture.point([round(255 * (level / 255) ** (1 / 2.2 / gamma)) for level in range(256)] * 3)


def _warn_of_what_is_ignored(picture: Image.Image) -> None:
    with suppress(Exception):  # Only the first picture needs to be whole.
        if picture.format != "MPO" and getattr(picture, "is_animated", False):  # A phone's JPEG holds previews.
            warn_once("a file holds several pictures, as pages or an animation, and only one of each such file is read")
        info = picture.info
        across, down = info.get("aspect") or info.get("jfif_density") or info.get("dpi") or (1, 1)
        if across and down and not 0.95 < float(across) / float(down) < 1.05:
            warn_once("a still picture says that its pixels are not square; as in most viewers, that is ignored")


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(f"the picture has more than {MAX_PIXELS:,} pixels; scale it down") from error
    except Exception as error:  # each decoder has its own ways to fail
        raise InputError(f"the picture is damaged or cut short ({one_line(error)})") from error


def _why_no_picture(start: bytes) -> str:
    """Return an error message for a file in no known format, given its first bytes."""
    if not start:
        return "the file is empty"
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        return "the file holds HTML or XML, not a picture; a camera or server may have sent an error page"
    return f"the file is not a picture that can be read; give one of {', '.join(FORMATS)} or HEIC"
