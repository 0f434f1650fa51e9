"""A schedule tells one device how to run its band of rows: which subgraphs to run, and which rows go to whom.

Arrays live in numbered slots. A task's arrays fill the first ones, and each receive and each stage output takes the
next free ones. Rows are axis 2 of a 4-D float32 array. Devices are named by their seats. docs/protocol.md gives the
encoding. The agent needs to know nothing of the model that a schedule was made from.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import msgpack

from edge_agent import limits
from edge_agent.protocol import GATEWAY_SEAT, ProtocolError, is_hash, read_msgpack

Shape: TypeAlias = tuple[int, ...]


class Rows(NamedTuple):
    """Rows `start` to `stop` of the array in a slot."""

    slot: int
    start: int
    stop: int


class Padding(NamedTuple):
    """Rows that lie beyond the picture's edge, all of one value."""

    value: float
    shape: Shape


# A slot's array as it is, or these parts joined from top to bottom.
StageInput: TypeAlias = int | tuple[Rows | Padding, ...]


class BorderIn(NamedTuple):
    """A border that `seat` sends after its stage number `stage`. It holds arrays of these shapes."""

    seat: int
    stage: int
    shapes: tuple[Shape, ...]


class BorderOut(NamedTuple):
    seat: int
    parts: tuple[Rows, ...]


class Stage(NamedTuple):
    """The device waits for `receives`, runs `graph` on `inputs` to fill `outputs` more slots, and sends `sends`."""

    receives: tuple[BorderIn, ...]
    graph: str  # Empty in a stage whose outputs are its inputs.
    inputs: tuple[StageInput, ...]
    outputs: int
    sends: tuple[BorderOut, ...]


@dataclass(frozen=True)
class Schedule:
    arrays: int  # How many come with the task.
    stages: tuple[Stage, ...]

    def encode(self) -> bytes:
        encoded: bytes = msgpack.packb((self.arrays, self.stages))
        return encoded

    @cached_property
    def graphs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(stage.graph for stage in self.stages if stage.graph))

    @cached_property
    def borders(self) -> dict[tuple[int, int], tuple[int, tuple[Shape, ...]]]:
        """For each border's (seat, stage), its first slot and its arrays' shapes."""
        borders, slot = {}, self.arrays
        for stage in self.stages:
            for seat, sent_after, shapes in stage.receives:
                borders[seat, sent_after] = slot, shapes
                slot += len(shapes)
            slot += stage.outputs
        return borders

    @cached_property
    def first_outputs(self) -> list[int]:
        """For each stage, the slot of its first output. One more entry gives the number of slots."""
        slots, slot = [], self.arrays
        for stage in self.stages:
            slots.append(slot := slot + sum(len(border.shapes) for border in stage.receives))
            slot += stage.outputs
        return [*slots, slot]

    @cached_property
    def freed(self) -> list[list[int]]:
        """For each stage, the slots that no later stage uses. The last stage's outputs are kept."""
        last_use = dict.fromkeys(range(self.arrays), 0)
        for number, (stage, first) in enumerate(zip(self.stages, self.first_outputs, strict=False)):
            received = sum(len(border.shapes) for border in stage.receives)
            last_use |= dict.fromkeys(range(first - received, first + stage.outputs), number)
            last_use |= dict.fromkeys((*_slots_read(stage), *_slots_sent(stage)), number)
        freed: list[list[int]] = [[] for _ in self.stages]
        for slot, number in last_use.items():
            if slot < self.first_outputs[-2]:
                freed[number].append(slot)
        return freed


def parse_schedule(data: bytes) -> Schedule:
    """Parse untrusted bytes, or raise ProtocolError. In the result, every slot is filled before it is read."""
    try:
        arrays, stages = _list(read_msgpack(data, limits.STAGES, 0))
        schedule = Schedule(_count(arrays, limits.MESSAGE_ARRAYS), tuple(map(_stage, _list(stages, limits.STAGES))))
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise ProtocolError("the schedule is malformed") from error
    receives = [border for stage in schedule.stages for border in stage.receives]
    if not schedule.stages or len(receives) != len(schedule.borders):
        raise ProtocolError("the schedule has no stage, or names one border twice")
    if sum(4 * math.prod(shape) for border in receives for shape in border.shapes) > limits.BAND_BYTES:
        raise ProtocolError(f"the schedule's borders are past the limit of {limits.BAND_BYTES // limits.MIB} MiB")
    if schedule.first_outputs[-1] > limits.SLOTS:
        raise ProtocolError(f"the schedule has more than {limits.SLOTS} slots")
    for stage, first in zip(schedule.stages, schedule.first_outputs, strict=False):
        if max(_slots_read(stage), default=-1) >= first or max(_slots_sent(stage), default=-1) >= first + stage.outputs:
            raise ProtocolError("the schedule reads a slot before it is filled")
    return schedule


def _slots_read(stage: Stage) -> list[int]:
    parts = (part for each in stage.inputs for part in ((each,) if isinstance(each, int) else each))
    return [part if isinstance(part, int) else part.slot for part in parts if not isinstance(part, Padding)]


def _slots_sent(stage: Stage) -> list[int]:
    return [part.slot for border in stage.sends for part in border.parts]


def _stage(item: Any) -> Stage:
    receives, graph, inputs, outputs, sends = _list(item)
    if graph != "" and not is_hash(graph):
        raise ValueError
    return Stage(
        tuple(
            BorderIn(_count(seat, GATEWAY_SEAT), _count(stage, limits.STAGES), tuple(map(_shape, _list(shapes))))
            for seat, stage, shapes in map(_list, _list(receives))
        ),
        graph,
        tuple(_count(each) if type(each) is int else tuple(map(_part, _list(each, least=1))) for each in _list(inputs)),
        _count(outputs, limits.STAGE_ITEMS),
        tuple(
            BorderOut(_count(seat, GATEWAY_SEAT), tuple(map(_rows, _list(parts))))
            for seat, parts in map(_list, _list(sends))
        ),
    )


def _part(item: Any) -> Rows | Padding:
    match item:
        case (float(value), shape):
            return Padding(value, _shape(shape))
    return _rows(item)


def _rows(item: Any) -> Rows:
    rows = Rows(*map(_count, _list(item)))
    if rows.start >= rows.stop:
        raise ValueError
    return rows


def _shape(item: Any) -> Shape:
    shape = tuple(map(_count, _list(item)))
    if len(shape) != 4 or not 0 < 4 * math.prod(shape) <= limits.MESSAGE_BYTES:
        raise ValueError
    return shape


def _list(item: Any, most: int = limits.STAGE_ITEMS, least: int = 0) -> tuple[Any, ...]:
    if not isinstance(item, tuple) or not least <= len(item) <= most:
        raise ValueError
    return item


def _count(item: Any, most: int = 1 << 31) -> int:
    if type(item) is not int or not 0 <= item <= most:
        raise ValueError
    return item
