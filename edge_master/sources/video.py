"""Reads video files, network streams and V4L2 devices through PyAV.

FFmpeg's log stays off, as PyAV leaves it. Only the `strerror` of an error is passed on, because the rest holds the URL
and its password.
"""

import logging
import re
import threading
import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeAlias, cast

import av
from av.container import InputContainer
from av.error import ExitError, FFmpegError, HTTPClientError, InvalidDataError
from av.stream import Disposition

from edge_master.errors import InputError
from edge_master.sources.capture import (
    SILENCE_SECONDS,
    Capture,
    CaptureContent,
    Captures,
    SourceSetupError,
    size_problem,
)
from edge_master.sources.display import Display
from edge_master.vision.pictures import MAX_PIXELS

log = logging.getLogger(__name__)

MAX_SHORTFALL_SECONDS = 1.5  # between a video's last frame and its stated end
MAX_BACKLOG_SECONDS = 0.5  # a decoder this far behind its camera skips to the next key frame
MAX_FAILURES = 300  # packets in a row that cannot be read or give no picture

Packet: TypeAlias = "av.Packet[Any]"

_DECODER_OPTIONS = {"max_pixels": str(MAX_PIXELS)}
# Probing is kept short, because the frames that FFmpeg reads while it probes are delayed.
_LOW_LATENCY = {"probesize": "4096", "analyzeduration": "200000", "fpsprobesize": "0"}
_RTSP = {"rtsp_flags": "prefer_tcp", "allowed_media_types": "video", "probesize": "32"}
_UNDECODABLE = f"the video is damaged, or has more than {MAX_PIXELS:,} pixels"


def video_file_captures(name: str, path: Path) -> Iterator[Capture]:
    """Yield every frame of a video file. If it cannot be read, the last capture holds the error."""
    try:
        # Without the prefix, a name with a colon would be read as a protocol.
        with _opened(f"file:{path}", {}) as (container, stream):
            yield from _every_frame(name, container, stream)
    except InputError as error:
        yield Capture(name, InputError(f"cannot read {name!r}: {error}"))


def url_captures(name: str, url: str, stop: threading.Event) -> Captures:
    """Yield the frames of one connection to a live stream, or every frame of a recording."""
    options = _LOW_LATENCY | (_RTSP if url.startswith("rtsp") else {})
    recording = False
    try:
        with _opened(url, options, timeout=SILENCE_SECONDS) as (container, stream):
            recording = _is_recording(container)
            yield from (
                _every_frame(name, container, stream) if recording else _live_frames(name, container, stream, stop)
            )
    except InputError as error:
        if not recording:
            raise
        yield Capture(name, InputError(f"cannot read {name!r}: {error}"))


def device_captures(name: str, path: str, settings: Mapping[str, str], stop: threading.Event) -> Captures:
    """Yield the frames of a V4L2 camera."""
    options = _LOW_LATENCY | {key: value for key, value in settings.items() if key == "framerate"}
    if "width" in settings:
        options["video_size"] = f"{settings['width']}x{settings['height']}"
    try:
        with _opened(path, options, kind="v4l2", timeout=SILENCE_SECONDS) as (container, stream):
            yield from _live_frames(name, container, stream, stop)
    except InputError as error:
        raise SourceSetupError(f"{error}; it must be a camera that is free and that this user may read") from None


@contextmanager
def _opened(
    address: str, options: Mapping[str, str], *, kind: str | None = None, timeout: float | None = None
) -> Iterator[tuple[InputContainer, av.VideoStream]]:
    """Open the first video stream at an address, and turn FFmpeg's errors within the block into InputError."""
    # FFmpeg decodes a frame or two as it opens, for some formats without the pixel limit, so it is allowed no codec.
    settings = {**options, "codec_whitelist": "none"}
    try:
        with av.open(
            address, "r", format=kind, container_options=settings, timeout=timeout, metadata_errors="replace"
        ) as container:
            videos = [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]
            if not videos or videos[0].codec_context is None:
                raise SourceSetupError("it holds no video that can be decoded")
            videos[0].codec_context.options = dict(_DECODER_OPTIONS)
            _check_size(videos[0])
            yield container, videos[0]
    except ExitError:
        raise InputError(f"nothing came for {SILENCE_SECONDS:.0f} s") from None
    except InvalidDataError:
        raise SourceSetupError("it is not a video, or is damaged or cut short") from None
    except HTTPClientError as error:
        raise SourceSetupError(f"{error.strerror}; check the address, the user and the password") from None
    except FFmpegError as error:
        raise InputError(error.strerror) from None


def _is_recording(container: InputContainer) -> bool:
    """Whether a URL serves a finite file. That is read once, since each connection would start it again."""
    match container.format.name:
        case "rtsp" | "mpjpeg":
            return False
        case "hls":
            return bool(container.duration)
    return bool(container.size)


