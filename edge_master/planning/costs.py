"""A cluster's measured speeds, and a model's workload, from which the planner predicts times."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace

import numpy as np

from edge_agent import limits
from edge_master.coding.types import Array, Shape, Wire
from edge_master.graph.model import Model

WIRE_BYTES: Mapping[Wire, int] = {"f32": 4, "i16": 2}

# The gateway's threads spend on a round's task and its result about what they would on rounding this many values.
TASK_VALUES = 300_000

# ONNX Runtime folds these into the convolution before them, or moves no data for them.
_FUSED = frozenset(("Relu", "LeakyRelu", "Clip", "Sigmoid", "HardSigmoid", "Tanh", "Add", "Sum"))
_FREE = frozenset(("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Identity", "Dropout", "Shape"))


@dataclass(frozen=True)
class Speed:
    """The speed of ONNX Runtime on one device."""

    macs: float  # multiply-adds a second, in convolutions
    traffic: float  # bytes of memory a second


@dataclass(frozen=True)
class AgentCosts:
    speed: Speed  # with every device at work, as they may compete for cores
    link: float  # bytes/s with the link to itself
    memory: int  # bytes that its subgraphs may take
    stall_rate: float = 0.0  # the probability that it stalls in a round
    threads: int = 1
    runs_quantised: bool = True  # Agents of the first release lack the operators, and optimise every subgraph.
    work: int = limits.WORK_BYTES  # bytes that the tensors of its running task may take

    def can_load(self, weight_bytes: float) -> bool:
        """Return whether it has room for the moment in which one subgraph is loaded."""
        return limits.LOADING_PEAK * weight_bytes <= self.memory + self.work


@dataclass(frozen=True)
class GatewayCosts:
    speed: Speed
    crowded: Speed  # with every agent at work too
    encode: Mapping[Wire, float]  # seconds for each value put on the wire, by wire type
    decode: Mapping[Wire, float]
    message: float  # seconds for a task and its result, whatever their size
    threads: int = 1

    @property
    def task(self) -> float:
        """The seconds for a task of a round. `message` times one send, without the round's logic or a CPU quota."""
        return max(self.message, TASK_VALUES * self.encode["i16"])

    @property
    def border(self) -> float:
        """The unit of the fixed costs of strips. A `message` above a task's cost was timed across a pause."""
        return min(self.message, TASK_VALUES * self.encode["i16"])


@dataclass(frozen=True)
class LinkCosts:
    """The gateway's link, which carries the traffic of all agents."""

    up: float  # bytes/s to the agents
    down: float
    half_duplex: bool
    round_trip: float  # seconds for an empty task


@dataclass(frozen=True)
class Costs:
    """The measurements of a cluster. `absent` counts the agents that could not be measured."""

    gateway: GatewayCosts
    link: LinkCosts
    agents: Mapping[int, AgentCosts]  # by agent index, for those that answered
    absent: int = 0
    linked: frozenset[int] = frozenset()  # The agents that can run strips, and that all reach each other.
    handling: float = 0.0  # Seconds of the whole gateway for each frame outside the model: decoding, resizing and more.

    @property
    def key(self) -> str:
        """A text that is equal for equal costs. `handling` is timed at each start, so only its presence counts."""
        return json.dumps(asdict(replace(self, handling=bool(self.handling))), sort_keys=True, default=sorted)

    def among_quantised(self) -> "Costs":
        """Return the costs without the agents that cannot run a quantised model's operators."""
        agents = {index: agent for index, agent in self.agents.items() if agent.runs_quantised}
        return replace(self, agents=agents, linked=self.linked.intersection(agents))


@dataclass(frozen=True)
class Workload:
    """The work of each node of a model, as arrays with one entry for each node.

    A node's time is its arithmetic plus its memory traffic, times `scale`, which makes the nodes add up to the model's
    measured time.
    """

    macs: Array
    activations: Array  # bytes read and written
    weights: Array  # bytes
    fused: Array  # whether it costs nothing as long as it runs with the node before it
    scale: float = 1.0

    def seconds(self, macs: Array | float, traffic: Array | float, speed: Speed) -> Array:
        return np.asarray(self.scale * (macs / speed.macs + traffic / speed.traffic))

    def node_seconds(self, speed: Speed) -> Array:
        return self.seconds(self.macs, self.activations * ~self.fused + self.weights, speed)


def workload(model: Model, shapes: Mapping[str, Shape], speed: Speed, alone: float) -> Workload:
    """Return the model's workload at these shapes. `alone` is its measured time in seconds at this speed."""
    rows = []
    for index, node in enumerate(model.nodes):
        moved = () if node.op_type in _FREE else (*model.reads(index), *node.output)
        sources = (model.nodes[source] for source in model.index.predecessors(index))
        after_layer = any(
            source.op_type in ("Conv", "Gemm", "Add", "Sum") and len(model.index.readers(source.output[0])) == 1
            for source in sources
        )
        rows.append(
            (
                model.macs(index, shapes),
                sum(model.nbytes(name, shapes) for name in moved if name in shapes),
                sum(model.weights[name].nbytes for name in node.input if name in model.weights),
                node.op_type in _FUSED and after_layer and not model.lowered,
            )
        )
    macs, activations, weights, fused = np.array(rows, np.float64).reshape(-1, 4).T
    modelled = Workload(macs, activations, weights, fused > 0).node_seconds(speed).sum()
    return Workload(macs, activations, weights, fused > 0, alone / modelled if modelled else 1.0)
