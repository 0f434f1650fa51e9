"""The candidate steps that code one layer on a measured cluster, with their predicted times."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edge_agent import limits
from edge_master.coding.codes import make_code, needed_for
from edge_master.coding.geometry import LayerPartition, output_shape, partition_layer
from edge_master.coding.types import Remainder, Shape
from edge_master.graph.linear import Linear
from edge_master.planning.costs import WIRE_BYTES, Costs, Workload
from edge_master.planning.fixed import candidate_splits, cut_axis
from edge_master.planning.options import Options
from edge_master.planning.plan import STALL_PRICE, Candidate, CodedStep, Estimate
from edge_master.planning.timeline import StageTimes, first_decoded, with_overheads

# The gateway's work in a round, as a multiple of its parts timed alone. Its threads take turns, and cool the caches.
GATEWAY_MARGIN = 1.25
# A group is made smaller for a remainder in steps of this fraction. Coarse steps keep a new plan from moving filters.
FILTER_STEPS = 8


def coded_candidates(
    layer: Linear, shape: Shape, options: Options, costs: Costs, load: Workload, teams: Sequence[tuple[int, ...]]
) -> Iterator[Candidate]:
    """Yield candidates for each team and split that the options allow, with and without a remainder.

    `shape` is that of the folded input. A team is a tuple of agent indices, best first, and the last team has every
    agent.
    """
    _, _, height, width = output_shape(layer.window, shape, len(layer.weight))
    # An agent that is gone has used up one of the losses to tolerate.
    tolerate = max(0, options.tolerate - costs.absent)
    if layer.dense:  # its traffic is too small to be worth rounding
        options = replace(options, wire="f32")
    for team in teams:
        if options.split:
            tolerate = len(team) - needed_for(options.code, options.split) if team is teams[-1] else -1
        if not 0 <= tolerate < len(team):
            continue
        for split in candidate_splits(layer, replace(options, tolerate=tolerate), len(team)):
            code = make_code(options.code, len(team), split)
            # Filters that differ stay with their agents however agents rank, so that a new plan moves none.
            ranked = team if split.groups == 1 else sorted(team)
            agent_indices = tuple(agent for _, agent in sorted(zip(code.order, ranked, strict=True)))
            step = CodedStep(layer.nodes, "", layer, code, cut_axis(height, width), options.wire, agent_indices)
            if not _fits(step, shape, costs):
                continue
            times = _round_times(step, shape, options.verify, costs, load)
            yield _candidate(step, shape, times, costs)
            # The gateway would only wait, so it can take a part: the agents then have less each, and as many spare.
            for remainder in () if options.split else _remainders(step, shape, times, costs, load):
                shared = replace(step, remainder=remainder)
                yield _candidate(shared, shape, _round_times(shared, shape, options.verify, costs, load), costs)


class _RoundTimes(NamedTuple):
    """The predicted seconds of one round. It ends when both the agents and the gateway are done."""

    agents: float  # until the results that are needed have been placed
    gateway: float  # of the gateway's own work: coding, messages and the remainder
    after: float  # for what can only follow both
    results: float  # the number that have begun to arrive by the end


def _remainders(step: CodedStep, shape: Shape, times: _RoundTimes, costs: Costs, load: Workload) -> list[Remainder]:
    """Return the remainders next to the size at which the gateway would finish with the agents.

    `times` are those of `step`, which has no remainder. They are taken to shrink with the part that stays coded.
    """
    layer, split = step.layer, step.code.split
    output = output_shape(layer.window, shape, len(layer.weight))
    idle = times.agents - GATEWAY_MARGIN * times.gateway
    if idle <= 0:
        return []
    whole = GATEWAY_MARGIN * _gateway_seconds(
        layer, math.prod(shape), math.prod(output), len(layer.weight), costs, load
    )
    coded = whole / (whole + idle)

    def left_over(length: int, unit: int) -> list[int]:
        units = coded * length / unit
        return sorted({length - unit * n for n in (math.floor(units), math.ceil(units)) if 0 < unit * n < length})

    if split.slabs == 1 and (split.groups > 1 or layer.dense):
        unit = split.groups * -(-len(layer.weight) // (split.groups * FILTER_STEPS))
        return [Remainder(filters=count) for count in left_over(len(layer.weight), unit)]
    return [Remainder(rows=count) for count in left_over(output[step.axis], split.slabs)]


def _gateway_seconds(layer: Linear, inputs: int, outputs: int, filters: int, costs: Costs, load: Workload) -> float:
    """Return the gateway's time to cut out `inputs` values, and to compute and place `outputs` with `filters`."""
    gateway, one = costs.gateway, layer.weight[0]
    compute = load.seconds(outputs * one.size, filters * one.nbytes + 8 * (inputs + outputs), gateway.crowded)
    return float(compute) + inputs * gateway.encode["f32"] + outputs * gateway.decode["f32"]


