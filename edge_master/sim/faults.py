"""What can be made to go wrong with a simulated agent, and the `AGENT:KIND[=VALUE]` text that asks for it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from edge_master.errors import OptionError

_MOST_SECONDS = 86_400
_MOST_SLOWDOWN = 10_000
_SPEC = re.compile(r"([0-9]{1,9}):([a-z]+)(?:=(.*))?")
_FORMS = {
    "delay": "delay=SECONDS",
    "slow": "slow=FACTOR",
    "stall": "stall=SECONDS@PROBABILITY",
    "deaf": "deaf=PROBABILITY",
    "drop": "drop=PROBABILITY",
    "corrupt": "corrupt=PROBABILITY",
    "crash": "crash=AFTER_N_TASKS",
}
_BARE_VALUES = {"deaf": "1", "drop": "1", "corrupt": "1", "crash": "0"}  # with no value: always, or at once


@dataclass(frozen=True)
class Faults:
    """The faults of one agent. The defaults are those of a healthy one."""

    delay: float = 0.0  # seconds before every task
    slow: float = 1.0  # how many times longer a task takes
    stall: tuple[float, float] = (0.0, 0.0)  # seconds before a task, and their probability
    deaf: float = 0.0  # probability that a task is lost on the way up
    drop: float = 0.0  # probability that a result is lost
    corrupt: float = 0.0  # probability that a result is slightly wrong
    crash: int | None = None  # tasks that it runs before it dies


def parse_faults(specs: Sequence[str], agents: int) -> tuple[Faults, ...]:
    """Return the faults of each of `agents` agents, or raise OptionError."""
    chosen: list[dict[str, Any]] = [{} for _ in range(agents)]
    for spec in [specs] if isinstance(specs, str) else specs:
        try:
            if not (match := _SPEC.fullmatch(spec.strip())):
                raise ValueError("write AGENT:KIND[=VALUE], as in 0:delay=2")
            agent, kind, value = int(match[1]), match[2], match[3]
            if agent >= agents:
                raise ValueError(f"the agents are numbered from 0 to {agents - 1}")
            if kind not in _FORMS:
                raise ValueError(f"the kinds are {', '.join(_FORMS.values())}")
            if kind in chosen[agent]:
                raise ValueError(f"agent {agent} has a {kind} fault already")
            chosen[agent][kind] = _value(kind, _BARE_VALUES.get(kind, "") if value is None else value)
        except ValueError as error:
            raise OptionError(f"bad fault {spec[:80]!r}: {error}") from None
    return tuple(Faults(**faults) for faults in chosen)


def _value(kind: str, text: str) -> float | tuple[float, float]:
    def number(part: str, name: str, least: int, most: int) -> float:
        try:
            if least <= (value := float(part)) <= most:
                return value
        except ValueError:
            pass
        raise ValueError(f"write {_FORMS[kind]}, with {name} from {least} to {most}")

    match kind:
        case "delay":
            return number(text, "SECONDS", 0, _MOST_SECONDS)
        case "slow":
            return number(text, "FACTOR", 1, _MOST_SLOWDOWN)
        case "stall":
            seconds, _, probability = text.partition("@")
            return number(seconds, "SECONDS", 0, _MOST_SECONDS), number(probability, "PROBABILITY", 0, 1)
        case "crash":
            if not re.fullmatch("[0-9]{1,18}", text):
                raise ValueError(f"write {_FORMS[kind]}, with a whole number from 0")
            return int(text)
        case _:
            return number(text, "PROBABILITY", 0, 1)
