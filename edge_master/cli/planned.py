"""A plan made without running it, for `plan` and `export`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from edge_master.cli.flags import ClusterFlags, PlanFlags, input_shapes, model_file
from edge_master.cluster.local import whole_model
from edge_master.coding.terms import Shape
from edge_master.graph.load import load_model
from edge_master.graph.model import Model
from edge_master.planning.costs import Costs
from edge_master.planning.fixed import fixed_plan
from edge_master.planning.options import Options
from edge_master.planning.plan import Plan
from edge_master.planning.planner import measured_plan
from edge_master.profiling.profiler import blank_feed, time_graph


@dataclass(frozen=True)
class Planned:
    model: Model
    options: Options
    agents: int
    plan: Plan
    shapes: Mapping[str, Shape]  # these three only for a measured plan
    costs: Costs | None = None
    label: str = ""


def make_plan(
    name: str, cluster_flags: ClusterFlags, flags: PlanFlags, shape: Sequence[str] | None, *, afresh: bool = False
) -> Planned:
    """A plan that needs no measurement starts and contacts no agent."""
    options, agents = flags.options(cluster_flags), cluster_flags.size(optional=True)
    model = load_model(model_file(name))
    sizes = input_shapes(model, shape)
    if options.plan in ("local", "every-conv"):
        return Planned(model, options, agents, fixed_plan(model, options, agents), {})
    shapes = model.shapes(sizes)
    with cluster_flags.open() as cluster:
        fleet = cluster.fleet
        fleet.gather()
        alone = time_graph(whole_model(model, fleet.clock), blank_feed(model, sizes), fleet.clock) if model.nodes else 0
        costs = cluster.profiler.measure([agent.agent_index for agent in fleet.agents if agent.usable], afresh=afresh)
    return Planned(
        model, options, agents, measured_plan(model, shapes, options, costs, alone), shapes, costs, cluster.label
    )
