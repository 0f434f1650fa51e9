"""Bad requests and bad clients. The server runs in this process, so that a test can hold its frames and shorten its
limits; the sockets are real."""

import gzip
import http.client
import json
import socket
import struct
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from edge_master.cluster.roster import Roster
from edge_master.errors import InputError, OptionError
from edge_master.execution.handle import ClusterHandle
from edge_master.graph.load import load_model
from edge_master.planning.options import make_options
from edge_master.serving import app, bodies, server, service, tensors
from edge_master.serving.access import Access
from edge_master.vision.processor import Processor
from tests.support.agent_client import wait_for
from tests.support.command import ROOT
from tests.support.deepstack import post_form
from tests.support.models import Net
from tests.support.serving import Reply, binary_output, binary_request, metric, request

INFER, PICTURE = "/v2/models/net/infer", "/v2/models/net/picture"
X = np.arange(12, dtype=np.float32).reshape(1, 3, 2, 2)
LARGE = np.zeros((1, 3, 1024, 2048), np.float32)  # 24 MiB, which no socket's buffers take
PLACES = 3  # two running frames, and a queue of one


def negation():
    net = Net()
    proto, _ = net.done(net.op("Neg", net.input(X.shape, declared=[1, 3, "height", "width"])))
    return load_model(proto.SerializeToString())


class Gateway:
    """Frames run only while `gate` is set."""

    def __init__(self, stack):
        self._stack, self.gate, self.started, ready = stack, threading.Event(), 0, threading.Event()
        model, path = negation(), Path("/nonexistent/net.onnx")
        cluster = stack.enter_context(ClusterHandle.connect(Roster(())))
        loaded = service.Loaded("net", path, model, Processor(model, path))
        self.service = stack.enter_context(service.Service(cluster, make_options(0, plan="local"), [loaded], queue=1))
        session = self.service.models["net"].session
        self._run, session.run = session.run, self._gated
        self.gate.set()
        listener = stack.enter_context(server.bind("127.0.0.1", 0))
        self.port = listener.getsockname()[1]
        self.http = server.HttpServer(
            app.make_app(self.service, Access("127.0.0.1", self.port)), self.service, ready.set, lambda: None
        )
        self.thread = threading.Thread(target=self.http.run, args=([listener],))
        self.thread.start()
        stack.callback(self._end)
        assert ready.wait(60)

    def _gated(self, feed):
        self.started += 1
        self.gate.wait()
        return self._run(feed)

    def _end(self):
        self.gate.set()
        self.http.should_exit = True
        self.thread.join()

    def get(self, path, headers=None):
        return request(self.port, "GET", path, None, headers)

    def post(self, path, body, headers=None):
        return request(self.port, "POST", path, body, headers)

    def connect(self):
        return self._stack.enter_context(socket.create_connection(("127.0.0.1", self.port), 60))

    def begin(self, x=X, sent=None):
        """A connection on which an inference has been sent, or only `sent` bytes of its body."""
        body, headers = binary_request({"x": x})
        lines = "".join(f"{key}: {value}\r\n" for key, value in (headers | {"Content-Length": len(body)}).items())
        connection = self.connect()
        connection.sendall(f"POST {INFER} HTTP/1.1\r\nHost: localhost\r\n{lines}\r\n".encode() + body[:sent])
        return connection

    def fill(self):
        self.gate.clear()
        connections = []
        for count in range(1, PLACES + 1):
            connections.append(self.begin(X + count))
            wait_for(lambda count=count: self.service.pending()["net"] == count)
        return connections

    def works(self):
        return np.array_equal(binary_output(self.post(INFER, *binary_request({"x": X}))), -X)


def answer(connection):
    with http.client.HTTPResponse(connection) as response:
        response.begin()
        return Reply(response.status, response.headers, response.read())


def is_closed(connection):
    try:
        while connection.recv(1 << 20):
            pass
    except ConnectionResetError:
        pass
    return True


def refusal(reply):
    return reply.status, reply.json()["error"]


@pytest.fixture(scope="module")
def shared():
    with ExitStack() as stack:
        yield Gateway(stack)


@pytest.fixture
def gateway(monkeypatch):
    monkeypatch.setattr(server, "TICK_SECONDS", 0.05)
    with ExitStack() as stack:
        yield Gateway(stack)


