"""HTTP cameras, framed as real firmware frames them."""

import hashlib
import io
import itertools
import random

import av
import pytest

from edge_master.errors import InputError
from edge_master.sources import multiplexer, video
from edge_master.sources.capture import Capture
from edge_master.sources.jpegs import split_jpegs
from tests.support.agent_client import wait_for
from tests.support.cameras import PASSWORD, RATE, ScriptedServer, jpeg, numbered, with_thumbnail, write_video
from tests.support.sources import everything, opened, shown, take

OK = b"HTTP/1.1 200 OK\r\n"
MULTIPART = OK + b"Content-Type: multipart/x-mixed-replace;boundary=cut\r\n\r\n"
CHUNKED = MULTIPART[:-2] + b"Transfer-Encoding: chunked\r\n\r\n"


@pytest.fixture(autouse=True)
def direct(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(multiplexer, "FIRST_PAUSE_SECONDS", 0.02)


def headers(data, kind=b"image/jpeg", error=0):
    return b"Content-Type: %s\r\nContent-Length: %d\r\n\r\n" % (kind, len(data) + error)


def part(data, **changes):
    return b"--cut\r\n" + headers(data, **changes) + data + b"\r\n"


def chunked(*pieces):
    return b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in pieces)


def without_tables(data):
    """As UVC cameras send it, without the standard Huffman tables."""
    return data[: data.index(b"\xff\xc4")] + data[data.index(b"\xff\xda") :]


def stream(start, pieces):
    yield start
    for piece in pieces:
        yield from (piece, b"")


FRAMINGS = {
    "as the RFC has it": (MULTIPART, part),
    "the boundary comes after": (MULTIPART, lambda data: headers(data) + data + b"\r\n--cut\r\n"),
    "ESP32-CAM, in chunks": (CHUNKED, lambda data: chunked(headers(data), data, b"\r\n--cut\r\n")),
    "a boundary without dashes": (MULTIPART, lambda data: part(data)[2:]),
    "another boundary than announced": (MULTIPART, lambda data: b"--other" + part(data)[5:]),
    "no length": (MULTIPART, lambda data: b"--cut\r\nContent-Type: image/jpeg\r\n\r\n" + with_thumbnail(data)),
    "no headers": (MULTIPART, lambda data: b"--cut\r\n\r\n" + data + b"\r\n"),
    "a length too long": (MULTIPART, lambda data: part(data, error=40)),
    "a length too short": (MULTIPART, lambda data: part(data, error=-40)),
    "image/jpg": (MULTIPART, lambda data: part(data, kind=b"image/jpg")),
    "bare line feeds": (MULTIPART, lambda data: b"--cut\ncontent-type:image/jpeg\n\n" + data + b"\n"),
    "a long header": (MULTIPART, lambda data: b"--cut\r\nX-Note: " + b"x" * 300 + part(data)[5:]),
    "padding": (MULTIPART, lambda data: part(data + bytes(500))),
    "text between": (MULTIPART, lambda data: part(b"motion=0", kind=b"text/plain") + part(data)),
    "no Huffman tables": (MULTIPART, lambda data: part(without_tables(data))),
    "a length for the whole stream": (MULTIPART[:-2] + b"Content-Length: 2147483647\r\n\r\n", part),
    "bare JPEGs": (OK + b"Content-Type: video/x-motion-jpeg\r\n\r\n", lambda data: data),
    "joined within a picture": (MULTIPART + jpeg(99)[-200:] + b"\r\n", part),
}


@pytest.mark.parametrize("framing", FRAMINGS)
def test_every_framing_gives_its_pictures_over_one_connection(framing):
    start, framed = FRAMINGS[framing]
    with (
        ScriptedServer(lambda _: stream(start, (framed(jpeg(number)) for number in range(3000)))) as server,
        opened(server.url) as frames,
    ):
        taken = take(frames, 3)
    assert [shown(frame) for frame in taken] == [frame.position for frame in taken]
    assert len(taken) == 3
    assert len(server.requests) == 1


