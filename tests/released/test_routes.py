"""Clients of a release's `serve` get the same answers from today's."""

import http.client
import json
import re
from contextlib import closing

import numpy as np
import pytest
import tritonclient.http as triton
import zmq

from tests.released.checks import assert_accurate, assert_keys_kept, assert_values_kept, plain_session
from tests.released.releases import free_ports
from tests.released.samples import write_samples

TOKEN = "a-token-of-16-characters-or-more"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
MODELS = ["/v2/models/classifier", "/v2/models/classifier/versions/1"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_samples(tmp_path_factory.mktemp("routes"))


@pytest.fixture(scope="module")
def ports(release, today, folder):
    """The HTTP ports of the release and of today's code, in that order. Frigate's sockets are named after them."""
    (folder / "token").touch(0o600)
    (folder / "token").write_text(TOKEN)
    line = (
        "edge-master serve --model classifier.onnx --model detector.onnx --head yolov8 --sim 2 --plan every-conv "
        "--listen 127.0.0.1:{0} --token-file token --queue 2 --frigate ipc://{1}/{0} --frigate-accept-models"
    )
    old, new = free_ports(2)
    with (
        release.running({old: line.format(old, folder)}, cwd=folder),
        today.running({new: line.format(new, folder)}, cwd=folder),
    ):
        yield old, new


def ask(ports, path, body=None, headers=BEARER, status=200):
    """Send the request to both versions, check their status and type of content, and return their bodies."""
    bodies, types = [], set()
    for port in ports:
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
            connection.request("GET" if body is None else "POST", path, body, headers)
            response = connection.getresponse()
            text, kind = response.read().decode(), response.getheader("Content-Type", "").partition(";")[0]
        assert response.status == status, (path, text)
        bodies.append(json.loads(text) if kind == "application/json" else text)
        types.add(kind)
    if (key := path.rpartition("/")[2]) in ("live", "ready") and bodies[0] == "":
        bodies[0], types = {key: True}, {kind}  # These gained the JSON that KServe's client reads.
        assert_values_kept(*bodies)
    assert len(types) == 1, path
    return bodies


def test_health_the_page_and_the_servers_description(ports):
    for path in ("/", "/v2/health/live", "/v2/health/ready"):
        ask(ports, path, headers={})
    released, current = ask(ports, "/v2")
    assert_keys_kept(released, current)
    assert current["name"] == released["name"] and set(current["extensions"]) >= set(released["extensions"])


@pytest.mark.parametrize("model", MODELS)
def test_a_models_description(ports, model):
    for route in ("", "/config", "/ready"):
        assert_values_kept(*ask(ports, model + route))


@pytest.mark.parametrize("model", MODELS)
def test_a_picture(ports, folder, model):
    released, current = ask(ports, f"{model}/picture", (folder / "coffee.png").read_bytes())
    assert_keys_kept(released | {"stragglers": []}, current)
    for key in ("frame", "source", "top"):
        assert_values_kept(released[key], current[key], key)


def test_tensors_as_json_and_through_tritonclient(ports, folder):
    x = np.load(folder / "frames/0.npy")
    (expected,) = plain_session(folder / "classifier.onnx").run(None, {"input": x})
    request = {"id": "7", "inputs": [{"name": "input", "shape": x.shape, "datatype": "FP32", "data": x.tolist()}]}
    for model in MODELS:
        released, current = ask(ports, f"{model}/infer", json.dumps(request))
        assert_values_kept(released, current)
        assert_accurate(np.array([current["outputs"][0]["data"]]), expected)
    with triton.InferenceServerClient(f"127.0.0.1:{ports[1]}") as client:
        tensor = triton.InferInput("input", x.shape, "FP32").set_data_from_numpy(x)
        assert_accurate(client.infer("classifier", [tensor], headers=BEARER).as_numpy("output"), expected)


def test_errors_keep_their_status_and_form(ports):
    assert_keys_kept(*ask(ports, "/v2", headers={}, status=401))
    assert_keys_kept(*ask(ports, "/v2/models/absent", status=404))
    assert_keys_kept(*ask(ports, f"{MODELS[0]}/infer", "{}", status=400))


def test_metrics_keep_their_names_and_labels(ports, folder):
    ask(ports, f"{MODELS[0]}/picture", (folder / "coffee.png").read_bytes())
    released, current = (
        {(name, *re.findall(r'(\w+)="', labels)) for name, labels in re.findall(r"(?m)^(fcdcc_\w+)(\{.*\})? ", text)}
        | set(re.findall(r"(?m)^# TYPE (fcdcc_\w+) (\w+)", text))
        for text in ask(ports, "/metrics")
    )
    # An agent has a count of late frames only once it has been late.
    assert ("fcdcc_agent_up", "agent") in released and released - current <= {
        ("fcdcc_agent_late_frames_total", "agent")
    }


def test_frigates_handshake_and_boxes(ports, folder):
    frame = np.full((1, 64, 64, 3), 200, np.uint8)
    header = {"shape": frame.shape, "dtype": "uint8", "model_type": "yologeneric"}
    answers = []
    for port in ports:
        with zmq.Context() as context, context.socket(zmq.REQ) as client:
            client.linger, client.rcvtimeo = 0, 120_000
            client.connect(f"ipc://{folder}/{port}")
            client.send_json({"model_request": True, "model_name": "detector.onnx"})
            greeting = client.recv_json()
            client.send_multipart([json.dumps(header).encode(), frame.tobytes()])
            boxes = np.frombuffer(client.recv_multipart()[-1], np.float32)
        assert boxes.any()
        answers.append([greeting["model_available"], greeting["model_loaded"], boxes.tolist()])
    assert_values_kept(*answers)
