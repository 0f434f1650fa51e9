"""Watched cameras in this process, with frames that the test hands over one at a time."""

import asyncio
import io
import queue
import threading
import time
import weakref
from contextlib import contextmanager, suppress
from dataclasses import replace
from unittest import mock

import onnx
import pytest
from PIL import Image

from edge_master.cameras.config import read_cameras
from edge_master.cameras.watcher import FAILED_FRAMES
from edge_master.cluster.roster import Roster
from edge_master.errors import TooLarge
from edge_master.execution.handle import ClusterHandle
from edge_master.planning.options import make_options
from edge_master.serving import camera_routes
from edge_master.serving.camera_models import assign_models, watch
from edge_master.serving.loading import load_models
from edge_master.serving.service import Service
from edge_master.sources.capture import Camera, Capture
from edge_master.sources.inputs import Inputs
from edge_master.vision.overrides import Overrides
from tests.support.agent_client import PATIENCE, wait_for
from tests.support.cameras_file import write_cameras
from tests.support.colour_finder import colour_finder, scene

RED = scene((192, 96), red=(32, 16, 80, 80))


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    onnx.save(colour_finder(), path := tmp_path_factory.mktemp("watcher") / "finder.onnx")
    return load_models([path], Overrides)


@contextmanager
def watching(folder, models, publisher=None, **keys):
    """Gives the service, the camera's watcher, and the queue from which the camera takes its captures."""
    frames = queue.Queue()

    def captures(stop):
        while not stop.is_set():
            with suppress(queue.Empty):
                yield replace(frames.get(timeout=0.02), arrived=time.monotonic())

    file = read_cameras(write_cameras(folder, {"name": "door", "source": "imagezmq://127.0.0.1:1"} | keys))
    door = replace(file.cameras[0], inputs=Inputs([], [Camera("door", captures, forever=True)]))
    file, fitted = assign_models(replace(file, cameras=(door,)), models)
    with (
        ClusterHandle.connect(Roster(())) as cluster,
        Service(cluster, make_options(0, plan="local"), fitted) as service,
        watch(file, service) as group,
    ):
        group.publisher = publisher
        yield service, group.cameras["door"], frames


def show(watcher, frames, content, **fields):
    before = watcher.stats.frames
    frames.put(Capture("door", content, **fields))
    wait_for(lambda: watcher.stats.frames > before)


@pytest.mark.parametrize("keys", [{}, {"slices": "96x96"}])
def test_no_decoded_picture_is_kept_and_a_viewer_still_gets_one(tmp_path, models, keys):
    made = []

    def decode():
        made.append(weakref.ref(picture := RED.copy()))
        return picture

    with watching(tmp_path, models, **keys) as (_, watcher, frames):
        show(watcher, frames, decode)
        assert watcher.record.size == RED.size and [each.label for each in watcher.record.answer.objects] == ["red"]
        wait_for(lambda: all(each() is None for each in made))
        assert Image.open(io.BytesIO(watcher.picture.jpeg())).getpixel((56, 60))[0] > 200


def test_a_picture_with_no_room_to_be_decoded_again_costs_no_event_and_no_viewer(tmp_path, models):
    publisher, sent = mock.Mock(), []

    async def view(watcher):
        async def send(message):
            sent.append(message)

        *_, stream = camera_routes.routes(mock.Mock(cameras={"door": watcher}), iter([False, True]).__next__)
        await stream.app({"type": "http", "method": "GET", "path_params": {"name": "door"}}, asyncio.Event().wait, send)

    with watching(tmp_path, models, publisher) as (_, watcher, frames):
        while not watcher.counts:
            show(watcher, frames, mock.Mock(side_effect=[RED, *[TooLarge("no room")] * 2]))
        wait_for(lambda: publisher.event.called or watcher.problem)
        assert watcher.state == "live"
        asyncio.run(view(watcher))
    ((event, snapshot),) = (call.args for call in publisher.event.call_args_list)
    assert (event.kind, event.label, snapshot) == ("appeared", "red", None)
    assert sent[-1] == {"type": "http.response.body"}


def test_a_camera_whose_frames_all_fail_is_not_live(tmp_path, models):
    with watching(tmp_path, models) as (_, watcher, frames):
        show(watcher, frames, b"no picture")
        assert watcher.state == "live"
        for _ in range(FAILED_FRAMES - 1):
            show(watcher, frames, b"no picture")
        wait_for(lambda: watcher.state == "failed")
        assert watcher.problem
        show(watcher, frames, RED.copy)
        assert (watcher.state, watcher.problem) == ("live", "")


def test_senders_that_take_turns_draw_a_warning_and_a_new_name_does_not(tmp_path, models, caplog):
    with watching(tmp_path, models) as (_, watcher, frames):
        for sender in "aabb":
            show(watcher, frames, RED.copy, sender=sender)
        assert "several senders" not in caplog.text
        show(watcher, frames, RED.copy, sender="a")
        assert "several senders" in caplog.text


def test_a_stop_does_not_wait_for_a_cameras_frame_to_run(tmp_path, models, caplog):
    go, busy = threading.Event(), threading.Semaphore(0)

    def hold(_):
        busy.release()
        go.wait(PATIENCE)

    with watching(tmp_path, models) as (service, watcher, frames):
        served = service.models["finder"]
        service.watchers.append(hold)
        clients = [service.submit_frame("finder", served.processor.fit(RED)) for _ in range(served.session.concurrency)]
        assert all(busy.acquire(timeout=PATIENCE) for _ in clients)
        frames.put(Capture("door", RED.copy))
        wait_for(lambda: service.pending()["finder"] > len(clients))
        service.stop()
        go.set()
    assert all(each.result().answer.objects for each in clients) and len(service.history()) == len(clients)
    assert watcher.record is None and "watching failed" not in caplog.text