def test_the_same_bytes_after_a_drop_are_frames_and_the_picture_that_was_cut_is_none():
    def script(visit):
        return stream(MULTIPART, [part(jpeg(7))] * (3000 if visit else 2) + [part(jpeg(7))[:-100]])

    with ScriptedServer(script) as server, opened(server.url) as frames:
        assert [shown(frame) for frame in take(frames, 6)] == [7] * 6
    assert len(server.requests) == 2


@pytest.mark.parametrize("filler", [b"\r\n", part(b"")])
def test_a_stream_that_goes_on_without_pictures_is_opened_again(filler, monkeypatch, caplog):
    def script(visit):
        return stream(MULTIPART, [part(jpeg(visit))] + [filler] * 3000)

    monkeypatch.setattr(video, "SILENCE_SECONDS", 0.2)
    with ScriptedServer(script) as server, opened(server.url) as frames:
        first, second = take(frames, 2)
    assert shown(first) < shown(second)
    assert "no frame came" in caplog.text


@pytest.mark.parametrize(("length", "forever"), [(False, False), (True, True)])
def test_a_snapshot_is_asked_for_again_even_if_it_never_changes_or_once_fails(length, forever, monkeypatch, caplog):
    def script(visit):
        picture = OK + (headers(jpeg(7)) if length else b"\r\n") + jpeg(7)
        return [b"HTTP/1.1 503 Busy\r\n\r\n" if visit == 2 else picture]

    monkeypatch.setattr("edge_master.sources.http.SNAPSHOT_PAUSE_SECONDS", 0.01)
    with ScriptedServer(script) as server, opened(server.url, forever=forever) as frames:
        taken = take(frames, 5)
    assert [(shown(frame), frame.arrived is not None) for frame in taken] == [(7, True)] * 5
    assert caplog.text.count("trying again") == 1


def test_a_picture_whose_url_looks_like_a_numbered_series():
    with ScriptedServer(lambda _: [OK + headers(jpeg(7)) + jpeg(7)]) as server:
        frames = everything(f"http://admin:p%40d@127.0.0.1:{server.port}/still.jpg")
    assert list(map(shown, frames)) == [7]


def test_a_digest_login():
    def md5(*words):
        return hashlib.md5(":".join(words).encode()).hexdigest()

    def script(visit):
        if md5(md5("admin", "camera", PASSWORD), "1234", md5("GET", "/live")) in server.requests[visit]:
            return stream(MULTIPART, [part(jpeg(7))] * 3000)
        return [b'HTTP/1.0 401 Unauthorized\r\nWWW-Authenticate: Digest realm="camera", nonce="1234"\r\n\r\n']

    with ScriptedServer(script) as server, opened(server.url) as frames:
        assert shown(take(frames, 1)[0]) == 7


def test_a_transport_stream_takes_one_connection_and_is_opened_again_when_only_its_sound_goes_on(monkeypatch, caplog):
    def script(_):
        yield OK + b"\r\n"
        with av.open(file := io.BytesIO(), "w", "mpegts", {"flush_packets": "1", "max_interleave_delta": "1"}) as out:
            pictures = out.add_stream("libx264", RATE, {"tune": "zerolatency"}, width=128, height=96)
            sound = out.add_stream("mp2", 48000)
            for number in range(3000):
                if number < 10:
                    out.mux(pictures.encode(av.VideoFrame.from_image(numbered(number))))
                samples = av.AudioFrame("s16", "stereo", 1600)
                samples.sample_rate, samples.pts = 48000, number * 1600
                samples.planes[0].update(bytes(6400))
                out.mux(sound.encode(samples))
                yield from (file.getvalue(), b"")
                file.seek(file.truncate(0))

    monkeypatch.setattr(video, "SILENCE_SECONDS", 0.6)
    with ScriptedServer(script) as server, opened(server.url) as frames:
        (frame,) = take(frames, 1)
        assert (shown(frame), len(server.requests)) == (frame.position, 1)
        wait_for(lambda: len(server.requests) > 1)
    assert "no frame came" in caplog.text


