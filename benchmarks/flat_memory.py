"""The resident memory in the course of many samples, on both solver paths, with a store.

python benchmarks/flat_memory.py
"""

import sys
import tempfile
from pathlib import Path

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
            progress=lambda _: readings.append(psutil.Process().memory_info().rss / 1e6),
        )
    quarters = ", ".join(f"{readings[len(readings) * i // 4 - 1]:.1f}" for i in range(1, 5))
    print(f"{solver}, {samples:,} samples on levels 0 to {level}: {quarters} MB after each quarter")


if __name__ == "__main__":
    trace("batched", 0, 10_000_000)
    trace("petsc", 2, 10_000)
