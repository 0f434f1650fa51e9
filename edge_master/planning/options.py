"""What the user asks of a plan, checked against the size of the cluster."""

import re
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

from edge_master.coding.codes import Code, needed_for
from edge_master.coding.types import Split, Wire
from edge_master.errors import OptionError

PlanName: TypeAlias = Literal["auto", "tiled", "coded", "every-conv", "local"]
CodeName: TypeAlias = Literal["systematic", "crme"]
Objective: TypeAlias = Literal["latency", "throughput"]


@dataclass(frozen=True)
class Options:
    tolerate: int
    plan: PlanName = "auto"
    code: str = "systematic"  # a CodeName, or one of the benchmark's baselines
    split: Split | None = None
    wire: Wire = "f32"
    objective: Objective = "latency"
    verify: bool = False
    own_code: Code | None = None  # the user's matrices, in place of `code` and `split`

    @property
    def cuts_rows(self) -> bool:
        """Whether the plan may have strips and tiles. Activations are not linear, so neither can be verified."""
        return self.plan in ("auto", "tiled") and not self.verify

    @property
    def measured(self) -> bool:
        """Whether the plan is made from measurements of the cluster."""
        return self.plan not in ("local", "every-conv")


def make_options(
    agents: int,
    *,
    tolerate: int | None = None,
    plan: PlanName = "auto",
    code: CodeName | Code = "systematic",
    split: str | tuple[int, int] | None = None,
    wire: Wire = "f32",
    objective: Objective = "latency",
    verify: bool = False,
) -> Options:
    if isinstance(code, Code):
        _check_own_code(code, agents, tolerate, plan, split)
        spare = agents - code.needed
        options = make_options(agents, tolerate=spare, plan=plan, wire=wire, objective=objective, verify=verify)
        return replace(options, own_code=code)
    for name, value, choices in (
        ("plan", plan, PlanName),
        ("code", code, CodeName),
        ("wire", wire, Wire),
        ("objective", objective, Objective),
    ):
        if value not in get_args(choices):
            raise OptionError(f"{name} must be one of {', '.join(get_args(choices))}, not {value!r}")
    if plan == "tiled" and verify:
        raise OptionError("the results of strips and tiles cannot be checked, so verify needs another plan than tiled")
    if tolerate is not None and not (_is_whole(tolerate) and 0 <= tolerate < max(agents, 1)):
        raise OptionError(
            f"cannot tolerate {tolerate!r} late agents of {agents}: "
            f"tolerate must be a whole number from 0 to {max(agents - 1, 0)}"
        )
    cut = None if split is None else _parse_split(split)
    if cut is not None:
        needed = needed_for(code, cut)
        if needed > agents:
            raise OptionError(f"split {cut} needs {needed} agents with the {code} code, and the cluster has {agents}")
        if tolerate not in (None, agents - needed):
            raise OptionError(
                f"split {cut} needs {needed} of the {agents} agents with the {code} code, so it tolerates "
                f"{agents - needed}, not {tolerate}; give only one of split and tolerate"
            )
        tolerate = agents - needed
    if tolerate is None:
        tolerate = 1 if agents == 2 else agents // 3
    return Options(int(tolerate), plan, code, cut, wire, objective, bool(verify))


def _check_own_code(code: Code, agents: int, tolerate: object, plan: object, split: object) -> None:
    if plan != "every-conv":
        raise OptionError(f'a Code of your own needs plan="every-conv", not {plan!r}')
    if code.agents != agents:
        raise OptionError(f"the {code.name} code is for {code.agents} agents, and the cluster has {agents}")
    if split is not None or tolerate is not None:
        raise OptionError(
            f"the {code.name} code fixes the split at {code.split} and tolerates {agents - code.needed}; "
            "leave out split and tolerate"
        )


def _is_whole(value: object) -> bool:
    return hasattr(value, "__index__") and not isinstance(value, bool)


def _parse_split(split: str | tuple[int, int]) -> Split:
    text = "x".join(map(str, split)) if isinstance(split, tuple | list) else str(split)
    found = re.fullmatch(r"\s*([1-9][0-9]{0,3})\s*[xX×]\s*([1-9][0-9]{0,3})\s*", text)
    if found is None:
        raise OptionError(f"a split is input slabs by filter groups, such as 4x1, not {split!r}")
    return Split(int(found[1]), int(found[2]))
