"""The time of `--help` and of the starter problem, and what statistics add to a run.

python benchmarks/overheads.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import matern_mlmc as mm

AQUIFER = Path(__file__).parent.parent / "demos" / "aquifer.toml"


def command(*arguments, folder):
    started = time.perf_counter()
    call = [sys.executable, "-m", "matern_mlmc", *arguments]
    subprocess.run(call, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


def statistics(tolerance):
    """Each run's time beside its sampling, so that the machine's drift cancels."""
    model, overheads = mm.Problem.load(AQUIFER).model, []
    every = [mm.Variance("yield"), mm.Std("yield"), mm.Probability("yield", below=300)]
    every += [mm.Quantile("yield", 0.1), mm.Distribution("yield")]
    for asked in [{}, {str(i): each for i, each in enumerate(every)}] * 4:
        result = mm.mlmc(model, relative_rmse=tolerance, statistics=asked, control_variate=False)
        sampling = sum(level.seconds for level in result.levels + result.pilot_levels)
        overheads.append(result.seconds / sampling)
    plain, more = np.median(np.reshape(overheads, (-1, 2))[1:], axis=0)
    print(f"Five statistics add {more / plain - 1:.1%} to {sampling:.1f} s of sampling")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        command("new", folder=folder)
        for arguments in (["--help"], ["run", "problem.toml"]):
            times = [command(*arguments, folder=folder) for _ in range(6)][1:]
            print(f"{' '.join(arguments)}: a median of {np.median(times):.2f} s")
    statistics(0.005)
    statistics(0.001)
