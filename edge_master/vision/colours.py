"""Converts pictures of any depth, colour space and transparency to the 8-bit sRGB that models are trained on."""

import functools
import io
import logging
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from PIL import Image, ImageFilter

from edge_agent.protocol import Array

if TYPE_CHECKING:
    from PIL.ImageCms import ImageCmsTransform

log = logging.getLogger(__name__)

FLAT = 0.25  # A deep picture whose values span less of their range than this is stretched.

_OUTLIERS = 0.1  # per cent at each end, such as a sensor's dead pixels
_LINEAR, _PQ, _HLG = 8, 16, 18
_UNKNOWN_TRANSFERS, _UNKNOWN_PRIMARIES = (9, 10, 17), (10,)  # logarithmic curves, and cinema's XYZ
_WHITE_NITS, _HLG_PEAK_NITS = 203, 1000  # ITU-R BT.2408
_KNEE = 0.75  # of white; what is brighter is compressed
_NODES = 52  # on each axis of a table: every fifth level
# The x and y of red, green, blue and white. The primaries of standard-definition video are close enough to sRGB's.
_SRGB = ((0.64, 0.33), (0.3, 0.6), (0.15, 0.06), (0.3127, 0.329))
_P3 = ((0.68, 0.32), (0.265, 0.69), (0.15, 0.06), _SRGB[3])
_WIDE = {9: ((0.708, 0.292), (0.17, 0.797), (0.131, 0.046), _SRGB[3]), 11: _P3, 12: _P3}


class CodePoints(NamedTuple):
    """A colour space as ITU-T H.273 numbers it, in video, AVIF, HEIC and PNG alike. 2 is "unspecified"."""

    primaries: int = 2
    transfer: int = 2

    @property
    def is_hdr(self) -> bool:
        return self.transfer in (_PQ, _HLG)


@functools.cache
def warn_once(message: str) -> None:
    """Log one of a fixed set of messages, once for all frames."""
    log.warning("%s", message)


def to_srgb(picture: Image.Image, profile: bytes | None = None, codes: CodePoints | None = None) -> Image.Image:
    """Return the picture as RGB in sRGB, which is the picture itself if it is that already.

    `profile` is its ICC profile. `codes` count where there is none, and for HDR, which a profile cannot describe.
    """
    alpha = None
    if picture.mode == "F" or picture.mode.startswith("I"):
        picture = _eight_bit(picture)
    elif picture.has_transparency_data:
        grey, picture = picture.mode in ("L", "LA"), picture.convert("RGBA")
        alpha, picture = picture.getchannel("A"), picture.convert("L" if grey else "RGB")
    if codes and (not profile or codes.is_hdr):
        picture = _through_codes(picture, codes)
    elif profile:
        # Pillow gives a TIFF's profile as text or a number if its tag has that type, and it then counts as damaged.
        picture = _through_profile(picture, profile if isinstance(profile, bytes) else b"")
    elif picture.mode == "CMYK":
        warn_once("a CMYK picture has no colour profile, so its colours are approximate; save it as RGB")
    if picture.mode != "RGB":
        picture = picture.convert("RGB")
    # A fourth channel that is all zero is a camera's padding.
    if alpha and alpha.getextrema() not in ((0, 0), (255, 255)):
        picture = Image.composite(picture, Image.new("RGB", picture.size, "white"), alpha)
    return picture


def _eight_bit(picture: Image.Image) -> Image.Image:
    """Scale a grey picture of more than 8 bits, which Pillow's own conversion would clip to white."""
    values = np.array(picture, np.float32)
    finite = np.isfinite(values)
    least, most = float(values.min(initial=np.inf, where=finite)), float(values.max(initial=-np.inf, where=finite))
    black, white = 0.0, max(1.0 if picture.mode == "F" else 65535.0, most)
    if least < most:
        step = 1 + values.size // 1_000_000
        sample = values.ravel()[::step][finite.ravel()[::step]]
        low, high = np.percentile(sample, (_OUTLIERS, 100 - _OUTLIERS)).tolist() if sample.size else (0, 0)
        low, high = (low, high) if low < high else (least, most)
        if high - low < FLAT * white or low < -FLAT * (high - low):
            black, white = low, high
            warn_once(
                "a grey picture of more than 8 bits does not fill its range, so each such picture is stretched from "
                "its darkest to its brightest; for a fixed scale, convert it to 8 bits or give arrays"
            )
    values[~finite] = black
    with np.errstate(all="ignore"):
        values -= black
        values *= 255 / (white - black)
        return Image.fromarray(values.round().clip(0, 255).astype(np.uint8))


