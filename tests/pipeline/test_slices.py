"""--slices, on real agents and through the commands."""

import io
import json
from contextlib import closing
from unittest import mock

import numpy as np
import onnx
import pytest

from edge_master.cluster.roster import Roster
from edge_master.execution.handle import ClusterHandle
from edge_master.graph.load import load_model
from edge_master.pipeline.runner import Runner
from edge_master.planning.options import make_options
from edge_master.serving.service import STUCK_SECONDS, Loaded, Service
from edge_master.vision.forms import LEAN
from edge_master.vision.slices import Slicing
from tests.support.agent_client import wait_for
from tests.support.colour_finder import colour_finder, scene
from tests.support.command import forked
from tests.support.detectors import giving, processor
from tests.support.models import small_cnn
from tests.support.serving import Server
from tests.support.strips import slow_devices

# Too small for the whole picture to show, on a corner of four slices, and larger than a slice.
BOXES = {"red": (20, 30, 30, 40), "green": (160, 82, 190, 112), "blue": (240, 96, 432, 240)}
PICTURE = scene((576, 288), **BOXES)


def assert_finds(detections, *colours):
    assert sorted(each["label"] for each in detections) == sorted(colours)
    for each in detections:
        np.testing.assert_allclose(each["box"], BOXES[each["label"]], atol=1 if len(colours) == 3 else 6)


@pytest.fixture
def folder(tmp_path):
    onnx.save(colour_finder(), tmp_path / "finder.onnx")
    onnx.save(small_cnn()[0], tmp_path / "classes.onnx")
    PICTURE.save(tmp_path / "scene.png")
    return tmp_path


@mock.patch("edge_master.pipeline.runner.sustained_seconds", lambda *_: 0.0)  # The other costs are made up too.
@mock.patch("edge_master.execution.plan_manager.time_graph", lambda *_: 1.0)
def test_slices_go_to_different_agents_and_no_box_is_lost_with_one():
    proto = colour_finder()
    reader, model = processor(proto), load_model(proto.SerializeToString())
    with (
        slow_devices(3) as cluster,
        closing(Runner(model, reader, cluster, make_options(3), LEAN, sliced=True)) as runner,
    ):

        def report():
            _, found, made = runner.answer(reader.fit(PICTURE), Slicing())
            assert_finds(found.json_fields()["detections"], *BOXES)
            return made

        assert runner.session.plan.pipelined
        wait_for(lambda: len(report().wins) == 3)
        cluster.simulation.freeze(0)
        wait_for(lambda: cluster.fleet.addresses[0] in report().stragglers)
        cluster.simulation.kill(1)
        wait_for(lambda: report().wins.keys() == {cluster.fleet.addresses[2]})


def test_a_picture_whose_slices_go_on_ending_is_not_taken_for_stuck(folder, monkeypatch):
    proto, now, verdicts = colour_finder(), [0.0], []
    monkeypatch.setattr("edge_master.pipeline.watchdog.time", mock.Mock(monotonic=lambda: now[0]))
    monkeypatch.setattr("edge_master.pipeline.runner.in_order", lambda work, items, *_, **__: map(work, items))
    reader, model = processor(proto), load_model(proto.SerializeToString())
    loaded = Loaded("finder", folder, model, reader, slicing=Slicing())
    with (
        ClusterHandle.connect(Roster(())) as cluster,
        Service(cluster, make_options(0, plan="local"), [loaded]) as service,
    ):
        session = service.models["finder"].session

        def slowly(feed, run=session.run):
            now[0] += STUCK_SECONDS * (0.9 if len(verdicts) < 5 else 1.1)
            verdicts.append(service.needs_restart())
            return run(feed)

        monkeypatch.setattr(session, "run", slowly)
        service.submit_sliced("finder", lambda: reader.fit(PICTURE)).result(60)
    assert verdicts[:6] == [False] * 5 + [True]


def test_the_first_plan_is_for_the_slices_and_not_for_a_picture_that_lies_the_other_way(monkeypatch):
    stated = {"format": 1, "size": [32, 48], "crop_fraction": 1, "resample": "box", "mean": [0], "deviation": [1]}
    metadata = {"fcdcc.preprocessing": json.dumps(stated | {"resize": "stretch", "follow_orientation": True})}
    proto = giving(np.zeros((1, 10, 6)), shape=(1, 3, "height", "width"), metadata=metadata)
    reader, model = processor(proto, head="end2end"), load_model(proto.SerializeToString())
    with (
        ClusterHandle.connect(Roster(())) as cluster,
        closing(Runner(model, reader, cluster, make_options(0, plan="local"), sliced=True)) as runner,
    ):
        monkeypatch.setattr(runner.session, "prepare", prepare := mock.Mock())
        runner.answer(reader.fit(scene((100, 200))), Slicing((64, 64)))
    assert [call.args[0]["images"].shape for call in prepare.call_args_list] == [(1, 3, 32, 48)]


def test_run_finds_a_small_object_only_with_slices(folder):
    for flags, colours in (("", ("green", "blue")), ("--slices 96x96 --slice-overlap 0.25", BOXES)):
        status, stdout, stderr = forked(f"run scene.png --model finder.onnx --plan local --json {flags}", folder)
        assert status == 0, stderr
        assert_finds(json.loads(stdout)["detections"], *colours)


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--slices 0x640", 2, "--slices takes sides from 32 to 65,535 pixels, not '0x640'"),
        ("--slices big", 2, "--slices takes a size such as 640x480, or auto"),
        ("--slices auto --slice-overlap nan", 2, "a fraction from 0 to 0.9"),
        ("--slice-overlap 0.1", 2, "needs --slices"),
        ("--slices auto --save-outputs out", 2, "--slices makes many"),
        ("--slices auto --model classes.onnx", 2, "--slices applies to detectors"),
        ("--slices 32 --slice-overlap 0.5", 1, "into 595, and the limit is 256"),
    ],
)
def test_impossible_slices_are_refused_in_one_line(folder, flags, status, words):
    ended, stdout, stderr = forked(f"run scene.png --model finder.onnx --plan local {flags}", folder)
    (line,) = (stdout if status == 1 else stderr).splitlines()
    assert ended == status and words in line


def test_serve_slices_the_pictures_of_its_detectors(folder):
    models = ("--model", folder / "finder.onnx", "--model", folder / "classes.onnx")
    with Server(*models, "--plan", "local", "--slices", "auto") as server:
        PICTURE.save(body := io.BytesIO(), "PNG")
        assert_finds(server.post("/v2/models/finder/picture", body.getvalue()).json()["detections"], *BOXES)
        refused = server.post("/v2/models/finder/picture", b"no picture")
        assert refused.status == 400 and "picture" in refused.json()["error"]
