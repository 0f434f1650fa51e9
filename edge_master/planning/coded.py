"""The candidate steps that code one layer on a measured cluster, with their predicted times."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from edge_master.coding.codes import Code, make_code, needed_for
from edge_master.coding.geometry import output_shape, partition_layer
from edge_master.coding.types import Axis, Shape
from edge_master.graph.linear import Linear
from edge_master.planning.costs import WIRE_BYTES, Costs, Workload
from edge_master.planning.fixed import candidate_splits, cut_axis
from edge_master.planning.options import Options
from edge_master.planning.plan import GATEWAY, STALL_PRICE, Candidate, CodedStep, Estimate
from edge_master.planning.timeline import StageTimes, first_decoded, with_overheads


def coded_candidates(
    layer: Linear, shape: Shape, options: Options, costs: Costs, load: Workload, teams: Sequence[tuple[int, ...]]
) -> Iterator[Candidate]:
    """Yield a candidate for each team and split that the options allow.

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
        # The gateway would only wait, so it can take a plain share: the agents then have less each, and as many spare.
        for own in (0, 1) if options.code == "systematic" and not options.split else (0,):
            for split in candidate_splits(layer, replace(options, tolerate=tolerate), len(team) + own):
                code = make_code(options.code, len(team) + own, split)
                # Filters that differ stay with their agents however agents rank, so that a new plan moves none.
                order = team if split.groups == 1 else sorted(team)
                ranked = [*order[: code.needed - own], *[GATEWAY] * own, *order[code.needed - own :]]
                agent_indices = tuple(agent for _, agent in sorted(zip(code.order, ranked, strict=True)))
                yield _candidate(layer, shape, code, cut_axis(height, width), agent_indices, options, costs, load)


def _candidate(
    layer: Linear,
    shape: Shape,
    code: Code,
    axis: Axis,
    agent_indices: tuple[int, ...],
    options: Options,
    costs: Costs,
    load: Workload,
) -> Candidate:
    gateway, link, wire = costs.gateway, costs.link, options.wire
    partition = partition_layer(layer.window, shape, len(layer.weight), code.split, axis)
    slab, block = math.prod(partition.slab_shape), math.prod(partition.block_shape)
    sent, returned = code.slabs_each * slab, code.slabs_each * code.groups_each * block
    filters = code.groups_each * partition.block_shape[1] * layer.weight[0].nbytes
    macs, traffic = returned * layer.weight[0].size, filters + (8 if wire == "f32" else 12) * (sent + returned)

    remote = [share for share in code.order if agent_indices[share] != GATEWAY]
    agents = [costs.agents[agent_indices[share]] for share in remote]
    first = {code.same_input[share]: share for share in reversed(remote)}
    # In passes over the values: a mixture reads every slab, and a result that is not plain enters every block.
    encoding = [
        (first[code.same_input[share]] == share)
        * (1 if None not in code.plain_slabs[share] else 1 + code.split.slabs / 4)
        for share in remote
    ]
    mixed = None in code.plain_blocks[remote[0]]
    check = options.verify * (sent + returned) * gateway.decode[wire]
    stages = StageTimes(
        encode=np.array(encoding) * sent * gateway.encode[wire] + gateway.message / 2,
        up=np.array([sent * WIRE_BYTES[wire] / min(link.up, agent.link) for agent in agents]),
        compute=np.array([load.seconds(macs, traffic, agent.speed) for agent in agents]),
        down=np.full(len(remote), returned * WIRE_BYTES[wire] / link.down),
        decode=np.full(len(remote), (not mixed) * returned * gateway.decode[wire] + check + gateway.message / 2),
    )
    own = len(agent_indices) - len(remote)
    seconds, results = first_decoded(stages, link, code.needed - own)
    if own:
        copies = slab * gateway.encode["f32"] + block * gateway.decode["f32"]
        seconds = max(seconds, stages.encode.sum() + copies + float(load.seconds(macs, traffic, gateway.crowded)))
    seconds = float(with_overheads(seconds, link))
    whole = math.prod(partition.output_shape)
    seconds += mixed * whole * gateway.decode[wire] * (1.5 + math.prod(code.split) / 16)
    # What follows reads the output afresh, and any activation but ReLU no longer comes free with the layer.
    seconds += float(load.seconds(0, (4 if layer.relu_output else 12) * whole, gateway.speed))

    estimate = Estimate(seconds, len(remote) * sent * WIRE_BYTES[wire], round(results * returned * WIRE_BYTES[wire]))
    step = CodedStep(layer.nodes, "", layer, code, axis, wire, agent_indices, estimate)
    risk = _chance_of_more(len(agent_indices) - code.needed, [agent.stall_rate for agent in agents])
    return Candidate(step, seconds * (1 + STALL_PRICE * risk), filters / min(agent.memory for agent in agents))


def _chance_of_more(spare: int, stall_rates: Sequence[float]) -> float:
    """Return the probability that more than `spare` agents stall in one round."""
    chances = np.ones(1)  # by the number that stall
    for rate in filter(None, stall_rates):
        chances = np.convolve(chances, [1 - rate, rate])
    return float(chances[spare + 1 :].sum())