@pytest.mark.parametrize("suffix", ["avi", "mkv"])
def test_jpegs_in_a_container_are_a_recording(suffix, tmp_path):
    clip = write_video(tmp_path / f"clip.{suffix}", 5, codec="mjpeg").read_bytes()
    with ScriptedServer(lambda _: [OK + headers(clip, b"video/any") + clip]) as server:
        assert list(map(shown, everything(server.url))) == list(range(5))


def test_a_playlist_is_followed(tmp_path):
    clip = write_video(tmp_path / "clip.ts", 12).read_bytes()
    playlist = b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:0.4,\nclip.ts\n#EXT-X-ENDLIST\n"

    def script(visit):
        data = clip if "clip" in server.requests[visit] else playlist
        return [CHUNKED.replace(MULTIPART[:-2], OK) + chunked(data, b"")]

    with ScriptedServer(script) as server:
        assert list(map(shown, everything(server.url + ".m3u8"))) == list(range(12))


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (OK + b"\r\n<html>Log in</html>", "not a video"),
        (MULTIPART + part(bytes(2 << 20), kind=b"video/x-h264"), "no JPEG"),
        (b"HTTP/1.1 404 Not Found\r\n\r\n", "404"),
    ],
    ids=["a page", "another codec", "no such path"],
)
def test_what_is_no_camera_says_so(answer, cause):
    with ScriptedServer(lambda _: [answer]) as server:
        (frame,) = everything(server.url)
    assert cause in shown(frame)


def test_a_picture_cut_in_its_tables_or_pixels_is_refused_and_the_next_is_whole():
    generator, whole = random.Random(0), jpeg(0x5A5A)
    for cut in generator.sample(range(whole.index(b"\xff\xdb"), len(whole) - 2), 200):
        data = part(whole[:cut], error=generator.choice([0, 50])) + part(jpeg(3, quality=30)) + part(jpeg(4))
        size = generator.choice([1, 7, 100, 5000]) if cut % 5 == 0 else 5000
        found = list(split_jpegs(data[start : start + size] for start in range(0, len(data), size)))
        results = [shown(Capture("camera", content)) for content in found]
        assert [result for result in results if isinstance(result, int)] in ([3, 4], [0x5A5A, 3, 4]), cut
        assert whole.startswith(found[0]), cut


def test_random_damage_gives_only_pieces_of_the_stream():
    generator = random.Random(1)
    words = [b"\xff\xd8\xff", b"\xff\xd9", b"\xff\xdb\x00\x09", b"\xff\xe1\x00\x05", b"\xff", b"\0", b"\r\n--"]
    words += [b"x", b"Content-Length: 5", b"Content-Length: " + b"9" * 30]
    for _ in range(2000):
        data = b"".join(generator.choices(words, k=generator.randrange(30)))
        cuts = sorted(generator.choices(range(len(data) + 1), k=5))
        pieces = [data[start:end] for start, end in itertools.pairwise([0, *cuts, len(data)])]
        found = [each for each in split_jpegs(pieces) if not isinstance(each, InputError)]
        assert all(picture in data for picture in found)
        assert sum(map(len, found)) <= len(data)
        if b"Length" not in data:
            assert found == [each for each in split_jpegs([data]) if not isinstance(each, InputError)]


@pytest.mark.parametrize("forever", [False, True])
@pytest.mark.parametrize("missing", [0, 500])
def test_a_multipart_recording_of_a_stated_length_plays_once(missing, forever):
    clip = b"".join(part(jpeg(number)) for number in range(20))
    answer = OK + headers(clip, b"multipart/x-mixed-replace;boundary=cut", missing) + clip
    with ScriptedServer(lambda _: [answer]) as server, opened(server.url, forever=forever) as frames:
        taken = list(map(shown, take(frames, 30)))
    assert taken[:20] == list(range(20))
    assert ["ended after" in error for error in taken[20:]] == [True] * bool(missing)
    assert len(server.requests) == 1
