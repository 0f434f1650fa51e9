"""A real `edge-master serve` process on a free loopback port."""

import http.client
import json
import re
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from tests.support.command import COMMAND, ROOT


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


def request(port, method, path, body=None, headers=None):
    """One request on a connection of its own. A dict is sent as JSON."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
    try:
        connection.request(method, path, json.dumps(body).encode() if isinstance(body, dict) else body, headers or {})
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())
    finally:
        connection.close()


class Server:
    """`with Server("--model", path, "--sim", 2) as server:` is entered once the models run on the agents.

    `deployed` is how many models have convolutions, if not all do.

    Each word is one argument. With `token`, the server asks for it, and `get` and `post` send it. To kill or freeze
    agents, start a `Simulation` and pass its addresses with --agent. Leaving the block fails if the server has printed
    a traceback.
    """

    def __init__(self, *words, token=None, port=0, cwd=ROOT, env=None, command=COMMAND, deployed=None):
        # This plan always uses the agents. Whether a measured one does depends on the machine.
        self._deployments = deployed or words.count("--model") * ("every-conv" in words)
        self._folder = tempfile.TemporaryDirectory(prefix="fcdcc-serve-")
        self._log = Path(self._folder.name, "log")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        if token:
            (token_file := Path(self._folder.name, "token")).write_text(token + "\n")
            words = (*words, "--token-file", token_file)
        command = [*command, "serve", "--listen", f"127.0.0.1:{port}", *map(str, words)]
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(command, cwd=cwd, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def __enter__(self):
        try:
            self.port = int(self.wait_for_line(r"serving .* on http://\S+:(\d+)\n")[1])
            self.wait_for_line(rf"(?s)(frames now run on .*){{{self._deployments}}}")
        except BaseException:
            self._end()
            raise
        self.address = f"127.0.0.1:{self.port}"
        self.url = f"http://{self.address}"
        return self

    def __exit__(self, kind, *_):
        log = self._end()
        assert kind or "Traceback" not in log, log

    @property
    def log(self):
        """All that it has printed."""
        return self._log.read_text(errors="replace")

    def wait_for_line(self, pattern, seconds=180):
        """The match of a regular expression in the log."""
        deadline = time.monotonic() + seconds
        while True:
            ended = self.process.poll() is not None
            if found := re.search(pattern, self.log):
                return found
            assert not ended and time.monotonic() < deadline, f"the server never printed {pattern!r}:\n{self.log}"
            time.sleep(0.02)

    def get(self, path, headers=None):
        return request(self.port, "GET", path, None, self.headers | (headers or {}))

    def post(self, path, body, headers=None):
        return request(self.port, "POST", path, body, self.headers | (headers or {}))

    def stop(self, number=signal.SIGTERM):
        """Its exit status."""
        self.process.send_signal(number)
        return self.process.wait(120)

    def _end(self):
        try:
            self.stop()
            return self.log
        finally:
            self.process.kill()
            self.process.wait()
            self._folder.cleanup()


def agent_flags(simulation):
    return [word for address in simulation.addresses for word in ("--agent", address)]


def binary_request(feed):
    """(body, headers) of an inference with float32 inputs, which asks for binary outputs."""
    inputs = [
        {"name": name, "datatype": "FP32", "shape": x.shape, "parameters": {"binary_data_size": x.nbytes}}
        for name, x in feed.items()
    ]
    text = json.dumps({"inputs": inputs, "parameters": {"binary_data_output": True}}).encode()
    return b"".join([text, *(x.tobytes() for x in feed.values())]), {"Inference-Header-Content-Length": len(text)}


def binary_output(reply):
    """The one float32 output in the answer to a `binary_request`."""
    size = int(reply.headers["Inference-Header-Content-Length"])
    (output,) = json.loads(reply.body[:size])["outputs"]
    return np.frombuffer(reply.body[size:], np.float32).reshape(output["shape"])


def metric(server, name, **labels):
    """The value of one series, or None."""
    families = text_string_to_metric_families(server.get("/metrics").body.decode())
    samples = (sample for family in families for sample in family.samples)
    return next((sample.value for sample in samples if (sample.name, sample.labels) == (name, labels)), None)
