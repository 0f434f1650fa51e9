"""CPU quotas, as children of this process's own cgroup, so that every limit above them still holds."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from benchmarks.namespaces import UnavailableError

QUOTA_MICROSECONDS = 1000  # The kernel takes no less. A short quota makes a slow core, not one that runs in bursts.
LEAST_SHARE = 0.001  # The kernel takes no period longer than a second.
_EXIT_SECONDS = 60


@dataclass(frozen=True)
class Cgroup:
    path: Path
    version: int

    @property
    def _threads_file(self) -> Path:
        return self.path / ("tasks" if self.version == 1 else "cgroup.threads")

    def threads(self) -> list[int]:
        return [int(thread) for thread in self._threads_file.read_text().split()]

    def adopt(self, thread: int) -> None:
        self._threads_file.write_text(str(thread))

    def limit(self, share: float) -> None:
        """Give all the group's threads together this fraction of one core."""
        period = round(QUOTA_MICROSECONDS / share)
        if self.version == 1:
            (self.path / "cpu.cfs_period_us").write_text(str(period))
            (self.path / "cpu.cfs_quota_us").write_text(str(QUOTA_MICROSECONDS))
        else:
            (self.path / "cpu.max").write_text(f"{QUOTA_MICROSECONDS} {period}")


def own_cgroup(proc: Path = Path("/proc/self")) -> Cgroup:
    """Return this process's cgroup in the hierarchy that has the cpu controller, or raise UnavailableError."""
    memberships = [line.split(":", 2)[1:] for line in (proc / "cgroup").read_text().splitlines()]
    for line in (proc / "mountinfo").read_text().splitlines():
        fields = line.split()
        root, mount_point, kind, options = fields[3], fields[4], fields[-3], fields[-1].split(",")
        for controllers, own in memberships:
            if not Path(own).is_relative_to(root):
                continue
            path = mount_point / Path(own).relative_to(root)
            if kind == "cgroup" and "cpu" in options and "cpu" in controllers.split(","):
                return Cgroup(path, 1)
            if kind == "cgroup2" and not controllers and "cpu" in (path / "cgroup.controllers").read_text().split():
                return Cgroup(path, 2)
    raise UnavailableError(
        "CPU quotas need the cpu controller of cgroup v1 or v2, and this process's cgroup has neither; "
        "under systemd, start the command with `systemd-run --scope -p Delegate=yes`"
    )


@contextmanager
def quota(name: str, share: float) -> Iterator[Cgroup]:
    """Yield a new cgroup with this fraction of one core. Leaving kills whatever is still in it, and removes it."""
    parent = own_cgroup()
    group = Cgroup(parent.path / name, parent.version)
    with ExitStack() as stack:
        try:
            if parent.version == 2:
                stack.enter_context(_cpu_for_children(parent.path))
            group.path.mkdir()
            stack.callback(_remove, group)
            if parent.version == 2:
                # Only threaded groups can divide one process's threads, or have a parent that holds processes.
                (group.path / "cgroup.type").write_text("threaded")
            group.limit(share)
        except OSError as error:
            raise UnavailableError(
                f"a CPU quota cannot be made in {parent.path} (cgroup v{parent.version}): {error.strerror}; "
                "it needs root, and a cgroup that may have children"
            ) from None
        yield group


@contextmanager
def _cpu_for_children(parent: Path) -> Iterator[None]:
    """Hand a v2 cgroup's cpu controller to its children, and take it back unless another process's children remain."""
    control = parent / "cgroup.subtree_control"
    if "cpu" in control.read_text().split():
        yield
        return
    control.write_text("+cpu")
    try:
        yield
    finally:
        if not any(entry.is_dir() for entry in parent.iterdir()):
            control.write_text("-cpu")


def _remove(group: Cgroup) -> None:
    deadline = time.monotonic() + _EXIT_SECONDS
    while True:
        for thread in group.threads():
            with suppress(ProcessLookupError):
                os.kill(thread, signal.SIGKILL)
        try:
            return group.path.rmdir()
        except OSError:  # The group is busy until its last thread has exited.
            if time.monotonic() > deadline:
                raise
            time.sleep(0.02)