def _check_size(stream: av.VideoStream) -> None:
    if problem := size_problem(stream.codec_context.width, stream.codec_context.height):
        raise SourceSetupError(problem)


def _every_frame(name: str, container: InputContainer, stream: av.VideoStream) -> Iterator[Capture]:
    """Yield all the frames of a recording. A damaged stretch gives one error, however many frames it spans."""
    position, damaged, origin, seconds = 0, False, None, 0.0
    display = Display(name, stream)
    for packet in _readable_packets(container, stream):
        frames = None if packet is None else _decode(stream, packet, display)
        if frames is None:
            if not damaged:
                yield Capture(name, InputError(_UNDECODABLE), position)
            position, damaged = position + 1, True
        for content, moment in frames or ():
            if moment is not None:
                origin = moment if origin is None else origin
                seconds = moment - origin
            elif position:  # a bare stream has no timestamps
                seconds += 1 / float(stream.guessed_rate or 25)
            yield Capture(name, content, position, seconds)
            position, damaged = position + 1, False
    if not position:
        raise SourceSetupError("it holds no frames")
    # A demuxer may take damage for the end. The stated length is too often a guess for this to be an error.
    if (length := _stated_seconds(container, stream)) > seconds + MAX_SHORTFALL_SECONDS:
        log.warning("%s: its frames end at %.1f s of %.1f s; it may be damaged or cut short", name, seconds, length)


def _stated_seconds(container: InputContainer, stream: av.VideoStream) -> float:
    """Return the video's stated length, or 0 if it is unknown. The container's length may be that of its audio."""
    if stream.duration and stream.time_base:
        return float(stream.duration * stream.time_base)
    if tag := re.fullmatch(r"([0-9]{1,6}):([0-9]{2}):([0-9]{2})[.0-9]*", stream.metadata.get("DURATION", "")):
        return int(tag[1]) * 3600 + int(tag[2]) * 60 + int(tag[3])
    return (container.duration or 0) / av.time_base if len(container.streams) == 1 else 0.0


def _readable_packets(container: InputContainer, stream: av.VideoStream) -> Iterator["Packet | None"]:
    """Yield the stream's packets, with None for one that cannot be read. Most formats can go on after that."""
    failures = 0
    while failures < MAX_FAILURES:
        try:
            for packet in container.demux(stream):
                failures = 0
                yield packet
            return
        except InvalidDataError:
            failures += 1
            yield None
    yield av.Packet()


def _live_frames(name: str, container: InputContainer, stream: av.VideoStream, stop: threading.Event) -> Captures:
    """Yield a live stream's frames, with None for each that is skipped because it is damaged or decoding is behind."""
    backlog, previous, skipping, failures = 0.0, None, False, 0
    display = Display(name, stream)
    with closing(cast(Generator[Packet, None, None], container.demux(stream))) as demuxed:
        for packet in map(_copy, demuxed) if "v4l2" in container.format.name else demuxed:
            if stop.is_set():
                return
            if not packet.size:
                continue
            # Only time spent decoding counts, so a camera whose clock drifts never seems to be ahead.
            stamp = packet.dts if packet.dts is not None else packet.pts
            if stamp is None or previous is None or not stream.time_base:
                backlog = 0.0
            else:
                backlog = max(0.0, backlog - abs(float((stamp - previous) * stream.time_base)))
            previous, started = stamp, time.monotonic()
            skipping = backlog > MAX_BACKLOG_SECONDS or (skipping and not packet.is_keyframe)
            if skipping or packet.is_corrupt:
                yield None
                continue
            is_jpeg = stream.codec_context.name == "mjpeg"
            frames = [(bytes(packet), None)] if is_jpeg else _decode(stream, packet, display)
            arrived, backlog = started - backlog, backlog + time.monotonic() - started
            failures = 0 if frames else failures + 1
            if failures > MAX_FAILURES:
                raise InputError(_UNDECODABLE)
            if frames is None:
                yield None
            for content, _ in frames or ():
                yield Capture(name, content, arrived=arrived)
    raise InputError("the stream ended")


def _copy(packet: Packet) -> Packet:
    """Copy a device's packet. The original, and raw frames made of it, lie in memory that is freed with the device."""
    copy: Packet = av.Packet(packet.size)  # with the padding that decoders read into
    copy.update(bytes(packet))
    copy.is_keyframe, copy.is_corrupt = packet.is_keyframe, packet.is_corrupt
    return copy


def _decode(
    stream: av.VideoStream, packet: Packet, display: Display
) -> list[tuple[CaptureContent, float | None]] | None:
    """Return the content and time of each frame that this packet completes, or None if the packet is damaged."""
    try:
        return [(display.deferred(frame), frame.time) for frame in stream.codec_context.decode(packet)]
    except FFmpegError:
        _check_size(stream)
        return None
