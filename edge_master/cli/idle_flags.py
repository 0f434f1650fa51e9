"""Says which of the given flags have no effect, in one line for each cause. It imports nothing heavy."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from edge_master.errors import ClusterError

if TYPE_CHECKING:
    from edge_master.cli.flags import ClusterFlags, PlanFlags
    from edge_master.cli.vision_flags import VisionFlags

log = logging.getLogger(__name__)

NAME_AGENTS = "--cluster FILE, --agent HOST:PORT or --sim N"
_OF_CODES = ("code", "split")


def given(flags: object, *names: str) -> dict[str, bool]:
    """Return whether each of these fields of a group of flags differs from its default."""
    return {name: getattr(flags, name) != getattr(type(flags), name) and getattr(flags, name) != [] for name in names}


def listed(flags: Mapping[str, object]) -> str:
    """Return those of the flags that were given, as a phrase."""
    names = [f"--{name.replace('_', '-')}" for name, is_given in flags.items() if is_given]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def warn_idle(flags: Mapping[str, object], cause: str) -> None:
    """Name those of the flags that were given, if any were."""
    if count := sum(map(bool, flags.values())):
        log.warning("%s %s no effect: %s", listed(flags), "have" if count > 1 else "has", cause)


def warn_of_plan(cluster: "ClusterFlags", flags: "PlanFlags", *, runs: bool) -> None:
    """Name the flags that this kind of plan ignores. A command that `runs` frames also uses some for itself."""
    if flags.plan == "local":
        idle = given(flags, "tolerate", *_OF_CODES, "wire", "verify") | given(cluster, "fault", "reply", "insecure")
        # Simulated agents come with the emulated gateway, which a run does use.
        agents = given(cluster, "cluster", "agent") | {"sim": cluster.sim is not None and cluster.device is None}
        emulation = given(cluster, "link") if runs else given(cluster, "device", "link")
        warn_idle(agents | idle | emulation, "--plan local gives the agents no work")
    elif cluster.absent:
        log.info("running on this machine alone; to add agents, see edge-master provision --help")
    else:
        if flags.plan == "tiled":
            warn_idle(given(flags, *_OF_CODES), "--plan tiled codes no layer; use --plan coded or every-conv")
        if flags.plan == "every-conv" and not runs:
            emulation = given(cluster, "fault", "device", "link", "reply")
            warn_idle(emulation, "--plan every-conv is made without measuring the cluster")
        if cluster.insecure and not _needs_insecure(cluster):
            warn_idle({"insecure": True}, "the agents have keys, or are on loopback")
    if not runs and (flags.plan != "auto" or flags.verify):
        warn_idle(given(flags, "objective"), "only --plan auto, without --verify, plans for throughput")


def _needs_insecure(cluster: "ClusterFlags") -> bool:
    try:
        replace(cluster, insecure=False).roster()
    except ClusterError:
        return True
    return False


def warn_of_uncoded(flags: "PlanFlags") -> None:
    """Name the flags for codes, where the planner could have coded a layer and did not."""
    if flags.plan not in ("local", "tiled"):
        warn_idle(given(flags, *_OF_CODES, "verify"), "the plan codes no layer")


def warn_of_arrays(flags: "VisionFlags", *, annotate: bool, slices: bool) -> None:
    """Name the flags for pictures, in a run that has none."""
    preparing = given(flags, "input_size", "resize", "mean", "deviation", "channel_order")
    preparing |= {"annotate": annotate, "slices": slices}
    warn_idle(preparing, "every input is an array, which goes to the model as it is")
