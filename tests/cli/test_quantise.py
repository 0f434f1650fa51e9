"""From a float detector to an int8 one on a cluster, by the commands in the docs."""

import subprocess
import sys

import numpy as np
import onnx

from tests.support.command import ROOT, edge_master, records
from tests.support.detectors import yolov8

PHOTO = ROOT / "photos/coffee.png"


def test_the_int8_model_finds_on_agents_what_it_finds_alone(tmp_path):
    onnx.save(yolov8(), tmp_path / "float.onnx")
    command = [sys.executable, ROOT / "examples/quantise.py", "float.onnx", "int8.onnx", PHOTO]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=240)
    assert "QuantizeLinear" in {node.op_type for node in onnx.load(tmp_path / "int8.onnx").graph.node}

    def run(model, flags):
        (record,) = records(edge_master(f"run {PHOTO} --model {model}.onnx --sim 2 --json {flags}", cwd=tmp_path))
        return record

    alone, shared = run("int8", "--plan local --save-outputs int8"), run("int8", "--plan tiled")
    assert shared["remote_share"] > 0.3 and shared["detections"] == alone["detections"] != []
    run("float", "--plan local --save-outputs float")
    (rounded,), (exact,) = (np.load(tmp_path / name / "000000.npz").values() for name in ("int8", "float"))
    assert np.abs(rounded - exact)[0, 4:].mean() < 0.05  # The scores survive beside boxes of a hundred pixels.
