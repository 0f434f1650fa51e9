"""An agent on real loopback sockets whose answers to tasks a test writes."""

import secrets
import threading
from dataclasses import replace

import numpy as np
import zmq

from edge_agent import curve, engine, protocol
from edge_agent.inspection import inspect_graph
from edge_agent.protocol import Chunk, Hello, Load, Need, Ready, Result, Status, Stored, Task


class ScriptedAgent:
    """`script(envelope, result)` is given the true answer to each task, and returns the (envelope, reply) to send."""

    def __init__(self, script, *, keys=None, gateway_key=None):
        self.script = script
        self.heard = []
        self._keys, self._gateway_key = keys, gateway_key
        self._run = secrets.token_hex(8)
        self._blobs, self._sessions, self._replies = {}, {}, None
        self._context = zmq.Context()
        self._context.linger = 0
        self._requests = self._context.socket(zmq.PULL)
        self._authenticator = keys and curve.Authenticator(self._context, [gateway_key])
        if keys:
            curve.secure_server(self._requests, keys)
        self.address = f"127.0.0.1:{self._requests.bind_to_random_port('tcp://127.0.0.1')}"
        self._open = True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        while self._open:
            if not self._requests.poll(20):
                continue
            envelope, message = protocol.unpack(self._requests.recv_multipart())
            self.heard.append(message)
            if self._replies is None:
                self._replies = self._context.socket(zmq.PUSH)
                if self._keys:
                    curve.secure_client(self._replies, self._keys, self._gateway_key)
                self._replies.connect(f"tcp://127.0.0.1:{envelope.port}")
            envelope = replace(envelope, agent=self._run)
            if reply := self._answer(message):
                for pair in self.script(envelope, reply) if isinstance(reply, Result) else [(envelope, reply)]:
                    self._replies.send_multipart(protocol.pack(*pair), zmq.NOBLOCK)

    def _answer(self, message):
        match message:
            case Hello(serial):
                return Status(serial, (), "0", self._run, 1, 1 << 30, {})
            case Chunk(blob, _, size, (data,)):  # the weights of the tests' models fit in one
                self._blobs[blob] = data
                return Stored(blob, size)
            case Load(graph, (data,)):
                names = list(inspect_graph(data.tobytes()).blobs)
                if lacking := tuple(name for name in names if name not in self._blobs):
                    return Need(graph, lacking)
                blobs = {name: self._blobs[name] for name in names}
                self._sessions[graph] = engine.open_session(data.tobytes(), blobs, engine.session_options(1))
                return Ready(graph)
            case Task(round_, share, graph, arrays):
                session = self._sessions[graph]
                feed = {item.name: array for item, array in zip(session.get_inputs(), arrays, strict=True)}
                return Result(round_, share, 0.0, tuple(session.run(None, feed)))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._open = False
        self._thread.join()
        if self._authenticator:
            self._authenticator.close()
        self._context.destroy()


def honest(envelope, result):
    return [(envelope, result)]


def zeroed(result):
    """A result that passes every check but --verify, and spoils the frame if it is used."""
    return replace(result, arrays=tuple(map(np.zeros_like, result.arrays)))
