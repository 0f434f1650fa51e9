"""A plan: the model's nodes, in order, as steps."""

import itertools
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from edge_master.coding.codes import Code
from edge_master.coding.types import NO_REMAINDER, Axis, Remainder, Shape, Wire
from edge_master.graph.linear import Linear
from edge_master.graph.model import Model
from edge_master.graph.regions import Region
from edge_master.graph.stages import StagedModel

GATEWAY = -1  # stands for the gateway among agent indices
WEIGHTS_FRACTION = 0.8  # of an agent's memory budget; activations need the rest
# A late result costs its step's time over again, and it is the worst frames that users notice.
STALL_PRICE = 4.0
TILE_HOLDERS = 3  # agents that hold a tile's subgraph: its own, and two that can take over


@dataclass(frozen=True)
class Estimate:
    """A step's predicted time and traffic, calculated from the measurements with no agent late."""

    seconds: float
    sent: int = 0  # bytes
    received: int = 0


@dataclass(frozen=True)
class LocalStep:
    """Nodes that run on the gateway. In every kind of step, `why` is the reason that users are shown."""

    nodes: range
    why: str
    estimate: Estimate | None = None


@dataclass(frozen=True)
class CodedStep:
    """One linear layer under a code, with its input cut along `axis`."""

    nodes: range
    why: str
    layer: Linear
    code: Code
    axis: Axis
    wire: Wire
    agent_indices: tuple[int, ...]  # by share
    estimate: Estimate | None = None
    remainder: Remainder = NO_REMAINDER  # what the gateway computes itself


@dataclass(frozen=True)
class TiledStep:
    """A stretch of nodes, which each device runs on its own tile."""

    nodes: range
    why: str
    tiles: tuple[Region, ...]  # of the last node's output, in the order of sending
    agent_indices: tuple[int, ...]  # by tile
    wire: Wire
    estimate: Estimate


@dataclass(frozen=True)
class BandLayout:
    """Which device has which band of rows, and after which stages neighbours exchange borders."""

    devices: tuple[int, ...]  # Agent indices and GATEWAY, from the top band to the bottom one.
    sizes: tuple[float, ...]  # The bands' heights, in any unit.
    exchanges: frozenset[int]

    @cached_property
    def edges(self) -> list[float]:
        """The bands' edges as fractions of the height, from 0 to 1."""
        ends = list(itertools.accumulate(self.sizes))
        return [0.0, *(end / ends[-1] for end in ends)]

    def among(self, agent_indices: Collection[int]) -> "BandLayout":
        """Return the layout with the rows of every other agent dealt to these agents and the gateway."""
        kept = [each for each in zip(self.devices, self.sizes, strict=True) if each[0] in (GATEWAY, *agent_indices)]
        return BandLayout(tuple(index for index, _ in kept), tuple(size for _, size in kept), self.exchanges)


@dataclass(frozen=True)
class StripStep:
    """The model's first nodes, through all of which each device keeps its own band of rows."""

    nodes: range
    why: str
    staged: StagedModel
    layout: BandLayout
    estimate: Estimate

    @property
    def agent_indices(self) -> tuple[int, ...]:
        return self.layout.devices


@dataclass(frozen=True)
class WholeStep:
    """The whole model as one tile, on whichever device is free."""

    nodes: range
    why: str
    agent_indices: tuple[int, ...]
    estimate: Estimate  # for each frame, with all devices at work
    slowest: float  # seconds for one frame on the slowest of them


Step: TypeAlias = LocalStep | CodedStep | TiledStep | StripStep | WholeStep


@dataclass(frozen=True)
class Plan:
    steps: tuple[Step, ...]
    alone: float | None = None  # measured seconds for a frame on the gateway alone
    lowered: Model | None = None  # The form of the model whose nodes the steps name, if it is not the model itself.

    @property
    def seconds(self) -> float | None:
        estimates = [step.estimate.seconds for step in self.steps if step.estimate]
        return sum(estimates) if estimates else None

    @property
    def agent_indices(self) -> frozenset[int]:
        """The agents that take part."""
        remote = (step for step in self.steps if not isinstance(step, LocalStep))
        return frozenset(index for step in remote for index in step.agent_indices) - {GATEWAY}

    @property
    def pipelined(self) -> bool:
        """Whether `seconds` is the time between frames, and not the time of one."""
        return any(isinstance(step, WholeStep) for step in self.steps)

    @property
    def redeals(self) -> bool:
        """Whether it has strips, which follow agents that leave and return without a new plan."""
        return any(isinstance(step, StripStep) for step in self.steps)

    @property
    def only_codes(self) -> bool:
        """Whether every step on agents is coded, so that a stall costs it nothing."""
        return all(isinstance(step, LocalStep | CodedStep) for step in self.steps)

    @property
    def relays(self) -> bool:
        """Whether layers' inputs and outputs pass through the gateway, as shares or as tiles."""
        return any(isinstance(step, CodedStep | TiledStep) for step in self.steps)

    def summary(self) -> str:
        if not self.agent_indices:
            return "agents would not make this faster, so the gateway works alone; `edge-master plan` says why"
        kinds = Counter(kind(step) for step in self.steps)
        steps = ", ".join(f"{count} {name}" for name, count in kinds.items())
        gain = f"; predicted {self.alone / self.seconds:.1f}× the gateway alone" if self.alone and self.seconds else ""
        return f"plan: {steps} steps on {len(self.agent_indices)} agents{gain}"


def planned_form(model: Model, shapes: Mapping[str, Shape], lowered: Model | None) -> tuple[Model, Mapping[str, Shape]]:
    """Return the model and its shapes, or if it has been lowered, that form and its shapes for the same inputs."""
    if lowered is None:
        return model, shapes
    return lowered, lowered.shapes({spec.name: shapes[spec.name] for spec in model.inputs if spec.name in shapes})


def kind(step: Step) -> str:
    """Return the kind that users see. Strips count as tiled."""
    return {LocalStep: "local", CodedStep: "coded", WholeStep: "whole-frame"}.get(type(step), "tiled")


def title(model: Model, step: Step) -> str:
    """Return a coded layer's name, or the operators of any other step."""
    if isinstance(step, CodedStep):
        return step.layer.name
    counts = Counter(model.nodes[index].op_type for index in step.nodes)
    return ", ".join(operator if count == 1 else f"{count} {operator}" for operator, count in counts.items())


@dataclass(frozen=True)
class Candidate:
    """A step that the planner may choose, with what it would cost."""

    step: Step
    cost: float  # its seconds, and more if it relies on unsteady agents
    memory: float = 0.0  # the fraction of an agent's memory budget that it takes
