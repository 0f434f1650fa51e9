"""Reads video files and live streams through PyAV.

FFmpeg's log stays off, as PyAV leaves it. Only the `strerror` of an error is passed on, because the rest holds the URL
and its password.
"""

import errno
import logging
import re
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias, cast

import av
from av.container import InputContainer
from av.error import ExitError, FFmpegError, HTTPClientError, HTTPUnauthorizedError, InvalidDataError
from av.stream import Disposition

from edge_master.errors import InputError
from edge_master.sources.capture import (
    SILENCE_SECONDS,
    Capture,
    CaptureContent,
    Captures,
    LoginError,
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
LOW_LATENCY = {"probesize": "4096", "analyzeduration": "200000", "fpsprobesize": "0"}
_RTSP = {"rtsp_flags": "prefer_tcp", "allowed_media_types": "video", "probesize": "32"}
_UNDECODABLE = f"the video is damaged, or has more than {MAX_PIXELS:,} pixels"


class FFmpegFailure(InputError):
    """An error of FFmpeg's that has no more exact meaning here."""

    def __init__(self, error: FFmpegError) -> None:
        super().__init__(error.strerror)
        self.errno = error.errno


class SilenceTimer:
    """Notices a connection that stays busy and brings no picture, for which FFmpeg's own timeout never runs out."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._started = time.monotonic()

    def check(self) -> None:
        if time.monotonic() - self._started > SILENCE_SECONDS:
            raise InputError(f"no frame came for {SILENCE_SECONDS:.0f} s")


class _Relay:
    """Chunks as a file for FFmpeg to read. A failure looks like the end, as FFmpeg cannot pass an exception on."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, b""
        self.failure: FFmpegError | None = None

    def read(self, size: int) -> bytes:
        try:
            self._rest = self._rest or next(self._chunks, b"")
        except FFmpegError as error:
            self.failure = error
        data, self._rest = self._rest[:size], self._rest[size:]
        return data


def video_file_captures(name: str, path: Path) -> Iterator[Capture]:
    """Yield every frame of a video file. If it cannot be read, the last capture holds the error."""
    try:
        # Without the prefix, a name with a colon would be read as a protocol.
        with opened(f"file:{path}", {}) as (container, stream):
            yield from _every_frame(name, container, stream)
    except InputError as error:
        yield Capture(name, InputError(f"cannot read {name!r}: {error}"))


def stated_frames(path: Path) -> int:
    """Return how many frames a video file says it has, or 0 if it does not say. One that cannot be read gives one."""
    try:
        with opened(f"file:{path}", {}) as (container, stream):
            rate = stream.average_rate or stream.guessed_rate or 0
            return stream.frames or round(_stated_seconds(container, stream) * rate)
    except InputError:
        return 1


def url_captures(name: str, url: str, stop: threading.Event) -> Captures:
    """Yield the frames of one connection to a live stream, or every frame of a recording."""
    # Without the pattern's type, FFmpeg takes an escape such as %40d in a picture's URL for a frame number.
    options = LOW_LATENCY | (_RTSP if url.startswith("rtsp") else {"pattern_type": "none"})
    recording = False
    try:
        with opened(url, options, live=True) as (container, stream):
            if recording := _is_recording(container):
                yield from _every_frame(name, container, stream)
            else:
                yield from live_frames(name, _video_packets(container, stream), stream, stop)
    except InputError as error:
        if not recording:
            raise
        yield Capture(name, InputError(f"cannot read {name!r}: {error}"))


@contextmanager
def url_bytes(url: str) -> Iterator[tuple[Iterator[bytes], int]]:
    """Request a URL. Give the response's bytes as they arrive, and the length that it states, or 0."""
    options = {"raw_packet_size": "65536"}
    with input_errors(), av.open(url, "r", "data", container_options=options, timeout=SILENCE_SECONDS) as container:
        yield _chunks(container), max(0, container.size or 0)


def _chunks(container: InputContainer) -> Iterator[bytes]:
    try:
        yield from (bytes(packet) for packet in container.demux() if packet.size)
    except FFmpegError as error:
        if error.errno != errno.EIO:  # FFmpeg's word for the end of a response that states no length
            raise


def relayed_captures(name: str, chunks: Iterator[bytes], stop: threading.Event) -> Captures:
    """Yield the frames of a live stream that `url_bytes` has opened. Some servers take only one connection."""
    relay = _Relay(chunks)
    try:
        with opened(relay, LOW_LATENCY | {"protocol_whitelist": "none"}) as (container, stream):
            yield from live_frames(name, _video_packets(container, stream), stream, stop)
    except InputError as error:
        raise relay.failure or error from None


@contextmanager
def opened(
    address: str | _Relay,
    options: Mapping[str, str],
    *,
    kind: str | None = None,
    live: bool = False,
    stream_options: dict[str, str] | None = None,
) -> Iterator[tuple[InputContainer, av.VideoStream]]:
    """Open the first video stream at an address, and turn FFmpeg's errors within the block into InputError."""
    with (
        input_errors(),
        av.open(
            address,
            "r",
            format=kind,
            # FFmpeg decodes a frame or two as it opens, for some formats without the pixel limit, so it has no codec.
            container_options={"codec_whitelist": "none", **options},
            stream_options=cast(Any, [stream_options] if stream_options else None),  # PyAV's stub has the wrong type
            timeout=SILENCE_SECONDS if live else None,
            metadata_errors="replace",
        ) as container,
    ):
        videos = [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]
        if not videos or videos[0].codec_context is None:
            raise SourceSetupError("it holds no video that can be decoded")
        videos[0].codec_context.options = dict(_DECODER_OPTIONS)
        _check_size(videos[0])
        yield container, videos[0]


@contextmanager
def input_errors() -> Iterator[None]:
    try:
        yield
    except ExitError:
        raise InputError(f"no frame came for {SILENCE_SECONDS:.0f} s") from None
    except InvalidDataError:
        raise SourceSetupError("it is not a video, or is damaged or cut short") from None
    except HTTPUnauthorizedError as error:
        raise LoginError(f"{error.strerror}; check the user and the password") from None
    except HTTPClientError as error:
        raise SourceSetupError(f"{error.strerror}; check the address, the user and the password") from None
    except FFmpegError as error:
        raise FFmpegFailure(error) from None


def _is_recording(container: InputContainer) -> bool:
    """Whether a URL serves a finite file. That is read once, since each connection would start it again."""
    match container.format.name:
        case "rtsp" | "mpjpeg":
            return False
        case "image2":
            return True
        case "hls":
            return bool(container.duration)
    return _has_size(container)


def _has_size(container: InputContainer) -> bool:
    return (container.size or 0) > 0  # PyAV 18.0 gives an unknown size as a negative error code.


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


def _video_packets(container: InputContainer, stream: av.VideoStream) -> Iterator["Packet | None"]:
    """Yield the stream's packets, and None for each of another stream, as sound may go on after the picture stops."""
    return (packet if packet.stream_index == stream.index else None for packet in container.demux())


def live_frames(
    name: str, packets: Iterable["Packet | None"], stream: av.VideoStream, stop: threading.Event
) -> Captures:
    """Yield a live stream's frames, with None for each that is skipped because it is damaged or decoding is behind.

    None among the packets only lets time be checked. Raises InputError when the stream ends or falls silent.
    """
    backlog, previous, skipping, failures = 0.0, None, False, 0
    display, timer = Display(name, stream), SilenceTimer()
    for packet in packets:
        if stop.is_set():
            return
        if packet is not None and packet.size and not packet.is_corrupt:
            timer.reset()
        timer.check()
        if packet is None or not packet.size:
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


def _decode(
    stream: av.VideoStream, packet: Packet, display: Display
) -> list[tuple[CaptureContent, float | None]] | None:
    """Return the content and time of each frame that this packet completes, or None if the packet is damaged."""
    try:
        return [(display.deferred(frame), frame.time) for frame in stream.codec_context.decode(packet)]
    except FFmpegError:
        _check_size(stream)
        return None
