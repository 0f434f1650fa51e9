"""What HTTP adds to a frame: tritonclient in another process, in turns with direct calls of the same model.

By default the gateway works alone on all its cores. That is this machine's shortest frame, so HTTP's largest share.
"""

import argparse
import multiprocessing
import statistics
import threading
import time
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from benchmarks.common import prepare
from edge_master.cli.flags import ClusterFlags, PlanFlags
from edge_master.serving.access import Access
from edge_master.serving.app import make_app
from edge_master.serving.server import HttpServer, bind
from edge_master.serving.service import Loaded, Service

MOST = 1.05
TOKEN = "only for this benchmark"
WARM_UP = 5


def client(pipe: Connection, port: int, feed: dict[str, Any]) -> None:
    """For each message, one frame's seconds from numpy arrays to numpy arrays, and its outputs."""
    import tritonclient.http as triton
    from tritonclient.utils import np_to_triton_dtype

    with triton.InferenceServerClient(f"127.0.0.1:{port}") as server:
        while names := pipe.recv():
            start = time.perf_counter()
            inputs = [
                triton.InferInput(name, x.shape, np_to_triton_dtype(x.dtype)).set_data_from_numpy(x)
                for name, x in feed.items()
            ]
            result = server.infer("subject", inputs, headers={"Authorization": f"Bearer {TOKEN}"})
            outputs = {name: result.as_numpy(name) for name in names}
            pipe.send((time.perf_counter() - start, outputs))


def measure(service: Service, port: int, feed: dict[str, Any], frames: int) -> list[tuple[float, float, float]]:
    """Seconds of a direct frame, of a frame over HTTP, and of the part of the latter that ran the model."""
    context, session, rows = multiprocessing.get_context("spawn"), service.models["subject"].session, []
    pipe, far_end = context.Pipe()
    process = context.Process(target=client, args=(far_end, port, feed), daemon=True)
    process.start()
    far_end.close()
    for _ in range(WARM_UP + frames):
        start = time.perf_counter()
        want, _ = session.run(feed)
        direct = time.perf_counter() - start
        pipe.send(list(want))
        served, got = pipe.recv()
        if not all(np.abs(got[name] - array).max() <= 1e-4 * np.abs(array).max() for name, array in want.items()):
            raise SystemExit("HTTP gave other outputs")
        rows.append((direct, served, service.history()[-1].report.seconds))
    pipe.send(None)
    process.join()
    return rows[WARM_UP:]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.http_cost", description=__doc__)
    parser.add_argument("--model", default="resnet50")
    parser.add_argument("--frames", type=int, default=300)
    parser.add_argument("--sim", type=int, metavar="N", help="code every convolution on N agents")
    arguments = parser.parse_args()
    subject, cluster_flags = prepare(arguments.model), ClusterFlags(sim=arguments.sim)
    options = PlanFlags(plan="every-conv" if arguments.sim else "local").options(cluster_flags)
    loaded = Loaded("subject", subject.path, subject.model, None)
    with (
        bind("127.0.0.1", 0) as listener,
        cluster_flags.open() as cluster,
        Service(cluster, options, [loaded]) as service,
    ):
        port, ready = listener.getsockname()[1], threading.Event()
        app = make_app(service, Access("127.0.0.1", port, TOKEN.encode()))
        server = HttpServer(app, service, ready.set, lambda: None)
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            ready.wait(60)
            rows = measure(service, port, subject.feed, arguments.frames)
        finally:
            server.should_exit = True
            thread.join()
    direct, served, _ = (statistics.median(column) * 1e3 for column in zip(*rows, strict=True))
    # Each frame is set against its neighbour, so that the machine's drift cancels.
    ratio = statistics.median(served / direct for direct, served, _ in rows)
    outside = statistics.median(served - inside for _, served, inside in rows) * 1e3
    print(f"{arguments.model}, {options.plan}, measured: {direct:.2f} ms directly, {served:.2f} ms over HTTP")
    print(
        f"HTTP adds {ratio - 1:.1%}; {outside:.2f} ms of a request lies outside its frame, the client's work included"
    )
    print("passed" if ratio <= MOST else f"FAILED: the most allowed is {MOST - 1:.0%}")
    return int(ratio > MOST)


if __name__ == "__main__":
    raise SystemExit(main())
