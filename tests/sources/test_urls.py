"""Where the host of a camera's URL begins. Nothing here looks a name up."""

import random
import socket
import threading
from urllib.parse import unquote, urlsplit

import pytest

from edge_master.errors import InputError, OptionError
from edge_master.sources.inputs import parse_inputs
from edge_master.sources.urls import MAX_URL, escape_password, escaping_hint, without_password


@pytest.mark.parametrize("host", ["192.0.2.7:554", "[2001:db8::7]:554", "cam.local"])
@pytest.mark.parametrize("password", ["ab/c", "a?b", "12#ab", "p@ss#1", "a/b@c/d", "a:b/c d+é", "99999/a", "ab/c=="])
def test_a_password_that_leaves_no_valid_host_is_escaped(password, host):
    parts = urlsplit(escape_password(f"rtsp://me@home:{password}@{host}/live"))
    assert (parts.username, unquote(parts.password)) == ("me@home", password)
    assert (parts.netloc.rpartition("@")[2], parts.path) == (host, "/live")


@pytest.mark.parametrize(
    "url",
    [
        "rtsp://admin:p@ss@cam.local/1",
        "rtsp://admin:p%40ss%2F1@cam.local/1",
        "rtsp://admin@cam_2",
        "rtsp://u:pw@name/a@b",
        "rtsp://u:pw@name/a@192.0.2.7/b",
        "rtsp://name:554/a@b",
        "http://u:pw@name?a@b",
        "rtsp://admin:secret@192.0.2.7/live@2",
        "http://cam.local/picture@2x",
        "http://[fe80::1%eth0]:81/picture@2x",
        "http://cam.local:81/video.cgi?user=me@example.com",
        "http://relay.local:1984/api/stream.mjpeg?src=rtsp://admin:secret@192.0.2.7/live",
        "http://admin:secret@cam.local/video.cgi?pwd=se@cret",
        "rtsp://cam.local:554/user=admin_password=se@cret",
    ],
)
def test_a_valid_url_is_left_alone(url):
    assert escape_password(url) == url


@pytest.mark.parametrize(
    "url",
    [
        "http://admin:a/secret@cam.local/video.cgi?user=me@example.com",
        "rtsp://admin:secret",
        "rtsp://admin:secret%40192.0.2.7/1",
        "rtsp://admin:secret@/1",
        "rtsp://admin:secret@cam:99999/1",
        "http://admin:secret@cam/1\r\nHost: other",
        pytest.param("rtsp://admin:secret" + "/@" * MAX_URL, id="too long"),
    ],
)
def test_an_unclear_url_is_refused_without_being_quoted(url):
    with pytest.raises(OptionError, match=r"%40|characters") as refused:
        parse_inputs([url])
    assert "secret" not in str(refused.value)


def test_a_random_password_is_never_shown_and_is_escaped_or_hinted_at():
    generator, outcomes = random.Random(0), set()
    pieces = [*"Z1.@@//?#:[]&+= ", "192.0.2.1", "a.b", "?k=1", "pwd=", "://"]
    for _ in range(5000):
        password = "".join(generator.choices(pieces, k=generator.randrange(1, 9)))
        host = generator.choice(["cam.local", "cam:554", "192.0.2.7"])
        url = f"rtsp://admin:{password}@{host}/live?channel=1"
        hidden = ("rtsp://admin:***",) if "pwd=" in password else ()
        assert without_password(url) in (f"rtsp://admin:***@{host}/live?channel=1", *hidden)
        try:
            escaped = escape_password(url)
        except OptionError:
            assert "=" in password
            continue
        login, _, found = escaped.removeprefix("rtsp://").removesuffix("/live?channel=1").rpartition("@")
        assert (unquote(login), found) == (f"admin:{password}", host)
        assert bool(escaping_hint(escaped)) == bool(set(login) & set("/?#")), password
        outcomes.add((escaped == url, bool(escaping_hint(escaped))))
    assert outcomes == {(True, True), (True, False), (False, False)}


@pytest.mark.parametrize("url", ["rtsp://home/me:secret@cam/1", "http://relay/api?src=rtsp://me:secret@cam/1"])
def test_a_password_after_a_slash_is_hidden(url):
    assert without_password(url).endswith(":***@cam/1") and "secret" not in without_password(url)


@pytest.mark.parametrize("scheme", ["rtsp", "http"])
@pytest.mark.parametrize(("rest", "hinted"), [("/secret?k=1@cam/1", True), ("/1", False)])
def test_a_failure_to_connect_has_the_hint_and_no_part_of_the_password(scheme, rest, hinted):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        (camera,) = parse_inputs([f"{scheme}://admin:secret@127.0.0.1:{closed.getsockname()[1]}{rest}"]).cameras
        with pytest.raises(InputError, match="refused") as failure:
            next(camera.connect(threading.Event()))
    said = f"{camera.name} {failure.value}"
    assert ("%2F" in said, "127.0.0.1" in said, "secret" in said) == (hinted, not hinted, False)
