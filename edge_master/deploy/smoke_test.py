"""Runs one small frame on an agent, to prove that it loads weights and computes, and does not merely answer."""

import time

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from edge_master.cluster.local import whole_model
from edge_master.cluster.roster import Roster
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.session import Session
from edge_master.graph.load import load_model
from edge_master.planning.options import make_options

_SHAPE = (1, 8, 16, 16)
_CONTRACT = 1e-4


def smoke_test(roster: Roster, seconds: float) -> str | None:
    """Run a convolution on the roster's one agent. Return a sentence on what went wrong, or None if it was right."""
    random = np.random.default_rng(0)
    model = load_model(_convolution(random.standard_normal((8, 8, 3, 3), np.float32)))
    x = random.standard_normal(_SHAPE, np.float32)
    options = make_options(1, plan="every-conv")
    with (
        ClusterHandle.connect(roster, cache_measurements=False) as cluster,
        Session(model, cluster, options) as session,
    ):
        (want,) = whole_model(model, cluster.fleet.clock).run([x])
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            outputs, report = session.run({"x": x})
            if report.wins and not report.fallback:
                error = float(np.abs(outputs["y"] - want).max() / np.abs(want).max())
                return None if error <= _CONTRACT else f"its result is off by {error:.1e}: check its power and card"
            time.sleep(0.2)
    return "it answers but computes nothing: read journalctl -u edge-agent on it"


def _convolution(weight: np.typing.NDArray[np.float32]) -> bytes:
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, _SHAPE) for name in "xy")
    node = helper.make_node("Conv", ["x", "weight"], ["y"], pads=[1] * 4)
    graph = helper.make_graph([node], "trial", [x], [y], [numpy_helper.from_array(weight, "weight")])
    return onnx.ModelProto(ir_version=10, opset_import=[helper.make_opsetid("", 17)], graph=graph).SerializeToString()
