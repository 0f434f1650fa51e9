"""The ways to run a model's first nodes in strips on a measured cluster, and what each would take."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from edge_agent import limits
from edge_master.coding.types import Shape
from edge_master.graph.activations import activation_bytes
from edge_master.graph.footprints import has_unreliable_shape
from edge_master.graph.model import Model
from edge_master.graph.specialise import specialise
from edge_master.graph.stages import NodeGroup, StagedModel, cut_into_stages
from edge_master.planning.bands import Deal, DeviceRows, device_rows
from edge_master.planning.costs import Costs, Speed, Workload, workload
from edge_master.planning.plan import GATEWAY, BandLayout, Candidate, Estimate, StripStep

MOST_DEVICES = limits.NEIGHBOURS + 1
EARLIER_STOPS = 2
SAME_SPEED = 1.3  # Devices within this factor of the median count as equal, as measurements are no finer.
# In units of `GatewayCosts.border`. These costs are all Python's.
STAGE_COST, SEND_COST, RECEIVE_COST = 1.0, 0.5, 0.5
# A tensor that crosses a stage's boundary is read and written to change its layout, and again to be joined.
BOUNDARY_PASSES = 4
GATEWAY_RELIEF = 0.025  # The part of its band that the gateway gives up for each agent that it serves.
FASTEST_WIFI = 50e6  # bytes/s. A faster link that seems half duplex is held back by the gateway's own processor.
REDEAL_PRICE = 1.5  # A stall costs about this many more rounds: the part that is lost, the wait, and a smaller team.
BAND_MARGIN = 1.5  # A band holds more than its part of the tensors: borders, and the inputs that it joins them to.
SLOWEST_OF_EQUALS = 1.1  # Neighbours wait for each other's jitter at every exchange.


def strip_candidates(
    model: Model, shapes: Mapping[str, Shape], costs: Costs, load: Workload, teams: Sequence[tuple[int, ...]]
) -> Iterator[Candidate]:
    """Yield the best strips on each of these teams, for each position at which they might end."""
    for stop in _stops(model, shapes, load) if teams else ():
        if (staged := staged_model(model, shapes, stop, costs)) is None:
            continue
        timer, tensors = _Timer(staged, costs, load.scale), activation_bytes(staged.model, staged.shapes)
        for team in teams:
            estimate, layout = min(map(timer.tune, _layouts(staged, team, costs)), key=lambda each: each[0].seconds)
            agents = [costs.agents[index] for index in team]
            band = BAND_MARGIN * tensors * max(layout.sizes[1:]) / sum(layout.sizes)
            if band > min(limits.BAND_BYTES, *(agent.work for agent in agents)):
                continue
            risk = 1 + REDEAL_PRICE * (1 - math.prod(1 - agent.stall_rate for agent in agents))
            step = StripStep(range(stop), "", staged, layout, estimate)
            yield Candidate(step, estimate.seconds * risk, timer.weight_bytes / min(agent.memory for agent in agents))


def staged_model(model: Model, shapes: Mapping[str, Shape], stop: int, costs: Costs) -> StagedModel | None:
    """Return nodes[:stop] in stages, or None if none of them can run in strips."""
    return cut_into_stages(*specialise(model, shapes, stop), exact_threads(costs))


def exact_threads(costs: Costs) -> int | None:
    """Return the `threads` of graph/exactness.py for this cluster."""
    return costs.gateway.threads if all(agent.threads == 1 for agent in costs.agents.values()) else None


def _stops(model: Model, shapes: Mapping[str, Shape], load: Workload) -> list[int]:
    """Return the model's end, and the last few positions where one feature map is all that the rest needs."""
    end = next((index for index, node in enumerate(model.nodes) if has_unreliable_shape(node)), len(model.nodes))
    by_height: dict[int, int] = {}  # The last such position for each height of that map.
    live = {spec.name for spec in model.inputs}
    for index, node in enumerate(model.nodes[:end]):
        live = {name for name in (*live, *node.output) if name and model.index.last_use(name) > index}
        splits_a_pair = index + 1 < len(model.nodes) and load.fused[index + 1]
        if len(live) == 1 and not splits_a_pair and len(shape := model.map_shape(next(iter(live)), shapes)) == 4:
            by_height[shape[2]] = index + 1
    earlier = sorted(stop for height, stop in by_height.items() if height > 1)[-EARLIER_STOPS - 1 :]
    return [stop for stop in dict.fromkeys([end, *earlier]) if stop and model.can_cut(stop)]


