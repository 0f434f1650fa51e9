"""The types that all sources have in common, and their limits."""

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
POLL_SECONDS = 0.1  # between checks of the stop event


# A file, the bytes of a JPEG, a function that returns the picture, or the reason why there is no picture.
CaptureContent: TypeAlias = Path | bytes | Callable[[], Image.Image] | InputError


class SourceSetupError(InputError):
    """A source failed in a way that suggests a wrong set-up. Before its first frame, that is reported at once."""


class LoginError(SourceSetupError):
    """A camera refused the password. It is asked again rarely, as cameras lock out an address that keeps failing."""


@dataclass(frozen=True)
class Capture:
    """One frame as its source gave it. Decoding is put off until `picture`, because most live frames are dropped."""

    source: str  # the source's name, with any password hidden
    content: CaptureContent
    position: int | None = None  # among its stream's frames, from 0; None for a still
    seconds: float | None = None  # since its stream's first frame
    arrived: float | None = None  # on the monotonic clock; None unless it is live
    dropped: int = 0  # of its source's frames, so far
    sender: str | None = None  # the name that an imageZMQ sender gave
    sender_id: bytes = b""  # tells apart the senders of one source

    def picture(self) -> Image.Image:
        """Decode and return the picture. Raises InputError."""
        match self.content:
            case InputError():
                raise self.content
            case Path():
                return _read(self.source, self.content)
            case bytes():
                return decode_picture(io.BytesIO(self.content))
        return self.content()


# None stands for a frame that arrived and was skipped without being decoded.
Captures: TypeAlias = Generator[Capture | None, None, None]


@dataclass(frozen=True)
class Camera:
    """A live source, which may be connected to many times.

    `connect(stop)` yields one connection's frames until `stop` is set. It raises InputError if the connection fails,
    and returns if the source has ended for good. One that is tried `forever` keeps a run going even if it has never
    given a frame.
    """

    name: str
    connect: Callable[[threading.Event], Captures]
    forever: bool = False


def size_problem(width: int, height: int) -> str:
    """Return why a frame of this size is refused, or "" if it is within the limit."""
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
