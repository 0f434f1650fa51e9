from dataclasses import replace

import numpy as np
import pytest

from edge_master.planning.costs import LinkCosts
from edge_master.planning.timeline import StageTimes, all_decoded, computed, first_decoded

FULL = LinkCosts(1, 1, False, 0.0)
HALF = replace(FULL, half_duplex=True)


def shares(count=3, encode=0, up=0, compute=1, down=0, decode=0):
    return StageTimes(*(np.zeros(count) + stage for stage in (encode, up, compute, down, decode)))


@pytest.mark.parametrize(
    ("stages", "link", "ready"),
    [
        (shares(encode=1, up=2, compute=10), FULL, [13, 15, 17]),  # the link sets the pace
        (shares(encode=2, up=1, compute=10), FULL, [13, 15, 17]),  # encoding does
        (shares(up=2), replace(FULL, round_trip=0.5), [3.5, 5.5, 7.5]),
        (shares(up=2), HALF, [6, 6, 7]),  # nothing comes down until all has gone up
    ],
)
def test_when_results_are_ready(stages, link, ready):
    assert computed(stages, link).tolist() == ready


@pytest.mark.parametrize(
    ("stages", "link", "end"),
    [
        (shares(up=2, down=1, decode=0.5), FULL, 8.5),
        (shares(up=2, down=1, decode=0.5), HALF, 9.5),
        (shares(up=1, down=3), FULL, 11),
        (shares(decode=2), FULL, 7),
        (shares(compute=[9, 1, 1], down=2), FULL, 11),  # a slow first share does not hold up the others
        (shares(encode=3, compute=0.5, decode=2), FULL, 15),  # the gateway decodes only once it has encoded all
    ],
)
def test_when_all_are_decoded(stages, link, end):
    assert all_decoded(stages, link) == end


def test_rounds_side_by_side_ignore_their_filling():
    used = np.array([[1.0, 1, 1], [1, 0, 0]])
    assert all_decoded(StageTimes(0 * used, 2 * used, used, used, used / 2), FULL).tolist() == [8.5, 4.5]


@pytest.mark.parametrize(
    ("stages", "needed", "outcome"),
    [
        (shares(compute=[1, 2, 100], down=0.5, decode=0.25), 2, (2.75, 2)),  # the straggler costs nothing
        (shares(compute=[1, 2, 100], down=0.5), 3, (100.5, 3)),
        (shares(down=2), 2, (7, 3)),  # the spare result takes its third of the link
        (shares(2, compute=[1, 2], down=2), 1, (4, 2)),  # half alone in 1 s, and half shared in 2 s
    ],
)
def test_when_enough_are_decoded(stages, needed, outcome):
    assert first_decoded(stages, FULL, needed) == pytest.approx(outcome)
