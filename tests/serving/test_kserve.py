"""The real tritonclient, curl and Prometheus' parser, against one server process with real agents."""

import ast
import io
import json
import shutil
import subprocess

import numpy as np
import onnx
import pytest
import tritonclient.http as triton
from PIL import Image
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from edge_master import __version__
from edge_master.serving.tensors import DATATYPES
from tests.support.command import ROOT, edge_master, records
from tests.support.detectors import described, exported, red_finder, red_on_black
from tests.support.models import AWKWARD, Net, reference, relative_error, small_cnn
from tests.support.serving import Server, metric

TOKEN = "a-token-for-these-tests"
ODD_NAME = 'größe 50% "x"'
CODE = "__import__('os').getcwd()"


def echo():
    """An input and an output of every data type, named after it."""
    net = Net()
    for name, dtype in DATATYPES.items():
        element = onnx.helper.np_dtype_to_tensor_dtype(dtype)
        net.graph.input.append(onnx.helper.make_tensor_value_info(name, element, ["rows", 2]))
        net.graph.node.append(onnx.helper.make_node("Identity", [name], [f"{name} out"]))
    return net.done(*(f"{name} out" for name in DATATYPES))


def extremes(dtype):
    if dtype.kind in "bO":
        return np.array([[True, False]] if dtype.kind == "b" else [["", "naïve\n猫"]], dtype)
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return np.array([[limits.min, limits.max], [0, 1]], dtype)


