"""`edge-master`, in a process that can say how much memory it has kept.

The first SIGUSR1 starts tracing allocations. Each one prints the bytes in large blocks that were allocated since then
and are still in use. Unlike the resident size, that figure is exact, whatever the allocator keeps for itself.
"""

import gc
import itertools
import os
import signal
import tracemalloc

from edge_master.cli.main import main

LARGE = 16 << 10  # Bodies, their chunks and their tensors are larger. Reports and counters are smaller.

readings = itertools.count()


def report(*_):
    tracemalloc.start()
    gc.collect()
    kept = sum(trace.size for trace in tracemalloc.take_snapshot().traces if trace.size >= LARGE)
    os.write(2, f"reading {next(readings)}: {kept} bytes kept\n".encode())


if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, report)
    main()
