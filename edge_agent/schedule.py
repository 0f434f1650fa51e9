"""A schedule tells one device how to run its band of rows: which subgraphs to run, and which rows go to whom.

Arrays live in numbered slots. A task's arrays fill the first ones, and each receive and each stage output takes the
next free ones. Rows are axis 2 of a 4-D array, or axis 1 where the channels come last. Devices are named by their
seats. docs/protocol.md gives the encoding. The agent needs to know nothing of the model that a schedule was made from.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import msgpack

from edge_agent import limits
from edge_agent.protocol import DTYPES, GATEWAY_SEAT, ProtocolError, is_hash, read_msgpack


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: str = "f4"  # A key of `protocol.DTYPES`.

    @property
    def nbytes(self) -> int:
        return DTYPES[self.dtype].itemsize * math.prod(self.shape)


class Rows(NamedTuple):
    """Rows `start` to `stop` of the array in a slot."""

    slot: int
    start: int
    stop: int
    axis: int = 2


class Padding(NamedTuple):
    """Rows that lie beyond the picture's edge, all of one value."""

    value: float
    type: ArrayType


# A slot's array as it is, or these parts joined from top to bottom.
StageInput: TypeAlias = int | tuple[Rows | Padding, ...]


class BorderIn(NamedTuple):
    """A border that `seat` sends after its stage number `stage`. It holds arrays of these types."""

    seat: int
    stage: int
    arrays: tuple[ArrayType, ...]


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
    returns: bool = False  # Whether the last stage's outputs are the task's result.

    def encode(self) -> bytes:
        encoded: bytes = msgpack.packb((self.arrays, self.stages, self.returns))
        return encoded

    @cached_property
    def graphs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(stage.graph for stage in self.stages if stage.graph))

    @cached_property
    def borders(self) -> dict[tuple[int, int], tuple[int, tuple[ArrayType, ...]]]:
        """For each border's (seat, stage), its first slot and its arrays' types."""
        borders, slot = {}, self.arrays
        for stage in self.stages:
            for seat, sent_after, arrays in stage.receives:
                borders[seat, sent_after] = slot, arrays
                slot += len(arrays)
            slot += stage.outputs
        return borders

    @cached_property
    def needed(self) -> list[list[tuple[int, int]]]:
        """For each stage, the (seat, stage) of the borders that it waits for."""
        return [[(border.seat, border.stage) for border in stage.receives] for stage in self.stages]

    @cached_property
    def border_bytes(self) -> dict[tuple[int, int], int]:
        return {key: sum(array.nbytes for array in arrays) for key, (_, arrays) in self.borders.items()}

    @cached_property
    def first_outputs(self) -> list[int]:
        """For each stage, the slot of its first output. One more entry gives the number of slots."""
        slots, slot = [], self.arrays
        for stage in self.stages:
            slots.append(slot := slot + sum(len(border.arrays) for border in stage.receives))
            slot += stage.outputs
        return [*slots, slot]

    @cached_property
    def freed(self) -> list[list[int]]:
        """For each stage, the slots that no later stage uses. The last stage's outputs are kept."""
        last_use = dict.fromkeys(range(self.arrays), 0)
        for number, (stage, first) in enumerate(zip(self.stages, self.first_outputs, strict=False)):
            received = sum(len(border.arrays) for border in stage.receives)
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
        arrays, stages, returns = _list(read_msgpack(data, limits.STAGES, 0))
        stages = tuple(map(_stage, _list(stages, limits.STAGES)))
        schedule = Schedule(_count(arrays, limits.MESSAGE_ARRAYS), stages, returns is True)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise ProtocolError("the schedule is malformed") from error
    receives = [border for stage in schedule.stages for border in stage.receives]
    if not schedule.stages or len(receives) != len(schedule.borders):
        raise ProtocolError("the schedule has no stage, or names one border twice")
    if sum(array.nbytes for border in receives for array in border.arrays) > limits.BAND_BYTES:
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
            BorderIn(_count(seat, GATEWAY_SEAT), _count(stage, limits.STAGES), tuple(map(_type, _list(arrays))))
            for seat, stage, arrays in map(_list, _list(receives))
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
        case (float(value), array):
            return Padding(value, _type(array))
    return _rows(item)


def _rows(item: Any) -> Rows:
    rows = Rows(*map(_count, _list(item)))
    if rows.start >= rows.stop or rows.axis not in (1, 2):
        raise ValueError
    return rows


def _type(item: Any) -> ArrayType:
    shape, dtype = _list(item)
    array = ArrayType(tuple(map(_count, _list(shape))), dtype)
    if len(array.shape) != 4 or dtype not in DTYPES or not 0 < array.nbytes <= limits.MESSAGE_BYTES:
        raise ValueError
    return array


def _list(item: Any, most: int = limits.STAGE_ITEMS, least: int = 0) -> tuple[Any, ...]:
    if not isinstance(item, tuple) or not least <= len(item) <= most:
        raise ValueError
    return item


def _count(item: Any, most: int = 1 << 31) -> int:
    if type(item) is not int or not 0 <= item <= most:
        raise ValueError
    return item
