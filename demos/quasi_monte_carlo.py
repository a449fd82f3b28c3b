"""Cost against tolerance for MC, QMC, MLMC and MLQMC, on the problems of Kuo, Scheichl, Schwab,
Sloan and Ullmann, "Multilevel quasi-Monte Carlo methods for lognormal diffusion problems":

    1D         −(exp(Z) u′)′ = 1 on (0, 1), u = 0 at both ends; the mean of u(1/3)
    2D         the same on the unit square; the mean of u over (3/4, 7/8) × (7/8, 1)
    flow cell  u = 1 on the left and 0 on the right; the outflow

Z is a Karhunen-Loève expansion, and the points are a lattice with 16 shifts. These settings, and
the field's parameters, are our own choice in the paper's spirit, and are not checked against it.

For an RMSE ε, theory has the cost grow as ε^−2 for MLMC, and as little as ε^−1 for MLQMC. On one
level, each has another factor ε^(−d/2).

    python demos/quasi_monte_carlo.py [--full]
"""

import argparse

import numpy as np

import matern_mlmc as mm
from matern_mlmc.support.text import figure, table

PROBLEMS = {
    "1D": (1, {"source": 1, "dirichlet": 0}, mm.Point([1 / 3])),
    "2D": (2, {"source": 1, "dirichlet": 0}, mm.Mean([[3 / 4, 7 / 8], [7 / 8, 1]])),
    "flow cell": (2, {"dirichlet": {"xmin": 1, "xmax": 0}}, mm.Flux("xmax")),
}
FIELDS = {  # with the terms of each expansion in 1D and 2D
    "smooth": ({"smoothness": 2.5, "length": 1, "variance": 0.25}, [20, 100]),
    "rough": ({"smoothness": 1, "length": 0.1, "variance": 1}, [400, 1000]),
}
METHODS = {"mc": mm.mc, "qmc": mm.qmc, "mlmc": mm.mlmc, "mlqmc": mm.mlqmc}


def model(problem, field):
    (dimension, data, quantity), (parameters, terms) = PROBLEMS[problem], FIELDS[field]
    return mm.Diffusion(
        mm.MeshHierarchy.from_box([0] * dimension, [1] * dimension, nested=False),
        mm.Matern(convention="2sqrt(nu)", **parameters),
        sampler=mm.KarhunenLoeve(terms=terms[dimension - 1]),
        quantities={"q": quantity},
        **data,
    )


def costs(flow, method, tolerances, most, seconds):
    """The work for each tolerance, until the next would be over `most`, or time runs out."""
    options = {"points": "lattice"} if "qmc" in method else {}
    options |= {"max_seconds": seconds, "control_variate": False, "extrapolate": False}
    found = []
    for tolerance in tolerances:
        run = METHODS[method](flow, relative_rmse=tolerance, **options)
        if not run.converged:
            break
        found.append(sum(x.samples * x.work for x in run.levels))
        if found[-1] * (found[-1] / found[-2] if len(found) > 1 else 4) > most:
            break
    return found


def main(full=False):
    cases = [(p, f) for f in FIELDS for p in PROBLEMS] if full else [("1D", "smooth")]
    exponents = {}
    for problem, field in cases:
        flow, rows = model(problem, field), []
        tolerances = (0.01 if (problem, field) == ("1D", "smooth") else 0.04) / 2.0 ** np.arange(8)
        for method in METHODS:
            found = costs(flow, method, tolerances, 2e8 if full else 3e7, 8 if full else None)
            last = np.log([tolerances[: len(found)], found])[:, -4:]
            slope = exponents[problem, field, method] = (
                np.polyfit(*last, 1)[0] if found[1:] else None
            )
            cells = [figure(x, ".1e") for x in found] + ["-"] * (len(tolerances) - len(found))
            rows.append([method, *cells, figure(slope, ".2f")])
        print(
            f"\n{problem}, {field} field: work for each relative RMSE, and the last four's exponent"
        )
        print(table(["", *(f"{x:.1e}" for x in tolerances), "exponent"], rows), flush=True)
    return exponents


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Cost against tolerance for four methods.")
    parser.add_argument("--full", action="store_true", help="all problems; takes minutes")
    main(**vars(parser.parse_args()))
