"""What a new user types first."""

import json

import pytest

from tests.support.command import forked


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
