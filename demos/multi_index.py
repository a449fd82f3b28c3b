"""Cost against tolerance for MLMC, MLQMC, MIMC and MIQMC, on the problems of Robbe, Nuyens and
Vandewalle, "A multi-index quasi-Monte Carlo algorithm for lognormal diffusion problems":

    G1   −∇·(exp(Z)∇u) = 1 in the unit cube, u = 0 on its sides; u at the centre
    G2   no source, u = 1 on the left and 0 on the right; the outflow

Z is a Karhunen-Loève expansion of a separable covariance, from smooth (F1) to rough (F3), and its
truncation is part of the problem. The finite volumes start from 4³ cells. If the RMSE falls as
cost^−r, then r is 1/2 at best for Monte Carlo, and 1 for a lattice.

    python demos/multi_index.py [--full]
"""

import argparse
import itertools

import numpy as np

import matern_mlmc as mm
from matern_mlmc.support.text import figure, table

FIELDS = {"F1": (1, 2.5, 12), "F2": (0.3, 1, 201), "F3": (0.075, 0.5, 3500)}  # λ, ν and terms
PROBLEMS = {
    "G1": ({"source": 1, "dirichlet": 0}, mm.Point([0.5, 0.5, 0.5])),
    "G2": ({"dirichlet": {"xmin": 1, "xmax": 0}}, mm.Flux("xmax")),
}
METHODS = {
    "mlmc": (mm.mlmc, {}),
    "mlqmc": (mm.mlqmc, {"points": "lattice"}),
    "mimc": (mm.mimc, {"index_set": "total"}),
    "miqmc": (mm.miqmc, {"index_set": "total", "points": "lattice"}),
}
PAPERS = {("G1", "F1"): 0.92, ("G1", "F2"): 0.71, ("G1", "F3"): 0.5}  # r for MIQMC


def model(problem, field):
    (length, smoothness, terms), (data, quantity) = FIELDS[field], PROBLEMS[problem]
    return mm.GridDiffusion(
        [[0, 0, 0], [1, 1, 1]],
        mm.Matern(smoothness=smoothness, length=length, convention="sqrt(2nu)", separable=True),
        sampler=mm.KarhunenLoeve(terms=terms),
        quantities={"q": quantity},
        **data,
    )


def costs(flow, method, tolerances, most):
    """The RMSE reached and the work for each tolerance, until the work passes `most`, or with
    fewer than three of them ten times that."""
    (estimator, options), found = METHODS[method], []
    for tolerance in tolerances:
        run = estimator(flow, relative_rmse=tolerance, max_level=5, extrapolate=False, **options)
        if not run.converged:
            break
        work = sum(x.samples * x.work for x in run.levels + run.pilot_levels)
        found.append((run["q"].rmse, work))
        if work > most * (1 if len(found) > 2 else 10):
            break
    return np.array(found).reshape(-1, 2)


def main(full=False, fields=FIELDS):
    tolerances, works = 0.04 / 2.0 ** np.arange(9 if full else 4), {}
    for problem, field in itertools.product(PROBLEMS, fields) if full else [("G1", "F1")]:
        flow, rows = model(problem, field), []
        for method in METHODS:
            found = costs(flow, method, tolerances, 3e9 if full else 2e8)
            last = np.log(found[-4:])
            grew = len(last) and np.ptp(last[:, 1]) > np.log(2)  # or the pilot was all of it
            rate = -1 / np.polyfit(*last.T, 1)[0] if grew else None
            works[problem, field, method] = found[:, 1]
            cells = [f"{x:.1e}" for x in found[:, 1]] + ["-"] * (len(tolerances) - len(found))
            rows.append([method, *cells, figure(rate, ".2f")])
        print(f"\n{problem}, {field}: work for each relative RMSE, and r from the last four")
        print(table(["", *(f"{x:.1e}" for x in tolerances), "r"], rows))
        print(f"The paper's r for MIQMC: {PAPERS.get((problem, field), 'not given')}", flush=True)
    return works


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Cost against tolerance for four methods.")
    parser.add_argument("--full", action="store_true", help="all problems; takes many minutes")
    parser.add_argument("--fields", nargs="+", choices=FIELDS, default=FIELDS, help="for --full")
    main(**vars(parser.parse_args()))
