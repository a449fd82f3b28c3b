"""The resident memory in the course of many samples, on both solver paths, with a store.

python benchmarks/flat_memory.py
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import matern_mlmc as mm

sys.path.append(str(Path(__file__).parent.parent / "demos"))
import white_noise


def trace(solver, level, samples):
    readings = []
    with tempfile.TemporaryDirectory() as folder:
        mm.check(
            white_noise.model(2, solver=solver),
            max_level=level,
            samples=samples,
            store=Path(folder, "s"),
            progress=lambda _: readings.append(
                (time.monotonic(), psutil.Process().memory_info().rss)
            ),
        )
    times, sizes = np.transpose(readings)
    later = np.interp(np.linspace(times[0], times[-1], 5)[1:], times, sizes)
    quarters = ", ".join(f"{size / 1e6:.0f}" for size in later)
    print(f"{solver}, {samples:,} samples on levels 0 to {level}: {quarters} MB, by quarter")


if __name__ == "__main__":
    trace("batched", 0, 10_000_000)
    trace("petsc", 2, 10_000)
