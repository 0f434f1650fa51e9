"""Command lines written for a release are still accepted, and give the keys and the answers that it gave."""

import json
import re

import numpy as np
import pytest
from PIL import Image

from tests.released.checks import assert_accurate, assert_keys_kept, assert_values_kept, plain_session
from tests.released.releases import ROOT
from tests.released.samples import write_samples

# One process prints every help page, since starting one for each would take ten times as long.
HELP_PAGES = """
import contextlib, io, json, os, re, runpy, sys

def page(program, *words):
    sys.argv = [program, *words, "--help"]
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        runpy.run_path(os.path.join(scripts, program), run_name="__main__")
    return text.getvalue()

scripts, os.environ["COLUMNS"] = sys.argv[1], "80"
pages = {program: page(program) for program in ("edge-agent", "edge-master")}
commands = pages["edge-master"].partition("Commands:")[2].partition("\\n\\n")[0]
for command in re.findall(r"(?m)^  (\\w\\S*)", commands):
    pages[command] = page("edge-master", command)
print(json.dumps(pages))
"""
# Values that a help page gives in its prose, and that would take too long to run.
LISTED = {
    "experiment": "layers stability scaling stragglers partitions",
    "bench": "uncoded replication paper tiles-no-retry every-conv coded verified auto throughput gbe 300m 100m wifi",
}
FAULTS = ("delay=1", "slow=2", "stall=1@0.1", "deaf=0.1", "drop=0.1", "corrupt=0.1", "crash=9")


def flags(page):
    """Return what a help page says of each flag: whether it takes a value or is required, its choices and default."""
    found = {}
    for name, value, prose in re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)( \S+)?(.*(?:\n   .*)*)", page):
        default = re.search(r"\[default:\s+([^];]+)", prose)
        listed = re.search(r":\s+((?:\w+,\s+)+\w+)\s+or\s+(\w+)\.", prose)  # if too many for the first column
        found[name] = {
            "takes a value": bool(value),
            "choices": set(value.strip().split("|")) if "|" in value else set(),
            "listed": {*re.split(r",\s+", listed[1]), listed[2]} if listed else set(),
            "default": default and default[1],
            "required": "[required]" in prose,
        }
    return found


@pytest.fixture
def sides(release, today, tmp_path):
    """Each version, the release first, with a folder of samples of its own."""
    return [(version, write_samples(tmp_path / version.name)) for version in (release, today)]


def test_every_command_keeps_its_flags_with_their_choices_and_defaults(release, today, tmp_path):
    released, current = (
        json.loads(version.python("-c", HELP_PAGES, version.scripts, cwd=tmp_path).stdout)
        for version in (release, today)
    )
    assert "run" in released and set(released) <= set(current)
    for command, page in released.items():
        old, new = flags(page), flags(current[command])
        assert "--help" in old and not old.keys() - new.keys(), f"{command} lost a flag"
        for name, flag in old.items():
            assert new[name]["takes a value"] == flag["takes a value"], (command, name)
            assert (new[name]["choices"] or new[name]["listed"]) >= flag["choices"], (command, name)
            assert flag["default"] in (None, new[name]["default"]), (command, name)
        for name, flag in new.items():
            assert not flag["required"] or old.get(name, {}).get("required"), f"{command} now requires {name}"
    for command, values in LISTED.items():
        words = re.findall(r"[\w-]+", re.sub(r"-\n +", "-", current[command]))
        assert set(values.split()) <= set(words), command


