"""Every script in benchmarks/ runs, as a process, and prints figures that make sense. No time is held to a bound."""

import os
import re
from pathlib import Path

import numpy as np
import onnx
import pytest
from PIL import Image

from benchmarks.agreement import cases_of
from benchmarks.export_models import FILES
from tests.support.benchmarks import figures, script
from tests.support.command import ROOT
from tests.support.detectors import answer
from tests.support.models import widening_model
from tests.support.namespaces import network
from tests.vision.test_object_tasks import turner

CONTRACT = {"f32": 1e-4, "i16": 3e-3}
COMPARISON = r": # ms, #× the gateway alone, predicted/measured #, remote share #, error #"


def check_comparison(done, label, wire):
    milliseconds, speedup, predicted, remote_share, error = figures(done, label + COMPARISON)
    assert milliseconds > 0
    assert min(speedup, predicted) >= 0  # A frame that the machine held up can round these to zero.
    assert 0 <= remote_share <= 1
    assert error <= CONTRACT[wire]


def test_every_script_has_a_test():
    modules = {path.stem: path.read_text() for path in (ROOT / "benchmarks").glob("[!_]*.py")}
    # A module is a library only if another one imports it and it has no entry point.
    imported = set(re.findall(r"^from benchmarks\.(\w+) import", "".join(modules.values()), re.MULTILINE))
    scripts = {name for name, text in modules.items() if "__main__" in text or name not in imported}
    tests = "".join(path.read_text() for path in (ROOT / "tests/benchmarks").glob("test_*.py"))
    assert "matrix" in scripts
    scripts -= {"seeded_yolo", "ultralytics_check"}  # They need 6 GB of PyTorch, and are checks in themselves.
    assert [name for name in sorted(scripts) if f"def test_{name}(" not in tests] == []


def test_curve(model):
    done = script(f"curve --model {model} --frames 1")
    for way in ("to", "from"):
        plain, keyed, ratio = figures(done, f"bulk {way} the agents: # MB/s without keys, # MB/s with, ratio #")
        assert ratio == pytest.approx(keyed / plain, rel=0.1, abs=0.01)
    for wire in CONTRACT:
        plain, keyed, ratio = figures(done, f"{wire} frame: # ms without keys, # with, ratio #")
        assert ratio == pytest.approx(keyed / plain, rel=0.1, abs=0.01)


def test_growth(model):
    check_comparison(script(f"growth --model {model} --frames 1 --agents 2"), "2 agents, emulated pi4 on gbe", "i16")


def test_large_frames(model):
    onnx.save(widening_model(), path := Path(model).with_name("any.onnx"))
    done = script(f"large_frames --model {path} --side 32 --refused 2000")
    assert min(figures(done, "ten times the pixels: #× the time and #× the memory")) > 0
    assert re.search(r"a frame of 1×3×2000×2000 needs .*\n.*: the next frame ran", done.stdout)


def test_matrix(model):
    done = script(f"matrix --model {model} --frames 1 --agents 1 --devices pi5 --links gbe")
    check_comparison(done, "emulated pi5 on gbe", "i16")
    check_comparison(done, "measured on loopback, where all share this machine's cores", "i16")


def test_pinned(model):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("the benchmark needs two cores")
    done = script(f"pinned --model {model} --frames 1")
    for wire in CONTRACT:
        check_comparison(done, f"measured, {wire}", wire)


def test_http_cost(model):
    done = script(f"http_cost --model {model} --frames 1", statuses=(0, 1))
    assert min(figures(done, f"{model}, local, measured: # ms directly, # ms over HTTP")) > 0
    added, outside = figures(done, "HTTP adds #%; # ms of a request lies outside its frame")
    assert outside > 0
    verdict = done.stdout.splitlines()[-1]
    assert (done.returncode, verdict) in ((0, "passed"), (1, "FAILED: the most allowed is 5%"))
    assert added >= 5 if done.returncode else added <= 5


def test_link_check(model):
    with network(0):  # This skips the test where namespaces cannot be made.
        pass
    done = script(f"link_check --model {model} --frames 1 --links 100m")
    megabytes, shaped, emulated, ratio = figures(done, "100m: # MB, tbf # ms, emulated # ms, ratio #")
    assert megabytes > 0
    assert ratio == pytest.approx(emulated / shaped, rel=0.1, abs=0.01)


def test_losing_an_agent(model):
    done = script(f"losing_an_agent --model {model} --frames 24 --agents 2")
    *counts, error = figures(done, "emulated pi4 on gbe: # frames in, # out, # in their place, error #")
    assert counts == [24, 24, 24]
    assert error <= CONTRACT["i16"]
    for when in ("before", "after"):
        rate, _ = figures(done, f"{when}: # frames/s, #× the gateway alone")
        assert rate > 0


def test_share_rates(model):
    done = script(f"share_rates --model {model} --rounds 1")
    assert len(done.stdout.splitlines()) == 2 * (4 + 1)  # Each wire has four layers and their sum.
    for wire in CONTRACT:
        line = f"{wire}, all layers: whole # ms, share's rate #%, coding #% with plain results, #% with two parity"
        whole, _, *coding = figures(done, line)
        assert min(whole, *coding) > 0


def test_agreement(tmp_path):
    """Ultralytics is too large to install here, so this covers the half that makes our records."""
    onnx.save(turner("yolov8"), export := tmp_path / "obb.onnx")
    Image.new("RGB", (640, 320)).save(picture := tmp_path / "wide.bmp")
    (case,) = cases_of(export, [picture])
    assert case["detections"] == answer(turner("yolov8"), Image.open(picture))["detections"] != []
    assert np.load(case["tensor"]).shape == (1, 3, 128, 128)
    assert "cannot read absent.onnx" in script("agreement absent.onnx", statuses=(2,)).stderr


def test_export_models(cache):
    """The tools are too large to install here, so this covers what comes before them."""
    refused = script("export_models yolov8x.onnx", statuses=(2,))
    assert "cannot make yolov8x.onnx; the files are yolov8s.onnx" in refused.stderr
    folder = cache / "models/exports"
    folder.mkdir(parents=True)
    for file in FILES:
        (folder / file).write_text("kept")
    assert script("export_models").stdout.splitlines() == [str(folder / file) for file in FILES]
    assert {path.read_text() for path in folder.iterdir()} == {"kept"}
    assert [path.name for path in cache.iterdir()] == ["models"]
