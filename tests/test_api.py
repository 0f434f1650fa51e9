"""Cluster and InferenceSession, as a program that used ONNX Runtime meets them."""

import gc
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import psutil
import pytest

from edge_agent.protocol import Chunk
from edge_master import Cluster, ClusterError, InferenceSession, InputError, ModelError, OptionError
from edge_master.cluster.dispatcher import Dispatcher
from edge_master.cluster.upload import Upload
from tests.support.agent_client import wait_for
from tests.support.models import AWKWARD, Net, plain_session, reference, relative_error, small_cnn


@pytest.fixture(scope="module")
def cluster():
    with Cluster.simulate(3) as cluster:
        yield cluster


def coded(proto, cluster, **options):
    return InferenceSession(proto.SerializeToString(), cluster, **{"plan": "every-conv", **options})


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def dynamic_cnn(seed=0):
    net = Net(seed)
    x = net.input((1, 3, 16, 16), declared=["batch", 3, "height", "width"])
    return net.done(net.conv(net.op("Relu", net.conv(x, 3, 64, pads=[1] * 4)), 64, 64, strides=[2, 2], pads=[1] * 4))[0]


@pytest.mark.parametrize("plan", ["auto", "coded", "every-conv", "local"])
def test_it_stands_in_for_onnx_runtime(cluster, tmp_path, plan):
    proto, feed = AWKWARD["three_inputs"]()
    proto.metadata_props.add(key="author", value="someone")
    path = tmp_path / "model.onnx"
    path.write_bytes(proto.SerializeToString())
    ours, plain = InferenceSession(path, cluster, plan=plan), plain_session(path)

    def described(session):
        meta = session.get_modelmeta()
        values = [(value.name, value.type, value.shape) for value in session.get_inputs() + session.get_outputs()]
        return values, meta.custom_metadata_map, meta.producer_name, meta.graph_name, meta.version

    assert described(ours) == described(plain)
    names = [value.name for value in plain.get_outputs()]
    for asked in (None, [], names[::-1], names[1:]):
        got = ours.run(output_names=asked, input_feed=feed, run_options=None)
        assert isinstance(got, list)
        assert relative_error(got, plain.run(asked, feed)) <= 1e-4


@pytest.mark.parametrize("plan", ["auto", "every-conv"])
def test_dynamic_sizes(cluster, plan):
    proto = dynamic_cnn()
    session = coded(proto, cluster, plan=plan)
    for shape in [(1, 3, 16, 16), (3, 3, 7, 41), (1, 3, 1, 1), (2, 3, 33, 2), (1, 3, 5, 5), (1, 3, 16, 16)]:
        feed = {"x": noise(*shape)}
        assert relative_error(session.run(None, feed), reference(proto, feed)) <= 1e-4


@pytest.mark.parametrize("options", [{}, {"code": "crme"}, {"wire": "i16"}, {"verify": True}], ids=str)
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_spreads_no_further_than_in_onnx_runtime(cluster, options, value):
    proto, x = dynamic_cnn(), noise(1, 3, 16, 16)
    x[0, 1, 3, 4] = value
    (got,), (want,) = coded(proto, cluster, **options).run(None, {"x": x}), reference(proto, {"x": x})
    finite = np.isfinite(want)
    np.testing.assert_array_equal(got[~finite], want[~finite])
    assert relative_error(got[finite], want[finite]) <= 1e-4
    assert all(agent.state.usable for agent in cluster._handle.fleet.snapshot())


@pytest.mark.parametrize(
    "x",
    [
        noise(0, 3, 8, 8),
        noise(1, 8, 9, 3).transpose(0, 3, 1, 2),
        noise(1, 3, 16, 16)[:, ::-1, ::2],
        np.broadcast_to(np.float32(2), (1, 3, 8, 8)),
        noise(1, 3, 4, 4).tolist(),
    ],
    ids=["empty", "transposed", "strided", "read-only", "lists"],
)
def test_unusual_arrays(cluster, x):
    proto = dynamic_cnn()
    assert relative_error(coded(proto, cluster).run(None, {"x": x}), reference(proto, {"x": x})) <= 1e-4


