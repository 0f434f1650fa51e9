"""Frigate's detector protocol, over real sockets and real agents."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from PIL import Image

from edge_master.errors import ModelError, OptionError
from edge_master.planning.options import make_options
from edge_master.serving import frigate, frigate_models, frigate_wire
from edge_master.serving.frigate import FrigateServer
from edge_master.serving.frigate_socket import frigate_endpoint
from edge_master.serving.service import Service
from edge_master.sim.cluster import SimulatedCluster
from tests.support.agent_client import wait_for
from tests.support.detectors import (
    LOOK_ALIKES,
    YOLOX_BOX,
    described,
    exported,
    giving,
    head_output,
    red_finder,
    red_on_black,
    yolox_output,
)
from tests.support.detr_exports import red_detr
from tests.support.disks import small_disk
from tests.support.frigate import AXES, FrigateDetector, tensor_of
from tests.support.serving import Server

HEIGHT, WIDTH = 64, 96
PICTURE = red_on_black((WIDTH, HEIGHT), (12, 8, 60, 48))
TENSOR = tensor_of(PICTURE)
RED = "/config/model_cache/red.onnx"  # where Frigate keeps its copy


def finder(head="yolov8"):
    return described(red_finder(head, (HEIGHT, WIDTH)), exported(head, LOOK_ALIKES[head][1], (HEIGHT, WIDTH)))


def constant(boxes, classes=30):
    metadata = exported("yolov8", classes, (HEIGHT, WIDTH))
    return giving(head_output("yolov8", boxes, 400, classes), shape=(1, 3, HEIGHT, WIDTH), metadata=metadata)


def saved(proto, path):
    path.write_bytes(proto.SerializeToString())
    return path


def assert_rows(got, *rows):
    np.testing.assert_allclose(got, np.vstack([*rows, np.zeros((20 - len(rows), 6))]), atol=1e-3)


def assert_red(got, index=1):
    assert_rows(got, (index, 0.81, 8 / HEIGHT, 12 / WIDTH, 48 / HEIGHT, 60 / WIDTH))


@pytest.fixture(scope="module")
def cluster():
    with SimulatedCluster(2) as cluster:
        yield cluster


@pytest.fixture
def service(cluster, tmp_path):
    """Two frames run at once, and two more may wait."""
    with Service(cluster, make_options(2, plan="every-conv", tolerate=0), queue=2) as service:
        service.add("red", saved(finder(), tmp_path / "served.onnx"))
        yield service


@pytest.fixture
def endpoint(service):
    with FrigateServer(service, "127.0.0.1:0", False) as server:
        yield server.endpoint


@pytest.fixture
def open_endpoint(service):
    with FrigateServer(service, "tcp://localhost:0", True) as server:
        yield server.endpoint


@contextmanager
def held(service):
    """Frames that start within the block end after it."""
    gate = threading.Event()
    service.watchers.append(lambda _: gate.wait(60))
    try:
        yield
    finally:
        gate.set()


def test_the_command_gives_known_boxes_of_served_and_sent_models(tmp_path):
    address = f"ipc://{tmp_path}/zmq"
    words = ("--model", saved(finder(), tmp_path / "red.onnx"), "--sim", 1, "--plan", "every-conv")
    with Server(*words, "--frigate", address, "--frigate-accept-models") as server:
        with FrigateDetector(address, RED) as first:
            assert_red(first.detect(TENSOR))
        with FrigateDetector(address, saved(finder("end2end"), tmp_path / "own.onnx")) as second:
            assert_red(second.detect(TENSOR), index=79)
        assert (first.uploads, first.log, second.uploads, second.log) == (0, [], 1, [])
        assert server.stop() == 0


def test_a_model_that_was_called_ready_during_the_start_is_sent_afterwards(service, tmp_path):
    path = saved(finder("end2end"), tmp_path / "own.onnx")
    with FrigateServer(None, "127.0.0.1:0", True) as server, FrigateDetector(server.endpoint, path) as detector:
        assert (detector.ready, detector.uploads) == (True, 0)
        server.attach(service)
        detector.timeout_ms = 100
        assert not detector.detect(TENSOR).any() and (detector.timeouts, detector.uploads) == (1, 1)
        detector.timeout_ms = 30_000
        wait_for(lambda: detector.detect(TENSOR).any())
        assert_red(detector.detect(TENSOR), index=79)


def test_a_sent_model_replaces_none_that_is_served(service, tmp_path):
    given = service.add("frigate-1-own", saved(finder(), tmp_path / "given.onnx"))
    path = saved(finder("end2end"), tmp_path / "own.onnx")
    with FrigateServer(service, "127.0.0.1:0", True) as server, FrigateDetector(server.endpoint, path):
        wait_for(lambda: len(service.models) == 3 or service.models[given.name] is not given)
        assert service.models[given.name] is given


def test_rows_are_the_best_twenty_within_the_picture(service, tmp_path):
    boxes = [(index, 2, index + 9, 30, 0.4 + index / 50, index) for index in range(25)]
    beyond = [(-8, 40, 200, 90, 0.99, 27), (100, 0, 120, 10, 0.98, 28)]
    service.add("many", saved(constant(boxes + beyond), tmp_path / "many.onnx"))
    with FrigateServer(service, "127.0.0.1:0", False) as server, ExitStack() as stack:
        many, red = (stack.enter_context(FrigateDetector(server.endpoint, path)) for path in ("many.onnx", RED))
        rest = [(kind, score, 2 / HEIGHT, x1 / WIDTH, 30 / HEIGHT, x2 / WIDTH) for x1, _, x2, _, score, kind in boxes]
        assert_rows(many.detect(TENSOR), (27, 0.99, 40 / HEIGHT, 0, 1, 1), *rest[:5:-1])
        assert_red(red.detect(TENSOR))


def test_every_layout_of_floats_and_bytes_gives_the_same_box(endpoint):
    with FrigateDetector(endpoint, RED, model_type="ssd") as detector:
        for layout in AXES:
            for dtype in ("float", "int"):
                assert_red(detector.detect(tensor_of(PICTURE, layout, dtype)))
        assert_red(detector.detect(tensor_of(PICTURE.resize((2 * WIDTH, 2 * HEIGHT), 0), "nhwc", "int")))


def test_yolox_is_sent_by_frigate_and_takes_values_up_to_255(open_endpoint, tmp_path):
    path = saved(giving(yolox_output((96, 128)), shape=(1, 3, 96, 128)), tmp_path / "yolox_tiny.onnx")
    picture, (left, top, right, bottom) = Image.new("RGB", (128, 96), "grey"), YOLOX_BOX
    row = (1, 0.81, top / 96, left / 128, bottom / 96, right / 128)
    with FrigateDetector(open_endpoint, path, model_type="yolox") as detector:
        assert_rows(detector.detect(tensor_of(picture, "nchw", "float_denorm")), row)
        assert_rows(detector.detect(tensor_of(picture, "nhwc", "int")), row)
        assert_rows(detector.detect(np.ones((1, 3, 96, 128), np.float32)), row)
        assert not detector.detect(tensor_of(picture, "nchw", "float")).any()
    (line,) = detector.log
    assert "input_dtype: float_denorm" in line


def test_a_fixed_batch_of_fractions_gives_its_box(service, tmp_path):
    output = head_output("yolov8", [(0.25, 0.5, 0.75, 1, 0.9, 2)], 126, 3).repeat(2, axis=0)
    proto = giving(output, shape=(2, 3, HEIGHT, WIDTH), metadata=exported("yolov8", 3, (HEIGHT, WIDTH)))
    service.add("two", saved(proto, tmp_path / "two.onnx"))
    with (
        FrigateServer(service, "127.0.0.1:0", False) as server,
        FrigateDetector(server.endpoint, "two.onnx") as detector,
    ):
        for dtype in ("float", "int"):
            assert_rows(detector.detect(tensor_of(PICTURE, "nchw", dtype)), (2, 0.9, 0.5, 0.25, 1, 0.75))


@pytest.mark.parametrize("beside_detr", [False, True])
def test_an_older_client_needs_no_handshake(service, tmp_path, beside_detr):
    if beside_detr:
        service.add("other", saved(red_detr("detr"), tmp_path / "other.onnx"))
    with FrigateServer(service, "127.0.0.1:0", False) as server, FrigateDetector(server.endpoint) as detector:
        header = json.dumps({"shape": TENSOR.shape, "dtype": "float32"}).encode()
        assert_red(detector.read(detector.exchange([header, TENSOR.tobytes()])))


@pytest.mark.parametrize("address", ["127.0.0.1:0", "ipc://{}/zmq"])
def test_frames_that_timed_out_do_not_pile_up_and_boxes_follow(service, tmp_path, caplog, address):
    with (
        FrigateServer(service, address.format(tmp_path), False) as server,
        FrigateDetector(server.endpoint, RED, timeout_ms=50) as detector,
    ):
        with held(service):
            for _ in range(2):
                service.submit("red", {"images": TENSOR})
            for _ in range(6):
                assert not detector.detect(tensor_of(red_on_black((WIDTH, HEIGHT), (0, 0, 9, 9)))).any()
                wait_for(lambda: service.pending() == {"red": 2})
        detector.timeout_ms = 30_000
        assert_red(detector.detect(TENSOR))
    wait_for(lambda: service.pending() == {"red": 0})
    assert (detector.timeouts, detector.uploads, detector.log, len(service.history())) == (6, 0, [], 3)
    assert caplog.text.count("raise request_timeout_ms") == 1


def test_detectors_run_at_once_on_the_agents_and_each_gets_its_own_box(cluster, service, endpoint):
    together = threading.Barrier(2, timeout=60)
    service.watchers.append(lambda _: together.wait())

    def watch(left):
        with FrigateDetector(endpoint, RED) as detector:
            for top in range(8):
                found = detector.detect(tensor_of(red_on_black((WIDTH, HEIGHT), (left, top, 80, 50))))
                assert_rows(found, (1, 0.81, top / HEIGHT, left / WIDTH, 50 / HEIGHT, 80 / WIDTH))

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(watch, (10, 40)))
    helpers = {address for frame in service.history() for address in frame.report.wins}
    assert helpers == set(cluster.simulation.addresses)


def test_a_full_queue_is_told_to_both_sides(service, endpoint, caplog):
    with FrigateDetector(endpoint, RED) as detector:
        with held(service):
            ahead = [service.submit("red", {"images": TENSOR}) for _ in range(4)]
            assert not detector.detect(TENSOR).any()
        for future in ahead:
            future.result(60)
        assert_red(detector.detect(TENSOR))
    (line,) = detector.log
    assert "the queue of red is full" in line and "the queue of red is full" in caplog.text


@pytest.fixture
def every_notice(monkeypatch):
    monkeypatch.setattr(frigate, "NOTICE_SECONDS", 0)


def test_a_bad_request_names_its_cause_in_frigates_log(every_notice, endpoint, caplog):
    def request(data=TENSOR, **header):
        usual = {"shape": data.shape, "dtype": data.dtype.name, "model_type": "yologeneric"}
        return [json.dumps(usual | header).encode(), data.tobytes()]

    cases = [
        ("correct the model's width and height", request(TENSOR[..., :32])),
        ("set input_dtype: float", request(tensor_of(PICTURE, input_dtype="float_denorm"))),
        ("'newer' is not decoded", request(model_type="newer")),
        ("is not decoded", request(model_type=["\x1b[2J"])),
        ("must be uint8 or float32", request(dtype="object")),
        ("bytes are not a float32 tensor", request(shape=[1, 3, 10**9, 10**9])),
        ("not that of one picture", request(shape=[1, 3, -HEIGHT, -WIDTH])),
        ("not that of one picture", request(shape=None)),
        ("not that of one picture", request(np.vstack([TENSOR, TENSOR]))),
        ("comes in 2 frames", request()[:1]),
        ("has no model_name", [b'{"model_request": true, "model_name": 5}']),
        *(("must begin with a JSON object", [text]) for text in (b"", b"\xff", b"[]", b"[" * 4000, b"{}".rjust(5000))),
    ]
    with FrigateDetector(endpoint, RED) as detector:
        for cause, frames in cases:
            caplog.clear()
            assert detector.read(detector.exchange(frames)) is None
            assert cause in detector.log.pop()
            assert cause in caplog.text and "\x1b" not in caplog.text
        assert_red(detector.detect(TENSOR))


def test_what_is_cut_off_on_the_way_is_told_to_the_operator(service, caplog, monkeypatch):
    monkeypatch.setattr(frigate_wire, "TENSOR_BYTES", 1000)
    with (
        FrigateServer(service, "127.0.0.1:0", False) as server,
        FrigateDetector(server.endpoint, RED, timeout_ms=50) as detector,
    ):
        assert not detector.detect(np.zeros((1, 1024, 1024, 3), np.uint8)).any()
        wait_for(lambda: "left before any frame had arrived" in caplog.text)
        detector.timeout_ms = 30_000
        assert not detector.detect(TENSOR).any() and "past the limit" in detector.log[0]
    with FrigateServer(service, "127.0.0.1:0", True) as server:
        with FrigateDetector(server.endpoint) as detector:
            detector.ask({"model_request": True, "model_name": "huge.onnx"})
        wait_for(lambda: "left without sending its model" in caplog.text)


def test_output_that_is_no_boxes_is_not_taken_for_an_empty_picture(open_endpoint, tmp_path):
    with FrigateDetector(open_endpoint, saved(constant([(0, 0, 9, 9, 7.0, 1)]), tmp_path / "logits.onnx")) as detector:
        assert not detector.detect(TENSOR).any()
    assert "cannot be read as boxes" in detector.log[0]


def test_an_unknown_model_is_neither_fetched_nor_replaced(service, endpoint, tmp_path, caplog):
    path = saved(finder(), tmp_path / "other.onnx")
    with FrigateDetector(endpoint, path) as detector:
        assert (detector.ready, detector.uploads) == (False, 0)
        assert "red.onnx" in caplog.text and "--frigate-accept-models" in caplog.text
        detector.ready = True  # as when it was the gateway that changed
        assert not detector.detect(TENSOR).any()
        assert "'other.onnx' is not served" in detector.log[-1]
        assert not detector.ask({"model_request": True, "model_name": str(path)})["model_loaded"]
        assert not detector.ask({"model_data": True, "model_name": "x.onnx"}, path.read_bytes())["model_saved"]
    assert list(service.models) == ["red"]


def test_a_sent_model_is_loaded_once_and_stalls_nobody(service, open_endpoint, tmp_path, monkeypatch):
    path, add = saved(finder("yolov5"), tmp_path / "v5.onnx"), service.add
    entered, gate = threading.Event(), threading.Event()
    monkeypatch.setattr(service, "add", lambda *arguments: (entered.set(), gate.wait(60), add(*arguments)))
    with ThreadPoolExecutor(2) as pool, FrigateDetector(open_endpoint, RED) as bystander:
        senders = [pool.submit(FrigateDetector, open_endpoint, path) for _ in range(2)]
        assert entered.wait(60)
        assert_red(bystander.detect(TENSOR))
        assert len(service.models) == 1
        gate.set()
        for sender in senders:
            with sender.result() as detector:
                assert_red(detector.detect(TENSOR), index=0)
    with FrigateDetector(open_endpoint, path) as later:
        assert (later.ready, later.uploads, list(service.models)) == (True, 0, ["red", "frigate-1-v5"])


def test_a_slow_load_does_not_cost_frigate_its_one_handshake(service, open_endpoint, tmp_path, monkeypatch):
    gate, add = threading.Event(), service.add
    monkeypatch.setattr(service, "add", lambda *arguments: (gate.wait(60), add(*arguments)))
    monkeypatch.setattr(frigate, "LOADING_SECONDS", 0)
    with FrigateDetector(open_endpoint, saved(finder(), tmp_path / "slow.onnx")) as detector:
        assert not detector.detect(TENSOR).any()
        gate.set()
        assert "still being loaded" in detector.log[0]
        wait_for(lambda: detector.detect(TENSOR).any())


def test_after_a_restart_a_detector_is_led_to_send_its_model_again(service, tmp_path):
    address = f"ipc://{tmp_path}/zmq"
    with ExitStack() as stack:
        with FrigateServer(service, address, True):
            detector = stack.enter_context(FrigateDetector(address, saved(finder("yolov5"), tmp_path / "v5.onnx")))
        service.remove("frigate-1-v5")
        with FrigateServer(service, address, True):
            detector.timeout_ms = 500
            assert not detector.detect(TENSOR).any()  # and not the boxes of the one model that is there
            detector.timeout_ms = 30_000
            assert_red(detector.detect(TENSOR), index=0)
    assert detector.uploads == 2


def test_a_models_name_is_never_a_path(service, open_endpoint, tmp_path):
    data, target = finder().SerializeToString(), tmp_path / "written.onnx"
    with FrigateDetector(open_endpoint) as detector:
        assert not detector.ask({"model_request": True, "model_name": str(tmp_path / "served.onnx")})["model_available"]
        for name in (str(target), "../\x00\ud800<b>\n"):
            assert detector.ask({"model_data": True, "model_name": name}, data)["model_loaded"]
        assert not detector.ask({"model_data": True, "model_name": "red.onnx"}, data)["model_loaded"]
    assert not target.exists()
    assert list(service.models)[2] == "frigate-2-_b_"


def outside(tensor):
    tensor.ClearField("raw_data")
    tensor.data_location = onnx.TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value="model.onnx")
    return tensor


def test_unfit_models_are_refused_with_the_cause(every_notice, service, open_endpoint, caplog, monkeypatch):
    monkeypatch.setattr(frigate_models, "MODEL_BYTES", 100_000)
    weights, sparse, foreign, endless = finder(), finder(), finder(), finder()
    outside(weights.graph.initializer[0])
    values, places = outside(numpy_helper.from_array(np.float32([1]))), numpy_helper.from_array(np.int64([0]))
    hidden = helper.make_sparse_tensor(values, places, [1])
    sparse.graph.node.append(helper.make_node("Constant", [], ["hidden"], sparse_value=hidden))
    foreign.graph.node[0].domain = "com.microsoft"
    endless.graph.node[0].op_type = "Loop"
    classifier = giving(np.ones((1, 10)), shape=(1, 3, HEIGHT, WIDTH))
    cases = [
        ("refers to another file", weights.SerializeToString()),
        ("refers to another file", sparse.SerializeToString()),
        ("operator 'com.microsoft Conv'", foreign.SerializeToString()),
        ("operator 'Loop'", endless.SerializeToString()),
        ("not read as a detector", classifier.SerializeToString()),
        ("not an ONNX model", b"TFL3 and so on"),
        ("not an ONNX model", b""),
        ("past the limit", bytes(100_001)),
    ]
    with FrigateDetector(open_endpoint) as detector:
        header = {"model_data": True, "model_name": "m.onnx"}
        for cause, data in cases:
            caplog.clear()
            assert detector.ask(header, data) == {"model_saved": False, "model_loaded": False}
            assert cause in caplog.text and list(service.models) == ["red"]
        assert detector.ask(header, finder().SerializeToString())["model_loaded"]


def test_only_a_model_that_nobody_uses_makes_room(service, open_endpoint, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(frigate_models, "MOST_MODELS", 1)
    first, second = (saved(finder(), tmp_path / name) for name in ("a.onnx", "b.onnx"))
    with FrigateDetector(open_endpoint, first) as user, FrigateDetector(open_endpoint, second) as refused:
        assert not refused.ready and "which is the limit" in caplog.text
        assert_red(user.detect(TENSOR))
    with FrigateDetector(open_endpoint) as detector:
        header = {"model_data": True, "model_name": "b.onnx"}
        wait_for(lambda: detector.ask(header, second.read_bytes())["model_loaded"])
    assert list(service.models) == ["red", "frigate-2-b"]


def test_stopping_finishes_what_was_accepted(service):
    server = FrigateServer(service, "127.0.0.1:0", False).__enter__()
    with (
        ThreadPoolExecutor(2) as pool,
        FrigateDetector(server.endpoint, RED) as early,
        FrigateDetector(server.endpoint, RED) as late,
    ):
        with held(service):
            found = pool.submit(early.detect, TENSOR)
            wait_for(lambda: service.pending()["red"])
            stopped = pool.submit(server.__exit__)
            wait_for(lambda: not late.detect(TENSOR[..., :1]).any() and "stopping" in late.log[-1])
            assert not stopped.done()
        assert_red(found.result(60))
        stopped.result(60)


def test_addresses(service, endpoint, tmp_path):
    assert frigate_endpoint("tcp://*:5556") == "tcp://0.0.0.0:5556"
    assert frigate_endpoint("[::1]") == "tcp://[::1]:5555"
    (tmp_path / "notes").write_text("kept")
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(str(tmp_path / "taken"))
        other.listen()
        for address, cause in (
            *((text, "takes HOST:PORT") for text in ("", "5555", ":5555", "udp://127.0.0.1:1", "ipc://")),
            (endpoint, "already in use"),
            (f"ipc://{tmp_path}/notes", "not a socket"),
            (f"ipc://{tmp_path}/taken", "another program"),
            (f"ipc://{tmp_path}/no/folder", "cannot listen"),
            (f"ipc://{tmp_path}/{'long' * 40}", "cannot listen"),
        ):
            with pytest.raises(OptionError, match=cause), FrigateServer(service, address, False):
                pass
    assert (tmp_path / "notes").read_text() == "kept"


def test_a_port_that_could_answer_nothing_is_not_opened(service):
    service.remove("red")
    with pytest.raises(ModelError, match="needs a detector"):
        FrigateServer(service, "127.0.0.1:0", False)


def test_a_sent_model_that_the_disk_cannot_take_is_refused_with_the_cure(open_endpoint, tmp_path, monkeypatch, caplog):
    with small_disk(tmp_path / "disk", 1) as disk:
        disk.fill()
        monkeypatch.setattr("tempfile.tempdir", str(disk.path))
        with FrigateDetector(open_endpoint, saved(finder(), tmp_path / "own.onnx")) as detector:
            assert not detector.ready
        assert f"cannot write {disk.path}: the disk is full" in caplog.text and "TMPDIR" in caplog.text
        assert not disk.files()


@pytest.mark.parametrize(
    ("form", "model_type", "index"), [("deploy", "dfine", 2), ("rfdetr", "rfdetr", 1), ("detr", "rfdetr", 1)]
)
def test_the_detr_family_gives_its_box_with_frigates_class_numbers(form, model_type, index, open_endpoint, tmp_path):
    with FrigateDetector(open_endpoint, saved(red_detr(form), tmp_path / "own.onnx"), model_type) as detector:
        for dtype in ("float", "int"):
            got = detector.detect(tensor_of(PICTURE, "nchw", dtype))
            assert_rows(got, (index, 0.9, 8 / HEIGHT, 12 / WIDTH, 48 / HEIGHT, 60 / WIDTH))
        assert not detector.detect(tensor_of(PICTURE, "nchw", "float_denorm")).any()
    (line,) = detector.log
    assert "set input_dtype: float" in line
