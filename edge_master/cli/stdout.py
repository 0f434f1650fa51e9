"""Sets up standard output, which may be a file on a disk that fills."""

import io
import os
import stat
import sys
from contextlib import suppress
from typing import Any

from edge_master.cli.signals import DELICATE_MODULES, discard_stdout
from edge_master.disk import DiskError, cannot_write

DELICATE_MODULES.add(__name__)  # An exception just after a write would have its bytes written again.


class _OutputFile(io.FileIO):
    """A failed write raises DiskError once, and leaves the file with whole lines."""

    _unfinished = 0  # bytes since the last line's end

    def write(self, data: Any) -> int:
        try:
            count = super().write(data)
        except OSError as error:
            name = "standard output"
            with suppress(OSError):
                name += f" ({os.readlink(f'/proc/self/fd/{self.fileno()}')})"
            with suppress(OSError):
                if (end := self.tell()) == os.fstat(self.fileno()).st_size:
                    self.seek(self.truncate(end - self._unfinished))
            discard_stdout()
            raise DiskError(cannot_write(name, error, "redirect it elsewhere")) from error
        _, newline, rest = bytes(data[:count]).rpartition(b"\n")
        self._unfinished = len(rest) + (0 if newline else self._unfinished)
        return count


def prepare_stdout() -> None:
    if not isinstance(stdout := sys.stdout, io.TextIOWrapper):
        return
    stdout.reconfigure(errors="backslashreplace")  # a label may not fit the terminal's encoding
    with suppress(OSError):
        mode = os.fstat(stdout.fileno()).st_mode
        if stat.S_ISREG(mode) or (stat.S_ISCHR(mode) and not stdout.isatty()):
            file = io.BufferedWriter(_OutputFile(stdout.fileno(), "w", closefd=False))
            sys.stdout = io.TextIOWrapper(file, stdout.encoding, stdout.errors, line_buffering=stdout.write_through)
