"""The cameras file, and its mistakes."""

import errno
import os
import threading
from unittest import mock

import onnx
import pytest

from edge_master.cameras.config import read_cameras
from edge_master.cameras.zones import Zone
from edge_master.errors import OptionError
from edge_master.serving.camera_models import assign_models, models_to_load
from edge_master.serving.loading import load_models
from edge_master.vision.overrides import Overrides
from edge_master.vision.slices import Slicing
from tests.support.cameras import ScriptedServer, jpeg, one_step_model
from tests.support.cameras_file import write_cameras
from tests.support.colour_finder import colour_finder, scene

DOOR = {"name": "door", "source": "rtsp://admin:secret@127.0.0.1:1/live"}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    for name, proto in (("finder", colour_finder()), ("other", colour_finder()), ("classes", one_step_model())):
        onnx.save(proto, folder / f"{name}.onnx")
    return {model.name: model for model in load_models(sorted(folder.iterdir()), Overrides)}


def test_every_key_is_read_and_paths_are_the_files_own(tmp_path):
    scene((8, 8)).save(tmp_path / "yard.png")
    (tmp_path / "password").write_text("secret\n")
    keys = {"labels": ["person"], "min_score": 0.5, "max_fps": 2, "zone": [[0, 0], [1, 0], [1, 1]], "slices": "320x240"}
    yard = {"name": "Hof 🚗", "source": "yard.png", "model": "mine.onnx"}
    file = read_cameras(
        write_cameras(tmp_path, DOOR | keys, yard, broker="127.0.0.1", username="me", password_file="password")
    )
    door = file.cameras[0]
    assert (door.labels, door.min_score, door.max_fps, door.slicing) == (("person",), 0.5, 2, Slicing((320, 240)))
    assert door.zone == Zone(((0, 0), (1, 0), (1, 1))) and door.inputs.cameras[0].forever
    assert [each.name for each in file.cameras[1].inputs.files] == [str(tmp_path / "yard.png")]
    assert file.cameras[1].model_file == tmp_path / "mine.onnx" and file.broker.password == "secret"
    assert "secret" not in repr(file)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"name": "door"}, "also the name of an earlier camera"),
        ({"name": ".."}, "more than dots"),
        ({"name": "a\nb"}, "printable"),
        ({"name": 7}, "text in quotes"),
        ({"source": "rtsp:/admin:secret@cam/1"}, "neither a file nor a camera"),
        ({"source": "admin:secret@cam"}, "neither a file nor a camera"),
        ({"source": "rstp://admin:secret@cam/1"}, "of no known kind"),
        ({"source": "rstp://cam/1?p=secret"}, "of no known kind"),
        ({"source": "rtsp://admin:p@secret/1@cam"}, "not clear where the host begins"),
        ({"lables": ["cat"]}, "did you mean 'labels'"),
        ({"labels": "cat"}, "a list of texts"),
        ({"labels": []}, "nothing would be found"),
        ({"min_score": 50}, "from 0 to 1"),
        ({"min_score": "0.5"}, "without quotes"),
        ({"max_fps": 0}, "from 0.001"),
        ({"max_fps": True}, "a number"),
        ({"zone": [[0, 0], [1, 1]]}, "3 to 256 corners"),
        ({"zone": [[0, 0], [640, 0], [640, 480]]}, "corner 2 that is not"),
        ({"zone": [0, 0, 1, 0, 1, 1]}, "corner 1 that is not"),
        ({"zone": [[0, 0], [0.5, 0.5], [1, 1]]}, "on one line"),
        ({"slices": "8x8"}, "sides from 32"),
        ({"slices": True}, "a size such as"),
    ],
)
def test_a_mistake_names_its_key_and_its_camera_and_no_password(tmp_path, change, words):
    with pytest.raises(OptionError, match=words) as refused:
        read_cameras(write_cameras(tmp_path, DOOR, DOOR | {"name": "yard"} | change))
    said = str(refused.value).replace(str(tmp_path), "")
    assert f"'{next(iter(change))}' in [[camera]]" in said and "2" in said and "secret" not in said


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("format = 1\n", "'camera' must come from 1 to 32 times"),
        ('format = 1\n[[camera]]\nname = "door"\n', "'source' .* is missing"),
        ('format = 1\n[[camera]]\nname = "door"\nsource = rtsp://admin:secret@cam\n', "line 4"),
        ("format = 2\n", "upgrade"),
    ],
)
def test_a_broken_file_is_refused(tmp_path, text, words):
    (path := tmp_path / "cameras.toml").write_text(text)
    with pytest.raises(OptionError, match=words) as refused:
        read_cameras(path)
    assert "secret" not in str(refused.value)


