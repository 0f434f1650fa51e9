"""Detectors through the command and across real agents, and models that the command must explain."""

import json

import numpy as np
import onnx
import pytest
from PIL import Image

from edge_master.sim.cluster import SimulatedCluster
from tests.execution.test_tiled import AGENTS, deployed
from tests.support.agent_client import wait_for
from tests.support.command import ROOT, forked
from tests.support.detectors import answer, described, exported, processor, red_finder, red_on_black, yolov8
from tests.support.models import AWKWARD, small_cnn
from tests.vision.test_object_tasks import MAKERS

PHOTOS = ("coffee.png", "chelsea.png")


def run(words, folder, status=0):
    """The records, and what was said on stderr."""
    for name in ("stdout", "stderr"):
        (folder / name).unlink(missing_ok=True)
    got, stdout, stderr = forked(words, folder)
    assert got == status, stderr
    return [json.loads(line) for line in stdout.splitlines()], stderr


def assert_same_boxes(got, want):
    """Two that score alike may change places."""
    assert len(got) == len(want) >= 5
    for entry in want:
        close = {"score": pytest.approx(entry["score"], abs=1e-4), "box": pytest.approx(entry["box"], abs=0.05)}
        assert entry | close in got


@pytest.mark.parametrize(("task", "key"), [("segment", "mask"), ("pose", "keypoints"), ("obb", "corners")])
def test_masks_keypoints_and_corners_reach_the_record_and_the_drawing(task, key, folder):
    onnx.save(proto := MAKERS[task]("yolov8"), folder / "task.onnx")
    (record,), _ = run("run coffee.png --model task.onnx --json --plan local --annotate task.png", folder)
    photo = Image.open(folder / "coffee.png").convert("RGB")
    assert key in record["detections"][0] and record | answer(proto, photo) == record
    x1, y1, x2, y2 = map(round, record["detections"][0]["box"])
    marked = np.asarray(Image.open(folder / "task.png")) != np.asarray(photo)
    assert marked[y1 + 20 : y2 - 20, x1 + 20 : x2 - 20].any()


def test_a_yolov8_gives_the_same_boxes_across_agents_as_on_the_gateway(folder):
    onnx.save(yolov8(), folder / "yolo.onnx")
    words = f"run {' '.join(PHOTOS)} --model yolo.onnx --json"
    alone, said = run(f"{words} --plan local", folder)
    shared, _ = run(f"{words} --sim 3 --plan every-conv --code crme --fault 0:delay=600", folder)
    assert "assuming" not in said
    assert alone[0]["detections"] != alone[1]["detections"]
    for name, one, other in zip(PHOTOS, alone, shared, strict=True):
        with Image.open(folder / name) as photo:
            assert_same_boxes(one["detections"], answer(yolov8(), photo)["detections"])
        assert_same_boxes(other["detections"], one["detections"])
        assert other["rounds"]["coded"] > 50
        assert other["remote_share"] > 0.5


def test_and_the_same_from_tiles():
    proto = yolov8()
    reader = processor(proto)
    with Image.open(ROOT / "photos/coffee.png") as photo:
        frame, want = reader.prepare(photo), answer(proto, photo)["detections"]
    with SimulatedCluster(AGENTS) as cluster:
        cluster.fleet.wait_for_agents()
        with deployed(cluster, proto, frame.feed) as (_, run_frame):

            def agents_did_tiles():
                (output,), report = run_frame(frame.feed)
                found = reader.answer(frame, {reader.decoder.head.output: output})
                assert_same_boxes(found.json_fields()["detections"], want)
                return report.tiled and report.wins and not report.fallback

            wait_for(agents_did_tiles, 20)


def test_a_head_with_no_metadata_is_asked_for_and_then_labelled_and_drawn(folder):
    box = (100, 300, 260, 700)
    onnx.save(red_finder("yolov8"), folder / "bare.onnx")
    red_on_black((450, 800), box).save(folder / "tall.png")
    _, said = run("run tall.png --model bare.onnx --sim 2", folder, status=2)
    (line,) = said.splitlines()
    assert "name the head with --head" in line

    (folder / "names.txt").write_bytes("0 dog\r\n1 door\r\n".encode("utf-16"))
    flags = "--head yolov8 --labels names.txt --annotate out.png --plan local --json"
    (record,), said = run(f"run tall.png --model bare.onnx {flags}", folder)
    assert record["detections"] == [
        {"index": 1, "label": "door", "score": pytest.approx(0.81), "box": pytest.approx(box, abs=1)}
    ]
    assert "letterboxed to 640×640" in said
    with Image.open(folder / "out.png") as drawn:
        assert drawn.getchannel("G").crop((0, 300, 450, 800)).getbbox() == pytest.approx((100, 0, 260, 400), abs=1)


def test_arrays_need_no_head(folder):
    onnx.save(red_finder("yolov8", (32, 32)), folder / "bare.onnx")
    (record,), _ = run("run 0.npy --model bare.onnx --plan local --json", folder)
    assert list(record["outputs"].values()) == [[1, 6, 8400]]


def test_annotation_never_writes_over_an_input(folder):
    onnx.save(described(red_finder("yolov8"), exported("yolov8", 2)), folder / "yolo.onnx")
    (folder / "later.mp4").write_text("mine")
    _, said = run("run coffee.png later.mp4 --model yolo.onnx --plan local --annotate later.mp4 --json", folder, 2)
    assert "over the input" in said
    assert (folder / "later.mp4").read_text() == "mine"


def test_the_plan_of_a_quantised_model_says_what_stays_on_the_gateway(folder):
    onnx.save(AWKWARD["quantised"]()[0], folder / "net.onnx")
    (plan,), _ = run("plan --model net.onnx --sim 2 --plan every-conv --json", folder)
    assert [step["kind"] for step in plan["steps"]] == ["local", "coded"]
    assert "Conv stays here: it is quantised" in plan["steps"][0]["why"]


def test_weights_beside_the_model_are_used_or_named(folder):
    words = "run coffee.png --model net.onnx --plan local --json"
    (whole,), _ = run(words, folder)
    onnx.save(small_cnn()[0], folder / "net.onnx", save_as_external_data=True, location="net.onnx.data")
    (split,), _ = run(words, folder)
    assert np.allclose(*([entry["score"] for entry in record["top"]] for record in (whole, split)))
    (folder / "net.onnx.data").unlink()
    assert "net.onnx.data" in run(words, folder, status=2)[1]
