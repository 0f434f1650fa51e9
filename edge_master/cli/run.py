"""The command `edge-master run`."""

import logging
import math
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from edge_agent.notify import Notifier
from edge_master.cli.flags import ClusterFlags, MemoryFlags, ModelFlag, PlanFlags, model_file
from edge_master.cli.idle_flags import warn_of_arrays, warn_of_plan
from edge_master.cli.logs import start_progress
from edge_master.cli.signals import Signals
from edge_master.cli.slice_flags import SliceFlags
from edge_master.cli.vision_flags import VisionFlags
from edge_master.errors import OptionError
from edge_master.progress import doing

log = logging.getLogger(__name__)

_INPUTS = (
    "Pictures, videos, .npy or .npz files, folders, globs, rtsp:// or http:// streams, /dev/videoN, rpicam, "
    "imagezmq://HOST:PORT, imagezmq+sub://HOST:PORT, or - for MJPEG on standard input."
)
_MANY_CAMERAS = (
    "%d cameras take turns on %d devices; with --objective throughput each frame goes to one device, which gives "
    "every camera more results"
)


def run(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help=_INPUTS)],
    model: ModelFlag,
    cluster_flags: ClusterFlags,
    plan_flags: PlanFlags,
    vision_flags: VisionFlags,
    slice_flags: SliceFlags,
    memory_flags: MemoryFlags,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object for each frame.")] = False,
    save_outputs: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write each frame's outputs as 000000.npz, ...")
    ] = None,
    annotate: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Draw the answers, into a picture, a video or a folder.")
    ] = None,
    trace: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a timeline that Perfetto opens.")] = None,
    max_frames: Annotated[int | None, typer.Option(metavar="N", help="End after N frames in all.")] = None,
    max_fps: Annotated[float | None, typer.Option(metavar="F", help="Run at most F frames a second in all.")] = None,
) -> None:
    """Run a model on pictures, videos or cameras, and print its answers.

    With no agents, it runs on this machine alone.
    """
    progress = start_progress()
    from edge_master.cli.live_view import live_view
    from edge_master.cli.output import print_record, wait_for_stdout
    from edge_master.graph.load import load_model
    from edge_master.pipeline.frames import Pipeline
    from edge_master.pipeline.recorder import Recorder
    from edge_master.pipeline.runner import Runner
    from edge_master.pipeline.sinks import FileSinks
    from edge_master.pipeline.stats import RunStats
    from edge_master.pipeline.watchdog import supervised
    from edge_master.sources.inputs import parse_inputs
    from edge_master.sources.multiplexer import SourceMultiplexer
    from edge_master.vision.forms import ModelForm
    from edge_master.vision.processor import Processor

    memory_flags.apply()
    options = plan_flags.options(cluster_flags)
    for flag, limit in (("--max-frames", max_frames), ("--max-fps", max_fps)):
        if limit is not None and not 0 < limit < math.inf:
            raise OptionError(f"{flag} takes a number above 0, not {limit}")
    if (slicing := slice_flags.slicing()) and save_outputs:
        raise OptionError("--save-outputs keeps one set of outputs for a frame, and --slices makes many; give one")
    sources = parse_inputs(inputs)
    path = model_file(model)
    loaded = load_model(path)
    processor = Processor(loaded, path, vision_flags.overrides(), pictures=sources.has_pictures)
    if slicing and not processor.decoder.finds_objects:
        raise OptionError("--slices applies to detectors, and this model is not read as one")
    with Signals() as signals, ExitStack() as stack:
        files = stack.enter_context(FileSinks(sources, outputs=save_outputs, annotate=annotate, trace=trace))
        warn_of_plan(cluster_flags, plan_flags, runs=True)
        if not sources.has_pictures:
            warn_of_arrays(vision_flags, annotate=annotate is not None, slices=slicing is not None)
        # Cameras are read while the cluster starts, or their frames would grow old in pipes and sockets.
        multiplexer = stack.enter_context(SourceMultiplexer(sources, max_frames=max_frames, max_fps=max_fps))
        cluster = stack.enter_context(cluster_flags.open())
        files.start_trace(f"{loaded.name}, {cluster.label}")
        form = ModelForm(pixels=not sources.has_arrays, filtered=save_outputs is None)
        runner = Runner(
            loaded, processor, cluster, options, form, background=bool(sources.cameras), sliced=bool(slicing)
        )
        stack.callback(runner.close)
        whole_frames_would_pay = options.plan == "auto" and runner.session.options.objective == "latency"
        if whole_frames_would_pay and len(sources.cameras) >= runner.session.devices:
            log.warning(_MANY_CAMERAS, len(sources.cameras), runner.session.devices)
        emulated = cluster.label if cluster.emulated else None
        stats = RunStats(multiplexer.cameras, emulated=bool(emulated), slowdown=cluster.fleet.clock.slowdown)
        recorder = Recorder(partial(print_record, as_json=as_json), stats, files, emulated)
        stack.enter_context(supervised(Notifier(), runner.work, lambda: cluster.fleet.broken))
        doing("at the first frame")
        if sources.cameras:
            progress.set()
        shown = sources.has_stream and sys.stderr.isatty()
        try:
            with live_view(stats, cluster.fleet, sources, max_frames) if shown else ExitStack():
                for result in Pipeline(multiplexer, processor, runner, slicing):
                    progress.set()
                    with runner.work.busy():
                        wait_for_stdout()
                        with signals.deferred():  # A signal finds the frame either in every output or in none.
                            recorder.add(result)
        except SystemExit:
            if not signals.received:
                raise
        finally:
            signals.defer_from_now()
        notes = cluster.caveats() if options.plan != "local" else []
        agents = cluster.fleet.snapshot() if options.plan != "local" else []
        for line in notes + (stats.summary(agents) if sources.has_stream or signals.received else []):
            log.warning("%s", line)
    raise typer.Exit(128 + signals.received if signals.received else int(stats.failed > 0))