def test_a_streams_errors_name_its_camera_and_not_its_address(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    clip = b"--cut\r\n\r\n%s\r\n" % jpeg(0) * 2
    with ScriptedServer(lambda _: [b"HTTP/1.1 200 OK\r\nContent-Length: 99999\r\n\r\n" + clip]) as server:
        (door,) = read_cameras(write_cameras(tmp_path, DOOR | {"source": server.url + "?p=secret"})).cameras
        captures = list(door.inputs.cameras[0].connect(threading.Event()))
    assert {each.source for each in captures} == {"door"}
    assert str(captures[-1].content).startswith("cannot read 'door': it ended after")


def test_a_camera_takes_the_one_detector_with_its_spelling_and_its_threshold(tmp_path, models):
    file = read_cameras(write_cameras(tmp_path, DOOR | {"labels": ["Red", "red"]}))
    settled, (classes, finder) = assign_models(file, [models["classes"], models["finder"]])
    (door,) = settled.cameras
    assert (door.model, door.labels, door.min_score) == ("finder", ("red",), 0.25)
    assert finder.processor.decoder.min_score < finder.min_score == 0.25 and classes is models["classes"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "'model' .* is missing, and several are served: classes, finder, other"),
        ({"model": "yolo"}, "'model' .* which no --model gives"),
        ({"model": "finder", "labels": ["gren"]}, "'labels' .* did you mean 'green'"),
        ({"model": "classes", "min_score": 0.5}, "'min_score' .* applies to detectors"),
    ],
)
def test_keys_that_do_not_suit_the_models_are_refused(tmp_path, models, keys, words):
    with pytest.raises(OptionError, match=words):
        assign_models(read_cameras(write_cameras(tmp_path, DOOR | keys)), list(models.values()))


def test_a_served_model_stands_for_a_file_of_its_name_only_if_they_are_the_same(tmp_path, models):
    file = read_cameras(write_cameras(tmp_path, DOOR | {"model": "finder.onnx"}))
    onnx.save(colour_finder(), tmp_path / "finder.onnx")
    assert assign_models(file, [models["finder"]])[0].cameras[0].model == "finder"
    onnx.save(colour_finder(names=("cat", "dog", "fox")), tmp_path / "finder.onnx")
    with pytest.raises(OptionError, match="another file is served as finder"):
        assign_models(file, [models["finder"]])


def test_a_model_file_that_the_service_may_not_see_is_left_to_the_served_model(tmp_path, models, monkeypatch):
    file = read_cameras(write_cameras(tmp_path, DOOR | {"model": "finder.onnx"}))
    (tmp_path / "finder.onnx").touch()
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", mock.Mock(side_effect=PermissionError(errno.EACCES, "Permission denied")))
        settled, _ = assign_models(file, [models["finder"]])
    assert settled.cameras[0].model == "finder"


def test_without_models_the_cameras_name_their_own(tmp_path):
    def loads(*names):
        cameras = [DOOR | {"name": str(number), "model": name} for number, name in enumerate(names)]
        return models_to_load(read_cameras(write_cameras(tmp_path, DOOR, *cameras)))

    (tmp_path / "mine.onnx").touch()
    assert loads() == ["detr"]
    assert loads("mine.onnx", "resnet18", "mine.onnx") == [str(tmp_path / "mine.onnx"), "resnet18"]
    for name in ("yolo11n", "absent.onnx"):
        with pytest.raises(OptionError, match="'model' in"):
            loads(name)


def test_an_object_is_where_it_stands():
    notched = Zone(((0, 0.5), (0.4, 0.5), (0.5, 0.9), (0.6, 0.5), (1, 0.5), (1, 1), (0, 1)))
    boxes = {(0, 0, 20, 60): True, (0, 0, 20, 40): False, (90, 0, 110, 60): False, (180, 80, 200, 100): True}
    assert {box: notched.holds(box, (200, 100)) for box in boxes} == boxes
