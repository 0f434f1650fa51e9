"""Keeps a cluster's measurements on disk. A file that is stale, damaged or of another format is ignored."""

import hashlib
import json
import math
import platform
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from edge_master.cache import cache_dir, write_entry
from edge_master.cluster.fleet import Fleet
from edge_master.planning.costs import WIRE_BYTES, AgentCosts, Costs, GatewayCosts, LinkCosts, Speed

FORMAT = 1
LIFETIME_SECONDS = 7 * 86400  # Figures that frames prove wrong are measured again sooner.


def read_costs(fleet: Fleet) -> Costs | None:
    with suppress(OSError, ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        path = _path(fleet)
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT or not 0 <= time.time() - path.stat().st_mtime < LIFETIME_SECONDS:
            return None
        gateway, link = stored["gateway"], stored["link"]
        encode, decode = ({wire: _size(gateway[side][wire]) for wire in WIRE_BYTES} for side in ("encode", "decode"))
        return Costs(
            GatewayCosts(
                _speed(gateway["speed"]), _speed(gateway["crowded"]), encode, decode, _size(gateway["message"])
            ),
            LinkCosts(_size(link["up"]), _size(link["down"]), bool(link["half_duplex"]), _size(link["round_trip"])),
            {
                int(agent_index): AgentCosts(_speed(agent["speed"]), _size(agent["link"]), int(_size(agent["memory"])))
                for agent_index, agent in stored["agents"].items()
            },
        )
    return None


def write_costs(fleet: Fleet, costs: Costs) -> None:
    stored = {key: value for key, value in asdict(costs).items() if key in ("gateway", "link", "agents", "absent")}
    write_entry(_path(fleet), [json.dumps({"format": FORMAT, **stored}, indent=1).encode()])


def _path(fleet: Fleet) -> Path:
    """The file is named after everything that would change the measurements and can be seen without making them."""
    agents = [
        (agent.address, agent.status and (agent.status.identity, agent.status.threads, agent.status.memory_budget))
        for agent in fleet.snapshot()
    ]
    key = repr((platform.node(), fleet.clock.threads, fleet.roster.keys is not None, agents))
    return cache_dir() / "measurements" / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"


def _speed(stored: Any) -> Speed:
    return Speed(_size(stored["macs"]), _size(stored["traffic"]))


def _size(stored: Any) -> float:
    if not 0 < float(stored) < math.inf:
        raise ValueError(stored)
    return float(stored)
