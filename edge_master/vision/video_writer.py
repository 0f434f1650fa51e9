"""Encodes pictures into a video file, each at its own time."""

import errno
import os
import shutil
from fractions import Fraction
from pathlib import Path

import av
from av.video.reformatter import ColorRange
from av.video.stream import VideoStream
from PIL import Image

LONGEST_SIDE = 3840
STILL_SECONDS = 1.0
LONGEST_PAUSE = 10.0  # seconds; an outage of the camera is cut down to this

_TICKS = 600  # in a second: the usual frame rates divide it, and AVI takes no more
_NOMINAL_RATE = 30
_BT601 = 6  # as ITU-T H.273 numbers the matrices
_SPARE_BYTES = 256 << 10
_INDEX_BYTES = 64  # for each frame, written at the end
# Quick settings, since the gateway has a model to run.
_ENCODERS = {
    "libx264": {"preset": "superfast", "tune": "zerolatency", "crf": "23"},
    "libvpx": {"deadline": "realtime", "cpu-used": "8", "crf": "10", "b": "8M", "lag-in-frames": "0"},
    "mpeg4": {"b": "8M"},
}
_OWN_CODECS = {"webm": "libvpx", "avi": "mpeg4"}  # WebM takes no H.264, and AVI loses its frames' times


class VideoWriter:
    """Writes a video of `size`, rounded up to even sides. Pictures of another size are scaled into it, with bars.

    Raises OSError or FFmpegError if the file cannot be written. On a disk that is filling, `add` raises while there is
    still room for `close`, without which the video could not be played.
    """

    def __init__(self, path: Path, container: str, size: tuple[int, int]) -> None:
        self.path = path
        scale = min(1, LONGEST_SIDE / max(size))
        width, height = (max(1, round(side * scale)) for side in size)
        self._size = (width + width % 2, height + height % 2)
        self._seconds: float | None = None  # of the last picture, in its stream
        self._played = 0.0  # its time in the video
        self._tick = -1
        self._final_bytes = 0  # what the file would take if it were closed now
        codec = _OWN_CODECS.get(container, "libx264" if "libx264" in av.codecs_available else "mpeg4")
        # FFmpeg would take the start of a relative name such as "12:30.mp4" for a protocol.
        self._file = av.open(str(path.absolute()), "w", format=container)
        stream = self._file.add_stream(codec, _NOMINAL_RATE, dict(_ENCODERS[codec]))
        assert isinstance(stream, VideoStream)
        stream.width, stream.height = self._size
        stream.pix_fmt = "yuv420p"
        # FFmpeg converts with BT.601's matrix. Unless told so, players take BT.709's for a large picture.
        stream.codec_context.colorspace, stream.codec_context.color_range = _BT601, ColorRange.MPEG
        stream.time_base = stream.codec_context.time_base = Fraction(1, _TICKS)
        self._stream = stream

    def add(self, picture: Image.Image, seconds: float | None) -> None:
        """Add a picture. `seconds` is its stream time, which may start anywhere and restart, or None for a still."""
        self._check_room()
        if seconds is None or self._seconds is None:
            step = STILL_SECONDS if self._tick >= 0 else 0.0
        else:
            step = min(seconds - self._seconds, LONGEST_PAUSE) if seconds > self._seconds else 1 / _NOMINAL_RATE
        self._seconds, self._played = seconds, self._played + step
        self._tick = max(self._tick + 1, round(self._played * _TICKS))
        frame = av.VideoFrame.from_image(self._fitted(picture))  # type: ignore[no-untyped-call]
        frame.pts, frame.time_base = self._tick, Fraction(1, _TICKS)
        self._encode(frame, STILL_SECONDS if seconds is None else 1 / _NOMINAL_RATE)

    def close(self) -> None:
        with self._file:
            self._encode(None, 1 / _NOMINAL_RATE)

    def _encode(self, frame: av.VideoFrame | None, lasting: float) -> None:
        for packet in self._stream.encode(frame):
            packet.duration = round(lasting * _TICKS)  # without it, players drop the last picture
            self._final_bytes += packet.size + _INDEX_BYTES
            self._file.mux(packet)

    def _check_room(self) -> None:
        unwritten = max(0, self._final_bytes - (self.path.stat().st_size if self.path.exists() else 0))
        if shutil.disk_usage(self.path.parent).free < unwritten + self._size[0] * self._size[1] + _SPARE_BYTES:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _fitted(self, picture: Image.Image) -> Image.Image:
        width, height = self._size
        if 0 <= width - picture.width <= 1 and 0 <= height - picture.height <= 1:
            return picture if picture.size == self._size else picture.crop((0, 0, width, height))
        scale = min(width / picture.width, height / picture.height)
        scaled = picture.resize((max(1, round(picture.width * scale)), max(1, round(picture.height * scale))))
        canvas = Image.new("RGB", self._size)
        canvas.paste(scaled, ((width - scaled.width) // 2, (height - scaled.height) // 2))
        return canvas
