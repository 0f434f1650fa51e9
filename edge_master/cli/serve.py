"""The command `edge-master serve`."""

import logging
import signal
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from edge_master.cli.flags import ClusterFlags, MemoryFlags, PlanFlags, model_file
from edge_master.cli.idle_flags import warn_of_plan
from edge_master.cli.logs import start_progress
from edge_master.cli.signals import Signals
from edge_master.cli.slice_flags import SliceFlags
from edge_master.cli.vision_flags import VisionFlags
from edge_master.errors import OptionError

log = logging.getLogger(__name__)

QUEUE, LONGEST_QUEUE = 8, 256


def serve(
    cluster_flags: ClusterFlags,
    plan_flags: PlanFlags,
    vision_flags: VisionFlags,
    slice_flags: SliceFlags,
    memory_flags: MemoryFlags,
    model: Annotated[
        list[str] | None,
        Option("--model", metavar="MODEL", help="An .onnx file, served under its stem, or a name. Repeat it."),
    ] = None,
    cameras: Annotated[
        Path | None, Option(metavar="FILE", help="Watch the cameras in this file, and tell its MQTT broker of objects.")
    ] = None,
    listen: Annotated[str, Option(metavar="HOST:PORT", help="The HTTP port.")] = "127.0.0.1:8000",
    token_file: Annotated[
        Path | None, Option(metavar="FILE", help="Holds the token that clients must send as Authorization: Bearer.")
    ] = None,
    no_token: Annotated[bool, Option("--no-token", help="Let in anyone who can reach the HTTP port.")] = False,
    queue: Annotated[int, Option(metavar="N", help="Frames that may wait for each model. More get 503.")] = QUEUE,
    frigate: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Answer Frigate's ZMQ detectors at HOST:PORT or ipc://PATH, with no token."),
    ] = None,
    frigate_accept_models: Annotated[
        bool, Option("--frigate-accept-models", help="Run the models that Frigate sends.")
    ] = False,
) -> None:
    """Keep models deployed, watch cameras, and answer KServe v2, Triton, Ultralytics, curl and Frigate."""
    progress = start_progress()
    from edge_agent.address import format_address
    from edge_master.cameras.config import NO_CAMERAS, read_cameras
    from edge_master.serving import camera_routes, page
    from edge_master.serving.access import make_access
    from edge_master.serving.app import make_app
    from edge_master.serving.camera_metrics import CameraMetrics
    from edge_master.serving.camera_models import assign_models, models_to_load, watch
    from edge_master.serving.frigate import FrigateServer
    from edge_master.serving.frigate_socket import frigate_endpoint
    from edge_master.serving.loading import load_models, make_processor, with_slicing
    from edge_master.serving.server import HttpServer, bind
    from edge_master.serving.service import Service

    access = make_access(listen, token_file, no_token)
    if not 0 <= queue <= LONGEST_QUEUE:
        raise OptionError(f"--queue takes a number from 0 to {LONGEST_QUEUE}, not {queue}")
    if frigate is not None:
        frigate_endpoint(frigate)
    elif frigate_accept_models:
        raise OptionError("--frigate-accept-models needs --frigate ADDRESS")
    watched = read_cameras(cameras) if cameras else NO_CAMERAS
    if cameras and not model:
        model = models_to_load(watched)
    if not model and not frigate_accept_models:
        raise OptionError("give at least one --model, or --cameras FILE")
    memory_flags.apply()
    options = plan_flags.options(cluster_flags)
    slicing = slice_flags.slicing()
    signals = Signals().__enter__()  # It is never exited, or a second Ctrl-C would print a traceback.
    with ExitStack() as stack:
        listener = stack.enter_context(bind(access.host, access.port))
        detectors = None
        if frigate is not None:  # before the models are fetched, as Frigate waits only 30 s for its handshake
            detectors = stack.enter_context(FrigateServer(None, frigate, frigate_accept_models))
            log.info("answering Frigate on %s", detectors.endpoint)
        models = with_slicing(load_models(map(model_file, model or []), vision_flags.overrides), slicing)
        watched, models = assign_models(watched, models)
        warn_of_plan(cluster_flags, plan_flags, runs=True)
        cluster = stack.enter_context(cluster_flags.open())
        processor_for = partial(make_processor, vision_flags.overrides)
        service = stack.enter_context(
            Service(cluster, options, models, queue=queue, make_processor=processor_for, background=True)
        )
        if detectors:
            detectors.attach(service)
        names = ", ".join(service.models) or "no model yet"
        url = f"http://{format_address(access.host, listener.getsockname()[1])}"
        group = stack.enter_context(watch(watched, service))
        stack.callback(service.stop)  # first, so that the cameras' waiting frames are not run
        routes = [*page.routes(service, cameras=bool(cameras)), *camera_routes.routes(group, lambda: service.stopping)]
        app = make_app(service, access, routes, [CameraMetrics(group)])
        progress.set()
        HttpServer(app, service, partial(log.info, "serving %s on %s", names, url), signals.defer_from_now).run(
            [listener]
        )
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # Python drops any other handler as it exits
