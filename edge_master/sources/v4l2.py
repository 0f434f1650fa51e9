"""Reads USB cameras and other V4L2 devices through FFmpeg, in the format that gives the size and the rate asked for."""

import errno
import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import NamedTuple

import av
from av.container import Flags, InputContainer

from edge_master.errors import InputError, OptionError
from edge_master.sources import video
from edge_master.sources.capture import Captures, SourceSetupError

log = logging.getLogger(__name__)

USUAL_RATE = 24.0  # frames/s that are enough when no rate is asked for
RETRY_SECONDS = 0.005  # between requests for a frame that is not ready

_COMPRESSED = ("mjpeg", "h264", "hevc")
_ALIASES = {"mjpg": "mjpeg", "yuyv": "yuyv422", "uyvy": "uyvy422", "grey": "gray"}  # as v4l2-ctl names them
# On a blocking descriptor FFmpeg waits in VIDIOC_DQBUF, where no timeout reaches it. On a non-blocking one it spins
# while it probes, so it is left nothing to probe for: no timestamp is wanted, and MJPEG's pixel format is given.
_OPTIONS = video.LOW_LATENCY | {"fflags": f"+{Flags.non_block.value}", "max_ts_probe": "0", "codec_whitelist": "mjpeg"}
_HINT = {"pixel_format": "yuvj422p"}
_CURES = {
    errno.ENOENT: "check that the camera is plugged in",
    errno.EACCES: "add this user to the group video",
    errno.EBUSY: "another program is using the camera",
    errno.ENOSPC: "the USB bus is full, so ask for a smaller size or a lower rate",
}


class _Mode(NamedTuple):
    """What a driver granted. It puts the nearest that it has in place of a size or a rate, and reports no error."""

    format: str
    size: str
    rate: float  # 0 if the driver does not say


def input_format(text: str) -> str:
    """Return FFmpeg's name for a camera's format. Raises OptionError."""
    name = _ALIASES.get(text.lower(), text.lower())
    if name in _COMPRESSED:
        return name
    try:
        return av.VideoFormat(name).name
    except ValueError:
        raise OptionError(f"input_format={text} is not known; try mjpeg, h264 or yuyv422") from None


class V4l2Camera:
    def __init__(self, name: str, path: str, settings: Mapping[str, str]) -> None:
        self._name, self._path = name, path
        self._format = input_format(settings["input_format"]) if "input_format" in settings else None
        self._size = f"{int(settings['width'])}x{int(settings['height'])}" if "width" in settings else None
        self._rate = settings.get("framerate")
        self._logged_mode: _Mode | None = None

    def captures(self, stop: threading.Event) -> Captures:
        """Open the device, and yield its frames until it stalls or is unplugged."""
        try:
            with ExitStack() as stack:
                container, stream = self._open_best(stack)
                self._report(_mode_of(stream))
                yield from video.live_frames(self._name, _packets(container, stop), stream, stop)
        except video.FFmpegFailure as error:
            cure = _CURES.get(error.errno or 0, "it must be a camera that is plugged in and has the format asked for")
            raise SourceSetupError(f"{error}; {cure}") from None

    def _open_best(self, stack: ExitStack) -> tuple[InputContainer, av.VideoStream]:
        """Open the format asked for, or else FFmpeg's choice, which is uncompressed, unless MJPEG is better."""
        try:
            container, stream = self._open(stack, self._format, self._size)
        except video.FFmpegFailure as error:
            if self._format or error.errno != errno.ENOSPC:
                raise
            return self._open(stack, "mjpeg", self._size)
        first = _mode_of(stream)
        if self._format not in (None, first.format):
            raise SourceSetupError(f"the camera does not offer {self._format}; leave input_format out")
        size = self._size or first.size
        if self._format or first.format == "mjpeg" or self._merit(first, size) == (True, 1.0):
            return container, stream
        stack.close()
        with suppress(InputError):
            container, stream = self._open(stack, "mjpeg", size)
            if self._merit(_mode_of(stream), size) > self._merit(first, size):
                return container, stream
            stack.close()
        return self._open(stack, None, size)

    def _open(self, stack: ExitStack, name: str | None, size: str | None) -> tuple[InputContainer, av.VideoStream]:
        asked = {"input_format": name, "video_size": size, "framerate": self._rate}
        options = _OPTIONS | {key: value for key, value in asked.items() if value}
        return stack.enter_context(video.opened(self._path, options, kind="v4l2", live=True, stream_options=_HINT))

    def _merit(self, mode: _Mode, size: str) -> tuple[bool, float]:
        """Return whether the mode has this size, and how much of the wanted rate it has. 29.97 is all of 30."""
        share = mode.rate / (float(self._rate or 0) or USUAL_RATE)
        return mode.size == size, share if 0 < share < 0.99 else 1.0

    def _report(self, mode: _Mode) -> None:
        """Log the mode when it is new, as a warning if it is not what was asked for."""
        if mode != self._logged_mode:
            other_rate = self._rate and mode.rate and abs(mode.rate - float(self._rate)) > 0.01 * mode.rate
            differs = other_rate or self._size not in (None, mode.size)
            level, note = (logging.WARNING, ", the nearest that the camera has") if differs else (logging.INFO, "")
            rate = f" at {mode.rate:.4g} frames/s" if mode.rate else ""
            log.log(level, "%s gives %s %s%s%s", self._name, mode.size.replace("x", "×"), mode.format, rate, note)
        self._logged_mode = mode


def _mode_of(stream: av.VideoStream) -> _Mode:
    codec = stream.codec_context
    name = (codec.pix_fmt or "") if codec.name == "rawvideo" else codec.name
    return _Mode(name, f"{codec.width}x{codec.height}", float(stream.average_rate or 0))


def _packets(container: InputContainer, stop: threading.Event) -> Iterator["video.Packet | None"]:
    """Yield the device's packets, and None whenever it has none ready."""
    while not stop.is_set():
        try:
            packet = _next_packet(container)
        except BlockingIOError:
            packet = None
            stop.wait(RETRY_SECONDS)
        yield packet


def _next_packet(container: InputContainer) -> "video.Packet":
    """Return a copy of the next packet. The original, and raw frames made of it, lie in the device's own memory."""
    packet = next(container.demux())
    copy: video.Packet = av.Packet(packet.size)  # with the padding that decoders read into
    if packet.size:  # FFmpeg empties a buffer that the driver has marked as damaged.
        copy.update(bytes(packet))
    copy.is_keyframe, copy.is_corrupt = packet.is_keyframe, packet.is_corrupt
    return copy
