"""A real Mosquitto on loopback, and a client that records what it hears there."""

import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import threading
import uuid
from pathlib import Path
from typing import NamedTuple

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.agent_client import PATIENCE, wait_for

USERNAME = "gateway"


def _program(name):
    path = shutil.which(name, path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")
    if path is None:
        pytest.skip(f"{name} is not installed")
    return path


def make_certificate(folder):
    """Return the files of a self-signed certificate for 127.0.0.1, and of its key."""
    certificate, key = folder / "broker.crt", folder / "broker.key"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=broker"
    options = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([_program("openssl"), *request.split(), *options], check=True, capture_output=True)
    return certificate, key


class Broker:
    """Mosquitto, with its files in `folder`. A `with` block starts and stops it; every start has the same port.

    With `password`, only USERNAME may log in. With `tls`, `ca_file` is its self-signed certificate. With `persistent`,
    retained messages and listeners' sessions outlive `stop`, though not `kill`. `options` are lines of its config.
    """

    def __init__(self, folder, *, password=None, tls=False, persistent=False, options=()):
        self._program = _program("mosquitto")
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.password, self.ca_file, self.process = password, None, None
        # A bound socket that never listens keeps the port from other tests while the broker is down.
        self._reservation = socket.socket()
        self._reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reservation.bind(("127.0.0.1", 0))
        self.port = self._reservation.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"

        lines = [f"user {getpass.getuser()}", "max_queued_messages 10000", "set_tcp_nodelay true", *options]
        lines += [f"listener {self.port} 127.0.0.1", f"allow_anonymous {'false' if password else 'true'}"]
        if password:
            users = self.folder / "mosquitto.passwd"
            subprocess.run([_program("mosquitto_passwd"), "-c", "-b", users, USERNAME, password], check=True)
            lines.append(f"password_file {users}")
        if tls:
            self.ca_file, key = make_certificate(self.folder)
            lines += [f"certfile {self.ca_file}", f"keyfile {key}"]
        if persistent:
            lines += ["persistence true", f"persistence_location {self.folder}/"]
        (self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def start(self):
        with (self.folder / "mosquitto.log").open("ab") as log:
            command = [self._program, "-c", self.folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        wait_for(self._listens)

    def _listens(self):
        assert self.process.poll() is None, self.log()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def log(self):
        return (self.folder / "mosquitto.log").read_text(errors="replace")

    def stop(self):
        if self.process is not None:
            # Mosquitto listens a moment before it can act on SIGTERM, so the signal is repeated.
            self.thaw()
            wait_for(lambda: self.process.terminate() or self.process.poll() is not None)
            self.process = None

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process = None

    def restart(self):
        self.stop()
        self.start()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self._reservation.close()


class Heard(NamedTuple):
    topic: str
    payload: bytes
    retained: bool  # the broker had it in store when the listener subscribed


class Listener:
    """Records every message under `topic`. It is subscribed when the `with` block starts, and reconnects by itself.

    Its session is a lasting one, so a persistent broker keeps for it what comes while it is away.
    """

    def __init__(self, broker, topic="#"):
        self.messages = []
        self.subscribed = threading.Event()  # clear while the connection is down
        self._port = broker.port
        self._client = client = Client(CallbackAPIVersion.VERSION2, uuid.uuid4().hex[:20], clean_session=False)
        if broker.password:
            client.username_pw_set(USERNAME, broker.password)
        if broker.ca_file:
            client.tls_set(str(broker.ca_file))
        client.reconnect_delay_set(0.1, 0.5)
        client.on_connect = lambda client, *_: client.subscribe(topic, qos=1)
        client.on_subscribe = lambda *_: self.subscribed.set()
        client.on_disconnect = lambda *_: self.subscribed.clear()
        client.on_message = lambda _, __, m: self.messages.append(Heard(m.topic, m.payload, bool(m.retain)))

    def payloads(self, topic):
        return [message.payload for message in list(self.messages) if message.topic == topic]

    def latest(self):
        """Return the last payload of each topic."""
        return {message.topic: message.payload for message in list(self.messages)}

    def events(self, camera, prefix="fcdcc"):
        return [json.loads(payload) for payload in self.payloads(f"{prefix}/{camera}/events")]

    def wait_for(self, topic, payload):
        """Wait until this is the topic's last payload."""
        wait_for(lambda: self.payloads(topic)[-1:] == [payload])

    def publish(self, topic, payload, retain=False):
        assert self.subscribed.wait(PATIENCE)
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(PATIENCE)

    def announce_birth(self):
        """Do as Home Assistant does once it has subscribed. A connected publisher then stops holding its events."""
        self.publish("homeassistant/status", b"online")

    def __enter__(self):
        self._client.connect("127.0.0.1", self._port)
        self._client.loop_start()
        assert self.subscribed.wait(PATIENCE), "the listener could not subscribe"
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()
