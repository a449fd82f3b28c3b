"""How much memory a run may use."""

import contextlib
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]


def usable_bytes() -> float:
    """Most of the machine's memory, or of the container's.

    Not what is free just now: that would make the choice of levels differ from run to run.
    """
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(Path(path).read_text()))
    return 0.8 * min(limits)
