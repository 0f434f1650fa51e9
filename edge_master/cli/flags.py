"""The groups of flags that several commands take. They import nothing heavy, so that --help is quick."""

import functools
import inspect
import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from edge_agent.runtime_version import require_runtime
from edge_master.cli.idle_flags import NAME_AGENTS, given, listed, warn_idle, warn_of_plan, warn_of_uncoded
from edge_master.cli.logs import show_debug_log
from edge_master.errors import FcdccError, OptionError
from edge_master.progress import doing

if TYPE_CHECKING:
    from edge_master.cluster.roster import Roster
    from edge_master.coding.types import Shape
    from edge_master.execution.dry_run import DryRun
    from edge_master.execution.handle import ClusterHandle
    from edge_master.graph.model import Model
    from edge_master.planning.options import Options

log = logging.getLogger(__name__)

ModelFlag = Annotated[
    str,
    Option(
        "--model",
        metavar="MODEL",
        help="An .onnx file, or a name. detr finds objects, and resnet18 and resnet50 classify. lenet5, alexnet and "
        "vgg16 have random weights, for timing.",
    ),
]
VerboseFlag = Annotated[bool, Option("--verbose", help="Log every round, agent state and change of plan.")]
ShapeFlag = Annotated[
    list[str] | None,
    Option("--shape", metavar="[NAME=]1x3x224x224", help="The size of an input whose axes are dynamic. Repeat it."),
]


@dataclass(frozen=True)
class ClusterFlags:
    cluster: Annotated[Path | None, Option(metavar="FILE", help="A cluster file, with agents and keys.")] = None
    agent: Annotated[list[str] | None, Option(metavar="HOST:PORT", help="An agent without keys. Repeat it.")] = None
    sim: Annotated[int | None, Option(metavar="N", help="Start N agents on this machine.")] = None
    fault: Annotated[
        list[str] | None,
        Option(
            metavar="AGENT:KIND[=VALUE]",
            help="With --sim: delay=SECONDS, slow=FACTOR, stall=SECONDS@PROBABILITY, deaf=PROBABILITY, "
            "drop=PROBABILITY, corrupt=PROBABILITY or crash=TASKS. Agents count from 0. Repeat it.",
        ),
    ] = None
    device: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="With --sim: emulate zero2w, pi3, pi4 or pi5. A list with commas names the gateway, then the agents.",
        ),
    ] = None
    link: Annotated[str | None, Option(metavar="NAME", help="With --sim: emulate gbe, 300m, 100m or wifi.")] = None
    reply: Annotated[str | None, Option(metavar="HOST:PORT", help="Where the gateway takes replies.")] = None
    insecure: Annotated[bool, Option("--insecure", help="Allow agents beyond loopback without keys.")] = False

    @property
    def absent(self) -> bool:
        """Whether the flags name no agents at all."""
        return self.cluster is None and not self.agent and self.sim is None

    def roster(self, *, optional: bool = False) -> "Roster | None":
        """Return the real agents, or None for a simulation. If `optional`, giving no cluster gives an empty roster."""
        from edge_master.cluster.cluster_file import read_cluster
        from edge_master.cluster.roster import Roster, make_roster

        ways = [self.cluster is not None, bool(self.agent), self.sim is not None]
        if sum(ways) > 1 or (self.absent and not optional):
            raise OptionError(f"give one of {NAME_AGENTS}")
        if self.sim is not None:
            return None
        if self.fault or self.device is not None or self.link is not None:
            raise OptionError("--fault, --device and --link apply to simulated agents only; use them with --sim N")
        if self.cluster is not None:
            return read_cluster(self.cluster, reply=self.reply, insecure=self.insecure)
        return make_roster(self.agent, reply=self.reply, insecure=self.insecure) if self.agent else Roster(())

    def size(self, *, optional: bool = False) -> int:
        """Return the number of agents. It checks the flags, and starts nothing."""
        from edge_master.sim.cluster import check_simulation

        if (roster := self.roster(optional=optional)) is not None:
            return len(roster.members)
        return check_simulation(self.sim, self.fault or (), self.device, self.link)

    def open(self) -> "ClusterHandle":
        from edge_master.execution.handle import ClusterHandle
        from edge_master.sim.cluster import SimulatedCluster

        if (roster := self.roster(optional=True)) is not None:
            return ClusterHandle.connect(roster)
        cluster = SimulatedCluster(
            self.size(), faults=self.fault or (), device=self.device, link=self.link, reply=self.reply
        )
        if cluster.emulated:
            slowdown = cluster.fleet.clock.slowdown
            log.info("%s: times are the emulated cluster's, whose clock runs %.1f× slow", cluster.label, slowdown)
        return cluster

    def with_faults(self, faults: Sequence[str]) -> "ClusterFlags":
        return replace(self, fault=list(faults))


