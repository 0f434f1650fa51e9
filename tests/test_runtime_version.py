"""An ONNX Runtime below the bound is refused at every start, and the one in use has none of the faults behind it."""

import subprocess
import sys

import numpy as np
import pytest

from edge_agent.runtime_version import OLDEST_RUNTIME, RUNTIME_REQUIREMENT, require_runtime
from edge_master import Cluster, FcdccError, InferenceSession
from tests.support.command import ROOT
from tests.support.models import Net, reference

REFUSAL = f"ONNX Runtime 1.24.4 is too old, and can give wrong answers: pip install '{RUNTIME_REQUIREMENT}'"


def on_an_old_runtime(package, words, cwd):
    code = (
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); import runpy, edge_agent, onnxruntime; "
        f"onnxruntime.__version__ = '1.24.4'; runpy.run_module({package!r}, run_name='__main__')"
    )
    command = [sys.executable, "-c", code, *words.split()]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("version", ["1.9.0", "1.22.0", "1.31.1", "1.31.0.dev20260101"])
def test_older_versions_are_refused(monkeypatch, version):
    monkeypatch.setattr("onnxruntime.__version__", version)
    with pytest.raises(FcdccError, match=version):
        require_runtime(FcdccError)


@pytest.mark.parametrize(
    "version", ["{}.{}.0".format(*OLDEST_RUNTIME), "{}.{}.1+cpu".format(*OLDEST_RUNTIME), "1.100.0", "2.0.0rc1"]
)
def test_newer_versions_are_admitted(monkeypatch, version):
    monkeypatch.setattr("onnxruntime.__version__", version)
    require_runtime(FcdccError)


@pytest.mark.parametrize(
    ("package", "words"),
    [
        ("edge_agent", "--listen 127.0.0.1:0 --state-dir state"),
        ("edge_master", "run frame.png --model lenet5 --sim 1"),
        ("edge_master", "serve --model lenet5 --sim 1"),
    ],
)
def test_a_command_refuses_in_one_line(tmp_path, package, words):
    done = on_an_old_runtime(package, words, tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    (line,) = done.stderr.splitlines()
    assert line.endswith(REFUSAL)
    assert not list(tmp_path.iterdir())


def test_a_command_that_computes_nothing_still_works(tmp_path):
    assert on_an_old_runtime("edge_master", "keys 127.0.0.1 --out cluster", tmp_path).returncode == 0


def test_a_session_refuses(monkeypatch):
    monkeypatch.setattr("onnxruntime.__version__", "1.24.4")
    with Cluster.simulate(1) as cluster, pytest.raises(FcdccError) as caught:
        InferenceSession("lenet5", cluster)
    assert str(caught.value) == REFUSAL


@pytest.mark.parametrize("pad", [1, 4])
def test_a_max_pool_sees_the_zeros_of_the_pad_before_it(pad):
    net = Net()
    padded = net.op("Pad", net.input((1, 1, 6, 6)), [0, 0, pad, pad] * 2)
    model, feed = net.done(net.op("MaxPool", padded, kernel_shape=[3, 3]))
    (output,) = reference(model, {name: np.full_like(value, -1) for name, value in feed.items()})
    assert (output.max(), output.min()) == (0, -1)
