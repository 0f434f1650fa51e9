"""Deals a staged model's rows to devices: what each computes, and which rows it sends to whom.

A device *owns* the same fraction of the rows of every feature map. Where the layout has an exchange after a stage, a
device gets the rows that it lacks from their owners. Where it has none, the device computes those rows itself.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from edge_agent.protocol import GATEWAY_SEAT
from edge_agent.schedule import ArrayType, BorderIn, BorderOut, Padding, Rows, Schedule, Stage, StageInput
from edge_master.graph.row_windows import SAME_ROWS
from edge_master.graph.stages import NodeGroup, Read, StagedModel
from edge_master.graph.tail import OwnRows
from edge_master.planning.plan import GATEWAY, BandLayout

RowRange: TypeAlias = tuple[int, int]  # half open


class Transfer(NamedTuple):
    """Rows of one value, which go from their owner to a device that first needs them in stage `needed_in`."""

    value: str
    rows: RowRange
    needed_in: int


@dataclass(frozen=True)
class DeviceRows:
    computed: Mapping[NodeGroup, RowRange]  # for the banded groups
    inputs: Mapping[str, RowRange | None]  # What it needs of each of the stages' inputs. None is the whole value.
    lacking: Mapping[str, tuple[RowRange, int]]  # What it reads across an exchange, and the first stage to do so.


def owned_rows(layout: BandLayout, position: int, height: int) -> RowRange:
    """Return the rows that the device at this position owns. There may be none, if there are few rows."""
    return math.floor(layout.edges[position] * height + 0.5), math.floor(layout.edges[position + 1] * height + 0.5)


def device_rows(staged: StagedModel, layout: BandLayout, position: int) -> DeviceRows:
    """Walk back through the stages, and return what the device at this position computes and needs."""
    computed: dict[NodeGroup, RowRange] = {}
    inputs: dict[str, RowRange | None] = {}
    lacking: dict[str, tuple[RowRange, int]] = {}
    since = list(itertools.accumulate((s if s - 1 in layout.exchanges else 0 for s in range(len(staged.stages))), max))
    for group in (group for groups in reversed(staged.stages) for group in groups):
        if group.height:
            start, stop = _hull(computed.get(group), _at_least_one(layout, position, group.height))
            stop = min(max(stop, start + group.least), group.height)
            start = min(start, stop - group.least)
            computed[group] = start - start % group.multiple, stop + -stop % group.multiple
        for read in group.reads:
            value, producer = read.value, staged.producers.get(read.value)
            if producer is None and (read.window is None or inputs.get(value, ()) is None):
                inputs[value] = None
            elif producer is None:
                inputs[value] = _hull(inputs.get(value), _rows_inside(staged, read, computed.get(group)))
            elif producer.height:
                rows = _rows_inside(staged, read, computed.get(group))
                if producer.stage >= since[group.stage]:
                    computed[producer] = _hull(computed.get(producer), rows)
                else:
                    lacking[value] = _hull(lacking[value][0] if value in lacking else None, rows), group.stage
    return DeviceRows(computed, {value: inputs[value] for value in staged.inputs}, lacking)


class Deal:
    """All devices' rows under one layout, and the borders between them. Devices are named by their positions."""

    def __init__(self, staged: StagedModel, layout: BandLayout) -> None:
        self.staged, self.layout = staged, layout
        self.rows = [device_rows(staged, layout, position) for position in range(len(layout.devices))]
        self.gateway = layout.devices.index(GATEWAY)
        # By (sender, receiver, the stage after which it is sent). The gateway needs the outputs after the last stage.
        self.borders: defaultdict[tuple[int, int, int], list[Transfer]] = defaultdict(list)
        end = len(staged.stages) + bool(staged.tail)
        for receiver, rows in enumerate(self.rows):
            for value, (needed, stage) in rows.lacking.items():
                exchange = min(each for each in layout.exchanges if each >= staged.producers[value].stage)
                for sender, part in self._owners(value, needed, receiver):
                    self.borders[sender, receiver, exchange].append(Transfer(value, part, stage))
        for value in staged.outputs:
            producer = staged.producers[value]
            for sender, part in self._owners(value, (0, producer.height), self.gateway) if producer.height else ():
                # Outputs leave while later stages run. The neighbour's would hold up its borders, so they go last.
                stage = len(staged.stages) - 1 if abs(sender - self.gateway) == 1 else producer.stage
                self.borders[sender, self.gateway, stage].append(Transfer(value, part, end))

    def tail_rows(self, position: int) -> OwnRows:
        """Return the rows of each map on which this device runs the tail."""
        return partial(_at_least_one, self.layout, position)

    def schedule(self, position: int, graphs: Sequence[str]) -> Schedule:
        """Return one device's schedule. `graphs` names each of `StagedModel.subgraphs`.

        An agent's arrays are its rows of the inputs, and the gateway's are the whole inputs. The tail's indices follow
        them. The gateway has one more stage, which gives the joined outputs and then its own result of the tail.
        """
        staged, rows, is_gateway = self.staged, self.rows[position], position == self.gateway
        slots = itertools.count()
        # For each value, the slots that hold parts of it, with their rows. None is the whole value.
        held: defaultdict[str, list[tuple[int, RowRange | None]]] = defaultdict(list)
        for value, needed in rows.inputs.items():
            held[value].append((next(slots), None if is_gateway else needed))
        tail, tail_results = staged.tail, list[int]()
        indices = [next(slots) for _ in (tail.indexed if tail else ())]
        incoming, outgoing = defaultdict(list), defaultdict(list)
        for (sender, receiver, stage), transfers in sorted(self.borders.items()):
            if receiver == position:
                incoming[min(transfer.needed_in for transfer in transfers)].append((sender, stage, transfers))
            elif sender == position:
                outgoing[stage].append((receiver, transfers))
        own: dict[str, tuple[int, int]] = {}  # For each value computed here, its slot and its first row.
        stages = []
        for number in range(len(graphs) + is_gateway):
            receives = []
            for sender, stage, transfers in incoming[number]:
                arrays = tuple(self._type(value, stop - start) for value, (start, stop), _ in transfers)
                receives.append(BorderIn(self._seat(sender), stage, arrays))
                for transfer in transfers:
                    held[transfer.value].append((next(slots), transfer.rows))
            if number == len(graphs):
                joined = (
                    *(self._input(Read(value, None), None, held[value]) for value in staged.outputs),
                    *tail_results,
                )
                stages.append(Stage(tuple(receives), "", joined, len(joined), ()))
                break
            if tail and number == len(staged.stages):
                mine = self.tail_rows(position)
                maps = [self._input(Read(v, SAME_ROWS), mine(staged.height(v)), held[v]) for v in tail.inputs]
                tail_results = [next(slots) for _ in range(tail.result_count)]
                stages.append(Stage((), graphs[number], (*maps, *indices), tail.result_count, ()))
                continue
            groups = staged.stages[number]
            inputs = tuple(self._input(r, rows.computed.get(g), held[r.value]) for g in groups for r in g.reads)
            outputs = [(value, rows.computed.get(group)) for group in groups for value in group.outputs]
            for value, made in outputs:
                held[value].append((slot := next(slots), made))
                own[value] = slot, made[0] if made else 0
            sends = tuple(
                BorderOut(
                    self._seat(receiver),
                    tuple(self._rows(value, *own[value], span) for value, span, _ in transfers),
                )
                # Borders that are needed soonest leave first.
                for receiver, transfers in sorted(outgoing[number], key=lambda each: each[1][0].needed_in)
            )
            stages.append(Stage(tuple(receives), graphs[number], inputs, len(outputs), sends))
        return Schedule(len(rows.inputs) + len(indices), tuple(stages), returns=bool(tail) and not is_gateway)

    def _owners(self, value: str, needed: RowRange, receiver: int) -> Iterator[tuple[int, RowRange]]:
        """Yield the owners of those needed rows that the receiver does not compute, each with its part."""
        producer = self.staged.producers[value]
        first, last = self.rows[receiver].computed[producer]
        for start, stop in (needed[0], min(needed[1], first)), (max(needed[0], last), needed[1]):
            for sender in range(len(self.rows)) if start < stop else ():
                low, high = owned_rows(self.layout, sender, producer.height)
                if max(start, low) < min(stop, high):
                    yield sender, (max(start, low), min(stop, high))

    def _input(self, read: Read, made: RowRange | None, held: Sequence[tuple[int, RowRange | None]]) -> StageInput:
        """Return how to assemble what a group that makes these rows reads, from the slots that hold the value."""
        if read.window is None and held[0][1] is None:
            return held[0][0]
        height = self.staged.height(read.value)
        start, stop = read.window.rows(*made) if read.window and made else (0, height)
        parts: list[Rows | Padding] = []
        while start < stop:
            if not 0 <= start < height:
                assert read.window is not None
                end = min(stop, 0) if start < 0 else stop
                parts.append(Padding(read.window.fill, self._type(read.value, end - start)))
            else:
                spans = ((slot, rows or (0, height)) for slot, rows in held)
                slot, (first, last) = next(each for each in spans if each[1][0] <= start < each[1][1])
                end = min(stop, last)
                if not parts and (start, stop) == (first, last):
                    return slot
                parts.append(self._rows(read.value, slot, first, (start, end)))
            start = end
        return tuple(parts)

    def _rows(self, value: str, slot: int, first: int, rows: RowRange) -> Rows:
        """Return these rows of a value, in a slot that holds it from row `first` on."""
        return Rows(slot, rows[0] - first, rows[1] - first, self.staged.model.row_axis(value))

    def _type(self, value: str, rows: int) -> ArrayType:
        model, shape = self.staged.model, list(self.staged.shapes[value])
        shape[model.row_axis(value)] = rows
        return ArrayType(tuple(shape), np.dtype(model.dtype(value)).str[1:])

    def _seat(self, position: int) -> int:
        return GATEWAY_SEAT if position == self.gateway else self.layout.devices[position]


def _rows_inside(staged: StagedModel, read: Read, made: RowRange | None) -> RowRange:
    """Return the rows that a read takes of the value itself. A read of nothing but padding takes the nearest one."""
    height = staged.height(read.value)
    start, stop = read.window.rows(*made) if read.window and made else (0, height)
    return min(max(start, 0), height - 1), max(min(stop, height), 1)


def _at_least_one(layout: BandLayout, position: int, height: int) -> RowRange:
    """A subgraph cannot run on no rows, so a device that owns none repeats one of a neighbour's."""
    rows = owned_rows(layout, position, height)
    return rows if rows[0] < rows[1] else (max(rows[0] - 1, 0), max(rows[0], 1))


def _hull(one: RowRange | None, other: RowRange) -> RowRange:
    return other if one is None else (min(one[0], other[0]), max(one[1], other[1]))
