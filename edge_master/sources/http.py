"""Reads cameras over HTTP: MJPEG however it is framed, snapshots, and any other stream that FFmpeg knows.

FFmpeg makes the connection, with its logins, redirects and TLS. Its MJPEG reader is not used, as it insists on
boundaries, types and lengths that cheap cameras leave out or get wrong. Pictures are found by their own markers.
"""

import itertools
import re
import threading
import time
from collections.abc import Generator, Iterator

from edge_master.errors import InputError
from edge_master.sources import video
from edge_master.sources.capture import Capture, Captures, SourceSetupError
from edge_master.sources.jpegs import START, TEXT, split_jpegs

SNAPSHOT_PAUSE_SECONDS = 0.25
ENDLESS_BYTES = 999_999_999  # a live camera that states a length for its stream claims at least this
RECORDING_RATE = 25  # frames a second, which FFmpeg too assumes where a file has no times
MAX_HEAD = 1 << 18  # bytes that are read to tell what a response holds

_MULTIPART = re.compile(rb"\A\s*--|\A[^<#]*?content-(?:type|length) *:", re.IGNORECASE)
_PAGE = re.compile(rb"(?:\xef\xbb\xbf)?\s*<(?:!doctype html|html)", re.IGNORECASE)
_PLAYLIST = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:#EXT|<)")
# Text never has this, and nor has the rest of a JPEG that was joined midway. Any other stream soon has.
_NEW_DATA = re.compile(rb"\xff[^\x00\xd0-\xd7\xd9].", re.DOTALL)


class _Body(Iterator[bytes]):
    """A response's chunks, with a count of their bytes so far."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self.received = chunks, 0

    def __next__(self) -> bytes:
        chunk = next(self._chunks)
        self.received += len(chunk)
        return chunk


class HttpCamera:
    """One URL. If `forever`, a picture of a stated length is a snapshot to ask for again; otherwise it is a file."""

    def __init__(self, name: str, url: str, *, forever: bool) -> None:
        self._name, self._url, self._forever = name, url, forever
        self._last_picture = b""

    def captures(self, stop: threading.Event) -> Captures:
        """Yield the frames of one connection, of one snapshot after another, or of a recording."""
        for request in itertools.count():
            with video.url_bytes(self._url) as (chunks, size):
                timer = video.SilenceTimer()
                head = _head(chunks, timer)
                body = _Body(itertools.chain([head], chunks))
                is_picture_file = size and head.startswith(START) and not self._forever
                if _holds_jpegs(head) and not is_picture_file:
                    pictures: Iterator[bytes] = body
                    if 0 < size < ENDLESS_BYTES and not head.startswith(START):
                        parts = split_jpegs(body)
                        first = list(itertools.islice(parts, 2))
                        if first and isinstance(first[0], InputError):
                            raise SourceSetupError(str(first[0]))
                        if len(first) > 1 or not self._forever:
                            yield from self._recording(itertools.chain(first, parts), body, size)
                            return
                        pictures = (part for part in first if isinstance(part, bytes))  # a snapshot
                    count = yield from self._pictures(pictures, timer, stop, reconnected=not request)
                    if count > 1 and body.received >= size >= ENDLESS_BYTES:  # a long recording after all
                        return
                elif _PAGE.match(head):
                    raise SourceSetupError("it is a web page, not a video; give the address of the stream in it")
                elif size or _PLAYLIST.match(head):
                    break  # FFmpeg must seek in a file, and follow a playlist's links, so it opens those itself.
                else:
                    yield from video.relayed_captures(self._name, body, stop)
                    return
            if stop.is_set():
                return
            if count != 1:
                raise InputError("the stream ended" if count else "the answer ended before a whole picture")
            if stop.wait(SNAPSHOT_PAUSE_SECONDS):
                return
        yield from video.url_captures(self._name, self._url, stop)

    def _recording(self, pictures: Iterator[bytes | InputError], body: _Body, size: int) -> Captures:
        """Yield every picture once. A failure is the last capture, since another connection would start it again."""
        try:
            with video.input_errors():
                for position, content in enumerate(pictures):
                    yield Capture(self._name, content, position, position / RECORDING_RATE)
            if body.received < size:
                raise InputError(f"it ended after {body.received:,} of its {size:,} bytes")
        except InputError as error:
            yield Capture(self._name, InputError(f"cannot read {self._name!r}: {error}"))

    def _pictures(
        self, body: Iterator[bytes], timer: video.SilenceTimer, stop: threading.Event, *, reconnected: bool
    ) -> Generator[Capture, None, int]:
        """Yield a response's JPEGs, and return how many it held. One that the response's end cuts short is left out."""
        ended = False

        def chunks() -> Iterator[bytes]:
            nonlocal ended
            for chunk in body:
                if stop.is_set():
                    break
                timer.check()  # A camera that has lost its sensor may go on sending empty parts.
                yield chunk
            ended = True

        count = 0
        for content in split_jpegs(chunks()):
            if ended:
                break
            if isinstance(content, InputError):
                raise SourceSetupError(str(content))
            timer.reset()
            count += 1
            # Some servers begin each connection by repeating their last picture.
            if not (reconnected and count == 1 and content == self._last_picture):
                self._last_picture = content
                yield Capture(self._name, content, arrived=time.monotonic())
        return count


def _head(chunks: Iterator[bytes], timer: video.SilenceTimer) -> bytes:
    """Read a response up to the start of its first JPEG, or of anything else that is not text."""
    head = bytearray()
    for chunk in chunks:
        head += chunk
        if _NEW_DATA.search(head, max(0, len(head) - len(chunk) - 2)) or len(head) > MAX_HEAD:
            break
        timer.check()
    if not head:
        raise InputError("the camera's answer was empty")
    return bytes(head)


def _holds_jpegs(head: bytes) -> bool:
    """Whether this starts a multipart response or bare JPEGs, and not a container such as AVI with JPEGs in it."""
    text = head[: len(head) - len(head.lstrip(TEXT))]
    if _MULTIPART.search(text):
        return True
    data = _NEW_DATA.search(head)
    if not data or data[0] != START:
        return False
    return data.start() == len(text) or head.endswith((b"\r\n", b"\n\n", b"\xff\xd9"), 0, data.start())
