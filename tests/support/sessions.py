"""Sessions on real agent processes, each frame checked against plain ONNX Runtime."""

from edge_master.execution.session import Session
from edge_master.graph.load import load_model
from edge_master.planning.options import make_options
from tests.support.agent_client import wait_for
from tests.support.models import relative_error

CONTRACT = {"f32": 1e-4, "i16": 3e-3}


def open_session(cluster, source, **options):
    """A context manager. `source` is a ModelProto or its bytes, and the plan is every-conv unless another is given."""
    model = load_model(source if isinstance(source, bytes) else source.SerializeToString())
    chosen = make_options(len(cluster.fleet.addresses), **{"plan": "every-conv", **options})
    return Session(model, cluster, chosen)


def checked_frame(session, feed, want):
    """The report of one frame, whose outputs hold the accuracy contract."""
    outputs, report = session.run(feed)
    got = [outputs[spec.name] for spec in session.model.outputs]
    assert relative_error(got, want) <= CONTRACT[session.options.wire]
    return report


def remote_frame(session, feed, want):
    """The report of a frame that the agents finished. On a loaded machine the gateway may rightly step in at first."""
    return wait_for(lambda: not (report := checked_frame(session, feed, want)).fallback and report)


def kill(cluster, agent_index):
    cluster.fleet.wait_for_agents()
    cluster.simulation.kill(agent_index)
    wait_for(lambda: not cluster.fleet.snapshot()[agent_index].state.up)
