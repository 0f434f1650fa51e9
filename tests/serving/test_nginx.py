"""Two gateways that share their agents, behind the nginx configuration of docs/serving.md."""

import re
import shutil
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import onnx
import pytest

from edge_master.sim.processes import Simulation
from tests.support.agent_client import wait_for
from tests.support.command import ROOT
from tests.support.models import one_conv, plain_session, relative_error
from tests.support.serving import Server, agent_flags, binary_output, binary_request, metric, request

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
TOKEN = "the-same-on-both-gateways"

pytestmark = pytest.mark.skipif(not NGINX, reason="needs nginx")


@contextmanager
def nginx(folder, gateways):
    """Its port. Only the addresses differ from the docs; the rest of the file stands in for Debian's nginx.conf."""
    (cluster,) = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/serving.md").read_text(), re.DOTALL)
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    addresses = {"192.168.1.10:8000": gateways[0].address, "192.168.1.11:8000": gateways[1].address}
    for stated, actual in (addresses | {"listen 8000": f"listen 127.0.0.1:{port}"}).items():
        assert stated in cluster
        cluster = cluster.replace(stated, actual)
    assert "192.168" not in cluster
    scratch = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    around = "daemon off; master_process off; pid nginx.pid; error_log errors; events {}"
    (folder / "nginx.conf").write_text(f"{around} http {{ access_log off; {scratch}\n{cluster}}}")
    with subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "errors"]) as process:
        try:
            wait_for(lambda: (folder / "nginx.pid").exists() or process.poll() is not None)
            assert process.poll() is None, (folder / "errors").read_text()
            yield port
        finally:
            process.kill()


def test_overload_gives_503_and_killing_a_gateway_loses_no_request(tmp_path):
    proto, feed = one_conv()
    onnx.save(proto, tmp_path / "net.onnx")
    with ExitStack() as stack:
        simulation = stack.enter_context(Simulation(2, ["0:delay=0.03", "1:delay=0.03"]))
        flags = ["--model", tmp_path / "net.onnx", "--plan", "every-conv", "--tolerate", 0, *agent_flags(simulation)]
        starting = [Server(*flags, token=TOKEN) for _ in range(2)]
        stack.callback(starting[1].process.kill)  # should the first never come up
        doomed, survivor = map(stack.enter_context, starting)
        session = plain_session(proto)
        port = stack.enter_context(nginx(tmp_path, [doomed, survivor]))

        def ask(number):
            own = {"x": feed["x"] + number % 100}
            body, headers = binary_request(own)
            reply = request(port, "POST", "/v2/models/net/infer", body, headers | survivor.headers)
            assert reply.status != 200 or relative_error(binary_output(reply), session.run(None, own)[0]) <= 1e-4
            return reply.status

        def keep_asking(client):
            while not done.is_set():
                statuses.append(ask(client + len(statuses)))

        def sent_to_agents(gateway):
            return metric(gateway, "fcdcc_link_bytes_total", direction="received")

        statuses, done = [], threading.Event()
        pool = stack.enter_context(ThreadPoolExecutor(48))
        stack.callback(done.set)
        assert request(port, "GET", "/v2").status == 401
        assert set(pool.map(ask, range(96))) == {200, 503}

        def held():
            return metric(doomed, "fcdcc_pending_frames", model="net") >= 2

        clients = [pool.submit(keep_asking, client) for client in range(8)]
        wait_for(lambda: sent_to_agents(doomed) and sent_to_agents(survivor) and held())
        doomed.stop(signal.SIGKILL)
        so_far = len(statuses)
        wait_for(lambda: len(statuses) > so_far + 24 or any(client.done() for client in clients))
        done.set()
        for client in clients:
            client.result()
        assert set(statuses) == {200}
        assert re.search("prematurely closed|reset by peer", (tmp_path / "errors").read_text()), "none was in flight"
