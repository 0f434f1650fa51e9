"""The gateway's debug log."""

import re

import pytest

from tests.support.command import edge_master, records

RUN = "run 0.npy 0.npy --model net.onnx --sim 2 --json"


@pytest.mark.parametrize("words", [f"{RUN} --verbose", f"--verbose {RUN}"])
def test_it_shows_states_and_rounds_on_stderr_alone(folder, words):
    done = edge_master(f"{words} --plan every-conv", cwd=folder)
    assert len(records(done)) == 2
    for pattern in (
        r"agent 127\S+: unanswered, trusted -> up, trusted \(status\)",
        r"round \d+ \(.+\): 127\S+: done, [\d.]+ ms",
        r"frame: [\d.]+ ms, \d+% on agents",
    ):
        assert re.search(rf"^\d\d:\d\d:\d\d\.\d{{3}} {pattern}$", done.stderr, re.MULTILINE), pattern


def test_it_says_why_a_plan_is_made_and_only_when_asked(folder):
    assert "on agents [0, 1]: this input size has no plan yet" in edge_master(f"{RUN} --verbose", cwd=folder).stderr
    assert not re.search(r"^\d\d:\d\d", edge_master(RUN, cwd=folder).stderr, re.MULTILINE)
