"""`auto` from end to end: the real profiler, the real planner, and every trigger to plan again left on."""

from edge_master.sim.cluster import SimulatedCluster
from tests.support.costs import conv_stack
from tests.support.models import reference
from tests.support.sessions import checked_frame, open_session


def test_agents_that_are_measured_to_be_fast_do_the_work():
    """The agents are ten times as fast as the gateway, so that no load on this machine can hide the gain."""
    proto, feed = conv_stack(channels=128)
    want = reference(proto, feed)
    with (
        SimulatedCluster(3, device="zero2w,pi5", link="gbe") as cluster,
        open_session(cluster, proto, plan="auto") as session,
    ):
        reports = [checked_frame(session, feed, want) for _ in range(15)]
        costs = cluster.profiler.measure(range(3))
        assert session.plan.agent_indices
    assert all(agent.speed.macs > costs.gateway.speed.macs for agent in costs.agents.values())
    assert sum(report.remote_fraction > 0.5 and bool(report.wins) for report in reports) >= 12
