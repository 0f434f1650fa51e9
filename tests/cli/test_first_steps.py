"""What a new user types first."""

import json
import os
import pty
import re
import signal
import subprocess
import termios
import threading
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pytest

from edge_master.execution.report import FrameReport
from edge_master.pipeline import stats
from edge_master.sources.files import InputFile, count_frames
from tests.support.agent_client import wait_for
from tests.support.cameras import write_video
from tests.support.command import COMMAND, forked


@contextmanager
def on_terminal(words, folder):
    """The process, and a function that returns what its terminal of 80 columns has been sent."""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    os.set_blocking(screen, False)
    shown = bytearray()

    def text():
        with suppress(BlockingIOError):
            while True:
                shown.extend(os.read(screen, 1 << 16))
        return re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", shown.decode(errors="replace"))

    env = os.environ | {"TERM": "xterm", "COLUMNS": "80"}
    with subprocess.Popen([*COMMAND, *words.split()], cwd=folder, env=env, stdout=terminal, stderr=terminal) as process:
        try:
            yield process, text
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)


def test_a_picture_runs_with_no_cluster_as_under_the_local_plan(folder):
    status, stdout, stderr = forked("run coffee.png --model net.onnx --json", folder)
    assert status == 0, stderr
    (hint,) = [line for line in stderr.splitlines() if "agent" in line]
    assert "on this machine alone" in hint and "provision" in hint
    _, local, stderr = forked("run coffee.png --model net.onnx --json --plan local", folder)
    assert json.loads(stdout)["top"] == json.loads(local)["top"] and "agent" not in stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run 0.npy --plan coded", "--plan coded cannot work without agents; give one of --cluster FILE"),
        ("serve --tolerate 1 --verify", "--tolerate and --verify cannot work without agents"),
        ("run 0.npy --plan fast", "plan must be one of"),
        ("plan", "give one of --cluster FILE"),
    ],
)
def test_what_needs_agents_is_refused_without_them(folder, words, cause):
    status, _, stderr = forked(f"{words} --model net.onnx", folder)
    (line,) = stderr.splitlines()
    assert status == 2 and cause in line


def test_a_video_shows_how_far_it_is(folder):
    write_video(folder / "clip.mp4", 200)
    with on_terminal("run clip.mp4 --model net.onnx --max-fps 2", folder) as (process, text):
        wait_for(lambda: re.search(r"\d+ of 200 frames, 0 failed \| \d+:\d\d:\d\d left", text()), 120)
        process.send_signal(signal.SIGTERM)
        wait_for(lambda: "summary: " in text(), 120)


def test_frames_are_counted_over_all_the_files(tmp_path):
    for name in ("a.mp4", "b.mkv"):
        write_video(tmp_path / name, 12)
    (tmp_path / "damaged.mp4").write_text("no video")
    files = [InputFile(str(tmp_path / name)) for name in ("a.mp4", "b.mkv", "damaged.mp4", "still.png")]
    assert count_frames(files, threading.Event()) == 26
    assert count_frames([*files, InputFile("-")], threading.Event()) is None


def test_the_rate_leaves_out_the_time_before_the_first_frame(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(stats, "time", clock)
    run = stats.RunStats([], emulated=False)
    assert run.summary() == ["summary: 0 frames, 0 failed"]
    for end in (60.5, 61.0, 61.5, 62.0):
        clock.monotonic = lambda end=end: end
        run.add(FrameReport(0.0, seconds=0.5), None)
    assert run.summary()[0] == "summary: 4 frames, 0 failed in 2.0 s (2.0 frames/s)"


def test_a_plan_fits_the_terminal_and_leaves_nothing_out(folder):
    words = "plan --model net.onnx --sim 3 --plan every-conv"
    steps = json.loads(forked(f"{words} --json", folder)[1])["steps"]
    with on_terminal(words, folder) as (process, text):
        wait_for(lambda: text() and process.poll() == 0, 120)
        shown = text()
    assert max(map(len, shown.splitlines())) <= 80
    for step in steps:
        assert all("".join(step[key].split()) in "".join(shown.split()) for key in ("name", "split", "why"))