@dataclass(frozen=True)
class PlanFlags:
    tolerate: Annotated[
        int | None, Option(metavar="G", help="Late agents that cost nothing. By default a third of them.")
    ] = None
    plan: Annotated[
        str, Option(metavar="auto|tiled|coded|every-conv|local", help="The kinds of step that the planner may use.")
    ] = "auto"
    code: Annotated[str, Option(metavar="systematic|crme", help="The code of coded steps.")] = "systematic"
    split: Annotated[
        str | None, Option(metavar="KAxKB", help="Input slabs by filter groups. It also fixes --tolerate.")
    ] = None
    wire: Annotated[str, Option(metavar="f32|i16", help="i16 halves the traffic, and errs by up to 3e-3.")] = "f32"
    objective: Annotated[
        str, Option(metavar="latency|throughput", help="The fastest frame, or the most frames a second.")
    ] = "latency"
    verify: Annotated[bool, Option("--verify", help="Check every result, and set aside an agent that errs.")] = False

    def options(self, cluster: ClusterFlags) -> "Options":
        """Check the flags. With no cluster the plan is `local`, unless a flag asks for something that agents do."""
        from edge_master.planning.options import make_options

        agents, flags = cluster.size(optional=True), self
        if cluster.absent and self.plan != "local":
            asked = {f"plan {self.plan}": self.plan in ("tiled", "coded", "every-conv")}
            asked |= given(self, "tolerate", "code", "split", "wire", "verify") | given(cluster, "reply", "insecure")
            if names := listed(asked):
                raise OptionError(f"{names} cannot work without agents; give one of {NAME_AGENTS}")
            if self.plan == "auto":
                flags = replace(self, plan="local")
        return make_options(agents, **vars(flags))


@dataclass(frozen=True)
class MemoryFlags:
    memory_limit: Annotated[
        str | None,
        Option(
            metavar="SIZE",
            help="The most that the gateway may take, such as 600MB. By default, what the device, its cgroup and its "
            "rlimit allow.",
        ),
    ] = None

    def apply(self) -> None:
        from edge_agent.memory import parse_size, use_one_heap
        from edge_master import memory

        use_one_heap()
        try:
            memory.budget.limit = None if self.memory_limit is None else parse_size(self.memory_limit)
        except ValueError as error:
            raise OptionError(f"--memory-limit: {error}") from None
        if (room := memory.budget.room()).free <= 0:
            raise OptionError(
                f"the gateway takes {memory.megabytes(room.limit - room.free)} before it has loaded a model, and its "
                f"limit is {memory.megabytes(room.limit)}; raise {room.origin}"
            )


def model_file(model: str) -> Path:
    from edge_master.zoo.named import find_model

    doing(f"fetching {model}")
    return find_model(model, lambda line: log.info("%s", line))


def make_dry_run(
    name: str, cluster: ClusterFlags, flags: PlanFlags, shape: Sequence[str] | None, *, afresh: bool = False
) -> "DryRun":
    from edge_master.execution.dry_run import dry_run
    from edge_master.graph.load import load_model
    from edge_master.planning.plan import CodedStep

    agents, options = cluster.size(optional=flags.plan == "local"), flags.options(cluster)
    model = load_model(model_file(name))
    shapes = input_shapes(model, shape)
    warn_of_plan(cluster, flags, runs=False)
    if not options.measured:
        cause = f"--plan {options.plan} is the same for every size of input, and measures nothing"
        warn_idle({"shape": shape, "remeasure": afresh}, cause)
    elif shape:
        _check_fixed_axes(model, shapes)
    made = dry_run(model, shapes, options, agents, cluster.open, afresh=afresh)
    if not any(isinstance(step, CodedStep) for step in made.plan.steps):
        warn_of_uncoded(flags)
    return made


def _check_fixed_axes(model: "Model", shapes: "dict[str, Shape]") -> None:
    for spec in model.inputs:
        if spec.shape and (sizes := shapes.get(spec.name)):
            pairs = zip(spec.shape, sizes, strict=False)
            if len(sizes) != len(spec.shape) or any(isinstance(own, int) and 0 < own != size for own, size in pairs):
                raise OptionError(
                    f"--shape cannot change the fixed axes of {spec.name} {spec.shape}; export the model at that size"
                )


def input_shapes(model: "Model", given: Sequence[str] | None) -> "dict[str, Shape]":
    shapes = model.nominal_shapes()
    for text in given or ():
        name, _, sizes = text.rpartition("=")
        if not name and len(shapes) == 1:
            (name,) = shapes
        if name not in shapes:
            raise OptionError(f"--shape {text!r} must start with NAME=, for one of the inputs {list(shapes)}")
        if not re.fullmatch(r"[1-9][0-9]{0,4}([x,][1-9][0-9]{0,4}){0,7}", sizes):
            raise OptionError(f"--shape takes sizes such as 1x3x224x224, not {sizes!r}")
        shapes[name] = tuple(map(int, re.split("[x,]", sizes)))
    return shapes


def spread(command: Callable[..., None], *, computes: bool = False) -> Callable[..., None]:
    """Return the command as Typer must see it: each dataclass parameter becomes its fields, and --verbose is added.

    A command that `computes` refuses to start on an ONNX Runtime that is too old.
    """
    parameters = inspect.signature(command).parameters
    groups = {name: item.annotation for name, item in parameters.items() if is_dataclass(item.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}  # type: ignore[arg-type]

    @functools.wraps(command)
    def gathered(*, verbose: bool, **values: Any) -> None:
        if verbose:
            show_debug_log()
        if computes:
            require_runtime(FcdccError)
        made = {name: group(**{key: values.pop(key) for key in members[name]}) for name, group in groups.items()}  # type: ignore[operator]
        command(**values, **made)

    flat = [
        each.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, item in parameters.items()
        for each in (members[name].values() if name in groups else [item])
    ]
    flat.append(inspect.Parameter("verbose", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=VerboseFlag))
    gathered.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gathered.__annotations__ = {each.name: each.annotation for each in flat}
    return gathered
