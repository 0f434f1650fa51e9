"""Saves frames with their answers drawn on them, as one picture, a folder of pictures, or videos."""

import glob
import logging
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

from PIL import Image

from edge_master.disk import cannot_write, make_folder, writing
from edge_master.errors import OptionError
from edge_master.vision.drawing import Canvas
from edge_master.vision.tasks.base import Answer

if TYPE_CHECKING:
    from edge_master.vision.video_writer import VideoWriter

log = logging.getLogger(__name__)

VIDEO_FORMATS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm", ".avi": "avi"}
PICTURE_FORMATS = {
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".png": "PNG",
    ".webp": "WEBP",
    ".bmp": "BMP",
    ".tif": "TIFF",
    ".tiff": "TIFF",
}
OTHER_TARGET = "give --annotate another path"
MAX_VIDEOS = 32  # senders on the network name their own streams, and each encoder takes memory
_JPEG_SIDE = 65_500  # the longest that the format holds
_NAME_LENGTH = 48  # characters, of up to four bytes each


class Annotator:
    """Writes the target of --annotate. It is a context manager for one thread.

    A file gets its final name only once it is complete. With `single`, a path that is named like a picture is that
    one picture, which each frame replaces; with `several` cameras, or once a second stream shows, each stream has its
    own. `inputs` are the run's files, folders and globs: none of their files is ever replaced, nor is any frame's
    source. Raises OptionError for an unusable path.
    """

    def __init__(self, path: Path, *, single: bool, several: bool = False, inputs: Iterable[str] = ()) -> None:
        self._path, suffix = path, path.suffix.lower()
        self._video_format = VIDEO_FORMATS.get(suffix)
        self._is_folder = not self._video_format and not (single and suffix in PICTURE_FORMATS)
        self._inputs = {file_id for given in inputs for file in _files(given) if (file_id := _file_id(file))}
        self._videos: dict[str | None, VideoWriter] = {}  # by source; all stills go in one, under None
        self._pictures: dict[str | None, Path] = {}  # likewise
        self._several, self._warned_of_limit = several, False
        self._check_is_no_input(path)
        if path.exists() and not (path.is_dir() if self._is_folder else path.is_file()):
            wanted = "a folder" if self._is_folder else "a plain file"
            raise OptionError(f"--annotate needs {wanted} here, and {str(path)!r} is not one; give another path")
        folder = path if self._is_folder else path.parent
        make_folder(folder, OTHER_TARGET, OptionError)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        videos, self._videos = self._videos, {}
        with ExitStack() as stack:  # so that one video's failure does not cost the others
            for number, (source, video) in enumerate(videos.items()):
                stack.callback(
                    self._finish, video, self._path if len(videos) == 1 else self._stream_path(number, source)
                )

    def add(self, number: int, source: str, picture: Image.Image | None, answer: Answer, seconds: float | None) -> None:
        """Draw and write one frame, unless it has no picture. `seconds` is its stream time, or None for a still."""
        if picture is None:
            return
        if file_id := _file_id(source):
            self._inputs.add(file_id)
        answer.draw(canvas := Canvas(picture))
        drawn = canvas.picture
        if self._video_format:
            if video := self._video(None if seconds is None else source, self._video_format, drawn.size):
                with self._writing_video():
                    video.add(drawn, seconds)
        elif self._is_folder:
            suffix = ".jpg" if max(drawn.size) <= _JPEG_SIDE else ".png"
            self._save(drawn, self._path / f"{number:06d}-{_short_name(source)}{suffix}")
        elif target := self._picture_path(None if seconds is None else source):
            self._save(drawn, target)

    def _stream_path(self, number: int, source: str | None) -> Path:
        return self._path.with_name(
            f"{self._path.stem}-{number}-{_short_name(source or 'pictures')}{self._path.suffix}"
        )

    def _picture_path(self, source: str | None) -> Path | None:
        if source in self._pictures:
            return self._pictures[source]
        if len(self._pictures) >= MAX_VIDEOS:
            self._warn_of_limit("pictures")
            return None
        if self._pictures and not self._several:  # The first stream had the plain name while it was alone.
            self._several, first = True, next(iter(self._pictures))
            self._pictures[first] = target = self._stream_path(0, first)
            self._check_is_no_input(target)
            with writing(target, OTHER_TARGET, OptionError), suppress(FileNotFoundError):
                self._path.replace(target)
        self._pictures[source] = self._stream_path(len(self._pictures), source) if self._several else self._path
        return self._pictures[source]

    def _warn_of_limit(self, kind: str) -> None:
        if not self._warned_of_limit:
            self._warned_of_limit = True
            log.warning("--annotate writes %d %s at most; further streams are left out", MAX_VIDEOS, kind)

    def _video(self, source: str | None, container: str, size: tuple[int, int]) -> "VideoWriter | None":
        from edge_master.vision.video_writer import VideoWriter

        if source not in self._videos and len(self._videos) < MAX_VIDEOS:
            self._check_is_no_input(self._path)
            with self._writing_video():
                self._videos[source] = VideoWriter(_partial_path(self._path, len(self._videos)), container, size)
        if source not in self._videos:
            self._warn_of_limit("videos")
        return self._videos.get(source)

    def _finish(self, video: "VideoWriter", target: Path) -> None:
        try:
            with self._writing_video():
                video.close()
        except OptionError:
            video.path.unlink(missing_ok=True)  # without its index, nothing plays it
            raise
        if video.path.exists():
            self._check_is_no_input(target)
            with writing(target, OTHER_TARGET, OptionError):
                video.path.replace(target)

    @contextmanager
    def _writing_video(self) -> Iterator[None]:
        from av import FFmpegError

        try:
            yield
        except (FFmpegError, OSError, ValueError) as error:
            raise OptionError(cannot_write(self._path, error, OTHER_TARGET)) from error

    def _save(self, picture: Image.Image, target: Path) -> None:
        self._check_is_no_input(target)
        scratch, kind = _partial_path(target, 0), PICTURE_FORMATS[target.suffix.lower()]
        try:
            picture.save(scratch, kind, **({"quality": 90} if kind in ("JPEG", "WEBP") else {}))
            scratch.replace(target)
        except (OSError, ValueError) as error:
            raise OptionError(cannot_write(target, error, OTHER_TARGET)) from error
        finally:
            with suppress(OSError):
                scratch.unlink()

    def _check_is_no_input(self, target: Path) -> None:
        if _file_id(target) in self._inputs:
            raise OptionError(f"--annotate would write over the input {str(target)!r}; give another path")


def _partial_path(target: Path, number: int) -> Path:
    return target.with_name(f"{target.name}.{os.getpid()}-{number}.partial")


def _files(given: str) -> list[str]:
    if os.path.isdir(given):
        return [given, *glob.glob(os.path.join(glob.escape(given), "*"))]
    return [given] if os.path.exists(given) or "://" in given else glob.glob(os.path.expanduser(given), recursive=True)


def _file_id(path: str | Path) -> tuple[int, int] | None:
    """Return the device and inode, which are the same for every name and link of a file, or None if there is none."""
    with suppress(OSError, ValueError):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return None


def _short_name(source: str) -> str:
    """Return a file name of letters, digits and dashes for the source, without a URL's password or query."""
    if "://" in source:
        name = source.partition("://")[2].partition("?")[0].rpartition("@")[2]
    else:
        name = os.path.splitext(os.path.basename(source))[0]
    return re.sub(r"\W+", "-", name)[-_NAME_LENGTH:].strip("-") or "frame"
