"""`edge-master run` under Type=notify."""

import os
import subprocess

from edge_agent import watchdog
from edge_agent.notify import Notifier
from edge_master.pipeline.watchdog import WorkTracker, supervised
from tests.support.agent_client import wait_for
from tests.support.command import COMMAND
from tests.support.services import Supervisor


def test_a_run_is_alive_while_its_camera_is_silent_and_its_simulated_agents_say_nothing(folder):
    command = [*COMMAND, "run", "-", "--model", "net.onnx", "--sim", "1", "--plan", "local"]
    with (
        Supervisor() as supervisor,
        subprocess.Popen(command, cwd=folder, stdin=subprocess.PIPE, env=os.environ | supervisor.environment) as run,
    ):
        try:
            assert [supervisor.receive() for _ in range(6)] == ["READY=1", *["WATCHDOG=1"] * 5]
            run.terminate()
            assert supervisor.after_feeds() == "STOPPING=1"
            assert run.wait(60) == 143
            assert set(supervisor.drain()) <= {"WATCHDOG=1"}
        finally:
            run.kill()


def test_the_watchdog_is_not_fed_while_a_frame_is_stuck(monkeypatch, caplog):
    monkeypatch.setattr(watchdog, "STUCK_SECONDS", 0.1)
    with Supervisor() as supervisor, supervised(Notifier(supervisor.environment), work := WorkTracker()):
        with work.busy():
            wait_for(lambda: supervisor.drain() is not None and "stuck" in caplog.text)
            supervisor.drain()
            assert supervisor.receive(0.3) is None
        assert supervisor.receive() == "WATCHDOG=1"
