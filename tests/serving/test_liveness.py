"""A gateway whose fleet has lost a thread can never use its agents again, so it must ask for a restart."""

import os
import subprocess
import sys

import onnx
import pytest

from tests.support.agent_client import wait_for
from tests.support.models import one_conv
from tests.support.services import Supervisor
from tests.support.serving import Server, binary_request

# Each method raises on its own thread once the file `break` exists.
BUG = """
import os, threading
from edge_master.cli.main import main
from edge_master.cluster import connector, dispatcher
threading.excepthook = lambda _: None
original = {method}
{method} = lambda *given: 1 / 0 if os.path.exists("break") else original(*given)
main()
"""
THREADS = {"fleet": "dispatcher.Dispatcher.tick", "connector": "connector.Connector._read_events"}
PROTO, FEED = one_conv()


def buggy_command(folder, thread):
    onnx.save(PROTO, folder / "net.onnx")
    return sys.executable, "-c", BUG.format(method=THREADS[thread])


@pytest.mark.parametrize("thread", THREADS)
def test_a_dead_thread_fails_liveness_and_loses_no_frame(tmp_path, thread):
    words = ["--model", "net.onnx", "--sim", "1", "--plan", "every-conv", "--fault", "0:crash=1"]
    with Server(*words, cwd=tmp_path, command=buggy_command(tmp_path, thread)) as server:
        assert server.get("/v2/health/live").status == 200
        (tmp_path / "break").touch()

        def frame_then_liveness():
            """The frames make the agent crash, which gives the connector an event to read."""
            assert server.post("/v2/models/net/infer", *binary_request(FEED)).status == 200
            return server.get("/v2/health/live").status

        wait_for(lambda: frame_then_liveness() == 400, 20)
        assert frame_then_liveness() == server.get("/v2/health/ready").status == 400
        server.wait_for_line("can no longer reach its agents")


def test_a_run_stops_feeding_the_watchdog_when_the_fleet_thread_dies(tmp_path):
    command = [*buggy_command(tmp_path, "fleet"), "run", "-", "--model", "net.onnx", "--sim", "1", "--plan", "local"]
    with (
        Supervisor() as supervisor,
        subprocess.Popen(command, cwd=tmp_path, stdin=subprocess.PIPE, env=os.environ | supervisor.environment) as run,
    ):
        try:
            assert [supervisor.receive() for _ in range(2)] == ["READY=1", "WATCHDOG=1"]
            (tmp_path / "break").touch()
            wait_for(lambda: supervisor.receive(2) is None, 20)
            assert run.poll() is None
        finally:
            run.kill()
