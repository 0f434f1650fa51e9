import pytest

from edge_master.execution.occupancy import Occupancy


def test_a_lone_frame_is_charged_its_latency_and_overlapping_frames_divide_theirs():
    occupancy = Occupancy()
    assert occupancy.finish(occupancy.start(10), 13) == 3
    first, second = occupancy.start(20), occupancy.start(21)
    assert occupancy.finish(first, 23) == pytest.approx(1 + 2 / 2)
    assert occupancy.finish(second, 27) == pytest.approx(2 / 2 + 4)
