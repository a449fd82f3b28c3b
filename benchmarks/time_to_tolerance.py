"""The time to an RMSE, beside the white-noise paper's algorithm.

That is Giles's standard MLMC on uniformly padded meshes, with the plain loop of coupled_sample.py.
Its search for PETSc's best solvers is not timed. A cold cache has the compiled forms and kernels,
but no meshes, couplings or solvers. Each run is a process of its own, on one core. The baseline
samples only once, and its warm time is that sampling with the same levels set up again.

    python benchmarks/time_to_tolerance.py [white-noise] [aquifer] [aquifer-1%] [3D] [--looser
    FACTOR]
"""

import argparse
import itertools
import math
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import coupled_sample
import numpy as np

import matern_mlmc as mm
from matern_mlmc.support.text import table

AQUIFER = Path(__file__).parent.parent / "meshes" / "aquifer.geo"
RMSE = {"white-noise": 2e-7, "aquifer": 0.3, "aquifer-1%": 4.36, "3D": 2e-5}
PADDING = {"white-noise": 0.5, "aquifer": 400, "aquifer-1%": 400, "3D": 0.5}


def build(problem, kind=mm.Diffusion, **options):
    if problem.startswith("aquifer"):
        field = mm.Matern(smoothness=1, length=400, variance=1, mean=5.3)
        data = {"source": 0.0002, "dirichlet": {"river": 10, "well": 8}}
        meshes, quantity = mm.MeshHierarchy.from_geometry(AQUIFER), mm.Flux("well")
    else:
        d, data = 3 if problem == "3D" else 2, {"source": 1, "dirichlet": 0}
        field = mm.Matern(
            smoothness=2 - d / 2, length=0.2, conductivity_mean=1, conductivity_std=0.2
        )
        meshes, quantity = mm.MeshHierarchy.from_box([-0.5] * d, [0.5] * d), mm.SquaredL2()
    return kind(meshes, field, quantities={"q": quantity}, **data, **options)


def indices_of(level):
    return [(level,), (level - 1,)] if level else [(0,)]


def standard_mlmc(model, rmse):
    """Half the square error for each of bias and variance, by true rates and measured costs.

    Return the estimate, and each level's seconds of sampling.
    """
    terms, seconds, wanted = [np.empty(0)] * 3, [0.0] * 3, [16] * 3
    while True:
        for level, count in enumerate(wanted):
            model.hints.prepare(indices := indices_of(level))
            while (missing := min(count - len(terms[level]), 4096)) > 0:
                draws, started = (
                    mm.RandomDraws(missing, key=(level, len(terms[level]))),
                    time.perf_counter(),
                )
                values = model.evaluate(indices, draws)[..., 0] @ [1, -1][: len(indices)]
                seconds[level] += time.perf_counter() - started
                terms[level] = np.append(terms[level], values)
        variances = np.array([each.var(ddof=1) for each in terms])
        costs = np.divide(seconds, [*map(len, terms)])
        best = 2 * np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / rmse**2
        wanted = np.ceil(best).astype(int).tolist()
        if all(count <= 1.01 * len(each) for count, each in zip(wanted, terms, strict=True)):
            if max(abs(terms[-1].mean()), abs(terms[-2].mean()) / 4) / 3 < rmse / math.sqrt(2):
                return sum(each.mean() for each in terms), seconds
            terms, seconds, wanted = [*terms, np.empty(0)], [*seconds, 0.0], [*wanted, 8]


def run(problem, method, rmse, sampled=None):
    """The seconds, and the estimate with each level's sampling time."""
    searches = [0.0]

    def untimed(*arguments, search=coupled_sample.fastest):
        started = time.perf_counter()
        found = search(*arguments)
        searches[0] += time.perf_counter() - started
        return found

    coupled_sample.fastest = untimed
    started = time.perf_counter()
    if method == "paper":
        options = {"padding": PADDING[problem], "graded_padding": False}
        model = build(problem, coupled_sample.PlainLoop, **options)
        if sampled:
            for level in range(len(sampled[1])):
                model.hints.prepare(indices_of(level))
            started -= sum(sampled[1])
        else:
            sampled = standard_mlmc(model, rmse)
    else:
        result = getattr(mm, method)(build(problem), rmse=rmse)
        assert result.converged
        sampled = result["q"].mean, [level.seconds for level in result.levels]
    return time.perf_counter() - started - searches[0], sampled


def in_a_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(*arguments).result()


def compile_all(problem):
    for solver, closure in itertools.product(("batched", "petsc"), (True, False)):
        mm.check(build(problem, solver=solver, closure=closure), max_level=1, samples=8)


def main(problem, rmse, cache):
    os.environ["MATERN_MLMC_CACHE"] = cache
    in_a_process(compile_all, problem)
    times, rows = {}, []
    for method in ("paper", "mlmc", "mlqmc"):
        for entry in Path(cache).glob("*.npz"):
            entry.unlink()
        cold, sampled = in_a_process(run, problem, method, rmse)
        warm, (mean, seconds) = in_a_process(run, problem, method, rmse, sampled)
        times[method] = np.array([cold, warm])
        figures = (f"{x:.1f}" for x in (cold, warm, sum(seconds), *times["paper"] / times[method]))
        rows.append([method, f"{mean:.5g}", *figures])
    header = [problem, "estimate", "cold, s", "warm, s", "sampling, s", "cold ratio", "warm ratio"]
    print(table(header, rows), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=[*RMSE])
    parser.add_argument("--looser", type=float, default=1, help="a factor on the RMSE")
    given = parser.parse_args()
    for name in given.problems:
        with tempfile.TemporaryDirectory() as folder:
            main(name, given.looser * RMSE[name], folder)