def tensor(**changes):
    return {"name": "x", "datatype": "FP32", "shape": [1, 3, 1, 1], "data": [1, 2, 3]} | changes


def sized(size, **changes):
    return tensor(data=None, parameters={"binary_data_size": size}, **changes)


@pytest.mark.parametrize(
    ("sent", "binary", "cause"),
    [
        (b"", b"", "not JSON"),
        (b"\xff\xfe{", b"", "not JSON"),
        (b"[" * 100_000, b"", "not JSON"),
        (b"[]", b"", "must be a JSON object"),
        ({}, b"", "lacks 'inputs'"),
        ({"inputs": {}}, b"", "'inputs' of the request must be a list"),
        ({"inputs": []}, b"", "'x' is missing"),
        ({"inputs": ["x"]}, b"", "each input must be a JSON object"),
        ({"inputs": [tensor(name="y\ud800")]}, b"", r"no input tensor named 'y\ud800'; it has ['x']"),
        ({"inputs": [tensor(), tensor()]}, b"", "given twice"),
        ({"inputs": [tensor(datatype="fp32")]}, b"", "'fp32', and the model takes FP32"),
        ({"inputs": [tensor(shape=None)]}, b"", "lacks 'shape'"),
        ({"inputs": [tensor(shape=[1, 3, -1, 1])]}, b"", "none below 0"),
        ({"inputs": [tensor(shape=[True, 3, 1.0, 1])]}, b"", "whole numbers"),
        ({"inputs": [tensor(shape=[0, 3, 10**9, 10**30], data=[])]}, b"", "past the limit"),
        ({"inputs": [tensor(shape=[3, 1, 1, 1])]}, b"", "has the shape [3, 1, 1, 1], and the model takes"),
        ({"inputs": [tensor(data=[1, 2])]}, b"", "has 2 values, and the shape [1, 3, 1, 1] takes 3"),
        ({"inputs": [tensor(data=[[1], [2], [3]])]}, b"", "nested as [3, 1]"),
        ({"inputs": [tensor(data=[[1, 2], [3]])]}, b"", "differ in length"),
        ({"inputs": [tensor(data=[1, "2", 3])]}, b"", 'it holds "2"'),
        ({"inputs": [tensor(data=[1, None, 3])]}, b"", "it holds null"),
        ({"inputs": [tensor(data=[1, 2, 1e300])]}, b"", "is not FP32: overflow"),
        ({"inputs": [tensor(data=[1, 2, 10**400])]}, b"", "is not FP32"),
        ({"inputs": [tensor(data=None)]}, b"", "needs either 'data' or"),
        ({"inputs": [tensor(parameters={"shared_memory_region": "a"})]}, b"", "does not support"),
        ({"inputs": [tensor()], "id": 7}, b"", "'id' of the request must be a string"),
        ({"inputs": [tensor()], "outputs": [{"name": "z"}]}, b"", "no output tensor named 'z'"),
        ({"inputs": [sized(12)]}, bytes(8), "8 bytes of binary data are left"),
        ({"inputs": [sized(-12)]}, bytes(12), "binary_data_size of -12"),
        ({"inputs": [sized(8)]}, bytes(8), "has 8 bytes, and FP32 of shape [1, 3, 1, 1] takes 12"),
        ({"inputs": [sized(12)]}, bytes(16), "4 bytes of the body belong to no input"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_tensor_gets_a_400_that_names_the_cause(shared, sent, binary, cause):
    text = sent if isinstance(sent, bytes) else json.dumps(sent).encode()
    status, error = refusal(shared.post(INFER, text + binary, {"Inference-Header-Content-Length": len(text)}))
    assert status == 400 and cause in error


@pytest.mark.parametrize(
    ("datatype", "data", "cause"),
    [
        ("UINT8", [256], "out of bounds"),
        ("UINT64", [-1], "is not UINT64"),
        ("INT32", [1.5], "it holds 1.5"),
        ("BOOL", ["true"], 'it holds "true"'),
        ("BYTES", ["\ud800"], "surrogates"),
        ("BYTES", struct.pack("<I", 9) + b"short", "runs past"),
        ("BYTES", struct.pack("<I", 1) + b"\xff", "not UTF-8"),
    ],
)
def test_values_are_never_bent_to_fit_their_type(datatype, data, cause):
    net = Net()
    proto, _ = net.done(net.op("Identity", net.input((1,), dtype=tensors.DATATYPES[datatype])))
    binary = data if isinstance(data, bytes) else b""
    entry = (sized(len(binary)) if binary else tensor(data=data)) | {"datatype": datatype, "shape": [1]}
    text = json.dumps({"inputs": [entry]}).encode()
    with pytest.raises(InputError, match=cause):
        tensors.read_request(load_model(proto.SerializeToString()), bytearray(text + binary), len(text))


def form(*parts, end=b"--b--\r\n"):
    return b"".join(b"--b\r\nContent-Disposition: form-data; %s\r\n\r\nabc\r\n" % part for part in parts) + end


FORM, FILE = {"Content-Type": "multipart/form-data; boundary=b"}, b'name="a"; filename="a.jpg"'


@pytest.mark.parametrize(
    ("path", "body", "headers", "status", "cause"),
    [
        (INFER, b"{}", {"Inference-Header-Content-Length": "-1"}, 400, "a number of bytes"),
        (INFER, b"{}", {"Inference-Header-Content-Length": "3"}, 400, "the whole body has 2 bytes"),
        (INFER, binary_request({"x": X})[0], {}, 400, "Inference-Header-Content-Length must give"),
        (INFER, b"{}", {"Content-Encoding": "gzip"}, 400, "not gzip"),
        (INFER, zlib.compress(b"{}")[:-2], {"Content-Encoding": "deflate"}, 400, "cut short"),
        (INFER, b"{}", {"Content-Encoding": "br"}, 415, "'br' is not supported"),
        (INFER, b"[" + b"0," * tensors.JSON_VALUES + b"0]", {}, 413, "as binary data"),
        (PICTURE, b"", {}, 400, "empty"),
        (PICTURE, b"<html>", {}, 400, "holds HTML"),
        (PICTURE, (ROOT / "photos/coffee.png").read_bytes()[:-2000], {}, 400, "cut short"),
        (PICTURE, form(FILE), FORM, 400, "not a picture"),
        (PICTURE, form(FILE, FILE), FORM, 400, "holds 2 files"),
        (PICTURE, form(b'name="a"'), FORM, 400, "holds 0 files"),
        (PICTURE, form(FILE, end=b""), FORM, 400, "the form is cut short"),
        (PICTURE, form(*[b'name="a"'] * 33), FORM, 400, "more than 32 parts"),
        (PICTURE, form(FILE), {"Content-Type": "multipart/form-data"}, 400, "no boundary"),
        ("/v2/models/net", b"{}", {}, 405, "Not Allowed"),
        ("/v2/repository/index", b"", {}, 404, "Not Found"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_body_is_refused_by_name(shared, path, body, headers, status, cause):
    got, error = refusal(shared.post(path, body, headers))
    assert got == status and cause in error


def test_a_body_past_the_limit_gets_413_before_any_of_it_is_sent(shared):
    status, error = refusal(shared.post(INFER, None, {"Content-Length": bodies.BODY_BYTES + 1}))
    assert status == 413 and "64 MiB" in error


def test_a_body_that_does_not_state_its_size_gets_413_too(shared):
    megabyte = bytes(1 << 20)
    assert shared.post(PICTURE, iter([megabyte] * 65), {"Connection": "close"}).status == 413
    status, error = refusal(shared.post(INFER, gzip.compress(megabyte) * 4000, {"Content-Encoding": "gzip"}))
    assert status == 413 and "inflated" in error


def test_json_answers_come_whole_up_to_their_limit(shared, monkeypatch):
    x = np.arange(3 * tensors._VALUES_AT_ONCE + 3, dtype=np.float32).reshape(1, 3, 1, -1)
    text = json.dumps({"inputs": [sized(x.nbytes, shape=x.shape)]}).encode()
    sent = text + x.tobytes(), {"Inference-Header-Content-Length": len(text)}
    monkeypatch.setattr(tensors, "JSON_VALUES", x.size)
    assert shared.post(INFER, *sent).json()["outputs"][0]["data"] == (-x).ravel().tolist()
    monkeypatch.setattr(tensors, "JSON_VALUES", x.size - 1)
    status, error = refusal(shared.post(INFER, *sent))
    assert status == 413 and "binary_data_output" in error
    assert np.array_equal(binary_output(shared.post(INFER, *binary_request({"x": x}))), -x)


def test_a_port_that_is_taken_while_the_models_deploy_is_named(shared):
    with server.bind("127.0.0.1", 0) as slower, socket.create_server(slower.getsockname()):
        late = server.HttpServer(shared.http.config.app, shared.service, pytest.fail, pytest.fail)
        with ThreadPoolExecutor(1) as pool, pytest.raises(OptionError, match="in use; give --listen another port"):
            pool.submit(late.run, [slower]).result()


@pytest.mark.parametrize(
    ("accepted", "dense", "coding"),
    [
        ("gzip, deflate", True, None),
        ("gzip, deflate", False, "gzip"),
        ("*", False, "gzip"),
        ("gzip;q=0.5, identity", False, None),
        ("gzip, identity;q=0", True, "gzip"),
        ("deflate, *;q=0", True, "deflate"),
        ("gzip, identity;q=0.1, *;q=0", True, None),
        ("br, identity;q=0", False, None),
    ],
)
def test_a_response_is_compressed_where_that_pays_or_is_demanded(shared, accepted, dense, coding):
    x = np.random.default_rng(0).standard_normal((1, 3, 64, 64), np.float32) if dense else LARGE[:, :, :64, :64]
    body, headers = binary_request({"x": x})
    reply = shared.post(INFER, body, headers | {"Accept-Encoding": accepted})
    assert reply.headers["Content-Encoding"] == coding
    plain = zlib.decompress(reply.body, 32 + zlib.MAX_WBITS) if coding else reply.body
    assert np.array_equal(binary_output(reply._replace(body=plain)), -x)


def test_deepstacks_route_says_when_no_detector_is_served(shared):
    reply = post_form(shared.port, {"api_key": "not needed", "image": b""})
    assert (reply.status, reply.json()["success"]) == (404, False) and "no detector" in reply.json()["error"]
    assert post_form(shared.port, {"image": b""}, headers={"Origin": "http://other.example"}).status == 403


def test_large_compressed_bodies_arrive_whole_both_ways(shared):
    x = np.arange(3 << 19, dtype=np.float32).reshape(1, 3, 512, 1024) // 4096
    body, headers = binary_request({"x": x})
    two_streams = gzip.compress(body[: 2 << 20], 1) + gzip.compress(body[2 << 20 :], 1)
    codings = {"Content-Encoding": "gzip", "Accept-Encoding": "br, gzip;q=0, deflate;q=0.5"}
    reply = shared.post(INFER, two_streams, headers | codings)
    assert reply.headers["Content-Encoding"] == "deflate"
    assert np.array_equal(binary_output(reply._replace(body=zlib.decompress(reply.body))), -x)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:8000"}, 200),
        ({"Host": "[::1]:8000", "Origin": "http://[::1]:8000"}, 200),
        ({"Host": "gateways"}, 200),  # as nginx sends by default
        ({"Host": "gateways", "Origin": "https://cameras.example", "Sec-Fetch-Site": "same-origin"}, 200),
        ({"Host": "rebound.example:8000", "Sec-Fetch-Site": "same-origin"}, 403),
        ({"Host": "localhost.example"}, 403),
        ({"Host": "localhost:8000", "Origin": "http://other.example"}, 403),
        ({"Host": "localhost:8000", "Origin": "http://localhost:3000"}, 403),
        ({"Host": "localhost:8000", "Origin": "null"}, 403),
        ({"Host": "localhost:8000", "Sec-Fetch-Site": "same-site"}, 403),
    ],
)
def test_with_no_token_a_foreign_page_is_kept_out(shared, headers, status):
    body, sizes = binary_request({"x": X})
    assert shared.post(INFER, body, sizes | headers).status == shared.get("/metrics", headers).status == status


def test_a_full_queue_refuses_before_the_body_comes_and_loses_nothing(gateway):
    accepted = gateway.fill()
    reply = answer(gateway.begin(LARGE, sent=0))
    assert refusal(reply) == (503, "the queue of net is full; try again shortly") and reply.headers["Retry-After"]
    # This client reads nothing until it has sent all.
    body, headers = binary_request({"x": LARGE})
    assert gateway.post(INFER, body, headers | {"Connection": "close"}).status == 503
    assert gateway.post(PICTURE, b"unread").status == 503
    assert gateway.get("/v2/health/ready").status == 200
    assert metric(gateway, "fcdcc_refused_frames_total", model="net") == 3
    gateway.gate.set()
    for count, connection in enumerate(accepted, 1):
        assert np.array_equal(binary_output(answer(connection)), -(X + count))


def test_a_client_that_leaves_gives_up_its_place_and_its_frame_never_runs(gateway):
    running, gone_running, gone_waiting = gateway.fill()
    gone_running.close()
    gone_waiting.close()
    wait_for(lambda: gateway.service.pending()["net"] == 2)
    gateway.gate.set()
    assert answer(running).status == 200 and gateway.works()
    assert gateway.started == 3


def test_slow_senders_hold_no_place_and_get_408(gateway, monkeypatch):
    slow = [gateway.begin(sent=100) for _ in range(4 * PLACES)]
    assert gateway.works()
    for connection in slow:
        connection.close()
    monkeypatch.setattr(bodies, "BODY_SECONDS", 0.1)
    assert answer(gateway.begin(sent=10)).status == 408


def test_bodies_in_memory_are_bounded_and_a_client_that_never_reads_is_dropped(gateway, monkeypatch):
    monkeypatch.setattr(bodies, "HELD_BYTES", LARGE.nbytes * 3 // 2)
    deaf = gateway.begin(LARGE)
    assert deaf.recv(1, socket.MSG_PEEK)
    status, error = refusal(answer(gateway.begin(LARGE)))
    assert status == 503 and "MiB of bodies" in error and gateway.works()
    half_a_header = gateway.connect()
    half_a_header.sendall(b"GET /v2 HT")
    with monkeypatch.context() as patch:
        patch.setattr(server, "CLIENT_TIMEOUT_SECONDS", 0.1)
        assert is_closed(half_a_header)
        wait_for(lambda: not gateway.http.server_state.connections)
    assert answer(gateway.begin(LARGE)).status == 200


def test_idle_connections_make_way_for_new_ones(gateway, monkeypatch):
    monkeypatch.setattr(server, "CONNECTIONS", PLACES + 2)
    accepted = gateway.fill()
    idle = [gateway.connect() for _ in range(8)]
    assert gateway.get("/v2").status == 200 and is_closed(idle[0])
    gateway.gate.set()
    assert [answer(connection).status for connection in accepted] == [200] * PLACES


def test_stopping_answers_what_was_accepted_and_waits_for_no_slow_sender(gateway):
    stalled = gateway.begin(sent=100)
    accepted = gateway.fill()
    gateway.service.stop()
    assert (gateway.get("/v2/health/ready").status, gateway.get("/v2/health/live").status) == (400, 200)
    assert gateway.get("/v2/health/ready").json() == {"ready": False}
    assert refusal(gateway.post(INFER, b"{}")) == (503, "the server is shutting down")
    gateway.http.handle_exit(15, None)
    assert is_closed(stalled) and gateway.thread.is_alive()
    gateway.gate.set()
    assert [answer(connection).status for connection in accepted] == [200] * PLACES


def test_a_stuck_frame_fails_liveness_and_starves_the_watchdog(gateway, monkeypatch):
    feeds = []
    monkeypatch.setattr(gateway.http._notifier, "alive", lambda: feeds.append(None))
    monkeypatch.setattr(server, "TICK_SECONDS", 0)  # so that every request sees several ticks
    wait_for(lambda: len(feeds) > 3)  # idle
    gateway.fill()
    monkeypatch.setattr(service, "STUCK_SECONDS", 0)
    assert gateway.get("/v2/health/live").status == 400
    feeds.clear()
    assert {gateway.get("/v2/health/live").status for _ in range(5)} == {400} and not feeds
    gateway.gate.set()
    wait_for(lambda: feeds)


def test_a_bug_gives_a_500_in_the_usual_form_and_the_server_goes_on(gateway, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(gateway, "_run", lambda _: 1 / 0)
        assert refusal(gateway.post(INFER, *binary_request({"x": X}))) == (500, "the server failed: division by zero")
    assert gateway.works()
