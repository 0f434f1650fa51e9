"""Comparisons with a release's answers, and with plain ONNX Runtime's."""

import os

import numpy as np
import pytest

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import onnxruntime


def json_types(value, path=""):
    """Return a set with the path and the JSON type of every value but null, such as ".top[].score: number"."""
    if isinstance(value, dict):
        return {f"{path}: object"}.union(*(json_types(item, f"{path}.{key}") for key, item in value.items()))
    if isinstance(value, list):
        return {f"{path}: array"}.union(*(json_types(item, f"{path}[]") for item in value))
    kind = {bool: "boolean", int: "number", float: "number", str: "string"}.get(type(value))
    return {path, f"{path}: {kind}"} if kind else {path}


def assert_keys_kept(released, current):
    """Every key of the release's JSON must still be there, with its type. Keys may be added."""
    lost = json_types(released) - json_types(current)
    assert not lost, f"the release's JSON has these, and today's does not: {sorted(lost)}"


def assert_values_kept(released, current, path=""):
    """Every value of the release's JSON must be the same, but for rounding. Keys may be added."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in current, f"{path}.{key} is gone"
            assert_values_kept(value, current[key], f"{path}.{key}")
    elif isinstance(released, list):
        assert len(current) == len(released), path
        for index, pair in enumerate(zip(released, current, strict=True)):
            assert_values_kept(*pair, f"{path}[{index}]")
    else:
        assert current == (pytest.approx(released, 1e-3, 1e-4) if isinstance(released, float) else released), path


def plain_session(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


def assert_accurate(output, expected, bound=1e-4):
    assert output.shape == expected.shape
    assert np.abs(output - expected).max() <= bound * np.abs(expected).max()


def assert_saved_outputs_accurate(folder, saved, bound=1e-4):
    """Check what `run frames --model classifier.onnx --save-outputs SAVED` wrote against plain ONNX Runtime."""
    session = plain_session(folder / "classifier.onnx")
    for number, frame in enumerate(sorted(folder.glob("frames/*.npy"))):
        with np.load(folder / saved / f"{number:06d}.npz") as outputs:
            assert_accurate(outputs["output"], session.run(None, {"input": np.load(frame)})[0], bound)
