"""Pixels go out and answers come back, on real agents."""

from contextlib import closing
from unittest import mock

import numpy as np
import pytest
from PIL import Image

from edge_master.graph.load import load_model
from edge_master.pipeline.runner import Runner
from edge_master.planning.options import make_options
from edge_master.planning.tiled import Tiler
from edge_master.vision.forms import LEAN, PLAIN
from edge_master.vision.tasks.raw import RawOutputs
from tests.support.agent_client import wait_for
from tests.support.detectors import answer, exported, giving, head_output, processor, yolov8, yolox
from tests.support.strips import slow_devices

PROTO = yolov8(192, 256)
PIXELS, OUTPUT_BYTES = 3 * 192 * 256, 4 * 7 * 1008
PICTURE = Image.fromarray(np.random.default_rng(0).integers(0, 256, (20, 30, 3), np.uint8)).resize((300, 200))
MIN_SCORE = 0.8


@pytest.fixture(scope="module")
def cluster():
    with slow_devices(3) as cluster:
        yield cluster


def running(cluster, proto, reader, *forms, **options):
    return closing(Runner(load_model(proto.SerializeToString()), reader, cluster, make_options(3, **options), *forms))


def assert_same_boxes(got):
    got, want = got.json_fields()["detections"], answer(PROTO, PICTURE, min_score=MIN_SCORE)["detections"]
    assert want and [box["index"] for box in got] == [box["index"] for box in want]
    np.testing.assert_allclose([box["box"] for box in got], [box["box"] for box in want], atol=0.011)


def test_strips_send_pixels_and_take_back_few_candidates(cluster):
    reader, reports = processor(PROTO, min_score=MIN_SCORE), {}
    for form in (PLAIN, LEAN):
        with (
            mock.patch.object(Tiler, "candidates", return_value=[]),
            running(cluster, PROTO, reader, form, plan="tiled") as runner,
        ):
            result = wait_for(lambda: len((each := runner.answer(reader.fit(PICTURE))).report.wins) == 3 and each)
        assert_same_boxes(result.answer)
        reports[form] = result.report
    assert reports[PLAIN].bytes_sent - reports[LEAN].bytes_sent > 1.5 * PIXELS
    assert reports[PLAIN].bytes_received - reports[LEAN].bytes_received > OUTPUT_BYTES / 4


def test_yolox_offsets_keep_their_cells_when_each_strip_drops_candidates(cluster):
    proto = yolox(192, 256)
    reader, want = processor(proto, min_score=0.4), answer(proto, PICTURE, min_score=0.4)["detections"]
    with (
        mock.patch.object(Tiler, "candidates", return_value=[]),
        running(cluster, proto, reader, LEAN, plan="tiled") as runner,
    ):
        result = wait_for(lambda: len((each := runner.answer(reader.fit(PICTURE))).report.wins) == 3 and each)
    assert want and next(iter(result.outputs.values())).shape[1] < 1008
    np.testing.assert_allclose([each.box for each in result.answer.objects], [each["box"] for each in want], atol=0.011)


@mock.patch("edge_master.execution.steps.whole.WholeExecutor._is_gateways_turn", lambda _: False)
@mock.patch("edge_master.pipeline.runner.sustained_seconds", lambda *_: 0.0)  # The other costs are made up too.
@pytest.mark.parametrize("as_floats", [False, True], ids=["a picture", "Frigate's floats"])
def test_a_server_moves_to_the_lean_form_without_a_pause(cluster, as_floats):
    reader = processor(PROTO, min_score=MIN_SCORE)
    frame = reader.prepare(PICTURE) if as_floats else reader.fit(PICTURE)
    with running(cluster, PROTO, reader, PLAIN, LEAN, objective="throughput") as runner:
        assert runner.answer(frame).report.bytes_sent > 4 * PIXELS

        def is_lean():
            _, found, report = runner.answer(frame)
            assert_same_boxes(found)
            return PIXELS < report.bytes_sent < 1.01 * PIXELS and report.bytes_received < OUTPUT_BYTES / 2

        wait_for(is_lean)


def test_a_misread_head_gives_its_whole_raw_outputs(cluster, caplog):
    output = head_output("yolov8", [], 400, 3)
    output[0, 5, 7] = -3
    proto = giving(output, shape=(1, 3, 32, 32), metadata=exported("yolov8", 3, (32, 32)))
    reader = processor(proto)
    with running(cluster, proto, reader, LEAN) as runner:
        for _ in range(2):
            outputs, found, _ = runner.answer(reader.fit(PICTURE))
            assert isinstance(found, RawOutputs) and np.array_equal(*outputs.values(), output)
    assert caplog.text.count("such frames give raw outputs") == 1
