"""edge-master serve"""

import logging
import signal
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from edge_master.cli.flags import ClusterFlags, PlanFlags, model_file
from edge_master.cli.signals import Signals
from edge_master.cli.vision_flags import VisionFlags
from edge_master.errors import OptionError

if TYPE_CHECKING:
    from edge_master.graph.model import Model
    from edge_master.serving.service import Loaded
    from edge_master.vision.processor import Processor

log = logging.getLogger(__name__)

QUEUE, LONGEST_QUEUE = 8, 256


def serve(
    cluster_flags: ClusterFlags,
    plan_flags: PlanFlags,
    vision_flags: VisionFlags,
    model: Annotated[
        list[str] | None,
        Option("--model", metavar="MODEL", help="An .onnx file, served under its stem, or a name. Repeat it."),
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
    """Keep models deployed, and answer KServe v2, Triton, Ultralytics, curl and Frigate."""
    from edge_agent.address import format_address
    from edge_master.serving import page
    from edge_master.serving.access import make_access
    from edge_master.serving.app import make_app
    from edge_master.serving.frigate import FrigateServer
    from edge_master.serving.frigate_socket import frigate_endpoint
    from edge_master.serving.server import HttpServer, bind
    from edge_master.serving.service import Service

    access = make_access(listen, token_file, no_token)
    if not 0 <= queue <= LONGEST_QUEUE:
        raise OptionError(f"--queue takes a number from 0 to {LONGEST_QUEUE}, not {queue}")
    if frigate is not None:
        frigate_endpoint(frigate)
    elif frigate_accept_models:
        raise OptionError("--frigate-accept-models needs --frigate ADDRESS")
    if not model and not frigate_accept_models:
        raise OptionError("give at least one --model")
    options = plan_flags.options(cluster_flags)
    signals = Signals().__enter__()  # never left: the usual handlers would make a traceback of a second Ctrl-C
    with ExitStack() as stack:
        listener = stack.enter_context(bind(access.host, access.port))
        models = _load(model or [], vision_flags)
        cluster = stack.enter_context(cluster_flags.open())
        interpret = partial(_interpret, vision_flags)
        service = stack.enter_context(Service(cluster, options, models, queue=queue, interpret=interpret))
        if frigate is not None:
            detectors = stack.enter_context(FrigateServer(service, frigate, frigate_accept_models))
            log.info("answering Frigate on %s", detectors.endpoint)
        names = ", ".join(service.models) or "no model yet"
        url = f"http://{format_address(access.host, listener.getsockname()[1])}"
        app = make_app(service, access, page.routes(service))
        HttpServer(app, service, partial(log.info, "serving %s on %s", names, url), signals.hold).run([listener])
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # Python drops any other handler as it exits


def _load(models: list[str], flags: VisionFlags) -> "list[Loaded]":
    """The flags for pictures apply to every model that they suit, and must suit one."""
    from edge_master.graph.load import load_model
    from edge_master.serving.service import Loaded

    paths: dict[str, Path] = {}
    for path in map(model_file, models):
        if path.stem in paths:
            raise OptionError(f"{paths[path.stem]} and {path} would both be served as {path.stem}; rename one")
        if not path.stem.isprintable():
            raise OptionError(f"the name {path.stem!r} cannot stand in a URL; rename the file")
        paths[path.stem] = path
    loaded = {path: load_model(path) for path in paths.values()}
    processors, misfits = {}, {}
    for path, model in loaded.items():
        try:
            processors[path] = _read_as_told(flags, model, path)
        except OptionError as error:
            misfits[path] = error
    if misfits and not processors:
        raise next(iter(misfits.values()))
    for path, misfit in misfits.items():
        processors[path] = _read_plainly(loaded[path], path, misfit)
    return [Loaded(path.stem, path, model, processors[path]) for path, model in loaded.items()]


def _interpret(flags: VisionFlags, model: "Model", path: Path) -> "Processor":
    try:
        return _read_as_told(flags, model, path)
    except OptionError as error:
        return _read_plainly(model, path, error)


def _read_as_told(flags: VisionFlags, model: "Model", path: Path) -> "Processor":
    """A head that cannot be told is no reason to refuse the clients that send tensors."""
    try:
        return flags.processor(model, path)
    except OptionError as error:
        processor = flags.processor(model, path, pictures=False)
        log.warning("%s gives no boxes for pictures: %s", path.stem, error)
        return processor


def _read_plainly(model: "Model", path: Path, misfit: OptionError) -> "Processor":
    log.warning("%s is served without the flags for pictures: %s", path.stem, misfit)
    return _read_as_told(VisionFlags(), model, path)
