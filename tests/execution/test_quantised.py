"""Quantised and float16 models on real agents, with outputs equal to plain ONNX Runtime's."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from edge_master.execution.session import Session
from edge_master.graph.load import load_model
from edge_master.planning.options import make_options
from edge_master.planning.plan import StripStep, TiledStep, WholeStep
from edge_master.planning.tiled import Tiler
from edge_master.sim.cluster import SimulatedCluster
from tests.support.detectors import yolov8
from tests.support.models import Net, plain_session, relative_error, small_cnn
from tests.support.quantised import FORMS, quantised
from tests.support.strips import Patient, slow_devices

FEEDS = [{"x": x} for x in np.random.default_rng(0).random((4, 1, 3, 96, 128), np.float32)]


@pytest.fixture(scope="module")
def cluster():
    with slow_devices(3) as cluster:
        yield cluster


def worst_error(cluster, proto, feeds, kind, **options):
    """Run the frames under a plan that has this kind of step, and check that agents did some of the work."""
    plain, model = plain_session(proto), load_model(proto.SerializeToString())
    with Session(model, cluster, make_options(3, **options), policy=Patient()) as session:
        assert kind in map(type, session.plan.steps)
        # The gateway would take every frame that comes alone.
        with mock.patch("edge_master.execution.steps.whole.WholeExecutor._is_gateways_turn", return_value=False):
            results = [session.run(feed) for feed in feeds]
    assert any(report.remote_fraction > 0 for _, report in results)
    return max(
        relative_error([outputs[spec.name] for spec in model.outputs], plain.run(None, feed))
        for (outputs, _), feed in zip(results, feeds, strict=True)
    )


@pytest.mark.parametrize("form", FORMS)
def test_strips(cluster, form):
    with mock.patch.object(Tiler, "candidates", return_value=[]):
        assert worst_error(cluster, quantised(yolov8(), FEEDS[0], form)[0], FEEDS, StripStep, plan="tiled") == 0


@pytest.mark.parametrize("form", ["qdq", "qoperator", "islands"])
def test_tiles_take_no_notice_of_the_i16_wire(cluster, form, monkeypatch):
    measure = cluster.profiler.measure
    monkeypatch.setattr(cluster.profiler, "measure", lambda *given, **_: replace(measure(*given), linked=frozenset()))
    assert worst_error(cluster, quantised(yolov8(), FEEDS[0], form)[0], FEEDS, TiledStep, plan="tiled", wire="i16") == 0


def test_whole_frames_with_the_runtimes_own_operators(cluster):
    proto, _ = quantised(yolov8(), FEEDS[0], "qoperator")
    assert "com.microsoft" in {node.domain for node in proto.graph.node}
    assert worst_error(cluster, proto, FEEDS, WholeStep, objective="throughput") == 0


def test_an_output_that_lowering_makes_constant(cluster):
    net = Net()
    y = net.conv(net.input((1, 3, 96, 128)), 3, 16, pads=[1] * 4)
    proto, _ = quantised(*net.done(net.conv(y, 16, 16), net.op("Shape", y)))
    with mock.patch.object(Tiler, "candidates", return_value=[]):
        assert worst_error(cluster, proto, FEEDS, StripStep, plan="tiled") == 0


def test_float16(cluster):
    proto, feed = small_cnn(dtype=np.float16)
    with mock.patch.object(Tiler, "candidates", return_value=[]):
        assert worst_error(cluster, proto, [feed], StripStep, plan="tiled") <= 2**-10


def test_an_emulation_says_that_its_int8_speed_is_no_pis(caplog):
    with SimulatedCluster(1, device="pi4") as emulated:
        emulated.warn_about(load_model(small_cnn()[0].SerializeToString()))
        assert not caplog.text
        Session(
            load_model(quantised(*small_cnn())[0].SerializeToString()), emulated, make_options(1, plan="local")
        ).close()
    assert "no Pi's" in caplog.text
