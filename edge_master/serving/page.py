"""The status page: its files, and the JSON that it draws. That JSON is the page's own, and may change."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import BaseRoute, Route

from edge_master.cluster.snapshots import AgentSnapshot
from edge_master.execution.replanning import UNSTEADY
from edge_master.execution.report import FrameReport
from edge_master.planning.describe import describe
from edge_master.serving.service import Finished, Served, Service

RECENT_SECONDS = 10.0  # for so long, being late in the last frame counts as an agent's state

_STATIC = Path(__file__).with_name("static")
_TYPES = {
    ".jpg": "image/jpeg",
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_HEADERS = {"Content-Security-Policy": _POLICY, "X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
_READINGS = ("cpu_percent", "memory_total", "memory_available", "temperature", "throttled")


def routes(service: Service, *, cameras: bool = False) -> list[BaseRoute]:
    """`/` and `/static/…` hold no data, so they need no token. `/status?model=NAME` does."""

    def status(request: Request) -> Response:
        data = _status(service, request.query_params.get("model", "")) | {"cameras": cameras}
        return JSONResponse(data, headers=_HEADERS)

    return [*(_file(path) for path in sorted(_STATIC.iterdir()) if path.suffix in _TYPES), Route("/status", status)]


def _file(path: Path) -> Route:
    content = path.read_bytes()

    async def send(_: Request) -> Response:
        return Response(content, headers=_HEADERS, media_type=_TYPES[path.suffix])

    return Route("/" if path.name == "index.html" else f"/static/{path.name}", send)


def _status(service: Service, wanted: str) -> dict[str, Any]:
    """Return the page's data, for the wanted model or else for the first."""
    cluster, models, now = service.cluster, service.models, time.monotonic()
    served = models.get(wanted) or next(iter(models.values()), None)
    history = service.history()
    late = history[-1].report.stragglers if history and now - history[-1].time < RECENT_SECONDS else []
    agents = [_agent(agent, late) for agent in cluster.fleet.snapshot()]
    return {
        "figures": cluster.label,
        "emulated": cluster.emulated,
        "simulated": cluster.simulated,
        "caveats": cluster.caveats(),
        "agents": agents,
        "models": list(models),
        "model": served and _model(service, served, [frame for frame in history if frame.model == served.name], now),
    }


def _agent(agent: AgentSnapshot, late: Sequence[str]) -> dict[str, Any]:
    if not agent.state.usable:
        state, note = "set aside" if agent.state.quarantined else "down", agent.problem
    elif agent.overdue:
        state, note = "late", "it holds a task that is overdue"
    elif agent.address in late:
        state, note = "late", "it missed part of the last frame"
    elif agent.stall_rate > UNSTEADY:
        state, note = "unsteady", f"{agent.stall_rate:.0%} of its recent tasks stalled"
    else:
        state, note = "up", ""
    health = agent.status.health if agent.status else {}
    # An agent may report anything, and JSON has no NaN. The readings of an agent that is down are stale.
    readings = {key: health.get(key) for key in _READINGS if agent.state.up}
    numbers = {key: value for key, value in readings.items() if isinstance(value, int | float) and math.isfinite(value)}
    return {
        "address": agent.address,
        "host": str(health.get("host") or "")[:64],
        "state": state,
        "note": note,
    } | numbers


def _model(service: Service, served: Served, frames: Sequence[Finished], now: float) -> dict[str, Any]:
    plan = served.session.plan
    return {
        "name": served.name,
        "pending": service.pending().get(served.name, 0),
        "refused": service.refused[served.name],
        "plan": plan
        and {
            "steps": describe(served.model, plan),
            "predicted_ms": plan.seconds and _ms(plan.seconds),
            "alone_ms": plan.alone and _ms(plan.alone),
            "overlapped": plan.pipelined,
        },
        "frames": [
            {"age": round(now - at, 3), "ms": _ms(report.seconds), "fallback": report.fallback > 0}
            for _, at, report in frames
        ],
        "last": _timeline(frames[-1].report) if frames else None,
    }


def _timeline(report: FrameReport) -> dict[str, Any]:
    spans = [
        span._asdict() | {"start": _ms(span.start - report.started), "end": _ms(span.end - report.started)}
        for span in report.spans
    ]
    return report.summary() | {"spans": spans}


def _ms(seconds: float) -> float:
    return round(seconds * 1e3, 3)
