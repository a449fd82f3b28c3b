"""The grid solvers against PyAMG and GAMG, to the same residual, and their memory.

    python benchmarks/grids.py [msg] [volumes] [memory]

The others are given each sample's matrix for nothing, and are timed on set-up and solve alone.
"""

import argparse
import itertools
import math
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyamg

import matern_mlmc as mm
from matern_mlmc.batched.threads import alone
from matern_mlmc.grids.direct import GridSystem
from matern_mlmc.grids.iterative import TOLERANCE
from matern_mlmc.grids.network import CORNERS
from matern_mlmc.sampling.built_model import engine_of
from matern_mlmc.support.text import table


def model(dimension, cells, **options):
    """The MSG paper's field in 2D, and the MIQMC paper's F2 in 3D."""
    if dimension == 2:
        field = mm.Matern(length=[0.125, 0.5], angle=10, convention="2sqrt(nu)")
        options["discretisation"] = "finite-difference"
    else:
        field = mm.Matern(smoothness=1, length=0.3, convention="sqrt(2nu)", separable=True)
        options.setdefault("sampler", mm.KarhunenLoeve(terms=201))
    box, data = [[0] * dimension, [1] * dimension], {"source": 1, "dirichlet": 0}
    quantities = {"mean": mm.Mean()}
    return mm.GridDiffusion(
        box, field, coarsest_size=1 / cells, quantities=quantities, **data, **options
    )


def seconds(function, *arguments):
    """The least of two to four runs."""
    times = []
    while len(times) < 2 or (len(times) < 4 and sum(times) < 4):
        started = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - started)
    return min(times)


def by_pyamg(make, systems):
    for matrix, loads in systems:
        x = make(matrix).solve(loads, tol=TOLERANCE, accel="cg", maxiter=300)
        assert np.linalg.norm(loads - matrix @ x) < 10 * TOLERANCE * np.linalg.norm(loads)


def by_gamg(systems):
    from matern_mlmc.support.libraries import PETSc

    for matrix, loads in systems:
        csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        operator = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
        operator.setOption(PETSc.Mat.Option.SPD, True)
        solver = PETSc.KSP().create(PETSc.COMM_SELF)
        solver.setOperators(operator)
        solver.setType("cg")
        solver.getPC().setType("gamg")
        solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        solver.setTolerances(rtol=TOLERANCE)
        x, b = operator.createVecs()
        b.array[:] = loads
        solver.solve(b, x)
        assert solver.getConvergedReason() > 0
        for each in (solver, operator, x, b):
            each.destroy()


def others(flow, grids):
    """PyAMG's better time for one sample, and that sample's systems."""
    roots = fields(flow, grids[-1])
    networks = [engine_of(flow).equations.grid(cells)[0] for cells in grids]
    systems = [GridSystem(x).system(x.links(roots, grids[-1])[0], 0) for x in networks]
    solvers = pyamg.ruge_stuben_solver, pyamg.smoothed_aggregation_solver
    return min(seconds(by_pyamg, make, systems) for make in solvers), systems


def fields(flow, cells):
    engine = engine_of(flow)
    index = [
        int(math.log2(n / m))
        for n, m in zip(cells, engine.equations.resolution((0,) * len(cells)), strict=True)
    ]
    (z,) = next(engine.field.sample(engine.prepare([tuple(index)]), mm.RandomDraws(8))).fields
    return np.exp(z / CORNERS)


def solve_all(flow, grids, roots):
    solved = {}
    for cells in grids:
        network = engine_of(flow).equations.grid(cells)[0]
        solved[network.axes] = engine_of(flow).equations.grid_solver(
            network, network.links(roots, grids[-1]), solved
        )
    assert not flow.hints.warnings


def msg():
    rows = []
    for top in range(4, 10):
        grids = [*itertools.product([2**p for p in range(1, top + 1)], repeat=2)]
        flows = [model(2, 2, solver=solver) for solver in ("msg", "auto")]
        roots = fields(flows[0], grids[-1])
        ours = [seconds(solve_all, flow, grids, roots) / 8 for flow in flows]
        theirs, _ = others(flows[0], grids)
        rows.append([f"{2**top}²", f"{1e3 * theirs:.1f}", *(f"{theirs / x:.1f}" for x in ours)])
    print(table(["all grids up to", "PyAMG, ms", "over MSG", "over the default"], rows), flush=True)


def volumes():
    rows = []
    for index in [(1, 1, 1), (2, 2, 2), (3, 3, 3), (4, 4, 4), (6, 2, 0), (5, 5, 0)]:
        flow, cells = model(3, 4), tuple(4 << level for level in index)
        ours = seconds(flow.evaluate, [index], mm.RandomDraws(8)) / 8
        by_amg, systems = others(flow, [cells])
        by_petsc = seconds(by_gamg, systems)
        times = [f"{1e3 * x:.3g}" for x in (ours, by_amg, by_petsc)]
        rows.append(["×".join(map(str, cells)), *times, f"{min(by_amg, by_petsc) / ours:.1f}"])
    print(table(["cells", "our whole sample, ms", "PyAMG", "GAMG", "ratio"], rows), flush=True)


def peak(dimension, indices, options):
    flow = model(dimension, 4, **options)
    assert np.isfinite(flow.evaluate(indices, mm.RandomDraws(8))).all()
    assert not flow.hints.warnings
    used = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return f"{used:.1f} GB, forecast {flow.hints.memory(indices) / 1e9:.1f}"


def memory():
    cases = {
        "1024² and all coarser, MSG": (
            2,
            [*itertools.product(range(9), repeat=2)],
            {"solver": "msg"},
        ),
        "128³ and 64³": (3, [(5, 5, 5), (4, 4, 4)], {}),
        "128³ and 64³, circulant": (3, [(5, 5, 5), (4, 4, 4)], {"sampler": "circulant"}),
    }
    for name, case in cases.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(f"{name}: {pool.submit(peak, *case).result()}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["memory", "msg", "volumes"])
    with alone():
        for part in parser.parse_args().parts:
            {"msg": msg, "volumes": volumes, "memory": memory}[part]()
