"""A researcher's own code, as a pair of matrices."""

import os
import re
import sys

import numpy as np
import pytest

from edge_master import Code, OptionError
from edge_master.planning.options import make_options
from edge_master.planning.plan import CodedStep
from edge_master.sim.cluster import SimulatedCluster
from tests.support.command import ROOT, edge_master
from tests.support.models import AWKWARD, reference, small_cnn
from tests.support.sessions import checked_frame, open_session, remote_frame

EXAMPLE = ROOT / "examples/own_code.py"
# Two plain groups of filters, and their sum.
PARITY = Code("parity", [[1, 1, 1]], [[1, 0, 1], [0, 1, 1]], 3)


def test_the_example_runs_and_the_docs_show_it(tmp_path):
    done = edge_master("", cwd=tmp_path, command=(sys.executable, EXAMPLE), env={**os.environ, "FCDCC_CACHE": "cache"})
    assert float(re.fullmatch(r"any 4 of 6 agents; error (\S+)\n", done.stdout)[1]) <= 1e-4
    assert EXAMPLE.read_text().partition("\n\n")[2] in (ROOT / "docs/experiments.md").read_text()


def test_agents_work_under_the_given_matrices_and_grouped_layers_stay_on_the_gateway():
    with SimulatedCluster(3, faults=["0:deaf"]) as cluster:
        proto, feed = small_cnn()
        with open_session(cluster, proto, code=PARITY) as session:
            assert remote_frame(session, feed, reference(proto, feed)).coded == 4
            assert {step.code for step in session.plan.steps if isinstance(step, CodedStep)} == {PARITY}
        proto, feed = AWKWARD["groups"]()
        with open_session(cluster, proto, code=PARITY) as session:
            assert checked_frame(session, feed, reference(proto, feed)).coded == 0


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: make_options(3, code=PARITY), 'needs plan="every-conv"'),
        (lambda: make_options(4, code=PARITY, plan="every-conv"), "for 3 agents, and the cluster has 4"),
        (lambda: make_options(3, code=PARITY, plan="every-conv", tolerate=2), "tolerates 1"),
        (lambda: make_options(3, code=PARITY, plan="every-conv", split="2x1"), "split at 1x2"),
        (lambda: Code("complex", np.exp(1j * np.ones((1, 3))), np.ones((1, 3)), 3), "real numbers"),
        (lambda: Code("ragged", [[1, 1, 1], [1]], np.ones((1, 3)), 3), "rows of one length"),
        (lambda: Code("words", "A", "B", 3), "real numbers"),
        (lambda: Code("half", np.ones((1, 3)), np.ones((1, 3)), 1.5), "whole number"),
    ],
)
def test_mistakes_are_named(attempt, words):
    with pytest.raises(OptionError, match=words):
        attempt()
