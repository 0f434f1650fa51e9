"""A real agent process, the least of a gateway to talk to it with, and small subgraphs to send it."""

import hashlib
import re
import secrets
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zmq
from onnx import TensorProto, helper, numpy_helper

from edge_agent import curve, engine, limits, protocol
from edge_agent.protocol import Chunk, Envelope, Hello, Load, Need, Ready, Status, Stored, Task

ROOT = Path(__file__).parents[2]
PATIENCE = 60.0


def wait_for(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def as_bytes(data):
    return (np.frombuffer(data, np.uint8),)


def external(name, array, location=None):
    tensor = TensorProto(name=name, data_type=helper.np_dtype_to_tensor_dtype(array.dtype), dims=array.shape)
    tensor.data_location = TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value=location or sha256(array.tobytes()))
    return tensor


def make_model(nodes, initializers=(), output=TensorProto.FLOAT):
    """A model from float `x` to `y`."""
    x = helper.make_tensor_value_info("x", TensorProto.FLOAT, None)
    graph = helper.make_graph(nodes, "test", [x], [helper.make_tensor_value_info("y", output, None)], initializers)
    return helper.make_model(graph, ir_version=10, opset_imports=[helper.make_opsetid("", 17)])


@dataclass(frozen=True)
class Graph:
    data: bytes
    blobs: dict
    inline: bytes = b""  # the same model with its weights inside

    @classmethod
    def of(cls, nodes, output=TensorProto.FLOAT, **weights):
        inline = make_model(nodes, [numpy_helper.from_array(array, name) for name, array in weights.items()], output)
        model = make_model(nodes, [external(name, array) for name, array in weights.items()], output)
        blobs = {sha256(array.tobytes()): array.tobytes() for array in weights.values()}
        return cls(model.SerializeToString(), blobs, inline.SerializeToString())

    @property
    def name(self):
        return sha256(self.data)

    @property
    def load(self):
        return Load(self.name, as_bytes(self.data))

    def task(self, round_, x, share=0):
        return Task(round_, share, self.name, (x,))

    def reference(self, x):
        return engine.OrtSession(self.inline, engine.session_options(1)).run(None, {"x": x})[0]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def conv(seed=0, channels=4, filters=8):
    node = helper.make_node("Conv", ["x", "w"], ["y"], pads=[1, 1, 1, 1])
    return Graph.of([node], w=noise(filters, channels, 3, 3, seed=seed))


def dense(mebibytes, seed=0):
    """Takes rows of 256 values."""
    return Graph.of([helper.make_node("MatMul", ["x", "w"], ["y"])], w=noise(256, int(1024 * mebibytes), seed=seed))


def endless():
    """With a large square input, it runs for minutes in steps short enough to be terminated between."""
    names = ["x", *(f"t{step}" for step in range(2999)), "y"]
    return Graph.of([helper.make_node("MatMul", [names[step], "x"], [names[step + 1]]) for step in range(3000)])


class AgentProcess:
    """`edge-agent` on a free loopback port. `prelude` is Python that runs first in its process."""

    def __init__(self, folder, *arguments, config="", prelude="", listen="127.0.0.1:0", launcher=()):
        folder.mkdir(exist_ok=True)
        self.state = folder / "state"
        self._log = folder / "log"
        if config:
            (folder / "agent.toml").write_text(f"format = 1\n{config}\n")
            arguments = (*arguments, "--config", folder / "agent.toml")
        program = f"{prelude}\nfrom edge_agent.cli import main\nraise SystemExit(main())"
        options = ["--listen", listen, "--state-dir", self.state, "--threads", "1", *arguments]
        with open(self._log, "wb") as log:
            command = [*launcher, sys.executable, "-c", program, *options]
            self.process = subprocess.Popen(command, stderr=log, cwd=ROOT)
        try:
            wait_for(lambda: "listening" in self.log or self.process.poll() is not None)
            assert "listening" in self.log, self.log
        except BaseException:
            self.close()
            raise
        self.address = re.search(r"listening on (\S+)", self.log)[1]

    @property
    def log(self):
        return self._log.read_text()

    def close(self):
        self.process.kill()
        self.process.wait()


class Client:
    def __init__(self, address, *, keys=None, agent_key=None, reply_keys=None, gateway=None, seat=0):
        """With `keys`, it talks to `agent_key` and takes replies from it; `reply_keys` replace its own there."""
        host = address.rpartition(":")[0]
        self.context = zmq.Context()
        self.context.linger = 0
        self.context.ipv6 = "[" in host
        self.requests = self.context.socket(zmq.PUSH)
        self.requests.sndhwm = 0
        self.replies = self.context.socket(zmq.PULL)
        self._authenticator = keys and curve.Authenticator(self.context, [agent_key])
        if keys:
            curve.secure_client(self.requests, keys, agent_key)
            curve.secure_server(self.replies, reply_keys or keys)
        self.replies.bind(f"tcp://{host}:0")
        port = int(self.replies.last_endpoint.rpartition(b":")[2])
        self.envelope = Envelope(gateway or secrets.token_hex(8), seat, port)
        self.requests.connect(f"tcp://{address}")
        self.last_envelope = None

    def send(self, *messages):
        for message in messages:
            self.requests.send_multipart(protocol.pack(self.envelope, message), zmq.NOBLOCK)

    def receive(self):
        assert self.replies.poll(1000 * PATIENCE), "no reply came"
        self.last_envelope, message = protocol.unpack(self.replies.recv_multipart())
        return message

    def ask(self, message):
        self.send(message)
        return self.receive()

    def is_silent(self, seconds=0.3):
        return not self.replies.poll(1000 * seconds)

    def status(self):
        """Also proves that no other reply was on its way."""
        status = self.ask(Hello(1))
        assert isinstance(status, Status), status
        return status

    def upload(self, data):
        """The last reply to a blob's chunks."""
        name = sha256(data)
        for offset in range(0, len(data) or 1, limits.CHUNK_BYTES):
            reply = self.ask(Chunk(name, offset, len(data), as_bytes(data[offset : offset + limits.CHUNK_BYTES])))
            if not isinstance(reply, Stored):
                break
        return reply

    def deploy(self, graph):
        if isinstance(reply := self.ask(graph.load), Need):
            for blob in reply.blobs:
                assert self.upload(graph.blobs[blob]) == Stored(blob, len(graph.blobs[blob]))
            reply = self.ask(graph.load)
        assert reply == Ready(graph.name), reply
        return graph

    def check(self, graph, x):
        """Run a task and compare it with plain ONNX Runtime."""
        result = self.ask(graph.task(1, x))
        assert isinstance(result, protocol.Result), result
        expected = graph.reference(x)
        assert result.arrays[0].shape == expected.shape
        assert np.abs(result.arrays[0] - expected).max() <= 1e-5 * np.abs(expected).max()

    def close(self):
        if self._authenticator:
            self._authenticator.close()
        self.context.destroy()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
