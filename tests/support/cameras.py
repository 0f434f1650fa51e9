"""Pictures that show their own number, and videos, servers and programs that give them as cameras do."""

import base64
import io
import itertools
import os
import re
import socket
import struct
import sys
import threading
import time
from contextlib import suppress
from fractions import Fraction

import av
import numpy as np
from PIL import Image

from tests.support.models import Net

BITS = 16
SIZE = (128, 96)
RATE = 30
PASSWORD = "s3cr/et@word"


def numbered(number, size=SIZE):
    """Its upper half is the number's bits as stripes, and its lower half is red."""
    bits = [255 * (number >> bit & 1) for bit in range(BITS)]
    return Image.fromarray(np.uint8([[[bit] * 3 for bit in bits], [[255, 0, 0]] * BITS])).resize(size, Image.NEAREST)


def number_of(picture):
    """It also checks that the picture is upright and has its colours in order."""
    upper, lower = np.asarray(picture.convert("RGB").resize((BITS, 2), Image.BOX)).astype(int)
    assert np.abs(lower - [255, 0, 0]).max() < 60
    return sum(1 << bit for bit in range(BITS) if upper[bit, 1] > 127)


def jpeg(number, size=SIZE, **options):
    numbered(number, size).save(file := io.BytesIO(), "JPEG", **options)
    return file.getvalue()


def with_thumbnail(data):
    """With a whole JPEG inside a segment, as in a camera's EXIF."""
    thumbnail = b"thumbnail" + jpeg(0, (16, 12))
    return data[:2] + b"\xff\xe5" + struct.pack(">H", len(thumbnail) + 2) + thumbnail + data[2:]


def write_video(path, count, *, rotation=0, codec="libx264", size=SIZE):
    """A key frame every ten. A player that obeys `rotation` shows the frames upright."""
    with av.open(f"file:{path}", "w") as container:
        stream = container.add_stream(codec, RATE, options={"g": "10", "sc_threshold": "0"})
        stream.width, stream.height = size[::-1] if rotation % 180 else size
        stream.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        if rotation:
            stream.set_display_rotation(rotation)
        for number in range(count):
            picture = numbered(number, size).rotate(-rotation, expand=True)
            container.mux(stream.encode(av.VideoFrame.from_image(picture)))
        container.mux(stream.encode())
    return path


def one_step_model(declared=None):
    """One convolution, so that a delay in each agent is the delay of a frame."""
    net = Net()
    x = net.conv(net.input((1, 3, 32, 32), declared=declared), 3, 8, pads=[1] * 4)
    return net.done(net.op("Flatten", net.op("GlobalAveragePool", x)))[0]


def stand_in_rpicam(folder, body, listing="No cameras available!"):
    """A PATH on which rpicam-vid is this Python. It finds twenty JPEGs in `frames`, and its own folder in `here`."""
    for number in range(20):
        (folder / f"{number}.frame").write_bytes(jpeg(number))
    program = folder / "rpicam-vid"
    program.write_text(
        f"#!{sys.executable}\nimport os, pathlib, sys, time\nhere = pathlib.Path({str(folder)!r})\n"
        f"if '--list-cameras' in sys.argv:\n    sys.exit(print({listing!r}))\n"
        f"frames = [(here / f'{{number}}.frame').read_bytes() for number in range(20)]\n{body}\n"
    )
    program.chmod(0o755)
    return f"{folder}{os.pathsep}{os.environ['PATH']}"


class Server:
    """A camera on loopback that wants a password. `sent` has the time of each frame, by its number."""

    def __init__(self, size=SIZE, rate=RATE, showing=None):
        """While `showing` is a picture of this size, the camera gives that in place of the numbers."""
        self.size, self.rate, self.showing, self.port, self.sent = size, rate, showing, 0, []
        self.listen()

    @property
    def url(self):
        return f"{self.scheme}://admin:{PASSWORD}@127.0.0.1:{self.port}/live"

    def listen(self):
        listener = socket.create_server(("127.0.0.1", self.port))
        listener.settimeout(0.02)
        self.port, self.frozen, self._closed = listener.getsockname()[1], False, threading.Event()
        self._threads = [threading.Thread(target=self._accept, args=(listener,), daemon=True)]
        self._threads[0].start()

    def close(self):
        """Connections end, and new ones are refused."""
        self._closed.set()
        for thread in self._threads:
            thread.join()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _accept(self, listener):
        with listener:
            while not self._closed.is_set():
                with suppress(TimeoutError):
                    thread = threading.Thread(target=self._attend, args=(listener.accept()[0],), daemon=True)
                    thread.start()
                    self._threads.append(thread)

    def _attend(self, connection):
        connection.settimeout(20)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError), connection, connection.makefile("rb") as file:
            while request := b"".join(itertools.takewhile(bytes.strip, file)).decode():
                known = base64.b64encode(f"admin:{PASSWORD}".encode()).decode() in request
                if not self.answer(connection, request, known):
                    return

    def _numbers(self):
        """At the camera's rate. While `frozen` the connection stays open and silent, as after a power cut."""
        due = time.monotonic()
        while not self._closed.wait(max(0, due - time.monotonic())):
            due = max(due + 1 / self.rate, time.monotonic())
            if self.frozen:
                self.frozen = False
                self._closed.wait()
                return
            self.sent.append(time.monotonic())
            yield len(self.sent) - 1