def test_run_gives_the_same_boxes_and_files_under_every_flag_for_pictures(sides):
    line = (
        "edge-master run coffee.png --model detector.onnx --plan local --input-size 96x64 --resize letterbox "
        "--mean 0.1,0.2,0.3 --deviation 1/2 --channel-order bgr --layout nchw --labels labels.txt --head yolov8 "
        "--min-score 0.4 --max-overlap 0.7 --max-frames 1 --max-fps 100 "
        "--json --save-outputs saved --annotate boxes.jpg --trace trace.json"
    )
    (released,), (current,) = (version.json(line, cwd=folder) for version, folder in sides)
    assert [box["label"] for box in released["detections"]] == ["cup", "cup", "spoon"]
    assert_keys_kept(released, current)
    assert_values_kept(released["detections"], current["detections"])
    (_, old), (_, new) = sides
    assert {path.name for path in old.iterdir()} <= {path.name for path in new.iterdir()}
    assert_accurate(np.load(new / "saved/000000.npz")["output"], np.load(old / "saved/000000.npz")["output"])


def test_run_keeps_the_records_of_streams_failed_frames_and_emulated_devices(sides):
    line = (
        "edge-master run frames/0.npy broken.npy clip.mjpeg --model classifier.onnx --head raw --plan every-conv "
        "--sim 1 --link gbe --json"
    )
    records = []
    for version, folder in sides:
        (folder / "broken.npy").write_text("not an array")
        Image.open(ROOT / "photos/coffee.png").convert("RGB").save(folder / "clip.mjpeg", "JPEG")
        records.append(sorted(version.json(line, cwd=folder, status=1), key=lambda record: record["source"]))
    assert {"outputs", "error", "position", "seconds", "emulated"} <= {key for record in records[0] for key in record}
    for released, current in zip(*records, strict=True):
        released.get("stragglers", []).clear()  # who was late depends on the moment
        assert_keys_kept(released, current)


def test_plan_takes_every_flag_for_a_simulation_and_a_code(sides):
    line = (
        "edge-master plan --model detector.onnx --shape input=1x3x64x64 --plan every-conv --code crme --split 2x1 "
        "--wire i16 --objective latency --verify --sim 3 --device pi5,pi4,pi3,zero2w --link wifi "
        "--reply 127.0.0.1:0 --insecure --remeasure --json"
    ) + "".join(f" --fault 0:{fault}" for fault in FAULTS)
    (released,), (current,) = (version.json(line, cwd=folder) for version, folder in sides)
    assert_keys_kept(released, current)
    assert [step["kind"] for step in current["steps"]] == [step["kind"] for step in released["steps"]]


def test_bench_keeps_its_keys_rows_and_files(sides):
    line = (
        "edge-master bench --model classifier.onnx --sim 1 --tolerate 0 --rows every-conv --frames 1 "
        "--straggler-frames 1 --healthy-only --out bench --json"
    )
    released, current = (json.loads(version.run(line, cwd=folder).stdout) for version, folder in sides)
    assert_keys_kept(released, current)
    assert current["format"] == released["format"]
    assert [each["row"] for each in current["results"]] == [each["row"] for each in released["results"]]
    folder = sides[1][1] / "bench"
    assert json.loads((folder / "bench.json").read_text()) == current and (folder / "bench.png").is_file()


def test_export_keeps_its_keys_and_names_and_the_released_files_still_run(sides):
    line = "edge-master export --model classifier.onnx --plan every-conv --split 2x1 --out export --agent 127.0.0.1:1"
    for version, folder in sides:
        version.run(f"{line} --agent 127.0.0.1:2", cwd=folder)  # a fixed plan contacts no agent
    released, current = (json.loads((folder / "export/plan.json").read_text()) for _, folder in sides)
    assert_keys_kept(released, current)
    assert current["format"] == released["format"]
    name = released["steps"][0]["files"]["1"]
    assert current["steps"][0]["files"]["1"] == name

    (_, old), (today, new) = sides
    feed = {"x": np.load(old / "frames/0.npy")}
    (expected,) = plain_session(old / "export" / name).run(None, feed)
    assert_accurate(plain_session(new / "export" / name).run(None, feed)[0], expected)
    today.run(f"edge-master run frames/0.npy --model export/{name} --plan local --save-outputs saved", cwd=old)
    assert_accurate(*np.load(old / "saved/000000.npz").values(), expected)
