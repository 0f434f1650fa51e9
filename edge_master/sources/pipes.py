"""Reads MJPEG from standard input, and from rpicam-vid, the Pi camera's own program."""

import os
import select
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress

from edge_master.errors import InputError
from edge_master.sources.capture import POLL_SECONDS, SILENCE_SECONDS, Capture, Captures, SourceSetupError
from edge_master.sources.jpegs import split_jpegs

RPICAM = "rpicam-vid"

_DEFAULT_FRAME_RATE = 25  # frames/s; FFmpeg's assumption for a stream without timestamps
_CHUNK_BYTES = 1 << 16
_STDERR_BYTES = 2000  # bytes kept of the program's stderr, on which it writes a line for every frame


def redirected_captures(name: str, descriptor: int) -> Iterator[Capture]:
    """Yield every frame of an MJPEG file that is open on this descriptor."""
    for position, content in enumerate(split_jpegs(iter(lambda: os.read(descriptor, _CHUNK_BYTES), b""))):
        yield Capture(name, content, position, position / _DEFAULT_FRAME_RATE)


def piped_captures(name: str, descriptor: int, stop: threading.Event) -> Captures:
    """Yield the frames of a pipe as they arrive, until it is closed."""

    def chunks() -> Iterator[bytes]:
        while not stop.is_set():
            if select.select([descriptor], [], [], POLL_SECONDS)[0]:
                if not (chunk := os.read(descriptor, _CHUNK_BYTES)):
                    return
                yield chunk

    for content in split_jpegs(chunks()):
        yield Capture(name, content, arrived=None if isinstance(content, InputError) else time.monotonic())


def rpicam_captures(name: str, settings: Mapping[str, str], stop: threading.Event) -> Captures:
    """Start rpicam-vid and yield its frames. The program is ended when the generator is closed."""
    command = [RPICAM, "-t", "0", "-n", "--codec", "mjpeg", "--flush", "-o", "-"]
    command += [word for key, value in settings.items() for word in (f"--{key}", value)]
    try:
        # In a process session of its own, the program does not get Ctrl-C, which would look like a failure.
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True
        )
    except OSError as error:
        raise SourceSetupError(f"cannot start {RPICAM}: {error.strerror}") from error
    with process:
        try:
            for content in split_jpegs(_output(process, stop)):
                yield Capture(name, content, arrived=time.monotonic())
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.kill()


def _output(process: subprocess.Popen[bytes], stop: threading.Event) -> Iterator[bytes]:
    """Yield the program's stdout. If that ends or falls silent, raise SourceSetupError with the end of its stderr."""
    assert process.stdout and process.stderr
    pipes, stderr, last_output = [process.stdout, process.stderr], b"", time.monotonic()
    while pipes and time.monotonic() - last_output < SILENCE_SECONDS:
        if stop.is_set():
            return
        for pipe in select.select(pipes, [], [], POLL_SECONDS)[0]:
            if not (chunk := os.read(pipe.fileno(), _CHUNK_BYTES)):
                pipes.remove(pipe)
            elif pipe is process.stderr:
                stderr = (stderr + chunk)[-_STDERR_BYTES:]
            else:
                yield chunk
                last_output = time.monotonic()
    try:
        cause = f"ended with status {process.wait(0.5)}"
    except subprocess.TimeoutExpired:
        cause = f"gave no frame for {SILENCE_SECONDS:.0f} s"
    lines = [line.strip() for line in stderr.decode(errors="replace").splitlines() if line.strip()]
    raise SourceSetupError(f"{RPICAM} {cause}: {' / '.join(lines[-3:]) or 'it said nothing'}")
