"""Ctrl-C and SIGTERM at awkward moments. Each process signals itself there, so nothing depends on timing."""

import os
import subprocess
import sys

import psutil
import pytest

from tests.support.command import ROOT, without_progress

AT_IMPORT = """
class Finder:
    def find_spec(self, name, *_):
        if name == {0!r}:
            strike()
sys.meta_path.insert(0, Finder())
"""
AT_CALL = """
def watch(frame, event, _):
    if event == {1!r} and frame.f_code.co_qualname == {0!r}:
        sys.setprofile(None)
        signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)
sys.setprofile(watch)
"""
IN_A_FINALIZER = """
from edge_master.deploy import diagnosis
class Doomed:
    def __del__(self):
        strike()
        for _ in range(100):
            pass
diagnosis.examine = lambda *_, **__: (Doomed() and None, time.sleep(600))
"""
RUN = "run 0.npy 1.npz --model net.onnx --sim 2 --plan every-conv"


def struck(entry, words, moment, folder, name="SIGINT"):
    program = f"""
import os, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a test runner in the background passes on SIG_IGN
def strike():
    os.kill(os.getpid(), signal.{name})
{moment}
from {entry} import main
sys.exit(main())
"""
    (temp := folder / "temp").mkdir()
    environment = os.environ | {"TMPDIR": str(temp), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", program, *words.split()]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=120)
    assert not list(temp.iterdir())
    assert not [each for each in psutil.process_iter(["cmdline"]) if str(temp) in " ".join(each.info["cmdline"] or ())]
    return done.returncode, without_progress(done.stderr)


@pytest.mark.parametrize(
    ("words", "moment"),
    [
        ("--help", AT_IMPORT.format("typer")),
        (RUN, AT_IMPORT.format("onnxruntime.capi.onnxruntime_pybind11_state")),
        ("status --sim 1", AT_CALL.format("Popen._execute_child", "return")),
        ("status --sim 1", IN_A_FINALIZER),
        ("status --sim 1", AT_CALL.format("Condition.__enter__", "return")),
        (
            "serve --model net.onnx --sim 1 --tolerate 0 --listen 127.0.0.1:0",
            AT_CALL.format("Fleet.__init__", "return"),
        ),
    ],
    ids=["first imports", "extension", "new child", "finalizer", "lock taken", "serve starting"],
)
def test_the_gateway_ends_quietly_and_leaves_nothing(folder, words, moment):
    assert struck("edge_master.cli.main", words, moment, folder) == (130, "")


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_an_agent_that_is_starting_ends_quietly(tmp_path, name, status):
    words = "--listen 127.0.0.1:0 --state-dir state"
    assert struck("edge_agent.cli", words, AT_IMPORT.format("numpy"), tmp_path, name) == (status, "")
