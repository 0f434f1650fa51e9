"""Reads, inflates, parses and compresses HTTP bodies, in bounded memory and time."""

import asyncio
import re
import zlib
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from email.message import Message
from email.parser import HeaderParser
from typing import NamedTuple

from starlette.exceptions import HTTPException
from starlette.requests import Request

from edge_master.errors import InputError, TooLarge, one_line
from edge_master.serving.service import Busy

BODY_BYTES = 64 << 20  # as sent, and as inflated
HELD_BYTES = 256 << 20  # of all requests and responses together
BODY_SECONDS = 60.0
FORM_PARTS = 32

_PART_HEADER_BYTES = 8192
_CONTENT_TYPE_LENGTH = 512  # A boundary has at most 70 characters, and parsing a header takes quadratic time.
_CHUNK_BYTES = 1 << 20  # inflated between two turns of the event loop
_WINDOWS = {"gzip": 16 + zlib.MAX_WBITS, "deflate": zlib.MAX_WBITS}
_ONE_PACKET = 1400  # bytes
_SAMPLES, _SAMPLE_BYTES = 8, 1024


class BodyBudget:
    """Counts the bytes of all the requests and responses in memory, against `HELD_BYTES`.

    Only bytes that have arrived count, so a Content-Length alone reserves nothing.
    """

    def __init__(self) -> None:
        self.held = 0

    @contextmanager
    def reserve(self) -> Iterator["Reservation"]:
        reservation = Reservation(self)
        try:
            yield reservation
        finally:
            self.held -= reservation.held


@dataclass
class Reservation:
    """One request's part of the budget."""

    budget: BodyBudget
    held: int = 0

    def grow(self, size: int) -> None:
        """Reserve `size` more bytes. Raises Busy if the budget has no room for them."""
        if self.budget.held + size > HELD_BYTES:
            raise Busy(f"the server holds {HELD_BYTES >> 20} MiB of bodies already; try again shortly")
        self.resize(self.held + size)

    def resize(self, size: int) -> None:
        """Set the reservation to `size` bytes. This never refuses, as it is for a response that exists already."""
        self.budget.held += size - self.held
        self.held = size


async def read_body(request: Request, reservation: Reservation, check_room: Callable[[], None]) -> bytearray:
    """Return the request's body, inflated if it was compressed.

    `check_room` is called before the first byte and after each chunk, and raises to refuse the request.
    """
    coding = request.headers.get("content-encoding", "").strip().lower() or "identity"
    if coding != "identity" and coding not in _WINDOWS:
        raise HTTPException(415, f"the Content-Encoding {coding[:40]!r} is not supported; use gzip, deflate or none")
    _check_size(int(request.headers.get("content-length", 0)), "the body")
    check_room()
    body, sent, inflater = bytearray(), 0, _Inflater(coding) if coding in _WINDOWS else None
    async with body_deadline():
        async for chunk in request.stream():
            _check_size(sent := sent + len(chunk), "the body")
            for part in inflater.inflate(chunk) if inflater else (chunk,):
                _check_size(len(body) + len(part), "the inflated body")
                check_room()
                reservation.grow(len(part))
                body += part
                if inflater:
                    await asyncio.sleep(0)
    if inflater and not inflater.ended:
        raise InputError(f"the body's {coding} stream is cut short")
    return body


@asynccontextmanager
async def body_deadline() -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(BODY_SECONDS):
            yield
    except TimeoutError:
        raise HTTPException(408, f"the body did not arrive within {BODY_SECONDS:g} s") from None


def _check_size(size: int, what: str) -> None:
    if size > BODY_BYTES:
        raise TooLarge(f"{what} is larger than {BODY_BYTES >> 20} MiB; send a smaller picture or batch")


class _Inflater:
    def __init__(self, coding: str) -> None:
        self._coding = coding
        self._stream = zlib.decompressobj(_WINDOWS[coding])

    @property
    def ended(self) -> bool:
        return self._stream.eof

    def inflate(self, data: bytes) -> Iterator[bytes]:
        part = b""
        while data or (len(part) == _CHUNK_BYTES and not self.ended):
            if self.ended:  # gzip allows one stream after another
                self._stream = zlib.decompressobj(_WINDOWS[self._coding])
            try:
                part = self._stream.decompress(data, _CHUNK_BYTES)
            except zlib.error as error:
                raise InputError(f"the body is not {self._coding}, as its header says: {one_line(error)}") from error
            data = self._stream.unused_data if self.ended else self._stream.unconsumed_tail
            yield part


