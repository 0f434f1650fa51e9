"""The chaos run in short, and the verdicts that it gives."""

import pytest

from tests import chaos


@pytest.mark.parametrize("mode", chaos.MODES)
def test_no_frame_is_lost_or_wrong(mode):
    tally = chaos.run(mode, frames=800, seed=0)
    assert tally.problems(mode) == [], str(tally)
    assert tally.frames == 800
    assert tally.rounds["fallback"] > 0


def test_a_run_fails_for_wrong_frames_idle_agents_and_leaks():
    tally = chaos.Tally(frames=100, wrong=1, remote=5)
    tally.usage = [dict.fromkeys(chaos.MOST_GROWTH, 50) | {"agent files": 20 + episode} for episode in range(8)]
    assert tally.problems("tiled") == [
        "1 frames were wrong",
        "the agents did only 5% of the work",
        "no tiled step ran",
        "agent files grew from 22 to 26",
    ]
