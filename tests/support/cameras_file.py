"""Writes cameras files, and reads the stream of a watched camera."""

import http.client
import json
from contextlib import closing
from urllib.parse import quote


def write_cameras(folder, *cameras, **mqtt):
    """Each camera is a dict of its keys. JSON's strings, numbers and lists are TOML's too."""
    tables = [("[mqtt]", mqtt)] * bool(mqtt) + [("[[camera]]", camera) for camera in cameras]
    lines = ["format = 1"]
    for heading, keys in tables:
        lines += ["", heading, *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())]
    (path := folder / "cameras.toml").write_text("\n".join(lines) + "\n")
    return path


def camera_path(name, last):
    return f"/cameras/{quote(name, safe='')}/{last}"


def overview(server):
    """The cameras of GET /cameras, by name."""
    return {camera["name"]: camera for camera in server.get("/cameras").json()["cameras"]}


def streamed(server, name):
    """Yields the JPEGs of stream.mjpg until it ends."""
    with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=120)) as connection:
        connection.request("GET", camera_path(name, "stream.mjpg"), headers=server.headers)
        reply = connection.getresponse()
        assert reply.status == 200 and reply.headers.get_content_type() == "multipart/x-mixed-replace"
        boundary = f"--{reply.headers.get_boundary()}\r\n".encode()
        assert reply.readline() == boundary
        while length := http.client.parse_headers(reply)["Content-Length"]:
            jpeg = reply.read(int(length))
            assert reply.read(2 + len(boundary)) == b"\r\n" + boundary
            yield jpeg