def response_coding(header: str, body: bytes) -> str | None:
    """Return the compression for a body, given the request's Accept-Encoding, or None.

    Most clients offer gzip unasked, so it is used only where it pays, or where the client refuses a plain body.
    """
    weights = {}
    for item in header.lower().split(","):
        if found := re.fullmatch(r"(gzip|deflate|identity|\*)\s*(?:;\s*q=([01](?:\.[0-9]*)?))?", item.strip()):
            weights[found[1]] = float(found[2] or 1)
    offered = {coding: weights.get(coding, weights.get("*", 0)) for coding in _WINDOWS}
    best, plain = max(offered, key=offered.__getitem__), weights.get("identity", weights.get("*"))
    if not offered[best] or offered[best] < (plain or 0):
        return None
    return best if plain == 0 or _compression_pays(body) else None


def _compression_pays(body: bytes) -> bool:
    """Whether samples from all over the body shrink to half. Dense floats lose only a tenth, and slowly."""
    if len(body) <= _ONE_PACKET:
        return False
    step = max(len(body) // _SAMPLES, _SAMPLE_BYTES)
    sample = b"".join(body[at : at + _SAMPLE_BYTES] for at in range((step - _SAMPLE_BYTES) // 2, len(body), step))
    return 2 * len(compress(sample, "deflate")) <= len(sample)


def compress(body: bytes, coding: str) -> bytes:
    """Compress at the fastest level, since tensors shrink little at any."""
    return zlib.compress(body, 1, _WINDOWS[coding])


class FormPart(NamedTuple):
    name: str | None
    file_name: str | None
    content: memoryview


def uploaded_file(body: bytearray, content_type: str) -> tuple[str | None, memoryview]:
    """Return the name and contents of a form's one file. For any other body, return None and the whole body."""
    if _boundary(content_type) is None:
        return None, memoryview(body)
    files = [(part.file_name, part.content) for part in form_parts(body, content_type) if part.file_name is not None]
    if len(files) != 1:
        raise InputError(f"the form holds {len(files)} files; send one, as curl -F picture=@photo.jpg does")
    return files[0]


def _boundary(content_type: str) -> bytes | None:
    """Return a form's boundary, or None for any other type of content."""
    header = Message()
    header["Content-Type"] = content_type[:_CONTENT_TYPE_LENGTH]
    if header.get_content_type() != "multipart/form-data":
        return None
    if not (boundary := header.get_boundary()):
        raise InputError("the form's Content-Type names no boundary")
    return boundary.encode(errors="replace")


def form_parts(body: bytearray, content_type: str) -> Iterator[FormPart]:
    """Yield each part of a form. Raises InputError on reaching one that is not whole.

    The email package parses only the headers, because it would copy a whole picture line by line.
    """
    if (boundary := _boundary(content_type)) is None:
        raise InputError(f"the body must be multipart/form-data, as curl -F sends, not {content_type[:60]!r}")
    mark = b"--" + boundary
    at = body.find(mark)
    for _ in range(FORM_PARTS + 1):
        start = at + len(mark)
        if at >= 0 and body[start : start + 2] == b"--":
            return
        blank = body.find(b"\r\n\r\n", start, start + _PART_HEADER_BYTES)
        end = body.find(b"\r\n" + mark, blank + 2)
        if min(at, blank, end) < 0:
            raise InputError("the form is cut short, or lacks the boundary that its Content-Type names")
        headers = HeaderParser().parsestr(body[start:blank].decode(errors="replace").lstrip())
        name = headers.get_param("name", header="content-disposition")
        yield FormPart(
            name if isinstance(name, str) else None, headers.get_filename(), memoryview(body)[blank + 4 : end]
        )
        at = end + 2
    raise InputError(f"the form has more than {FORM_PARTS} parts; send only the picture")
