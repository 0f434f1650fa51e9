"""A small disk that can fill or turn read-only, in a mount namespace of its own."""

import shutil
import subprocess
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest


@dataclass(frozen=True)
class SmallDisk:
    path: Path  # leads into the namespace, by way of /proc
    holder: int  # the process that keeps the namespace
    mount_point: Path

    def fill(self, leaving=0):
        self.empty()
        with suppress(OSError):
            (self.path / "filler").write_bytes(bytes(shutil.disk_usage(self.path).free - leaving))

    def empty(self):
        (self.path / "filler").unlink(missing_ok=True)

    def remount(self, mode):
        enter = ["nsenter", f"--target={self.holder}", "--user", "--mount", "--preserve-credentials"]
        subprocess.run([*enter, "mount", "-o", f"remount,bind,{mode}", self.mount_point], check=True)

    def files(self):
        found = (path for path in self.path.rglob("*") if path.is_file() and path.name != "filler")
        return sorted(str(path.relative_to(self.path)) for path in found)


@contextmanager
def small_disk(path, mebibytes):
    """Skips the test where a mount namespace cannot be made."""
    if not (shutil.which("unshare") and shutil.which("nsenter")):
        pytest.skip("a small disk needs unshare and nsenter")
    path.mkdir()
    script = f'mount -t tmpfs -o size={mebibytes}m tmpfs "$0" && echo mounted && exec cat'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(["unshare", "-rm", "sh", "-c", script, path], **pipes) as holder:
        if not holder.stdout.readline():
            pytest.skip("a small disk needs a mount namespace, which cannot be made here")
        yield SmallDisk(Path(f"/proc/{holder.pid}/root{path}"), holder.pid, path)