def _partition(step: CodedStep, shape: Shape) -> LayerPartition:
    layer = step.layer
    return partition_layer(layer.window, shape, len(layer.weight), step.code.split, step.axis, step.remainder)


def _share_sizes(step: CodedStep, partition: LayerPartition) -> tuple[int, int, int]:
    """Return the values in a share and in its result, and the bytes of its filters."""
    code = step.code
    sent = code.slabs_each * math.prod(partition.slab_shape)
    returned = code.slabs_each * code.groups_each * math.prod(partition.block_shape)
    return sent, returned, code.groups_each * partition.block_shape[1] * step.layer.weight[0].nbytes


def _fits(step: CodedStep, shape: Shape, costs: Costs) -> bool:
    """Return whether every agent has room for a share and its result, each as it travels and as it is computed."""
    sent, returned, filters = _share_sizes(step, _partition(step, shape))
    size, agents = WIRE_BYTES[step.wire], (costs.agents[index] for index in step.agent_indices)
    return max(sent, returned) * size < limits.MESSAGE_BYTES and all(
        (sent + returned) * (4 + size) <= agent.work and agent.can_load(filters) for agent in agents
    )


def _round_times(step: CodedStep, shape: Shape, verify: bool, costs: Costs, load: Workload) -> _RoundTimes:
    gateway, link, layer, code, wire = costs.gateway, costs.link, step.layer, step.code, step.wire
    message = gateway.task
    partition = _partition(step, shape)
    sent, returned, filters = _share_sizes(step, partition)
    macs, traffic = returned * layer.weight[0].size, filters + (8 if wire == "f32" else 12) * (sent + returned)

    agents = [costs.agents[step.agent_indices[share]] for share in code.order]
    first = {code.same_input[share]: share for share in reversed(code.order)}
    # In passes over the values: a mixture reads every slab, and a result that is not plain enters every block.
    encoding = [
        (first[code.same_input[share]] == share)
        * (1 if None not in code.plain_slabs[share] else 1 + code.split.slabs / 4)
        for share in code.order
    ]
    mixed = None in code.plain_blocks[code.order[0]]
    decode = ((not mixed) * returned + verify * (sent + returned)) * gateway.decode[wire]
    stages = StageTimes(
        encode=np.array(encoding) * sent * gateway.encode[wire] + message / 2,
        up=np.array([sent * WIRE_BYTES[wire] / min(link.up, agent.link) for agent in agents]),
        compute=np.array([load.seconds(macs, traffic, agent.speed) for agent in agents]),
        down=np.full(len(agents), returned * WIRE_BYTES[wire] / link.down),
        decode=np.full(len(agents), decode + message / 2),
    )
    seconds, results = first_decoded(stages, link, code.needed)

    # A spare share is not decoded, but its result or its cancellation is a message too.
    own = float(stages.encode.sum()) + code.needed * decode + len(agents) * message / 2
    if remainder := partition.remainder:
        sizes = [part.stop - part.start for part in remainder.block]
        outputs = shape[0] * math.prod(sizes)
        own += message + _gateway_seconds(layer, math.prod(remainder.slab_shape), outputs, sizes[0], costs, load)

    whole = math.prod(partition.output_shape)
    after = mixed * code.needed * returned * gateway.decode[wire] * (1.5 + math.prod(code.split) / 16)
    # What follows reads the output afresh, and any activation but ReLU no longer comes free with the layer.
    after += float(load.seconds(0, (4 if layer.relu_output else 12) * whole, gateway.speed))
    return _RoundTimes(float(with_overheads(seconds, link)), own, after, results)


def _candidate(step: CodedStep, shape: Shape, times: _RoundTimes, costs: Costs) -> Candidate:
    sent, returned, filters = _share_sizes(step, _partition(step, shape))
    agents, size = [costs.agents[index] for index in step.agent_indices], WIRE_BYTES[step.wire]
    seconds = max(times.agents, GATEWAY_MARGIN * times.gateway) + times.after
    estimate = Estimate(seconds, len(agents) * sent * size, round(times.results * returned * size))
    risk = _chance_of_more(len(agents) - step.code.needed, [agent.stall_rate for agent in agents])
    memory = filters / min(agent.memory for agent in agents)
    return Candidate(replace(step, estimate=estimate), seconds * (1 + STALL_PRICE * risk), memory)


def _chance_of_more(spare: int, stall_rates: Sequence[float]) -> float:
    """Return the probability that more than `spare` agents stall in one round."""
    chances = np.ones(1)  # by the number that stall
    for rate in filter(None, stall_rates):
        chances = np.convolve(chances, [1 - rate, rate])
    return float(chances[spare + 1 :].sum())