def _layouts(staged: StagedModel, team: Sequence[int], costs: Costs) -> list[BandLayout]:
    """Return bands in proportion to the devices' speeds, and the same rounded to the rows of the smallest map."""
    speeds = [costs.gateway.crowded.macs, *(costs.agents[index].speed.macs for index in team)]
    usual = statistics.median(speeds)
    sizes = tuple(1.0 if 1 / SAME_SPEED < speed / usual < SAME_SPEED else speed / usual for speed in speeds)
    # The gateway also sends the inputs and takes the outputs. So it has the top band, and a smaller one.
    sizes = (sizes[0] * max(0.7, 1 - GATEWAY_RELIEF * len(team)), *sizes[1:])
    exact = BandLayout((GATEWAY, *team), sizes, frozenset(range(len(staged.stages) - 1)))
    rows = min(group.height for groups in staged.stages for group in groups if group.height)
    rounded = np.diff(np.floor(np.array(exact.edges) * rows + 0.5))
    return [exact, replace(exact, sizes=tuple(rounded.tolist()))] if rounded.all() else [exact]


class _Timer:
    """Predicts the time of a staged model under any layout."""

    def __init__(self, staged: StagedModel, costs: Costs, scale: float) -> None:
        self._staged, self._costs = staged, costs
        load = replace(workload(staged.model, staged.shapes, costs.gateway.speed, 1.0), scale=scale)
        self._scale = scale
        self._shared_medium = costs.link.half_duplex and costs.link.up < FASTEST_WIFI
        # Each group's multiply-adds, and the bytes of its activations and of its weights.
        self._work: dict[NodeGroup, tuple[float, float, float]] = {}
        for group in (group for groups in staged.stages for group in groups):
            crossing = sum(map(staged.nbytes, (*(read.value for read in group.reads), *group.outputs)))
            activations = (load.activations * ~load.fused)[group.nodes].sum() + crossing * BOUNDARY_PASSES / 2
            self._work[group] = load.macs[group.nodes].sum(), activations, load.weights[group.nodes].sum()
        self.weight_bytes = sum(weights for _, _, weights in self._work.values())
        seconds = load.node_seconds(costs.gateway.speed)
        self._gateway_seconds = float(seconds[staged.prologue + staged.epilogue].sum())
        self._tail_seconds = float(seconds[list(staged.tail.nodes)].sum()) if staged.tail else 0.0

    def tune(self, layout: BandLayout) -> tuple[Estimate, BandLayout]:
        """Drop each exchange that takes longer than computing the same rows twice, as judged on the middle device."""
        best = self._middle_seconds(layout)
        for stage in sorted(layout.exchanges):
            fewer = replace(layout, exchanges=layout.exchanges - {stage})
            if (seconds := self._middle_seconds(fewer)) < best:
                best, layout = seconds, fewer
        return self.estimate(layout), layout

    def estimate(self, layout: BandLayout) -> Estimate:
        """Play the frame through, stage by stage, with each device waiting for its borders."""
        deal, link, message = Deal(self._staged, layout), self._costs.link, self._costs.gateway.border
        sizes = [sum(self._staged.nbytes(*item) for item in rows.inputs.items()) for rows in deal.rows]
        sent = sum(sizes) - sizes[deal.gateway]
        # The inputs leave one after another.
        clock = [0.0] * len(sizes)
        for position in range(1, len(sizes)):
            clock[deal.gateway] += message / 2
            clock[position] = (
                link.round_trip + message / 2 + sum(sizes[1 : position + 1]) / self._rate(layout, position)
            )
        link_free = sent / link.up if self._shared_medium else 0.0  # The gateway's link, or on Wi-Fi everybody's.
        arrivals: defaultdict[int, list[tuple[int, float]]] = defaultdict(list)  # by the stage that needs them
        sends, received = defaultdict(list), 0
        for (sender, receiver, stage), transfers in deal.borders.items():
            size = sum(self._staged.nbytes(value, rows) for value, rows, _ in transfers)
            sends[stage].append((sender, receiver, size, min(transfer.needed_in for transfer in transfers)))
            received += size * (receiver == deal.gateway)
            sent += size * (sender == deal.gateway)
        seconds = [self._stage_seconds(rows, self._speed(layout, p)) for p, rows in enumerate(deal.rows)]
        for stage in range(len(self._staged.stages)):
            for receiver, at in arrivals[stage]:
                clock[receiver] = max(clock[receiver], at) + RECEIVE_COST * message
            clock = [now + each[stage] for now, each in zip(clock, seconds, strict=True)]
            for sender, receiver, size, needed_in in sends[stage]:
                clock[sender] += SEND_COST * message
                crossing = size / min(self._rate(layout, sender), self._rate(layout, receiver))
                if self._shared_medium or needed_in >= len(self._staged.stages):
                    # Between two stations of a Wi-Fi network, a border crosses the air twice.
                    twice = self._shared_medium and deal.gateway not in (sender, receiver)
                    at = link_free = max(link_free, clock[sender]) + crossing * (1 + twice)
                else:
                    at = clock[sender] + crossing
                arrivals[needed_in].append((receiver, at + link.round_trip / 2))
        tail, last = self._staged.tail, len(self._staged.stages)
        ends = [at for _, at in arrivals[last] + arrivals[last + 1]]
        for position in sorted(range(len(clock)), key=clock.__getitem__) if tail else ():
            part = layout.sizes[position] / sum(layout.sizes)
            slower = self._costs.gateway.speed.macs / self._speed(layout, position).macs
            clock[position] += STAGE_COST * message + part * self._tail_seconds * slower
            if tail and position != deal.gateway:
                received += (size := round(part * tail.result_bytes))
                link_free = max(link_free, clock[position]) + size / self._rate(layout, position)
                ends.append(link_free + link.round_trip / 2)
        joined = sum(map(self._staged.nbytes, self._staged.outputs)) + (tail.result_bytes if tail else 0)
        end = max([clock[deal.gateway], *ends]) * SLOWEST_OF_EQUALS + 2 * joined / self._costs.gateway.speed.traffic
        return Estimate(end + self._gateway_seconds, sent, received)

    def _middle_seconds(self, layout: BandLayout) -> float:
        position, link, staged = len(layout.devices) // 2, self._costs.link, self._staged
        rows = device_rows(self._staged, layout, position)
        borders = 0
        for value, ((start, stop), _) in rows.lacking.items():
            first, last = rows.computed[self._staged.producers[value]]
            foreign = stop - start - max(0, min(stop, last) - max(start, first))
            borders += staged.nbytes(value, (0, foreign))
        agents = len(layout.devices) - 1
        inputs = sum(staged.nbytes(*item) for item in rows.inputs.items())
        traffic = (borders * (2 * agents if self._shared_medium else 1) + inputs * agents) / link.up
        exchange = 2 * (SEND_COST + RECEIVE_COST) * self._costs.gateway.border + link.round_trip / 2
        return (
            sum(self._stage_seconds(rows, self._speed(layout, position))) + traffic + len(layout.exchanges) * exchange
        )

    def _stage_seconds(self, rows: DeviceRows, speed: Speed) -> list[float]:
        seconds = [STAGE_COST * self._costs.gateway.border] * len(self._staged.stages)
        for group, (macs, activations, weights) in self._work.items():
            start, stop = rows.computed.get(group, (0, 1))
            part = (stop - start) / (group.height or 1)
            seconds[group.stage] += self._scale * (
                part * macs / speed.macs + (part * activations + weights) / speed.traffic
            )
        return seconds

    def _speed(self, layout: BandLayout, position: int) -> Speed:
        index = layout.devices[position]
        return self._costs.gateway.crowded if index == GATEWAY else self._costs.agents[index].speed

    def _rate(self, layout: BandLayout, position: int) -> float:
        index = layout.devices[position]
        return self._costs.link.up if index == GATEWAY else min(self._costs.link.up, self._costs.agents[index].link)
