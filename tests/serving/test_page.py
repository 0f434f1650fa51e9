"""The status page in headless Chromium, from a real server behind a proxy that gives it a prefix."""

import io
import re
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from edge_master.sim.processes import Simulation
from tests.support.agent_client import wait_for
from tests.support.cameras import MjpegServer
from tests.support.cameras_file import write_cameras
from tests.support.colour_finder import colour_finder, scene
from tests.support.detectors import described, exported, red_finder, red_on_black
from tests.support.models import Net
from tests.support.serving import Server, request

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
TOKEN = "a-token-that-is-long-enough"
MARKUP = '<img src=x onerror="document.title=1">'
PREFIX = "/cluster"
EXPECT_MS = 60_000


def classifier():
    """Its best class is the picture's strongest channel."""
    net = Net()
    channels = net.op("Conv", net.input((1, 3, 32, 32)), 8 * np.eye(3, dtype=np.float32).reshape(3, 3, 1, 1))
    proto, _ = net.done(net.op("Flatten", net.op("GlobalAveragePool", channels)))
    proto.graph.node[0].name = "<b>layer</b>"
    return described(proto, {"names": {0: MARKUP, 1: "green", 2: "blue"}})


def encoded(picture, kind="PNG", **options):
    picture.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


RED = encoded(Image.new("RGB", (40, 40), "red"))


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    finder = described(red_finder("yolov8", (64, 64)), exported("yolov8", 2, (64, 64), names={0: "no", 1: MARKUP}))
    for name, proto in (("colours", classifier()), ("<i>finder #1?", finder)):
        (folder / f"{name}.onnx").write_bytes(proto.SerializeToString())
    return folder / "colours.onnx", folder / "<i>finder #1?.onnx"


@pytest.fixture(scope="module")
def agents():
    """The second stalls, and the third is killed once the server runs."""
    with Simulation(3, ["1:delay=600"]) as simulation:
        yield simulation


@pytest.fixture(scope="module")
def server(models, agents):
    words = [word for address in agents.addresses for word in ("--agent", address)]
    words += [word for path in models for word in ("--model", path)]
    with Server(*words, "--plan", "every-conv", "--tolerate", 2, token=TOKEN) as server:
        agents.kill(2)
        yield server


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("needs Debian's chromium")
    expect.set_options(timeout=EXPECT_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=[*FLAGS.split(), "--disable-sync"])
        yield browser
        browser.close()


@pytest.fixture
def proxy(server):
    """Set `cut` to "silently" or "with 502" to part the page from the gateway."""

    class Forward(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if proxy.cut == "silently":
                return
            if proxy.cut or not self.path.startswith(PREFIX + "/"):
                return self.send_error(502)
            reply = request(server.port, self.command, self.path.removeprefix(PREFIX), body, dict(self.headers))
            self.send_response_only(reply.status)
            for name, value in reply.headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply.body)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Forward) as proxy:
        proxy.cut, proxy.url = None, f"http://127.0.0.1:{proxy.server_port}{PREFIX}/"
        threading.Thread(target=proxy.serve_forever, args=(0.02,)).start()
        yield proxy
        proxy.shutdown()


@pytest.fixture
def tab(browser):
    """The test fails on an error in a script, or a breach of the page's policy."""
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        tab, errors = context.new_page(), []
        tab.on("pageerror", lambda error: errors.append(str(error)))
        tab.on("console", lambda line: "Failed to load resource" in line.text or errors.append(line.text))
        yield tab
        assert errors == []


def give_token(page, token):
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Open").click()


@pytest.fixture
def page(tab, proxy):
    tab.goto(proxy.url)
    give_token(tab, TOKEN)
    expect(tab.locator("main")).to_be_visible()
    return tab


def choose(page, data, name="picture.png"):
    page.get_by_label("Choose a picture").set_input_files({"name": name, "mimeType": "image/png", "buffer": data})


def drop(page, data):
    make = "bytes => { const it = new DataTransfer(); it.items.add(new File([new Uint8Array(bytes)], 'a')); return it }"
    page.dispatch_event("#drop", "drop", {"dataTransfer": page.evaluate_handle(make, list(data))})


def test_only_the_pages_own_files_are_open(server):
    for path in ("/", "/static/page.js", "/static/page.css"):
        reply = request(server.port, "GET", path)
        policy = reply.headers["Content-Security-Policy"]
        assert reply.status == 200 and policy.startswith("default-src 'none'") and "unsafe" not in policy
    assert request(server.port, "GET", "/status").status == 401
    assert server.get("/static/../page.py").status == 404
    assert server.get("/status?model=" + quote("<i>finder #1?")).json()["model"]["name"] == "<i>finder #1?"
    assert server.get("/status?model=removed").json()["model"]["name"] == "colours"


def test_it_asks_for_the_token_once_and_nothing_of_anyone_else(tab, proxy):
    asked = []
    tab.on("request", lambda request: asked.append(request.url))
    tab.goto(proxy.url)
    expect(tab.get_by_text("This gateway needs its token")).to_be_visible()
    expect(tab.locator("main")).to_be_hidden()
    expect(tab.get_by_text("refused that token")).to_be_hidden()
    give_token(tab, "wrong")
    expect(tab.get_by_text("refused that token")).to_be_visible()
    give_token(tab, TOKEN)
    expect(tab.locator("#agents tr")).to_have_count(3)
    tab.reload()
    expect(tab.locator("#agents tr")).to_have_count(3)
    expect(tab.locator("#figures")).to_have_text("Times: measured")
    assert all(url.startswith(proxy.url) and TOKEN not in url for url in asked)


