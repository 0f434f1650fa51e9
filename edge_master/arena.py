"""The gateway's sessions share one arena, which is registered when the first of them is opened.

An arena for each session would keep the peak of every one. The C heap alone loses as much again to gaps.
"""

from contextlib import suppress
from functools import cache

import onnxruntime as ort

from edge_agent.arena import IDENTITY, register_arena, shrink_with, use_shared_arena
from edge_agent.engine import OrtSession, open_session, session_options


def arena_options(threads: int, *, lowered: bool = False) -> ort.SessionOptions:
    _smallest_session()
    return _options(threads, lowered=lowered)


def shrink_arena() -> None:
    shrink_with(_smallest_session())


def _options(threads: int, *, lowered: bool = False) -> ort.SessionOptions:
    options = session_options(threads, lowered=lowered)
    use_shared_arena(options)
    return options


@cache
def _smallest_session() -> OrtSession:
    """Register the arena, and run in it once. Its first region is never given back, so that must be a small one."""
    with suppress(RuntimeError):  # The user's program has registered one, which serves as well.
        register_arena()
    shrink_with(session := open_session(IDENTITY, {}, _options(1)))
    return session
