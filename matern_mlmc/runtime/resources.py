"""How much memory, and how many cores, a run may use."""

import contextlib
import math
import os
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]


def usable_bytes() -> float:
    """Return the bytes that a run may use: most of the machine's or the container's memory.

    The memory that is free just now is not used, since the choice of levels would then differ from
    run to run.
    """
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(Path(path).read_text()))
    return 0.8 * min(limits)


def usable_cores() -> int:
    """Return the number of cores that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores or 1, math.ceil(quota / period))
    return cores or 1
