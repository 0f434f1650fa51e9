"""Sessions on real agent processes, each frame checked against plain ONNX Runtime."""

from contextlib import closing

from edge_master.execution.session import Runner
from edge_master.graph.load import load_model
from edge_master.planning.options import make_options
from tests.support.agent_client import wait_for
from tests.support.models import relative_error

CONTRACT = {"f32": 1e-4, "i16": 3e-3}


def open_runner(site, source, **options):
    """A context manager. `source` is a ModelProto or its bytes, and the plan is every-conv unless another is given."""
    model = load_model(source if isinstance(source, bytes) else source.SerializeToString())
    chosen = make_options(len(site.fleet.peers), **{"plan": "every-conv", **options})
    return closing(Runner(model, site.fleet, site.survey, chosen))


def checked_frame(runner, feed, want):
    """The report of one frame, whose outputs hold the accuracy contract."""
    outputs, report = runner.run(feed)
    got = [outputs[spec.name] for spec in runner.model.outputs]
    assert relative_error(got, want) <= CONTRACT[runner.options.wire]
    return report


def remote_frame(runner, feed, want):
    """The report of a frame that the agents finished. On a loaded machine the gateway may rightly step in at first."""
    return wait_for(lambda: not (report := checked_frame(runner, feed, want)).fallback and report, 30)


def kill(site, seat):
    site.fleet.gather()
    site.simulation.kill(seat)
    wait_for(lambda: not site.fleet.peers[seat].up)
