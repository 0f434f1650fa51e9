"""Decodes picture files, and converts pictures of any mode to upright 8-bit RGB."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from edge_master import memory
from edge_master.errors import InputError, one_line

MAX_PIXELS = 80_000_000
# Pillow knows many more, and hands some of them to other programs.
FORMATS = ("JPEG", "PNG", "WebP", "BMP", "TIFF", "GIF", "PPM")

# Pillow warns of odd EXIF, which is harmless, and of sizes that MAX_PIXELS refuses. A filter around each call would
# not be safe between threads.
warnings.filterwarnings("ignore", module=r"PIL\.")


def decode_picture(file: BinaryIO) -> Image.Image:
    """Decode a picture, or an animation's first, as upright RGB. The format is found from the contents."""
    with _decoding():
        try:
            picture = Image.open(file, formats=[name.upper() for name in FORMATS])
        except UnidentifiedImageError as error:
            raise InputError(_why_no_picture(file)) from error
    # Pillow keeps four bytes a pixel, and makes a copy to turn or convert a picture.
    need = 8 * picture.width * picture.height if picture.width * picture.height <= MAX_PIXELS else 0
    with memory.budget.reserve(need, f"a picture of {picture.width}×{picture.height}", "scale it down"):
        return upright_rgb(picture, own=True)


def upright_rgb(picture: Image.Image, *, own: bool = False) -> Image.Image:
    """Return the picture as 8-bit RGB, turned as its EXIF says. The argument is not changed, unless `own`.

    The result has no EXIF, so a second call returns it untouched.
    """
    with _decoding():
        if picture.width * picture.height > MAX_PIXELS:
            raise Image.DecompressionBombError
        if not picture.width * picture.height:
            raise InputError("the picture has no pixels")
        picture.load()
        if picture.mode == "RGB" and not picture.info and picture.format is None:
            return picture
        # Pillow turns the pixels first, and may then fail to write a camera's odd EXIF back. We need only the pixels.
        with suppress(Exception):
            if picture.getexif().get(ExifTags.Base.Orientation, 1) != 1:
                picture = picture.copy()
                ImageOps.exif_transpose(picture, in_place=True)
        if own and picture.mode == "RGB":  # A copy of a camera's frame would take a tenth of the time to decode it.
            picture.info, picture.format = {}, None
            return picture
        result = _eight_bit(picture).convert("RGB")
        result.info = {}
        return result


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


def _eight_bit(picture: Image.Image) -> Image.Image:
    """Scale a grey picture of more than 8 bits, which Pillow's own conversion would clip to white."""
    if picture.mode != "F" and not picture.mode.startswith("I"):
        return picture
    values = np.nan_to_num(np.array(picture, np.float32), copy=False, posinf=0, neginf=0)
    white = max(1.0 if picture.mode == "F" else 65535.0, float(values.max()))
    values *= 255 / white
    return Image.fromarray(values.round().clip(0, 255).astype(np.uint8))


def _why_no_picture(file: BinaryIO) -> str:
    """Return an error message for a file in no known format."""
    file.seek(0)
    if not (start := file.read(256)):
        return "the file is empty"
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        return "the file holds HTML or XML, not a picture; a camera or server may have sent an error page"
    return f"the file is not a picture that can be read; give one of {', '.join(FORMATS)}"
