"""The time of one coupled sample: the batched path beside a plain DOLFINx and PETSc loop.

Both run on one core, on the same meshes, in turns. The plain loop compiles its forms once, keeps
its matrices and solvers, factorises the SPDE once, and gets the PETSc solver that is fastest on
each level, found by trial. It is even lent the batched path's white noise kernel.

    python benchmarks/coupled_sample.py [--dimension 3] [--levels N] [--coarsest-size H] [--uniform]
"""

import argparse
import math
import sys
import time

import numpy as np

import matern_mlmc as mm
from matern_mlmc.batched.lanes import LANES, to_batch
from matern_mlmc.fem.diffusion import flow_statement
from matern_mlmc.fem.equations import MeshEquations
from matern_mlmc.fem.paths.plain import plain_path
from matern_mlmc.fields.choice import make_sampler, resolutions_of
from matern_mlmc.fields.field import MaternField
from matern_mlmc.fields.spde.reference import ReferenceSolver
from matern_mlmc.models.field_model import FieldModel
from matern_mlmc.physics.flow import Flow
from matern_mlmc.sampling.model import Warnings
from matern_mlmc.support.text import table

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky"}
ITERATIVE = {"ksp_type": "cg", "ksp_rtol": 1e-10}  # the batched path's tolerance
SOLVERS = {
    "cholesky/nd": DIRECT | {"pc_factor_mat_ordering_type": "nd"},
    "cholesky/metis": DIRECT | {"pc_factor_mat_ordering_type": "metisnd"},
    "cholesky/rcm": DIRECT | {"pc_factor_mat_ordering_type": "rcm"},
    "lu/nd": DIRECT | {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"},
    "mumps": DIRECT | {"pc_factor_mat_solver_type": "mumps"},
    "cg/icc": ITERATIVE | {"pc_type": "icc"},
    "cg/gamg": ITERATIVE | {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True},
}
# Unknowns beyond which a solver is far behind, and too slow to try: in 2D, and in 3D.
TOO_LARGE = {"cholesky/rcm": (5e3, 2e3), "mumps": (2e6, 2e5)}
TOO_LARGE |= dict.fromkeys(["cholesky/nd", "cholesky/metis", "lu/nd"], (7e5, 3e4))


def seconds(call, at_least=0.1):
    """The best time of `call`, after one run to warm up."""
    call()
    times = []
    while sum(times) < at_least:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def fastest(build, run, unknowns, dimension, behind):
    """Those that fall far `behind` on a large level are not tried again, unless they scale well."""
    best, times = (math.inf, None, None), {}
    for name, options in SOLVERS.items():
        if name not in behind and unknowns <= TOO_LARGE.get(name, (math.inf,) * 2)[dimension - 2]:
            solver = build(options)
            times[name] = seconds(lambda solver=solver: run(solver))
            best = min(best, (times[name], name, solver))
    if unknowns > 3e4:
        behind |= {name for name, x in times.items() if x > 2 * best[0]} - {"mumps", "cg/gamg"}
    return best[1:]


class PlainLoop:
    """The model on the plain path, with the fastest of PETSc's solvers for each level."""

    directions = 1

    def __init__(self, meshes, field, *, quantities, dirichlet, source=0.0, **options):
        self.chosen, self._behind = {}, {"flow": set(), "field": set()}
        self._dimension, resolutions = meshes.dimension, resolutions_of(meshes, options)
        sampler = make_sampler(resolutions, field, options, self._field_solvers)
        sampler.compress = False
        flow = flow_statement(Flow(quantities, dirichlet, None, None, source, ()), is_plain=False)
        z, warn = MaternField(sampler), Warnings()
        equations = MeshEquations(flow, resolutions, z, "petsc", warn, {}, self._path)
        engine = FieldModel(z, equations, warn, lambda: None, is_revised=False)
        self.evaluate, self.work, self.hints = engine.evaluate, engine.work, engine.hints
        self.sampler = sampler

    def _path(self, problem, typical):
        values = to_batch(typical + np.random.default_rng(0).normal(0, 0.1, (2, len(typical))))
        self.chosen[len(typical)], prepared = fastest(
            lambda options: plain_path(problem, typical, definite=True, options=options),
            lambda prepared: prepared[0].solve(values, 2),
            len(problem.start),
            self._dimension,
            self._behind["flow"],
        )
        return prepared

    def _field_solvers(self, matrices):
        (matrix,) = matrices
        loads = np.random.default_rng(0).standard_normal((1, matrix.shape[0], LANES))
        _, solver = fastest(
            lambda options: ReferenceSolver(matrix, options),
            lambda solver: solver(loads),
            matrix.shape[0],
            self._dimension,
            self._behind["field"],
        )
        return [solver]


def growth(model, cells):
    """Levels are timed in turns, so that the machine's drift cancels."""

    def once(level):
        return seconds(lambda: model.evaluate([(level,), (level - 1,)], mm.RandomDraws(LANES)))

    times = np.min([[*map(once, cells)] for _ in range(3)], axis=0)
    logs = np.log10([[*cells.values()], times])
    steps = ", ".join(f"{x:.1f}" for x in 10 ** (np.diff(logs[1]) / np.diff(logs[0])))
    whole = 10 ** np.polyfit(*logs, 1)[0]
    print(f"For 10 times the cells a sample costs {whole:.1f} times as much; by level, {steps}")


def main(dimension, levels, coarsest_size, uniform):
    corners = [-0.5] * dimension, [0.5] * dimension
    meshes = mm.MeshHierarchy.from_box(*corners, coarsest_size=coarsest_size, nested=False)
    variance = math.log(1.04)
    field = mm.Matern(
        smoothness=2 - dimension / 2, length=0.2, variance=variance, mean=-variance / 2
    )
    problem = {"dirichlet": 0, "source": 1, "quantities": {"q": mm.SquaredL2()}}
    problem |= {"padding": 0.5 if uniform else None, "graded_padding": not uniform}
    plain = PlainLoop(meshes, field, **problem)
    batched = mm.Diffusion(meshes, field, sampler="spde", closure=False, **problem)
    rows, large = [], {}
    for level in range(1, levels + 1):
        indices = [(level,), (level - 1,)]
        cells = len(plain.sampler.padded[level].cells)
        samples = LANES * max(1, 40_000 // cells)
        times = [
            seconds(lambda: model.evaluate(indices, mm.RandomDraws(samples)), 0.3) / samples  # noqa: B023
            for _ in range(5 if cells < 10_000 else 3 if cells < 200_000 else 1)
            for model in (plain, batched)
        ]
        slow, fast = min(times[::2]), min(times[1::2])
        row = (
            f"{cells:,}",
            plain.chosen[len(meshes[level].cells)],
            f"{slow * 1e6:,.0f}",
            f"{fast * 1e6:,.1f}",
        )
        rows.append([str(level), *row, f"{slow / fast:.1f}"])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
        if cells >= 50_000:
            large[level] = cells
    print(table(["level", "cells", "plain solver", "plain µs", "batched µs", "ratio"], rows))
    if len(large) > 1:
        growth(batched, large)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimension", type=int, choices=[2, 3], default=2)
    parser.add_argument("--levels", type=int, help="the finest level (default: 6 in 2D, 3 in 3D)")
    parser.add_argument("--coarsest-size", type=float)
    parser.add_argument("--uniform", action="store_true", help="the paper's padding")
    arguments = parser.parse_args()
    arguments.levels = arguments.levels or {2: 6, 3: 3}[arguments.dimension]
    main(**vars(arguments))
