"""Where the host of a camera's URL begins. Nothing here connects, or looks a name up."""

import random
from urllib.parse import unquote, urlsplit

import pytest

from edge_master.errors import OptionError
from edge_master.sources.inputs import parse_inputs
from edge_master.sources.urls import MAX_URL, escape_password, without_password


@pytest.mark.parametrize("host", ["192.0.2.7", "192.0.2.7:554", "[2001:db8::7]:554", "localhost"])
@pytest.mark.parametrize(
    "password",
    ["p@ss/1", "123/abc", "/abc", "p@ss.org/1", "a@b?c", "a/b@c/d", "@", "a:b/c d+é", "p@ss/a=1", "12/ab=="],
)
def test_before_an_address_any_password_works(password, host):
    parts = urlsplit(escape_password(f"rtsp://me@home:{password}@{host}/live"))
    assert (parts.username, unquote(parts.password)) == ("me@home", password)
    assert (parts.netloc.rpartition("@")[2], parts.path) == (host, "/live")


@pytest.mark.parametrize(
    "url",
    [
        "rtsp://admin:p@ss@cam.local/1",
        "rtsp://admin:p%40ss%2F1@cam.local/1",
        "rtsp://admin@cam_2",
        "rtsp://admin:secret@cam.local/live@2",
        "rtsp://cam:554/live@main",
        "http://admin:secret@cam.local/picture@2x.jpg",
        "rtsp://admin:secret@192.0.2.7/live@2",
        "http://cam.local/picture@2x",
        "http://[fe80::1%eth0]:81/picture@2x",
        "http://cam.local:81/video.cgi?user=me@example.com",
        "http://relay.local:1984/api/stream.mjpeg?src=rtsp://admin:secret@192.0.2.7/live",
        "http://admin:secret@cam.local/video.cgi?pwd=se@cret",
        "rtsp://cam.local:554/user=admin_password=se@cret",
    ],
)
def test_a_clear_url_is_left_alone(url):
    assert escape_password(url) == url


@pytest.mark.parametrize(
    "url",
    [
        "rtsp://admin:p@secret/1@cam.local/1",
        "rtsp://admin:123/secret@cam.local/1",
        "http://admin:/secret@cam.local/1",
        "rtsp://admin:p@192.0.2.1/secret@192.0.2.7/1",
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


def test_no_random_password_is_taken_for_the_host_or_shown():
    generator, accepted = random.Random(0), 0
    for _ in range(5000):
        password = "".join(generator.choices("Z1.@@//?#:[]&+ ", k=generator.randrange(1, 9)))
        host = generator.choice(["cam.local", "cam:554", "192.0.2.7"])
        url = f"rtsp://admin:{password}@{host}/live?channel=1"
        assert without_password(url) == f"rtsp://admin:***@{host}/live?channel=1"
        try:
            escaped = escape_password(url)
        except OptionError:
            assert host != "192.0.2.7", password
            continue
        login, _, found = escaped.removeprefix("rtsp://").removesuffix("/live?channel=1").rpartition("@")
        assert (unquote(login), found) == (f"admin:{password}", host)
        assert not set(login) & set("/?#"), password
        accepted += 1
    assert accepted > 4000


@pytest.mark.parametrize("rest", ["cam.local/1", "cam.local", "cam:554", "cam/live?channel=1"])
@pytest.mark.parametrize("password", ["p@ss/a=1", "12/ab==", "/a=", "p@ss/x?a=1", "p@s.s/a=1&b=2", "p@ss/pw=1@2"])
def test_a_password_that_looks_like_a_setting_is_refused_before_a_name(password, rest):
    with pytest.raises(OptionError, match="%40"):
        escape_password(f"rtsp://admin:{password}@{rest}")


@pytest.mark.parametrize("url", ["rtsp://home/me:secret@cam/1", "http://relay/api?src=rtsp://me:secret@cam/1"])
def test_a_password_after_a_slash_is_hidden(url):
    assert without_password(url).endswith(":***@cam/1") and "secret" not in without_password(url)