def test_wrong_calls_are_named_and_do_no_harm(cluster):
    proto, feed = AWKWARD["dynamic_axes"]()
    session = coded(proto, cluster)
    for names, inputs, cause in [
        (None, {}, "'x' is missing"),
        (None, {"x": noise(1, 4, 9, 9)}, "has the shape"),
        (None, {"x": noise(1, 3, 2, 2)}, "cannot run on this input"),
        (None, {"x": noise(1, 3, 0, 9)}, "cannot run on this input"),
        (["scores"], feed, "no output named 'scores'"),
        (session.get_outputs()[0].name, feed, "must be a list"),
    ]:
        with pytest.raises(InputError, match=cause):
            session.run(names, inputs)
    assert relative_error(session.run(None, feed), reference(proto, feed)) <= 1e-4


def test_outputs_are_the_callers_to_keep_and_to_change(cluster):
    proto, feed = AWKWARD["odd_outputs"]()
    session, want = coded(proto, cluster), reference(proto, feed)
    kept = session.run(None, feed)
    for output in session.run(None, feed):
        output[...] = 7
    assert relative_error(kept, want) <= 1e-4
    assert relative_error(session.run(None, feed), want) <= 1e-4


def test_threads_and_sessions_share_a_cluster(cluster):
    protos = [dynamic_cnn(seed) for seed in range(3)]
    options = [{}, {"code": "crme", "tolerate": 0}, {"objective": "throughput"}]
    sessions = [coded(proto, cluster, **chosen) for proto, chosen in zip(protos, options, strict=True)]
    jobs = [(number % 3, {"x": noise(1, 3, 9 + number % 4, 12, seed=number)}) for number in range(60)]
    with ThreadPoolExecutor(8) as pool:
        outputs = list(pool.map(lambda job: sessions[job[0]].run(None, job[1]), jobs))
    for (which, feed), got in zip(jobs, outputs, strict=True):
        assert relative_error(got, reference(protos[which], feed)) <= 1e-4


def test_filters_cross_the_network_once(cluster, monkeypatch):
    chunks, original = [], Upload.next

    def watched(upload, now, window):
        message = original(upload, now, window)
        if isinstance(message, Chunk):
            chunks.append(message)
        return message

    monkeypatch.setattr(Upload, "next", watched)
    proto = dynamic_cnn(seed=99)
    coded(proto, cluster)
    assert chunks
    chunks.clear()
    with Cluster.connect(cluster.addresses) as restarted:
        for gateway, side in [(cluster, 16), (cluster, 23), (restarted, 9)]:
            session, feed = coded(proto, gateway), {"x": noise(1, 3, side, side)}
            assert relative_error(session.run(None, feed), reference(proto, feed)) <= 1e-4
            assert all(agent.loaded for agent in gateway._handle.fleet.snapshot())
    assert not chunks


def test_bad_arguments(cluster):
    source = small_cnn()[0].SerializeToString()
    for error, cause, call in [
        (TypeError, "Cluster.simulate", Cluster),
        (OptionError, "from 1 to", lambda: Cluster.simulate(0)),
        (ClusterError, "must be a Cluster", lambda: InferenceSession(source, None)),
        (ModelError, "does not exist", lambda: InferenceSession("absent.onnx", cluster)),
        (ModelError, "not ModelProto", lambda: InferenceSession(small_cnn()[0], cluster)),
        (ModelError, "ONNX", lambda: InferenceSession(b"<html>", cluster)),
        (OptionError, "from 0 to 2", lambda: InferenceSession(source, cluster, tolerate=3)),
        (OptionError, "plan must be", lambda: InferenceSession(source, cluster, plan="best")),
    ]:
        with pytest.raises(error, match=cause):
            call()


def test_a_closed_cluster_says_so(cluster):
    proto, feed = small_cnn()
    with Cluster.connect(cluster.addresses) as other:
        session = coded(proto, other)
    other.close()
    for call in (lambda: session.run(None, feed), lambda: coded(proto, other)):
        with pytest.raises(ClusterError, match="closed"):
            call()


