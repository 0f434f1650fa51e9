"""Keeps plans on disk, so that a second start neither times the model nor searches for a plan.

An entry holds the planner's choices alone. The subgraphs are cut from the model again, which takes a small part of the
time, so a wrong entry cannot hold a wrong weight. An entry that is damaged, or was made by other code, is ignored.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import onnxruntime as ort

from edge_master.cache import cache_dir, prune, write_entry
from edge_master.coding.codes import make_code
from edge_master.coding.types import Remainder, Shape, Split
from edge_master.graph.linear import Linear, linear_layer
from edge_master.graph.lowering import lowered
from edge_master.graph.model import Model
from edge_master.graph.regions import Region
from edge_master.planning.costs import Costs
from edge_master.planning.options import Options
from edge_master.planning.plan import (
    BandLayout,
    CodedStep,
    Estimate,
    LocalStep,
    Plan,
    Step,
    StripStep,
    TiledStep,
    WholeStep,
    planned_form,
)
from edge_master.planning.strips import staged_model

FORMAT = 1
MOST_BYTES = 8 << 20


class PlanCache:
    """The entry for one model, input size and set of options. `measurements` names the cluster's raw figures."""

    def __init__(self, model: Model, shapes: Mapping[str, Shape], options: Options, measurements: str) -> None:
        self._model, self._shapes, self._options = model, shapes, options
        sizes = [shapes.get(spec.name) for spec in model.inputs]
        key = _digest(repr((model.digest, sizes, options, measurements, ort.__version__, _code_version())).encode())
        self._path = cache_dir() / "plans" / f"v{FORMAT}" / f"{key[:32]}.json"

    def alone(self) -> float | None:
        """Return the seconds of a frame on the gateway alone."""
        entry = self._read()
        return entry["alone"] if entry else None

    def plans(self, costs: Costs) -> list[Plan] | None:
        """Return the ranked plans, if they were made for just these agents as they are now."""
        entry = self._read()
        if not entry or entry["costs"] != costs.key:
            return None
        return [self._plan(each, entry["alone"], costs) for each in entry["plans"]]

    def write(self, plans: Sequence[Plan], costs: Costs, alone: float) -> None:
        stored = [{"lowered": bool(plan.lowered), "steps": list(map(_stored, plan.steps))} for plan in plans]
        entry = {"alone": alone, "costs": costs.key, "plans": stored}
        text = json.dumps(entry, default=lambda number: number.item()).encode()
        prune(self._path.parent, MOST_BYTES)
        write_entry(self._path, [b'{"sha256": "%s",\n"entry": ' % _digest(text).encode(), text, b"}\n"])

    def _read(self) -> Any:
        with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
            stored = json.loads(self._path.read_bytes())
            if stored["sha256"] == _digest(json.dumps(stored["entry"]).encode()):
                return stored["entry"]
        return None

    def _plan(self, stored: Any, alone: float, costs: Costs) -> Plan:
        form = lowered(self._model) if stored["lowered"] else None
        model, shapes = planned_form(self._model, self._shapes, form)
        costs = costs.among_quantised() if model.lowered else costs
        return Plan(tuple(self._step(each, model, shapes, costs) for each in stored["steps"]), alone, form)

    def _step(self, stored: Any, model: Model, shapes: Mapping[str, Shape], costs: Costs) -> Step:
        nodes, why, estimate = range(*stored["nodes"]), stored["why"], Estimate(**stored["estimate"])
        agents = tuple(stored["agents"])
        match stored:
            case {"split": split, "axis": axis, "wire": wire, "remainder": remainder}:
                layer, code = (
                    linear_layer(model, nodes.start),
                    make_code(self._options.code, len(agents), Split(*split)),
                )
                assert isinstance(layer, Linear)
                return CodedStep(nodes, why, layer, code, axis, wire, agents, estimate, Remainder(*remainder))
            case {"tiles": tiles, "wire": wire}:
                return TiledStep(nodes, why, tuple(Region(*tile) for tile in tiles), agents, wire, estimate)
            case {"bands": sizes, "exchanges": exchanges}:
                staged = staged_model(model, shapes, nodes.stop, costs)
                assert staged is not None
                return StripStep(nodes, why, staged, BandLayout(agents, tuple(sizes), frozenset(exchanges)), estimate)
            case {"slowest": slowest}:
                return WholeStep(nodes, why, agents, estimate, slowest)
        return LocalStep(nodes, why, estimate)


def _stored(step: Step) -> dict[str, Any]:
    assert step.estimate is not None
    stored = {"nodes": (step.nodes.start, step.nodes.stop), "why": step.why, "estimate": asdict(step.estimate)}
    stored["agents"] = () if isinstance(step, LocalStep) else step.agent_indices
    match step:
        case LocalStep():
            return stored
        case CodedStep():
            return stored | {
                "split": step.code.split,
                "axis": step.axis,
                "wire": step.wire,
                "remainder": step.remainder,
            }
        case TiledStep():
            return stored | {"tiles": step.tiles, "wire": step.wire}
        case StripStep():
            return stored | {"bands": step.layout.sizes, "exchanges": sorted(step.layout.exchanges)}
        case WholeStep():
            return stored | {"slowest": step.slowest}


@cache
def _code_version() -> str:
    """Return a hash of the code that makes and reads plans. The version number does not change with every commit."""
    root = Path(__file__).parents[1]
    files = sorted(path for package in ("coding", "graph", "planning") for path in (root / package).glob("*.py"))
    return _digest(b"".join(path.read_bytes() for path in files))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