class MjpegServer(Server):
    """It greets each connection with the last picture of the one before."""

    scheme = "http"

    def answer(self, connection, request, known):
        if not known:
            connection.sendall(b'HTTP/1.0 401 Unauthorized\r\nWWW-Authenticate: Basic realm="camera"\r\n\r\n')
            return False
        connection.sendall(b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace; boundary=frame\r\n\r\n")
        for number in itertools.chain(range(len(self.sent))[-1:], self._numbers()):
            data = self.picture(number)
            connection.sendall(
                b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%s\r\n" % (len(data), data)
            )
        return False

    def picture(self, number):
        (self.showing or numbered(number, self.size)).save(file := io.BytesIO(), "JPEG")
        return file.getvalue()


class RtspServer(Server):
    """H.264 in RTP (RFC 6184), interleaved in the RTSP connection (RFC 2326)."""

    scheme = "rtsp"
    _DESCRIPTION = (
        "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=camera\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\n"
        "a=rtpmap:96 H264/90000\r\na=fmtp:96 packetization-mode=1\r\na=control:track\r\n"
    )
    _PAYLOAD = 200  # small, so that key frames come in fragments

    def answer(self, connection, request, known):
        method, status, body = request.split()[0], "200 OK", ""
        headers = ["CSeq: " + re.search(r"CSeq: *(\d+)", request)[1]]
        if not known:
            status = "401 Unauthorized"
            headers.append('WWW-Authenticate: Basic realm="camera"')
        elif method == "DESCRIBE":
            body = self._DESCRIPTION
            headers += ["Content-Type: application/sdp", f"Content-Length: {len(body)}"]
        elif method == "SETUP":
            headers += ["Transport: RTP/AVP/TCP;unicast;interleaved=0-1", "Session: 1"]
        connection.sendall("\r\n".join([f"RTSP/1.0 {status}", *headers, "", body]).encode())
        if known and method == "PLAY":
            self._play(connection)
            return False
        return True

    def _play(self, connection):
        encoder, sequence = av.CodecContext.create("libx264", "w"), itertools.count()
        encoder.width, encoder.height = self.size
        encoder.pix_fmt, encoder.time_base, encoder.thread_count = "yuv420p", Fraction(1, self.rate), 1
        encoder.options = {"preset": "ultrafast", "tune": "zerolatency", "g": "10"}
        for number in self._numbers():
            frame = av.VideoFrame.from_image(self.showing or numbered(number, self.size))
            frame.pts = number
            units = re.split(b"\x00?\x00\x00\x01", b"".join(map(bytes, encoder.encode(frame))))[1:]
            payloads = [payload for unit in units for payload in self._fragments(unit)]
            self.sent[number] = time.monotonic()  # encoding is the camera's own delay
            for index, payload in enumerate(payloads, 1):
                kind = 96 | 0x80 * (index == len(payloads))
                header = struct.pack(">BBHII", 0x80, kind, next(sequence) % 65536, number * 90000 // self.rate, 1)
                connection.sendall(struct.pack(">cBH", b"$", 0, len(header + payload)) + header + payload)
            # Keep-alive requests are read and left unanswered, as many cameras do.
            connection.setblocking(False)
            with suppress(BlockingIOError):
                connection.recv(4096)
            connection.settimeout(20)

    def _fragments(self, unit):
        if len(unit) <= self._PAYLOAD:
            yield unit
            return
        for start in range(1, len(unit), self._PAYLOAD):
            ends = 0x80 * (start == 1) | 0x40 * (start + self._PAYLOAD >= len(unit))
            yield bytes([unit[0] & 0xE0 | 28, ends | unit[0] & 0x1F]) + unit[start : start + self._PAYLOAD]


class ScriptedServer(Server):
    """Sends what `script(visit)` yields, from the status line on. An empty piece is a pause of a frame's time."""

    scheme = "http"

    def __init__(self, script):
        self.script, self.requests = script, []
        super().__init__()

    def answer(self, connection, request, known):
        self.requests.append(request)
        for piece in self.script(len(self.requests) - 1):
            connection.sendall(piece)
            if self._closed.wait(0 if piece else 1 / RATE):
                break
        return False