def test_a_cluster_lives_as_long_as_its_last_session():
    proto, feed = small_cnn()
    session = coded(proto, Cluster.simulate(1))
    (agent,) = session._cluster._handle.simulation.pids
    gc.collect()
    assert relative_error(session.run(None, feed), reference(proto, feed)) <= 1e-4
    assert psutil.pid_exists(agent)
    del session
    wait_for(lambda: not psutil.pid_exists(agent))


def test_a_cluster_that_is_collected_on_its_own_thread_still_closes(cluster, monkeypatch):
    tick, forgotten = Dispatcher.tick, Cluster.connect(cluster.addresses)
    fleet, forgotten.cycle = forgotten._handle.fleet, forgotten

    def collecting(dispatcher, now):
        if dispatcher is fleet._dispatcher:
            gc.collect()
        return tick(dispatcher, now)

    gc.disable()
    try:
        del forgotten
        monkeypatch.setattr(Dispatcher, "tick", collecting)
        wait_for(lambda: fleet._transport._closed, 10)
    finally:
        gc.enable()


def test_a_session_that_is_collected_under_its_own_lock_does_not_deadlock(cluster):
    session = coded(small_cnn()[0], cluster, plan="auto")
    plans, session.cycle = session._session._plans, session
    del session

    def collect():
        with plans._lock:
            gc.collect()

    (thread := threading.Thread(target=collect, daemon=True)).start()
    thread.join(10)
    assert not thread.is_alive()
    wait_for(lambda: plans._closed)


def test_a_closed_session_frees_the_agents_and_says_so(cluster):
    proto, feed = small_cnn()
    with Cluster.connect(cluster.addresses) as own:
        with coded(proto, own) as session:
            assert relative_error(session.run(None, feed), reference(proto, feed)) <= 1e-4
            assert any(agent.loaded for agent in own._handle.fleet.snapshot())
        assert not any(agent.loaded for agent in own._handle.fleet.snapshot())
        session.close()
        with pytest.raises(ClusterError, match="closed"):
            session.run(None, feed)
        assert relative_error(coded(proto, own).run(None, feed), reference(proto, feed)) <= 1e-4


def test_providers_and_initializers_answer_as_in_onnx_runtime(cluster, caplog):
    proto, feed = small_cnn()
    ours, plain = coded(proto, cluster), plain_session(proto)
    assert ours.get_providers() == plain.get_providers()
    assert ours.get_overridable_initializers() == plain.get_overridable_initializers()
    for providers in None, ["CPUExecutionProvider"], [("CPUExecutionProvider", {})]:
        ours.set_providers(providers)
    assert "not available" not in caplog.text
    ours.set_providers(["CUDAExecutionProvider", "CPUExecutionProvider"], [{"device_id": 0}, {}])
    assert "'CUDAExecutionProvider' is not available" in caplog.text
    assert ours.get_providers() == ["CPUExecutionProvider"]
    for wrong in "CPUExecutionProvider", [3], [()]:
        with pytest.raises(OptionError, match="must be a list"):
            ours.set_providers(wrong)
    assert relative_error(ours.run(None, feed), reference(proto, feed)) <= 1e-4


def test_a_weight_that_is_listed_as_an_input_cannot_be_overridden_in_silence(cluster):
    proto, feed = small_cnn()
    weight = proto.graph.initializer[0]
    proto.graph.input.append(onnx.helper.make_tensor_value_info(weight.name, weight.data_type, weight.dims))
    session = coded(proto, cluster)
    assert session.get_overridable_initializers() == []
    with pytest.raises(InputError, match=f"no input named {weight.name!r}"):
        session.run(None, feed | {weight.name: np.zeros(weight.dims, np.float32)})


def test_a_dropped_cluster_frees_its_reply_port_for_the_next(cluster):
    with socket.create_server(("127.0.0.1", 0)) as free:
        reply = f"127.0.0.1:{free.getsockname()[1]}"
    for _ in range(5):
        assert Cluster.connect(cluster.addresses, reply=reply).addresses == cluster.addresses
