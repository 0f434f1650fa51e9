"""A plan that is made as a session would make it, but is neither deployed nor run. `plan` and `export` show it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from edge_master.cluster.local import whole_model
from edge_master.coding.types import Shape
from edge_master.execution.footprint import check_model_fits, frame_bytes, frame_memory
from edge_master.execution.handle import ClusterHandle
from edge_master.graph.model import Model
from edge_master.planning.costs import Costs
from edge_master.planning.fixed import fixed_plan
from edge_master.planning.options import Options
from edge_master.planning.plan import Plan
from edge_master.planning.planner import measured_plan
from edge_master.profiling.gateway import blank_feed, time_graph
from edge_master.progress import doing


@dataclass(frozen=True)
class DryRun:
    model: Model
    options: Options
    agents: int
    plan: Plan
    # Only a measured plan has these three.
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    costs: Costs | None = None
    label: str = ""


def dry_run(
    model: Model,
    input_shapes: Mapping[str, Shape],
    options: Options,
    agents: int,
    open_cluster: Callable[[], ClusterHandle],
    *,
    afresh: bool = False,
) -> DryRun:
    """The cluster is opened only if the plan needs measurements. `afresh` ignores the cached ones."""
    if not options.measured:
        return DryRun(model, options, agents, fixed_plan(model, options, agents))
    shapes = model.shapes(input_shapes)
    with open_cluster() as cluster:
        fleet = cluster.fleet
        cluster.warn_about(model)
        fleet.wait_for_agents()
        check_model_fits(model)
        with frame_memory(frame_bytes(model, input_shapes), input_shapes):
            doing(f"timing {model.name}")
            feed = blank_feed(model, input_shapes)
            alone = time_graph(whole_model(model, fleet.clock), feed, fleet.clock) if model.nodes else 0
        usable = [agent.index for agent in fleet.snapshot() if agent.state.usable]
        costs = cluster.profiler.measure(usable, afresh=afresh)
    doing("planning")
    plan = measured_plan(model, shapes, options, costs, alone)
    return DryRun(model, options, agents, plan, shapes, costs, cluster.label)