def test_it_shows_who_answered_who_was_late_and_who_is_dead(page, server, agents):
    def as_planned():
        answer = server.post("/v2/models/colours/picture", RED).json()
        return answer["stragglers"] == sorted(agents.addresses[1:]) and answer["remote_share"] > 0

    wait_for(as_planned, 60)
    for row, address, state in zip(range(3), agents.addresses, ("● up|◆ unsteady", "▲ late", "✕ down"), strict=True):
        expect(page.locator("#agents tr").nth(row)).to_contain_text(re.compile(f"{address}.*({state})"))
    expect(page.locator("#timeline .agent .result")).to_have_text(["1 used", "▲ late", "✕ down"])
    expect(page.locator("#timeline .span.done")).to_have_count(1)
    expect(page.locator("#plan tr").first).to_contain_text("coded<b>layer</b>")
    frames = server.get("/status").json()["model"]["frames"]
    expect(page.locator("#latency svg :is(circle, .fallback)")).to_have_count(len(frames))
    page.set_viewport_size({"width": 340, "height": 700})
    wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") == 340)


def test_a_dropped_picture_gets_its_classes_and_a_bad_one_its_error(page):
    drop(page, RED)
    expect(page.locator("#answers li").first).to_have_text(MARKUP + "100%")
    expect(page.locator("#picture")).to_be_visible()
    choose(page, b"<html>", "<u>notes.png")
    expect(page.locator("#failure")).to_contain_text(re.compile("<u>notes.png: .*picture"))
    expect(page.locator("#answers li")).to_have_count(0)
    choose(page, encoded(Image.new("RGB", (40, 40), "blue"), "TIFF"))  # which the browser cannot show
    expect(page.locator("#answers li").first).to_have_text("blue100%")
    expect(page.locator("#failure")).to_be_hidden()


def test_boxes_lie_over_an_upright_phone_photo(page):
    page.get_by_label("Model", exact=True).select_option(label="<i>finder #1?")
    exif = Image.Exif()
    exif[0x0112] = 6  # stored on its side
    upright = red_on_black((512, 256), (64, 32, 320, 192))
    choose(page, encoded(upright.rotate(90, expand=True), "JPEG", exif=exif, quality=100, subsampling=0))
    expect(page.locator(".box")).to_have_text(MARKUP + " 81%")
    box, picture = (page.locator(name).bounding_box() for name in (".box", "#picture"))
    seen = np.array([box["x"] - picture["x"], box["y"] - picture["y"], box["width"], box["height"]])
    np.testing.assert_allclose(seen * 512 / picture["width"], [64, 32, 256, 160], atol=4)
    expect(page).to_have_title("<i>finder #1? · FCDCC")
    page.get_by_label("Model", exact=True).select_option("colours")
    expect(page.locator(".box")).to_have_count(0)


def test_it_says_when_the_gateway_is_unreachable_and_recovers(page, proxy):
    for proxy.cut, words in (("silently", "cannot be reached. What you see is from"), ("with 502", "HTTP 502")):
        expect(page.locator("#trouble")).to_contain_text(words)
    proxy.cut = None
    expect(page.locator("#trouble")).to_be_hidden()


def test_emulated_times_are_called_so_and_no_token_is_asked_for(tab, models):
    with Server("--model", models[0], "--sim", 1, "--link", "gbe", "--plan", "local") as server:
        tab.goto(server.url)
        expect(tab.locator("#figures")).to_contain_text("Times: emulated")
        expect(tab.get_by_text("No frame has run yet. Try a picture.")).to_be_visible()
        choose(tab, RED)
        for place in ("#verdict", "#last", "#span", "#totals"):
            expect(tab.locator(place)).to_contain_text("(emulated)")


def test_with_no_camera_it_offers_a_sample_photo(page):
    expect(page.locator("#watched")).to_be_hidden()
    page.get_by_role("button", name="Try a sample photo").click()
    expect(page.locator("#answers li").first).to_contain_text(MARKUP)  # The photo is mostly red.


def test_cameras_are_live_behind_the_token_and_their_names_stay_text(tab, tmp_path):
    name, size, urls = "<b>door</b> #1/?", (288, 192), []
    (model := tmp_path / "finder.onnx").write_bytes(colour_finder((MARKUP, "green", "blue")).SerializeToString())
    tab.on("request", lambda sent: urls.append(sent.url))
    with MjpegServer(size, rate=5, showing=scene(size, red=(32, 48, 96, 144))) as camera:
        file = write_cameras(tmp_path, {"name": name, "source": camera.url})
        with Server("--model", model, "--cameras", file, token=TOKEN) as server:
            tab.goto(server.url)
            give_token(tab, TOKEN)
            card, picture = tab.locator(".camera"), tab.get_by_alt_text(f"The latest picture of {name}")
            expect(card.locator("h2")).to_have_text(name)
            expect(card).to_contain_text(f"1 {MARKUP}")
            expect(tab.locator("#events li").first).to_contain_text(f"{MARKUP} appeared · {name}")
            expect(picture).to_have_js_property("naturalWidth", size[0])
            expect(picture).not_to_have_attribute("src", picture.get_attribute("src"))
            expect(tab.locator("#sample")).to_be_hidden()
            assert tab.locator("#watched img").count() == 1 and tab.locator("h2 b").count() == 0
            tab.set_viewport_size({"width": 360, "height": 740})
            wait_for(lambda: tab.evaluate("document.documentElement.scrollWidth <= innerWidth"))
            camera.close()
            expect(card).to_contain_text("reconnecting")
    assert not any(TOKEN in url for url in urls)
