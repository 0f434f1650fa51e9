"""Turns a video's decoded frames into the pictures that a player shows."""

from collections.abc import Callable
from functools import partial

import av
from av.error import FFmpegError
from PIL import Image

from edge_master.errors import InputError

_ROTATIONS = {1: Image.Transpose.ROTATE_90, 2: Image.Transpose.ROTATE_180, 3: Image.Transpose.ROTATE_270}


class Display:
    """How one stream's frames are shown. Make it before the stream's first packet is decoded."""

    def __init__(self, name: str, stream: av.VideoStream) -> None:
        self._name, self._stream = name, stream

    def deferred(self, frame: av.VideoFrame) -> Callable[[], Image.Image]:
        """Return a function that makes the picture of a frame just decoded. It may outlive the stream."""
        return partial(_upright, frame)


def _upright(frame: av.VideoFrame) -> Image.Image:
    try:
        picture: Image.Image = frame.to_image(threads=1)  # type: ignore[no-untyped-call]
    except FFmpegError as error:
        raise InputError(f"the frame cannot be converted to RGB ({error.strerror})") from None
    turn = _ROTATIONS.get(round(frame.rotation / 90) % 4)
    return picture if turn is None else picture.transpose(turn)
