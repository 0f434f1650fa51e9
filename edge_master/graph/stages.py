"""Cuts a model into the stages of strips, whose subgraphs serve every band of every layout.

Each node is of one of five kinds:

- *Banded* nodes run on every device, each on its own rows.
- *Replicated* nodes need whole tensors, as attention does. Every device gathers their inputs and runs them.
- The *prologue* is what comes before any banded node, and the *epilogue* what no banded node needs or what is too
  large to gather. Both run on the gateway.
- The *tail* is the start of an epilogue that treats each pixel alone; see tail.py. It is one more stage, the last.

A stage ends wherever a node needs other rows than the last one made. So a convolution with a tall kernel stands at the
start of a stage, and gets its padding rows and its neighbours' rows from outside the subgraph. Every node takes the
earliest stage that it can, so that parallel branches exchange their borders together.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import onnx

from edge_agent import limits
from edge_agent.inspection import is_admitted
from edge_agent.protocol import DTYPES
from edge_master.coding.types import Shape
from edge_master.graph.builder import edited
from edge_master.graph.exactness import is_exact_elsewhere, least_rows, needs_one_thread
from edge_master.graph.model import Model
from edge_master.graph.nodes import STANDARD_DOMAINS, bodies, results
from edge_master.graph.normalise import RANDOM
from edge_master.graph.row_windows import SAME_ROWS, RowWindow, append_banded, row_window
from edge_master.graph.subgraph import Subgraph, assemble
from edge_master.graph.tail import Tail, find_tail

# Gathering one value takes about as long as this many multiply-adds, on a small board with a gigabit link.
MACS_PER_GATHERED_VALUE = 500


class _Kind(Enum):
    PROLOGUE = auto()
    BANDED = auto()
    REPLICATED = auto()
    EPILOGUE = auto()


class Read(NamedTuple):
    """One input of a stage's subgraph: the rows of `value` that `window` reads, or with no window all of it."""

    value: str
    window: RowWindow | None


@dataclass(eq=False)
class NodeGroup:
    """The nodes of one stage whose outputs are `height` rows high. A device computes the same rows of them all."""

    stage: int
    height: int  # 0 for the stage's replicated nodes
    nodes: list[int] = field(default_factory=list)
    reads: dict[Read, None] = field(default_factory=dict)  # from earlier stages, or from the gateway
    outputs: list[str] = field(default_factory=list)  # that later stages or the gateway need
    multiple: int = 1  # Its rows must start and stop at multiples of this.
    least: int = 1  # A device must compute at least this many rows.


@dataclass(frozen=True, eq=False)
class StagedModel:
    model: Model
    shapes: Mapping[str, Shape]
    prologue: list[int]
    epilogue: list[int]
    stages: list[list[NodeGroup]]
    inputs: list[str]  # What the stages read of the model's inputs and of the prologue's results.
    outputs: list[str]  # What the epilogue reads of the stages' results, or the model returns.
    producers: Mapping[str, NodeGroup]
    windows: Mapping[int, RowWindow]  # of the banded nodes
    tail: Tail | None

    @property
    def one_thread(self) -> bool:
        """Whether the stages are exact only in sessions that have one thread."""
        return any(needs_one_thread(self.model, i) for groups in self.stages for group in groups for i in group.nodes)

    def height(self, value: str) -> int:
        return self.shapes[value][self.model.row_axis(value)]

    def nbytes(self, value: str, rows: tuple[int, int] | None = None) -> int:
        """Return the bytes of these rows of a value, or of all of it."""
        size = self.model.nbytes(value, self.shapes)
        return size // self.height(value) * (rows[1] - rows[0]) if rows else size

    def crop(self, value: str, rows: tuple[int, int] | None) -> tuple[slice, ...]:
        """Return the index that takes these rows of a value, or all of it."""
        return (slice(None),) * self.model.row_axis(value) + (slice(*rows),) if rows else ()

    def subgraphs(self) -> list[Subgraph]:
        """Return the subgraph of each stage, and then the tail's if there is one."""
        return [*map(self._subgraph, range(len(self.stages))), *([self.tail.subgraph()] if self.tail else [])]

    def read_of(self, index: int, value: str) -> Read:
        """Return how a node reads a value. A value of one row is broadcast, so it is read whole."""
        return Read(value, self.windows[index] if index in self.windows and self.height(value) > 1 else None)

    def _subgraph(self, stage: int) -> Subgraph:
        """Return a stage's subgraph. Its inputs are its groups' reads in order, and its outputs theirs."""
        model, groups = self.model, self.stages[stage]
        builder = model.builder()
        names = {(group, read): builder.fresh_name(f"{read.value}/rows") for group in groups for read in group.reads}
        group_of = {index: group for group in groups for index in group.nodes}
        for index in sorted(group_of):
            node, group = model.nodes[index], group_of[index]
            renamed = {value: names.get((group, self.read_of(index, value)), value) for value in model.reads(index)}
            inputs = [renamed.get(name, name) for name in node.input]
            if group.height:
                append_banded(builder, model, index, self.shapes, inputs)
            else:
                builder.append(edited(node, inputs=inputs))
        declared = [self._declare(name, group, read) for (group, read), name in names.items()]
        outputs = [self._declare_result(name, group) for group in groups for name in group.outputs]
        # ONNX Runtime fuses an Add into a convolution only if it knows that both sides have one size.
        inner = [
            self._declare_result(name, group)
            for group in groups
            for name in results(model.nodes[index] for index in group.nodes)
            if group.height and name not in group.outputs and model.index.is_used(name)
        ]
        return assemble(builder, builder.graph("stage", declared, outputs, inner), model)

    def _declare_result(self, name: str, group: NodeGroup) -> onnx.ValueInfoProto:
        return self._declare(name, group, Read(name, SAME_ROWS if group.height else None))

    def _declare(self, name: str, group: NodeGroup, read: Read) -> onnx.ValueInfoProto:
        shape: list[int | str | None] = list(self.shapes[read.value])
        if read.window is not None:
            shape[self.model.row_axis(read.value)] = f"rows{group.height}" if read.window == SAME_ROWS else None
        value = self.model.values[read.value].declare(shape)
        value.name = name
        return value


