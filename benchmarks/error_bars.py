"""Whether the error bars hold: many seeds of models whose mean is known.

For each case it prints the realised RMSE over the requested one, how often the 95% interval holds
the truth, and the work spent.

    python benchmarks/error_bars.py [--seeds 200] [--method mlmc] [CASE ...]
"""

import argparse
import math
import sys
from pathlib import Path

import numpy as np

import matern_mlmc as mm
from matern_mlmc.text import table

sys.path.append(str(Path(__file__).parent.parent / "demos"))
import own_function
import white_noise


def series(bias, noise_rate, spread=1.0):
    """Mean 1 in the limit, with a given bias on each level and a noise that decays."""

    def function(level, draws):
        z = draws.normal(level + 2)
        value = np.exp(spread * z[:, 0] - spread**2 / 2)
        return value * (1 + bias(level) + 0.3 * 2 ** (-noise_rate * level) * z[:, -1])

    return mm.FunctionModel(function, cost=lambda level: 4.0**level)


def flow_cell():
    """Half a turn of the square swaps inlet and outlet, so the mean head is 1/2 by symmetry."""
    return mm.Diffusion(
        mm.MeshHierarchy.from_box([0, 0], [1, 1]),
        mm.Matern(smoothness=1, length=0.3, variance=3),
        dirichlet={"xmin": 1, "xmax": 0},
        quantities={"head": mm.Point([0.5, 0.5])},
    )


CASES = {  # the model, its true mean, and the RMSE asked for
    "second-order": (lambda: series(lambda level: 0.3 * 4.0**-level, 2), 1, 3e-3),
    "first-order": (lambda: series(lambda level: 0.2 * 2.0**-level, 1), 1, 5e-3),
    "sign-change": (
        lambda: series(lambda level: 0.1 * 2.0**-level - 0.5 * 4.0**-level, 1),
        1,
        3e-3,
    ),
    "heavy-tail": (lambda: series(lambda level: 0.3 * 4.0**-level, 2, math.sqrt(3)), 1, 3e-2),
    "loose": (lambda: series(lambda level: 0.3 * 4.0**-level, 2), 1, 0.1),
    "brownian": (lambda: own_function.area, own_function.EXACT, 3e-3),
    "white-noise": (lambda: white_noise.model(2), white_noise.REFERENCE, 2e-6),
    "flow-cell": (flow_cell, 0.5, 5e-3),
}


def study(case, seeds, method=mm.mlmc):
    """The realised RMSE over the requested one, the coverage, the finest level and the work."""
    make, truth, rmse = CASES[case]
    model = make()
    results = [method(model, rmse=rmse, seed=seed) for seed in range(seeds)]
    estimates = [next(iter(result.quantities.values())) for result in results]
    return (
        math.sqrt(np.mean([(each.mean - truth) ** 2 for each in estimates])) / rmse,
        np.mean([each.interval[0] <= truth <= each.interval[1] for each in estimates]),
        np.mean([result.levels[-1].index[0] for result in results]),
        np.mean([sum(x.samples * x.work for x in r.levels + r.pilot_levels) for r in results]),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--method", choices=["mlmc", "mc", "mlqmc", "qmc"], default="mlmc")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.cases:
        figures = study(name, arguments.seeds, getattr(mm, arguments.method))
        rows.append([name, *map(format, figures, [".2f", ".0%", ".1f", ".2g"])])
    print(table(["case", "realised / asked", "covered", "finest level", "work"], rows))
