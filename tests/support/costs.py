"""Made-up measurements, so that plans do not depend on the machine that runs the tests."""

from dataclasses import replace

from edge_master.planning.costs import AgentCosts, Costs, GatewayCosts, LinkCosts, Speed, workload
from edge_master.planning.options import make_options
from edge_master.planning.planner import measured_plan
from tests.support.models import Net

BOARD = Speed(10e9, 4e9)
GIGABIT = LinkCosts(117e6, 117e6, False, 1e-3)
WIFI = LinkCosts(1e6, 1e6, True, 5e-3)


def made_up_costs(agents=6, link=GIGABIT, speed=BOARD, memory=1 << 30):
    wire = {"f32": 2e-9, "i16": 3e-9}
    members = {agent_index: AgentCosts(speed, link.up, memory) for agent_index in range(agents)}
    return Costs(GatewayCosts(speed, speed, wire, wire, 2e-4), link, members)


def eager_costs(agents):
    """With arithmetic so slow that distribution pays for the smallest layer."""
    return made_up_costs(agents, speed=Speed(1e3, 4e9))


def with_agents(costs, agent_indices, **changes):
    return replace(
        costs,
        agents={
            **costs.agents,
            **{agent_index: replace(costs.agents[agent_index], **changes) for agent_index in agent_indices},
        },
    )


def plan_for(model, costs, feed=None, **options):
    """The plan for a loaded model whose time alone is just as the costs predict."""
    shapes = model.shapes({name: value.shape for name, value in feed.items()} if feed else model.nominal_shapes())
    load = workload(model, shapes, costs.gateway.speed, 1.0)
    alone = float(replace(load, scale=1.0).node_seconds(costs.gateway.speed).sum())
    return measured_plan(model, shapes, make_options(len(costs.agents) + costs.absent, **options), costs, alone)


def conv_stack(channels=256, side=56, layers=4):
    """(model, feed) for 3×3 convolutions with ReLU."""
    net = Net()
    x = net.input((1, channels, side, side))
    for _ in range(layers):
        x = net.op("Relu", net.conv(x, channels, channels, pads=[1] * 4))
    return net.done(x)