def cut_into_stages(model: Model, shapes: Mapping[str, Shape], threads: int | None = None) -> StagedModel | None:
    """Return the model's stages at these shapes, or None if no convolution of it can run in strips.

    `threads` matters only to a lowered model; see exactness.py.
    """
    windows = {index: window for index in range(len(model.nodes)) if (window := row_window(model, index, shapes))}
    least = {i: rows for i, window in windows.items() if (rows := least_rows(model, i, shapes, window, threads))}
    kinds = _classify(model, shapes, {index: windows[index] for index in least}, threads)
    windows = {index: window for index, window in windows.items() if kinds[index] is _Kind.BANDED}
    if not any(model.macs(index, shapes) for index in windows):
        return None
    prologue, epilogue = ([i for i, k in enumerate(kinds) if k is kind] for kind in (_Kind.PROLOGUE, _Kind.EPILOGUE))
    if tail := find_tail(model, shapes, epilogue, set(results(model.nodes[index] for index in windows))):
        epilogue = [index for index in epilogue if index not in tail.nodes]
    producers: dict[str, NodeGroup] = {}
    staged = StagedModel(model, shapes, prologue, epilogue, [], [], [], producers, windows, tail)
    groups: dict[tuple[int, int], NodeGroup] = {}
    for index, kind in enumerate(kinds):
        if kind not in (_Kind.BANDED, _Kind.REPLICATED):
            continue
        reads = [staged.read_of(index, value) for value in model.reads(index)]
        height = staged.height(model.nodes[index].output[0]) if kind is _Kind.BANDED else 0
        stage = max(_earliest_stage(read, height, producers.get(read.value)) for read in reads)
        group = groups.setdefault((stage, height), NodeGroup(stage, height))
        group.nodes.append(index)
        group.multiple = math.lcm(group.multiple, windows.get(index, SAME_ROWS).factor)
        group.least = max(group.least, least[index] if height else 1)
        for read in reads:
            if read.value not in producers or producers[read.value].stage < stage:
                group.reads[read] = None
        producers.update(dict.fromkeys(results([model.nodes[index]]), group))
    read_later = dict.fromkeys(read.value for group in groups.values() for read in group.reads)
    returned = {value for index in epilogue for value in model.reads(index)} | model.index.outputs
    staged.inputs.extend(value for value in read_later if value not in producers)
    staged.outputs.extend(value for value in producers if value in returned)
    for value, group in producers.items():
        if value in returned or value in read_later or (tail and value in tail.inputs):
            group.outputs.append(value)
    count = 1 + max(stage for stage, _ in groups)
    staged.stages.extend([group for group in groups.values() if group.stage == stage] for stage in range(count))
    return staged if _within_limits(staged) else None


