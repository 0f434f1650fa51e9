"""edge-master plan, and edge-master export."""

import json

import numpy as np
import onnx
import pytest

from tests.support.command import edge_master, records
from tests.support.models import AWKWARD, one_conv, reference, relative_error


def test_the_table_shows_each_step_with_its_split_and_its_reason(folder):
    onnx.save(AWKWARD["runtime_weights"]()[0], folder / "net.onnx")
    heading, coded, local = edge_master(
        "plan --model net.onnx --sim 6 --plan every-conv", cwd=folder
    ).stdout.splitlines()
    assert heading.split() == ["step", "kind", "layers", "split", "why"]
    assert "any 4 of 6" in coded
    assert "cost model" in coded
    assert "Conv stays here" in local


def test_a_measured_plan_says_what_its_figures_are(folder):
    (plan,) = records(edge_master("plan --model net.onnx --sim 2 --json", cwd=folder))
    assert "loopback" in plan["figures"]
    assert plan["predicted_ms"] == pytest.approx(sum(step["predicted_ms"] for step in plan["steps"]), abs=0.01)
    assert 0 < plan["predicted_ms"] <= plan["alone_ms"] * 1.001


def exported_shares(folder, split):
    """The output of a convolution, and that of each of three agents' files on the same input."""
    proto, feed = one_conv((1, 16, 9, 8), filters=64, bias=False)
    onnx.save(proto, folder / "net.onnx")
    edge_master(f"export --model net.onnx --sim 3 --plan every-conv --split {split} --out out", cwd=folder)
    (step,) = json.loads((folder / "out/plan.json").read_text())["steps"]
    return reference(proto, feed)[0], [
        reference(folder / "out" / step["files"][agent_index], feed)[0] for agent_index in "012"
    ]


def test_agents_that_share_the_input_export_the_same_filters_in_one_blob(folder):
    want, shares = exported_shares(folder, "2x1")
    assert relative_error(shares, [want] * 3) < 1e-5
    assert sorted(path.suffix for path in (folder / "out").iterdir()) == ["", ".json", ".onnx", ".onnx", ".onnx"]


def test_agents_that_share_the_filters_export_two_halves_and_a_mix(folder):
    want, (first, second, parity) = exported_shares(folder, "1x2")
    assert relative_error(np.concatenate([first, second], axis=1), want) < 1e-5
    halves = np.stack([first.ravel(), second.ravel()], axis=1)
    mix = np.linalg.lstsq(halves, parity.ravel())[0]
    assert np.abs(mix).min() > 0.01
    assert relative_error(halves @ mix, parity.ravel()) < 1e-5
