"""Plans that need no measurement: the gateway alone, and the paper's, which codes every convolution."""

from collections.abc import Iterable, Mapping, Sequence

from edge_master.coding.codes import make_code, splits_for
from edge_master.coding.geometry import output_shape
from edge_master.coding.types import Axis, Shape, Split
from edge_master.errors import InputError
from edge_master.graph.linear import Linear, linear_layer
from edge_master.graph.model import Model
from edge_master.planning.obstacles import Obstacles
from edge_master.planning.options import Options
from edge_master.planning.paper import best_split
from edge_master.planning.plan import CodedStep, LocalStep, Plan, Step


def fixed_plan(model: Model, options: Options, agents: int) -> Plan:
    """Return the "local" plan if the options ask for it, and else the "every-conv" plan."""
    if options.plan == "local":
        return Plan((LocalStep(range(len(model.nodes)), "the local plan was asked for"),))
    try:
        shapes = model.shapes(model.nominal_shapes())
    except InputError:  # the model takes no picture of the usual size
        shapes = {}
    return every_conv_plan(model, shapes, options, agents)


def every_conv_plan(model: Model, shapes: Mapping[str, Shape], options: Options, agents: int) -> Plan:
    """Return the plan that codes every convolution it can. It holds for any input size; `shapes` guide the splits."""
    coded = []
    for index in range(len(model.nodes)):
        layer = linear_layer(model, index)
        if not isinstance(layer, Linear) or layer.dense:
            continue
        filters = layer.weight.shape[0]
        shape = shapes.get(layer.input, (1, layer.weight.shape[1] * layer.window.groups, 56, 56))
        _, _, height, width = output_shape(layer.window, shape, filters)
        axis = cut_axis(height, width)
        length = (height, width)[axis - 2]
        if own := options.own_code:
            # Grouped filters cannot be mixed, so under a code that does, the layer stays on the gateway.
            if layer.window.groups == 1 or own.split.groups * own.groups_each == 1:
                why = "the code that was given"
                coded.append(CodedStep(layer.nodes, why, layer, own, axis, options.wire, tuple(range(agents))))
            continue
        candidates = candidate_splits(layer, options, agents)
        # A split finer than the layer would have agents convolve padding.
        fitting = [split for split in candidates if split.slabs <= length and split.groups <= filters]
        split = best_split(layer.window, shape, filters, fitting or candidates)
        if layer.window.groups > 1:
            why = "grouped filters cannot be mixed, so only the input is cut"
        else:
            why = "the split that was asked for" if options.split else "the cheapest split in the paper's cost model"
        code = make_code(options.code, agents, split)
        agent_indices = tuple(range(agents))
        coded.append(CodedStep(layer.nodes, why, layer, code, axis, options.wire, agent_indices))
    return Plan(fill_with_local(Obstacles(model), coded, "only convolutions are coded in this plan"))


def candidate_splits(layer: Linear, options: Options, agents: int) -> Sequence[Split]:
    """Return the splits that suit the layer and tolerate `options.tolerate` losses among this many agents."""
    # Replication trades pieces for copies: every piece is on enough agents to outlive the tolerated losses.
    needed = agents // (options.tolerate + 1) if options.code == "replication" else agents - options.tolerate
    splits = splits_for(options.code, agents, needed)
    if layer.window.groups > 1:
        return [split for split in splits if split.groups == 1]
    if layer.dense:
        return [split for split in splits if split.slabs == 1]
    return [options.split] if options.split else splits


def cut_axis(height: int, width: int) -> Axis:
    """Return the axis to cut into slabs. Rows are contiguous, so it is the height unless the width is far longer."""
    return 3 if width > 2 * height else 2


def fill_with_local(obstacles: Obstacles, remote: Iterable[Step], otherwise: str) -> tuple[Step, ...]:
    """Return all steps in order, with one local step for each run of nodes that `remote` leaves.

    `otherwise` is the reason given for a local step that holds a layer which agents could have taken.
    """
    steps: list[Step] = []
    position = 0
    for step in (*remote, None):
        gap = range(position, step.nodes.start if step else len(obstacles.model.nodes))
        if gap:
            steps.append(LocalStep(gap, obstacles.of_step(gap, otherwise)))
        if step:
            steps.append(step)
            position = step.nodes.stop
    return tuple(steps)