MODELS = {
    "cnn": small_cnn(),
    ODD_NAME: AWKWARD["dynamic_axes"](),
    "three": AWKWARD["three_inputs"](),
    "maps": AWKWARD["strings_and_maps"](),
    "echo": echo(),
    "red": (described(red_finder("yolov8", (64, 64)), exported("yolov8", 2, (64, 64), kpt_shape=CODE, note=CODE)), {}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    for name, (proto, _) in MODELS.items():
        onnx.save(proto, folder / f"{name}.onnx")
    return folder


@pytest.fixture(scope="module")
def server(folder):
    models = [word for name in MODELS for word in ("--model", folder / f"{name}.onnx")]
    with Server(*models, "--sim", 3, "--plan", "every-conv", "--min-score", 0.5, token=TOKEN, deployed=4) as server:
        yield server


class WithToken(triton.InferenceServerClient):
    """As docs/serving.md gives it for Ultralytics."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.register_plugin(lambda request: request.headers.update(Authorization=f"Bearer {TOKEN}"))


@pytest.fixture
def client(server):
    with WithToken(server.address) as client:
        yield client


def inputs(feed, binary=True):
    return [
        triton.InferInput(name, list(x.shape), np_to_triton_dtype(x.dtype)).set_data_from_numpy(x, binary)
        for name, x in feed.items()
    ]


def output_names(name):
    return [output.name for output in MODELS[name][0].graph.output]


@pytest.mark.parametrize("coding", [None, "gzip", "deflate"])
@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("name", ["cnn", "three"])
def test_outputs_hold_the_accuracy_contract(client, name, binary, coding):
    proto, feed = MODELS[name]
    asked = [triton.InferRequestedOutput(output, binary) for output in output_names(name)]
    codings = {"request_compression_algorithm": coding, "response_compression_algorithm": coding}
    result = client.infer(name, inputs(feed, binary), outputs=asked, request_id="frame 7", **codings)
    assert relative_error([result.as_numpy(output) for output in output_names(name)], reference(proto, feed)) <= 1e-4
    response = result.get_response()
    assert (response["id"], response["model_name"], response["model_version"]) == ("frame 7", name, "1")
    assert all(("data" in output) != binary for output in response["outputs"])


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("rows", [None, 0])
def test_every_data_type_comes_back_exactly(client, binary, rows):
    feed = {name: extremes(dtype)[:rows] for name, dtype in DATATYPES.items()}
    asked = [triton.InferRequestedOutput(f"{name} out", binary) for name in feed]
    result = client.infer("echo", inputs(feed, binary), outputs=asked)
    for name, want in feed.items():
        got = result.as_numpy(f"{name} out")
        if name == "BYTES" and binary:
            want = np.array([text.encode() for text in want.ravel()], object).reshape(want.shape)
        assert (got.dtype, got.shape, got.tolist()) == (want.dtype, want.shape, want.tolist())


@pytest.mark.parametrize("coding", ["gzip", "deflate"])
def test_a_sparse_answer_comes_compressed(client, coding, monkeypatch):
    feed = {name: np.tile(extremes(dtype), (200, 1)) for name, dtype in DATATYPES.items()}
    post, responses = client._post, []
    monkeypatch.setattr(client, "_post", lambda **request: responses.append(post(**request)) or responses[0])
    result = client.infer("echo", inputs(feed), response_compression_algorithm=coding)
    assert responses[0].get("Content-Encoding") == coding
    assert np.array_equal(result.as_numpy("FP32 out"), feed["FP32"])


def test_binary_and_json_mix_and_only_the_outputs_asked_for_come(client):
    proto, feed = MODELS["three"]
    mixed = inputs({"b": feed["b"]}) + inputs({"gain": feed["gain"]}, False) + inputs({"a": feed["a"]})
    first, second = output_names("three")
    asked = [triton.InferRequestedOutput(second, False), triton.InferRequestedOutput(first)]
    result = client.infer("three", mixed, model_version="1", outputs=asked)
    assert [output["name"] for output in result.get_response()["outputs"]] == [second, first]
    assert relative_error([result.as_numpy(first), result.as_numpy(second)], reference(proto, feed)) <= 1e-4
    assert client.infer("three", mixed, outputs=asked[:1]).as_numpy(first) is None


def test_dynamic_axes_take_each_size_at_once(server):
    proto, _ = MODELS[ODD_NAME]
    shapes = [(1, 3, 9, 9), (2, 3, 13, 10), (1, 3, 200, 160), (1, 3, 9, 9)]
    feeds = [{"x": np.random.default_rng(seed).standard_normal(shape, np.float32)} for seed, shape in enumerate(shapes)]
    with triton.InferenceServerClient(server.address, concurrency=4) as client:
        calls = [client.async_infer(ODD_NAME, inputs(feed), headers=dict(server.headers)) for feed in feeds]
        for call, feed in zip(calls, feeds, strict=True):
            got = call.get_result().as_numpy(*output_names(ODD_NAME))
            assert relative_error([got], reference(proto, feed)) <= 1e-4


def test_nested_json_by_hand(server):
    proto, feed = MODELS["cnn"]
    tensor = {"name": "x", "datatype": "FP32", "shape": [1, 3, 32, 32], "data": feed["x"].tolist()}
    reply = server.post("/v2/models/cnn/infer", {"inputs": [tensor]})
    assert reply.headers["Content-Type"] == "application/json" and "id" not in reply.json()
    (output,) = reply.json()["outputs"]
    assert relative_error([np.float32(output["data"]).reshape(output["shape"])], reference(proto, feed)) <= 1e-4


def test_values_that_are_not_tensors_are_left_out(client):
    maps, *tensors = output_names("maps")
    assert [output["name"] for output in client.get_model_metadata("maps")["outputs"]] == tensors
    result = client.infer("maps", inputs(MODELS["maps"][1]))
    assert [output["name"] for output in result.get_response()["outputs"]] == tensors
    with pytest.raises(InferenceServerException, match=r"\[400\].*no output tensor named"):
        client.infer("maps", inputs(MODELS["maps"][1]), outputs=[triton.InferRequestedOutput(maps)])


def test_health_and_metadata(client):
    assert client.is_server_live() and client.is_server_ready()
    assert client.is_model_ready("cnn") and client.is_model_ready(ODD_NAME, "1")
    assert not client.is_model_ready("cnn", "2") and not client.is_model_ready("nothing")
    assert client.get_server_metadata()["version"] == __version__
    assert "binary_tensor_data" in client.get_server_metadata()["extensions"]
    metadata = client.get_model_metadata(ODD_NAME, "1")
    assert (metadata["name"], metadata["versions"]) == (ODD_NAME, ["1"])
    assert metadata["inputs"] == [{"name": "x", "datatype": "FP32", "shape": [-1, 3, -1, -1]}]
    types = [tensor["data_type"] for tensor in client.get_model_config("echo")["input"]]
    assert types == [f"TYPE_{name}".replace("BYTES", "STRING") for name in DATATYPES]


def test_the_config_gives_ultralytics_its_metadata_as_data_alone(client):
    config = client.get_model_config("red")
    assert config["input"] == [{"name": "images", "data_type": "TYPE_FP32", "dims": [1, 3, 64, 64]}]
    assert [output["name"] for output in config["output"]] == output_names("red")
    metadata = ast.literal_eval(config["parameters"]["metadata"]["string_value"])
    assert (metadata["task"], metadata["imgsz"], metadata["stride"]) == ("detect", [64, 64], 32)
    assert metadata["names"] == {0: "thing 0", 1: "thing 1"} and metadata["end2end"] is False
    assert metadata["note"] == CODE and "kpt_shape" not in metadata
    assert client.get_model_config("cnn")["parameters"] == {}


def test_the_client_shows_each_errors_cause(server, client):
    x = MODELS["cnn"][1]["x"]
    with pytest.raises(InferenceServerException, match=r"\[404\] no model is named 'cnm'.*'cnn'"):
        client.infer("cnm", inputs({"x": x}))
    with pytest.raises(InferenceServerException, match=r"\[404\] cnn has no version '2'"):
        client.get_model_config("cnn", "2")
    with pytest.raises(InferenceServerException, match=r"\[400\].*'FP64', and the model takes FP32"):
        client.infer("cnn", inputs({"x": x.astype(float)}))
    with pytest.raises(InferenceServerException, match=r"\[400\] the model cannot run on this input"):
        client.infer(ODD_NAME, inputs({"x": x[:, :, :1, :1]}))
    with triton.InferenceServerClient(server.address) as stranger:
        assert stranger.is_server_live() and stranger.is_server_ready()
        with pytest.raises(InferenceServerException, match=r"\[401\].*Bearer"):
            stranger.infer("cnn", inputs({"x": np.zeros((200, 3, 32, 32), np.float32)}))


def test_a_picture_gets_what_run_prints(server, folder):
    photo = ROOT / "photos/coffee.png"
    (want,) = records(edge_master(f"run coffee.png --model {folder}/cnn.onnx --plan local --json", cwd=photo.parent))
    got = server.post("/v2/models/cnn/picture", photo.read_bytes()).json()
    assert list(got) == list(want)
    assert got["rounds"]["coded"] == 4
    assert got["top"] == [item | {"score": pytest.approx(item["score"], abs=1e-4)} for item in want["top"]]


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
@pytest.mark.parametrize(
    ("flags", "source"),
    [
        ("--data-binary @red.png", "-"),
        ("-F picture=@red.png", "red.png"),
        ("-F note=hello -F file=@red.png;filename=größe.png -HExpect:100-continue", "größe.png"),
        ("--data-binary @red.png -HTransfer-Encoding:chunked", "-"),
    ],
)
def test_curl_gets_boxes_in_the_pictures_pixels(server, tmp_path, flags, source):
    red_on_black((256, 128), (40, 32, 120, 96)).save(tmp_path / "red.png")
    command = ["curl", "-sS", "--noproxy", "*", "-H", f"Authorization: Bearer {TOKEN}", *flags.split()]
    done = subprocess.run([*command, f"{server.url}/v2/models/red/picture"], cwd=tmp_path, capture_output=True)
    record = json.loads(done.stdout)
    (found,) = record["detections"]
    assert (record["source"], found["label"]) == (source, "thing 1")
    assert found["box"] == pytest.approx([40, 32, 120, 96], abs=1)


def test_a_model_that_takes_no_pictures_says_so(server):
    Image.new("RGB", (8, 8)).save(picture := io.BytesIO(), "PNG")
    reply = server.post("/v2/models/three/picture", picture.getvalue())
    assert reply.status == 400 and "input" in reply.json()["error"]
    assert "three is served without the flags for pictures" in server.log


def test_metrics_count_frames_and_show_agents(server, client):
    def read():
        return np.array(
            [
                metric(server, "fcdcc_frame_seconds_count", model="cnn"),
                metric(server, "fcdcc_rounds_total", model="cnn", kind="coded"),
                metric(server, "fcdcc_http_responses_total", code="404") or 0,
            ]
        )

    before = read()
    for _ in range(3):
        client.infer("cnn", inputs(MODELS["cnn"][1]))
    server.get("/nowhere")
    assert (read() - before).tolist() == [3, 12, 1]
    assert metric(server, "fcdcc_link_bytes_total", direction="received") > 0
    assert metric(server, "fcdcc_pending_frames", model=ODD_NAME) == 0
    assert server.get("/metrics").body.count(b'fcdcc_agent_up{agent="127.0.0.1:') == 3