def _through_profile(picture: Image.Image, profile: bytes) -> Image.Image:
    mode = {b"GRAY": "L", b"CMYK": "CMYK"}.get(profile[16:20], "RGB")
    if picture.mode == "LAB" or (mode == "L" and picture.mode == "RGB"):
        return picture
    transform = _transform(profile, mode, (mode == "CMYK") == (picture.mode == "CMYK"))
    return transform.apply(picture if picture.mode == mode else picture.convert(mode)) if transform else picture


@functools.lru_cache(4)
def _transform(profile: bytes, mode: str, fits: bool) -> "ImageCmsTransform | None":
    """Return the conversion to sRGB, or None if the profile is unusable or is sRGB under another name."""
    from PIL import ImageCms

    try:
        transform = ImageCms.buildTransform(io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB")
    except ImageCms.PyCMSError:
        fits = False
    if not fits:
        warn_once("a picture's colour profile is damaged or is for another kind of picture, so it is taken as sRGB")
        return None
    probe = Image.fromarray((_grid(18).reshape(1, -1, 3) * 255).round().astype(np.uint8)).convert(mode)
    change = np.asarray(transform.apply(probe), np.int16) - np.asarray(probe.convert("RGB"))
    return transform if np.abs(change).mean() > 0.5 else None


def _grid(nodes: int) -> Array:
    """Return evenly spaced colours from 0 to 1, with red changing fastest."""
    axis = np.linspace(0, 1, nodes)
    return np.stack(np.meshgrid(axis, axis, axis, indexing="ij")[::-1], -1).reshape(-1, 3)


def _through_codes(picture: Image.Image, codes: CodePoints) -> Image.Image:
    if codes.transfer in _UNKNOWN_TRANSFERS or codes.primaries in _UNKNOWN_PRIMARIES:
        warn_once("a picture's colours are logarithmic or XYZ, and are not converted; export it as sRGB or BT.709")
        return picture
    if codes.is_hdr:
        warn_once("HDR pictures are tone-mapped to sRGB, with 203 cd/m² as white")
    elif codes.transfer != _LINEAR and codes.primaries not in _WIDE:
        return picture
    return picture.convert("RGB").filter(_table(codes))


@functools.lru_cache(4)
def _table(codes: CodePoints) -> ImageFilter.Color3DLUT:
    light = _light(_grid(_NODES), codes.transfer)
    if codes.primaries in _WIDE:
        light = (light @ np.linalg.solve(_to_xyz(_SRGB), _to_xyz(_WIDE[codes.primaries])).T).clip(0)
    if codes.is_hdr:
        # Each channel is compressed alone. Scaling by the brightest would put a crease along the table's greys.
        excess = (light - _KNEE).clip(0) / (1 - _KNEE)
        light = np.minimum(light, _KNEE) + (1 - _KNEE) * excess / (1 + excess)
    light = light.clip(0, 1)
    signal = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return ImageFilter.Color3DLUT(_NODES, signal.astype(np.float32))


def _light(signal: Array, transfer: int) -> Array:
    """Return the light that a display gives, with white at 1. The HDR curves are those of ITU-R BT.2100."""
    if transfer == _LINEAR:
        return signal
    if transfer == _PQ:
        root = signal ** (1 / 78.84375)
        share = ((root - 0.8359375).clip(0) / (18.8515625 - 18.6875 * root)) ** (1 / 0.1593017578125)
        return np.asarray(share * 10_000 / _WHITE_NITS)
    if transfer == _HLG:
        scene = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
        luminance = scene @ np.array([[0.2627], [0.678], [0.0593]])
        return np.asarray(scene * luminance**0.2 * _HLG_PEAK_NITS / _WHITE_NITS)
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


def _to_xyz(primaries: tuple[tuple[float, float], ...]) -> Array:
    columns = np.array([(x / y, 1, (1 - x - y) / y) for x, y in primaries]).T
    return np.asarray(columns[:, :3] * np.linalg.solve(columns[:, :3], columns[:, 3]))
