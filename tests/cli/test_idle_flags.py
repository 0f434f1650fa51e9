"""A flag that has no effect says so, in one line."""

import numpy as np
import onnx
import pytest

from edge_master.cli.flags import ClusterFlags, PlanFlags, make_dry_run
from edge_master.cli.idle_flags import warn_of_plan
from edge_master.errors import OptionError
from tests.support.command import forked
from tests.support.detectors import answer, exported, giving, processor, red_on_black
from tests.support.models import Net


@pytest.mark.parametrize(
    ("cluster", "plan", "runs", "idle"),
    [
        ({"sim": 3}, {"plan": "local", "wire": "i16", "verify": True}, True, "--sim, --wire and --verify have"),
        ({"agent": ["127.0.0.1:1"]}, {"plan": "local", "tolerate": 0}, True, "--agent and --tolerate have"),
        ({"sim": 3}, {"plan": "tiled", "code": "crme", "split": "2x1"}, True, "--code and --split have"),
        ({"sim": 3, "device": "pi4"}, {"plan": "every-conv"}, False, "--device has"),
        ({"sim": 3}, {"plan": "coded", "objective": "throughput"}, False, "--objective has"),
        ({"agent": ["127.0.0.1:1"], "insecure": True}, {}, True, "--insecure has"),
        ({"sim": 3, "device": "pi4"}, {"plan": "every-conv", "code": "crme"}, True, None),
        ({"sim": 1, "device": "pi4"}, {"plan": "local", "objective": "throughput"}, True, None),
        ({"agent": [], "fault": []}, {"plan": "local"}, False, None),
    ],
)
def test_flags_that_the_plan_ignores(cluster, plan, runs, idle, caplog):
    warn_of_plan(ClusterFlags(**cluster), PlanFlags(**plan), runs=runs)
    assert [line.partition(" no effect: ")[0] for line in caplog.messages] == ([idle] if idle else [])


def test_a_shape_is_used_or_refused_or_said_to_be_idle(folder, caplog):
    model, cluster = str(folder / "net.onnx"), ClusterFlags(sim=3)
    make_dry_run(model, cluster, PlanFlags(plan="every-conv"), ["1x3x64x64"], afresh=True)
    (line,) = caplog.messages
    assert line.startswith("--shape and --remeasure have no effect: --plan every-conv is the same for every size")
    with pytest.raises(OptionError, match="--shape cannot change the fixed axes"):
        make_dry_run(model, cluster, PlanFlags(), ["1x5x64x64"])


def test_a_code_needs_a_coded_layer(tmp_path, caplog):
    net = Net()
    onnx.save(net.done(net.op("Relu", net.input((1, 3, 8, 8))))[0], tmp_path / "net.onnx")
    make_dry_run(str(tmp_path / "net.onnx"), ClusterFlags(sim=3), PlanFlags(plan="every-conv", split="2x1"), None)
    assert caplog.messages == ["--split has no effect: the plan codes no layer"]


def test_flags_that_the_model_ignores(tmp_path, caplog):
    (labels := tmp_path / "labels.txt").write_text("ant\nbee\n")
    processor(giving(np.zeros((1, 300, 6)), metadata=exported("end2end", 2)), max_overlap=0.5)
    processor(giving(np.zeros((1, 2)), shape=(1, 1, 8, 8)), channel_order="bgr")
    processor(giving(np.zeros((1, 2))), head="raw", labels=labels)
    assert [line.split()[0] for line in caplog.messages] == ["--max-overlap", "--channel-order", "--labels"]
    answer(giving(np.zeros((1, 4, 8, 8))), red_on_black((8, 8), (0, 0, 1, 1)), labels=labels)
    assert caplog.messages[-1].endswith("--labels has no effect")


def test_run_names_the_flags_for_pictures_when_it_has_only_arrays(folder):
    status, _, said = forked("run 0.npy --model net.onnx --plan local --wire i16 --mean 0 --annotate drawn", folder)
    named = [line.partition(" no effect")[0] for line in said.splitlines()]
    assert (status, named) == (0, ["--wire has", "--mean and --annotate have"])
