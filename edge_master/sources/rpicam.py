"""Reads the Pi camera through its own program, rpicam-vid."""

import logging
import os
import re
import select
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from edge_master.errors import InputError
from edge_master.sources.capture import POLL_SECONDS, SILENCE_SECONDS, Capture, Captures, SourceSetupError
from edge_master.sources.jpegs import split_jpegs
from edge_master.sources.sensor_modes import MAX_LISTING, WHOLE_VIEW, SensorMode, choose_mode, parse_modes

log = logging.getLogger(__name__)

RPICAM = "rpicam-vid"

_WIDTH = 640  # rpicam-vid's default
_LIKELY_MODE = "1640:1232"  # On each of Raspberry Pi's sensors, the mode nearest to this has the whole view.
_CHUNK_BYTES = 1 << 16
_STDERR_BYTES = 2000  # bytes kept of the program's stderr, on which it writes a line for every frame


class PiCamera:
    def __init__(self, name: str, settings: Mapping[str, str]) -> None:
        self._name, self._settings = name, settings
        self._modes: list[SensorMode] = []
        self._logged_caveat = ""

    def captures(self, stop: threading.Event) -> Captures:
        """Start rpicam-vid and yield its frames. The program is ended when the generator is closed."""
        settings, caveat = self._with_mode(stop)
        if stop.is_set():
            return
        words = ["-t", "0", "-n", "--codec", "mjpeg", "--flush", "-o", "-"]
        with _running(words + [word for key, value in settings.items() for word in (f"--{key}", value)]) as process:
            for content in split_jpegs(_output(process, stop)):
                if caveat and caveat != self._logged_caveat:
                    log.warning("%s: %s", self._name, caveat)
                    self._logged_caveat = caveat
                yield Capture(self._name, content, arrived=time.monotonic())

    def _with_mode(self, stop: threading.Event) -> tuple[dict[str, str], str]:
        """Return the settings with a sensor mode and a size, and what the owner should know about the view."""
        settings, caveat = dict(self._settings), ""
        if "mode" not in settings:
            self._modes = self._modes or parse_modes(_listing(stop), int(settings.get("camera", 0)))
            if not self._modes:
                caveat = f"{RPICAM} did not list the sensor's modes, so the view may be cropped; choose one with mode="
                return settings | {"mode": _LIKELY_MODE}, caveat
            width, height = int(settings.get("width", _WIDTH)), int(settings.get("height", 0))
            mode = choose_mode(self._modes, width, height, rate := float(settings.get("framerate", 0)))
            settings["mode"] = f"{mode.width}:{mode.height}:{mode.bits}"
            if mode.view < WHOLE_VIEW:
                caveat = f"at this rate the sensor shows {mode.view:.0%} of its view; a lower framerate= shows it all"
            elif 0 < mode.rate < rate:
                caveat = f"the sensor gives at most {mode.rate:.4g} frames/s"
        sides = re.split("[x:]", settings["mode"])
        settings["mode"] = ":".join(sides)
        if "width" not in settings:  # A picture of another shape than the mode's would be cut out of it.
            settings |= {"width": str(_WIDTH), "height": str(2 * round(_WIDTH * int(sides[1]) / int(sides[0]) / 2))}
        return settings, caveat


def _listing(stop: threading.Event) -> str:
    """Return what the program says of its cameras. If it fails, it will say why when it is asked for frames."""
    listing = b""
    with suppress(InputError), _running(["--list-cameras"]) as process:
        for chunk in _output(process, stop):
            listing += chunk
            if len(listing) > MAX_LISTING or b"\0" in chunk:
                return ""
    return listing.decode(errors="replace")


@contextmanager
def _running(words: Sequence[str]) -> Iterator[subprocess.Popen[bytes]]:
    try:
        # In a process session of its own, the program does not get Ctrl-C, which would look like a failure.
        process = subprocess.Popen(
            [RPICAM, *words],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
    except OSError as error:
        raise SourceSetupError(f"cannot start {RPICAM}: {error.strerror}") from error
    with process:
        try:
            yield process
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
