"""The runs whose stores are in this folder. Release 0.1.0 made them by running this file.

Never change a run or record it again. A later release adds runs of its own.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import matern_mlmc.support.libraries

import numpy as np
import ufl
from dolfinx import fem

import matern_mlmc as mm

HERE = Path(__file__).parent
FIELD = mm.Matern(smoothness=1, length=1, variance=0.5)
CELL = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": {"outflow": mm.Flux("xmax")}}
SQUARE = [[0, 0], [1, 1]]


def series(level, draws):
    z = draws.normal(2)
    return 2 + z[:, 0] + 4.0**-level * (1 + z[:, 1])


def reaction(level):
    u, v = fem.Function(level.space), ufl.TestFunction(level.space)
    residual = (ufl.dot(ufl.grad(u), ufl.grad(v)) + level.conductivity * u * v) * ufl.dx
    return mm.Equation(residual, u, [level.dirichlet(1.0)], {"mean": mm.Mean()})


@dataclass(frozen=True)
class Slope:
    rise: float

    def __call__(self, x):
        return self.rise * x[0]


def box(corners=SQUARE, field=FIELD, **options):
    return mm.Diffusion(mm.MeshHierarchy.from_box(*corners), field, **CELL, **options)


def grid(**options):
    return mm.GridDiffusion(SQUARE, FIELD, **CELL, **options)


def mesh_file(name):
    return mm.Diffusion(mm.MeshHierarchy.from_meshes(HERE / name), FIELD, **CELL)


def form():
    return mm.FormModel(mm.MeshHierarchy.from_box(*SQUARE), FIELD, reaction)


def strip():
    return box([[0, 0], [100, 1]], mm.Matern(smoothness=1, length=100, variance=0.5))


# By the store's name: the estimator, a function that makes the model, and the options.
RUNS = {
    "mlmc": (mm.mlmc, lambda: mm.Problem.load(HERE / "site.toml").model, {}),
    "mlqmc": (mm.mlqmc, box, {}),
    "cmlmc": (mm.cmlmc, form, {}),
    "mimc": (mm.mimc, grid, {}),
    "miqmc": (mm.miqmc, lambda: grid(sampler="kl"), {"points": "lattice"}),
    "unbiased": (mm.unbiased, lambda: series, {}),
    "mc": (mm.mc, lambda: box(source=Slope(0.5)), {"antithetic": True}),
    "qmc": (mm.qmc, lambda: series, {}),
    "grid-with-function": (mm.mlmc, lambda: grid(source=lambda x: np.sin(x[0])), {}),
    "strip": (mm.mlmc, strip, {}),
    "msh": (mm.mlmc, lambda: mesh_file("halves.msh"), {}),
    "inp": (mm.mlmc, lambda: mesh_file("halves.inp"), {}),
    "vtu": (mm.mlmc, lambda: mesh_file("halves.vtu"), {}),
}


def run(name, store, relative_rmse=0.05):
    estimator, make, options = RUNS[name]
    return estimator(make(), relative_rmse=relative_rmse, store=store, **options)


def contents(store, stream=None):
    """By term, the shape of the samples and their sum."""
    arrays = mm.Samples(store).arrays(stream=stream)
    return {str(term): [*values.shape, values.sum()] for term, values in arrays.items()}


if __name__ == "__main__":
    record = {}
    for name in RUNS:
        store = HERE / f"{name}.store"
        result = run(name, store)
        record[name] = {
            "estimates": {q: [x.mean, x.rmse] for q, x in result.quantities.items()},
            "contents": contents(store),
        }
        Path(f"{store}.lock").unlink(missing_ok=True)
    (HERE / "stores.json").write_text(json.dumps(record) + "\n")
    problem = mm.Problem.load(HERE / "site.toml")
    problem.run(maps=0.1, max_level=2).save(HERE / "result.json")
