"""What every source gives."""

import io
import threading
from collections.abc import Callable, Generator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from PIL import Image

from edge_master.errors import InputError, one_line
from edge_master.vision.pictures import MAX_PIXELS, decode_picture

MAX_BYTES = 64 << 20  # of one frame on a pipe or a socket
SILENCE_SECONDS = 10.0  # a camera that sends nothing for this long is gone
POLL_SECONDS = 0.1  # between looks at whether the run is over


CaptureContent: TypeAlias = (
    Path | bytes | Callable[[], Image.Image] | InputError
)  # a file, a JPEG, a decoded frame, or why not


class SourceSetupError(InputError):
    """A camera's failure that says it was wrongly set up, unless it has worked before."""


@dataclass(frozen=True)
class Capture:
    """One frame. Whatever decoding can wait does, because most of a camera's frames are dropped."""

    source: str  # fit to show: it holds no password
    content: CaptureContent
    position: int | None = None  # among its stream's frames, from 0; None for a still
    seconds: float | None = None  # since its stream's first frame
    arrived: float | None = None  # on the monotonic clock; None unless it is live
    dropped: int = 0  # of its source's frames, so far
    sender: str | None = None  # what an imageZMQ sender calls it
    sender_id: bytes = b""  # tells apart the senders that share a source

    def picture(self) -> Image.Image:
        match self.content:
            case InputError():
                raise self.content
            case Path():
                return _read(self.source, self.content)
            case bytes():
                return decode_picture(io.BytesIO(self.content))
        return self.content()


# None stands for a frame that came and was passed over.
Captures: TypeAlias = Generator[Capture | None, None, None]


@dataclass(frozen=True)
class Camera:
    """`connect` gives one connection's frames until its event is set, and raises InputError if the connection fails.

    A source that is simply finished returns.
    """

    name: str
    connect: Callable[[threading.Event], Captures]


def size_problem(width: int, height: int) -> str:
    """Empty within the limit."""
    if width * height <= MAX_PIXELS:
        return ""
    return f"a frame of {width}×{height} has more than {MAX_PIXELS:,} pixels; scale it down"


def _read(source: str, path: Path) -> Image.Image:
    try:
        with path.open("rb") as file:
            return decode_picture(file)
    except OSError as error:
        raise InputError(f"cannot read {source!r}: {error.strerror or one_line(error)}") from error
    except InputError as error:
        raise InputError(f"cannot read {source!r}: {error}") from error
