"""A hub that is away or wrong. Its client reads the environment at import, so each case has a process of its own."""

import os
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from edge_master.zoo.named import find_model
from tests.support.disks import small_disk

FIND = """
import sys
from edge_master.errors import ModelError
from edge_master.zoo.named import find_model
from tests.support.disks import small_disk
try:
    print(find_model("resnet18", lambda line: None))
except ModelError as error:
    sys.exit(str(error))
"""


def find(port, **folders):
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("HF_", "HUGGINGFACE_"))}
    environment |= {key: str(folder) for key, folder in folders.items()}
    environment |= {"HF_ENDPOINT": f"http://127.0.0.1:{port}", "HF_HUB_ETAG_TIMEOUT": "2", "no_proxy": "127.0.0.1"}
    return subprocess.run([sys.executable, "-c", FIND], env=environment, capture_output=True, text=True, timeout=120)


@pytest.fixture
def closed():
    """A port that refuses connections, held so that nothing else takes it."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder


@pytest.mark.parametrize("hub", ["refuses", "never answers"])
def test_an_unreachable_hub_is_one_line(closed, tmp_path, hub):
    if hub == "never answers":
        closed.listen()
    result = find(closed.getsockname()[1], HF_HOME=tmp_path, FCDCC_CACHE=tmp_path)
    (line,) = result.stderr.splitlines()
    assert line.startswith("cannot download model.safetensors of timm/resnet18.a1_in1k") and ".onnx" in line
    assert result.returncode == 1 and not list(tmp_path.rglob("*.onnx"))


def test_a_built_model_needs_neither_the_hub_nor_its_cache(closed, tmp_path):
    path = find_model("resnet18", print)
    result = find(closed.getsockname()[1], HF_HOME=tmp_path)
    assert (result.stdout.strip(), result.stderr) == (str(path), "")


class WrongWeights(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.send_response(200)
        for key, value in {"X-Repo-Commit": "0" * 40, "ETag": '"1"', "Content-Length": "5"}.items():
            self.send_header(key, value)
        self.end_headers()

    def do_GET(self):
        self.do_HEAD()
        self.wfile.write(b"wrong")


def find_on(handler, folder, **others):
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            return find(server.server_port, **{"HF_HOME": folder, "FCDCC_CACHE": folder} | others)
        finally:
            server.shutdown()


def test_weights_other_than_the_cards_are_refused(tmp_path):
    result = find_on(WrongWeights, tmp_path)
    assert "does not have the SHA-256" in result.stderr and "Traceback" not in result.stderr
    assert not list(tmp_path.rglob("*.onnx"))


def test_a_failing_hub_is_asked_only_once(tmp_path):
    asked = []

    class Unavailable(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            self.send_error(503)

    result = find_on(Unavailable, tmp_path)
    assert asked == ["/timm/resnet18.a1_in1k/resolve/main/model.safetensors"]
    assert len(result.stderr.splitlines()) == 1 and "503" in result.stderr


@pytest.mark.parametrize("fault", ["full", "read-only"])
def test_a_bad_disk_is_not_blamed_on_the_network(tmp_path, fault):
    with small_disk(tmp_path / "disk", 1) as disk:
        disk.fill() if fault == "full" else disk.remount("ro")
        (line,) = find_on(WrongWeights, tmp_path, HF_HOME=disk.path).stderr.splitlines()
        assert line.startswith(f"cannot write {disk.path}/hub: the disk is {fault}") and "HF_HOME" in line
        assert not disk.files()
