"""Turns a video's decoded frames into the pictures that a player shows: cropped, in sRGB, unsqueezed and turned."""

import logging
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import av
from av.error import FFmpegError
from av.sidedata.sidedata import SideDataContainer, Type
from av.video.reformatter import Interpolation
from PIL import Image

from edge_master.errors import InputError
from edge_master.sources.capture import size_problem
from edge_master.sources.container_crop import Crop, container_crop
from edge_master.vision.colours import CodePoints, to_srgb, warn_once

log = logging.getLogger(__name__)

MAX_ASPECT = 8  # Pixels that are wider or narrower than this are a fault in the file.

_EXACT = Interpolation.BILINEAR | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
_WANTED = (Type.DISPLAYMATRIX, Type.ICC_PROFILE)


@dataclass(frozen=True)
class _View:
    """What to do with one frame, in this order."""

    profile: bytes | None
    crop: Crop
    aspect: Fraction  # a pixel's width over its height
    matrix: bytes | None  # FFmpeg's display matrix


class Display:
    """How one stream's frames are shown. Make it before the stream's first packet is decoded."""

    def __init__(self, name: str, stream: av.VideoStream) -> None:
        self._name, self._codec = name, stream.codec_context
        self._crop = container_crop(stream)
        self._aspect = self._usable(stream.sample_aspect_ratio)
        self._from_container = bool(stream.sample_aspect_ratio)
        self._coded_aspect: Fraction | None = None
        self._size: tuple[int, int] | None = None
        self._matrix: bytes | None = None

    def deferred(self, frame: av.VideoFrame) -> Callable[[], Image.Image]:
        """Return a function that makes the picture of a frame just decoded. It may outlive the stream."""
        # `frame.side_data` would tie the frame into a cycle, and its pixels would wait for the garbage collector.
        extras = SideDataContainer(frame)  # type: ignore[call-arg]
        matrix, profile = (None if (data := extras.get(kind)) is None else bytes(data) for kind in _WANTED)
        # The decoder runs ahead of the frames that it gives, and what it says holds from its next key frame.
        if frame.key_frame or (frame.width, frame.height) != self._size:
            self._follow_aspect()
            self._size, self._matrix = (frame.width, frame.height), None
        self._matrix = matrix or self._matrix  # A bitstream states its turn only on key frames.
        if extras.get(Type.STEREO3D) is not None or extras.get(Type.SPHERICAL) is not None:
            warn_once("a video is stereoscopic or spherical, and its frames are used as they are stored")
        return partial(_picture, frame, _View(profile, self._crop, self._aspect, self._matrix))

    def _follow_aspect(self) -> None:
        """Keep the container's pixel aspect, if it has one, until the bitstream changes its own."""
        coded = self._codec.sample_aspect_ratio or None
        if coded != self._coded_aspect and (self._size or not self._from_container):
            self._aspect = self._usable(coded)
        self._coded_aspect = coded

    def _usable(self, aspect: Fraction | None) -> Fraction:
        if aspect and not 1 / MAX_ASPECT <= aspect <= MAX_ASPECT:
            log.warning("%s: it gives its pixels a shape of %s, which is ignored", self._name, aspect)
            return Fraction(1)
        return aspect or Fraction(1)


def _picture(frame: av.VideoFrame, view: _View) -> Image.Image:
    picture = to_srgb(_pixels(frame), view.profile, CodePoints(frame.color_primaries, frame.color_trc))
    if any(crop := view.crop):
        if crop.left + crop.right < picture.width and crop.top + crop.bottom < picture.height:
            picture = picture.crop((crop.left, crop.top, picture.width - crop.right, picture.height - crop.bottom))
        else:
            warn_once("a video's stated crop leaves no picture, so it is ignored")
    if (width := max(1, round(picture.width * view.aspect))) != picture.width:
        if problem := size_problem(width, picture.height):
            raise InputError(problem)
        picture = picture.resize((width, picture.height), Image.Resampling.BILINEAR)
    return _turned(picture, view.matrix) if view.matrix else picture


def _pixels(frame: av.VideoFrame) -> Image.Image:
    """Return the frame in a mode of Pillow's. FFmpeg applies the YUV matrix and range that the frame is tagged with."""
    layout = frame.format
    try:
        if layout.name.startswith(("gray16", "grayf")):  # A thermal camera's may use a sliver of the range.
            return Image.fromarray(frame.to_ndarray(format="gray16le", threads=1))
        if layout.has_palette or any(part.is_alpha for part in layout.components):
            return Image.fromarray(frame.to_ndarray(format="rgba", threads=1))
        # FFmpeg's quick path darkens by a few levels, which an HDR curve would magnify.
        exact = _EXACT if CodePoints(transfer=frame.color_trc).is_hdr else None
        picture: Image.Image = frame.to_image(threads=1, interpolation=exact)  # type: ignore[no-untyped-call]
    except FFmpegError as error:
        raise InputError(f"the frame cannot be converted to RGB ({error.strerror})") from None
    return picture


def _turned(picture: Image.Image, matrix: bytes) -> Image.Image:
    """Apply a matrix that takes (x, y) to (ax + cy, bx + dy). One that mirrors is a mirror and then a rotation."""
    a, b, _, c, d = struct.unpack_from("=5i", matrix)
    if a * d < b * c:
        picture, a, b = picture.transpose(Image.Transpose.FLIP_LEFT_RIGHT), -a, -b
    clockwise = round(math.degrees(math.atan2(b, a)))
    return picture.rotate(-clockwise, Image.Resampling.BILINEAR, expand=clockwise % 90 == 0) if clockwise else picture