def _earliest_stage(read: Read, height: int, producer: NodeGroup | None) -> int:
    """A node joins its producer's stage only if it reads just what that has made on the same device."""
    if producer is None:
        return 0
    same = read.window == SAME_ROWS and height == producer.height if producer.height else read.window is None
    return producer.stage + (not same)


def _classify(
    model: Model, shapes: Mapping[str, Shape], windows: Mapping[int, RowWindow], threads: int | None
) -> list[_Kind]:
    kinds: list[_Kind] = []
    early = _before_any_band(model, shapes, windows)
    for index in range(len(model.nodes)):
        before = {kinds[source] for source in model.index.predecessors(index)}
        if index in early:
            kinds.append(_Kind.PROLOGUE)
        elif _Kind.EPILOGUE in before:
            kinds.append(_Kind.EPILOGUE)
        elif index in windows:
            kinds.append(_Kind.BANDED)
        elif before <= {_Kind.PROLOGUE}:
            kinds.append(_Kind.PROLOGUE)
        elif _can_replicate(model, index, shapes, threads) and _gathering_pays(model, index, shapes, windows, kinds):
            kinds.append(_Kind.REPLICATED)
        else:
            kinds.append(_Kind.EPILOGUE)
    # Nothing is gained by gathering for nodes that lead to no further convolution on the agents.
    heavy = [index for index, kind in enumerate(kinds) if kind is _Kind.BANDED and model.macs(index, shapes)]
    useful = model.index.upstream(model.nodes[index].output[0] for index in heavy)
    for index, kind in enumerate(kinds):
        follows_epilogue = any(kinds[source] is _Kind.EPILOGUE for source in model.index.predecessors(index))
        if follows_epilogue or (kind is _Kind.REPLICATED and index not in useful):
            kinds[index] = _Kind.EPILOGUE
    return kinds


def _before_any_band(model: Model, shapes: Mapping[str, Shape], windows: Mapping[int, RowWindow]) -> set[int]:
    """Return the nodes that need whole tensors before the first banded convolution, with all that leads to them."""
    heavy = {index for index in windows if model.macs(index, shapes)}
    later = set(heavy)
    for index in range(len(model.nodes)):
        if not later.isdisjoint(model.index.predecessors(index)):
            later.add(index)
    whole = model.index.upstream(model.nodes[index].output[0] for index in heavy) - later - windows.keys()
    return model.index.upstream(results(model.nodes[index] for index in whole))


def _can_replicate(model: Model, index: int, shapes: Mapping[str, Shape], threads: int | None) -> bool:
    """Return whether agents accept the node, every device gets the same from it, and its tensors can be sent."""
    node = model.nodes[index]
    admitted = is_admitted(node.domain, node.op_type) if model.lowered else node.domain in STANDARD_DOMAINS
    if not admitted or node.op_type in RANDOM or any(bodies(node)) or not model.is_separable(index):
        return False
    for name in (*model.reads(index), *results([node])):
        dtype = model.dtype(name)
        if name not in shapes or dtype is None or np.dtype(dtype).str[1:] not in DTYPES:
            return False
    return is_exact_elsewhere(model, index, shapes, threads)


def _gathering_pays(
    model: Model, index: int, shapes: Mapping[str, Shape], windows: Mapping[int, RowWindow], kinds: list[_Kind]
) -> bool:
    """Return whether enough banded work follows the node to be worth giving every device its inputs."""
    producers = model.index.producers
    banded = [name for name in model.reads(index) if name in producers and kinds[producers[name]] is _Kind.BANDED]
    owed = MACS_PER_GATHERED_VALUE * sum(math.prod(shapes[name]) for name in banded)
    reached = {index}
    for later in range(index + 1, len(model.nodes)):
        if owed <= 0:
            break
        if not reached.isdisjoint(model.index.predecessors(later)):
            reached.add(later)
            owed -= model.macs(later, shapes) if later in windows else 0
    return owed <= 0


def _within_limits(staged: StagedModel) -> bool:
    widest = max(sum(len(group.reads) + len(group.outputs) for group in groups) for groups in staged.stages)
    indexed, returned = (len(staged.tail.indexed), staged.tail.result_count) if staged.tail else (0, 0)
    few_stages = (
        len(staged.stages) + 1 < limits.STAGES and max(len(staged.inputs) + indexed, returned) <= limits.MESSAGE_ARRAYS
    )
    return few_stages and max(widest, len(staged.outputs)) <= limits.STAGE_ITEMS // 4
