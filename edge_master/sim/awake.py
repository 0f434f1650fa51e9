"""Keeps this machine's cores from sleeping while devices that share them are timed.

Work that starts on a core that has slept takes up to a quarter more CPU time, above all in a virtual machine. Devices
that pause between short stages would be charged for that, and a baseline that runs in one piece would not.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# At idle priority it takes no time from other work. It ends with its parent.
_IDLER = """
import os, sys
parent, core = map(int, sys.argv[1:])
os.sched_setaffinity(0, [core])
os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
while os.getppid() == parent:
    os.sched_yield()
"""


@contextmanager
def cores_awake() -> Iterator[None]:
    """It does nothing on a system that has no idle priority."""
    with ExitStack() as stack:
        for core in os.sched_getaffinity(0) if hasattr(os, "SCHED_IDLE") else ():
            command = [sys.executable, "-ISc", _IDLER, str(os.getpid()), str(core)]
            idler = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
            stack.callback(idler.wait)
            stack.callback(idler.kill)
        yield
