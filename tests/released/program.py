"""A user's program, written against release 0.1.0. It uses every name that was public then.

It must keep running as it is. `main` returns numbers, each with the error that it may move by.
"""

import io
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

import matern_mlmc as mm

HERE = Path(__file__).parent
SQUARE = [[0, 0], [1, 1]]


def series(level, draws):
    z = draws.normal(level + 1)
    return z**2 @ [4.0**-n for n in range(level + 1)]


class Own:
    directions = 1
    hints = mm.Hints(
        quantity_names=["own"],
        max_level=12,
        trusted_level=1,
        order=2.0,
        attainable=math.ceil,
        coarsest_size=1.0,
        deterministic=False,
        prepare=lambda indices: None,
        decay=[1.0, 0.5],
        setup_samples=0.0,
        block_work=None,
        memory=lambda indices: 0.0,
        description={"version": 1},
        cells=lambda index: 2 ** index[0],
        warnings=(),
    )

    def evaluate(self, indices, draws: mm.Draws):
        z = np.concatenate([*draws.normal_chunks(1, 16)]) + draws.uniform(1)
        return np.stack([z * (1 + 4.0**-level) for (level,) in indices], axis=1)

    def work(self, indices):
        return sum(2.0**level for (level,) in indices)


def leaky(level: mm.Level):
    u, v = fem.Function(level.space), ufl.TestFunction(level.space)
    load = fem.Constant(level.mesh, 1.0)
    residual = level.conductivity * ufl.dot(ufl.grad(u), ufl.grad(v)) * level.dx()
    residual += u * v * level.ds("xmax") - load * level.data("1 + x", name="f") * v * ufl.dx
    dofs = fem.locate_dofs_topological(level.space, 1, level.facets("ymin"))
    bcs = [level.dirichlet(0.0, boundary="xmin", space=level.space)]
    bcs.append(fem.dirichletbc(0.0, dofs, level.space))
    assert (level.degree, level.number >= 0) == (1, True)
    return mm.Equation(
        form=residual,
        solution=u,
        bcs=bcs,
        quantities={"centre": mm.Point(at=[0.5, 0.5]), "weighted": level.field * u * ufl.dx},
        petsc_options={"snes_max_it": 5},
        random=lambda draws: {load: 1 + draws.uniform(1)},
    )


def estimators(folder):
    model: mm.Model = mm.FunctionModel(
        series, cost=lambda level: 2.0**level, quantity_names=["q"], max_level=15
    )
    statistics = {
        "variance": mm.Variance(of="q"),
        "std": mm.Std("q"),
        "chance": mm.Probability("q", above=0.5, below=2),
        "median": mm.Quantile("q", probability=0.5),
        "law": mm.Distribution("q"),
    }
    store, seen = folder / "series.db", []
    with ThreadPoolExecutor(1) as executor:
        first = mm.mlmc(
            model,
            rmse=0.02,
            statistics=statistics,
            seed=1,
            min_level=0,
            max_level=12,
            max_seconds=600,
            max_memory=2,
            executor=executor,
            store=store,
            cost="work",
            antithetic=False,
            progress=seen.append,
        )
    assert seen[-1].activity
    assert 0.4 < first.distributions["law"](first["median"].mean) < 0.6
    first.save(folder / "series.json")
    assert mm.Result.load(folder / "series.json").to_dict() == first.to_dict()
    samples, table = mm.Samples(store), io.StringIO()
    samples.write_csv(table)
    assert (samples.quantity_names, samples.seeds, samples.streams) == (["q"], [1], ["random"])
    again = mm.replay(model, [1, 0], block=0, sample=2, seed=1, method="mlmc")
    assert np.allclose(again[0], samples.arrays(seed=1, stream="random")[1, 0][2])

    (folder / "z.txt").write_text("1\n433461\n315689\n")
    lattices = [
        mm.Lattice(),
        mm.Lattice.from_file(folder / "z.txt", points=1 << 20),
        mm.Lattice.construct([1, 0.5], order_weights=[1, 1], points=1 << 8),
        mm.Lattice.from_decay([1, 0.5], points=1 << 8),
    ]
    assert [each.dimension for each in lattices] == [9125, 3, 2, 2]
    assert mm.Sobol(dimensions=8).capacity > lattices[0].capacity
    plane = mm.FunctionModel(lambda index, draws: series(min(index), draws), directions=2)
    results = {
        "mlmc": first,
        "own": mm.mlmc(Own(), relative_tolerance=0.05, confidence=0.9, workers=1),
        "mc": mm.mc(series, tolerance=0.1, antithetic=True),
        "qmc": mm.qmc(series, relative_rmse=0.02, points=lattices[0], shifts=8),
        "mlqmc": mm.mlqmc(series, rmse={"q": 0.02}, points=mm.Sobol(8)),
        "cmlmc": mm.cmlmc(
            series,
            rmse=0.02,
            hierarchy="geometric",
            ratio=0.5,
            splitting=0.5,
            rates={"alpha": 2},
            min_size=1e-3,
            max_size=1,
        ),
        "mimc": mm.mimc(plane, rmse=0.1, index_set="weighted", weights=[1, 1]),
        "miqmc": mm.miqmc(plane, rmse=0.1, index_set="full", generating_vector=folder / "z.txt"),
        "unbiased": mm.unbiased(series, rmse=0.05, recycle=True),
    }
    assert mm.check(series, max_level=3, samples=200, seed=0)["q"].beta > 3
    assert mm.plan(series, "mlmc", workers=1, rmse=0.05).reachable
    best = mm.optimal_hierarchy(
        0.01, alpha=2, beta=4, gamma=2, bias_constant=1, variance_constant=1, coarse_variance=1
    )
    assert best.sizes[-1] < 0.1 < best.splitting
    return results


def models(folder):
    square = mm.MeshHierarchy.from_box(*SQUARE, coarsest_size=0.25, nested=True)
    assert (square.dimension, square.max_level, square.given_level) == (2, None, 0)
    assert square.size(1) < square.size(0) < np.ptp(square.bounds)
    field = mm.Matern(
        smoothness=1,
        length=[1, 0.8],
        angle=10,
        convention="sqrt(8nu)",
        conductivity_mean=1,
        conductivity_std=0.5,
        separable=False,
    )
    assert 0 < field.correlation([0.5, 0]) < 1
    flow = {
        "dirichlet": {"xmin": 1},
        "neumann": {"ymax": "0.1 * x"},
        "robin": {"xmax": mm.Robin(conductance=2, head=0)},
        "source": lambda x: x[1],
        "wells": [mm.Well(at=[0.5, 0.25], rate=-0.1)],
        "quantities": {
            "outflow": mm.Flux(boundary="xmax"),
            "mean": mm.Mean(region=[[0, 0], [0.5, 1]]),
            "square": mm.SquaredL2(),
        },
    }
    elements = mm.Diffusion(
        square, field, **flow, degree=1, refinement="h", solver="batched", padding=2
    )
    assert elements.evaluate([(1,), (0,)], mm.RandomDraws(samples=3, seed=0)).shape == (3, 2, 3)
    assert elements.work([(1,)]) > elements.work([(0,)]) * elements.directions
    grids = mm.GridDiffusion(
        SQUARE,
        field,
        **flow,
        discretisation="finite-volume",
        coarsest_size=0.25,
        sampler=mm.KarhunenLoeve(terms=40),
        solver="direct",
    )
    own = mm.FormModel(square, field, leaky, sampler="circulant")
    assert "random" in own.why_not_batched
    maps = mm.solution_maps(elements, 0.2, max_level=2, seed=0)
    assert maps.mean.shape == maps.std.shape == maps.standard_error.shape == maps.points.shape[:1]
    assert maps.points.shape[1] == maps.cells.shape[1] - 1 == 2
    maps.save(folder / "maps.vtu")
    assert len(mm.write_fields(elements, folder / "z.vtu", [1, 0], samples=2, seed=0)) == 2

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    sampler = mm.FieldSampler(mm.MeshHierarchy.from_meshes(mesh), field, graded_padding=True)
    (z,) = sampler.samples(1, levels=0, seed=0)
    assert z.function_space.mesh is sampler.space(0).mesh is mesh
    assert sampler.values([0], mm.RandomDraws(2))[0].shape == (2, 25)
    noise = mm.WhiteNoise(square, degree=1, refinement="h")
    (loads,) = noise.values([0], mm.RandomDraws(2))
    assert loads.shape == (2, noise.space(0).dofmap.index_map.size_local)

    assert mm.MeshHierarchy.from_geometry(HERE / "site.geo", coarsest_size=4).warnings == ()
    problem = mm.Problem.load(HERE / "site.toml")
    assert problem.plan().to_dict()["levels"]
    site = problem.run("mlmc", seed=2)
    assert mm.write_report(site, folder / "report")
    return {
        "elements": mm.mlmc(elements, relative_rmse=0.02),
        "grids": mm.mlmc(grids, relative_rmse=0.02),
        "form": mm.mlmc(own, rmse=0.01),
        "site": site,
    }


def errors():
    caught = []
    for call in [
        lambda: mm.Matern(length=-1),
        lambda: mm.mlmc(lambda level, draws: np.full(draws.samples, np.nan), rmse=1),
    ]:
        try:
            call()
        except (mm.InputError, mm.SampleError, mm.SetupError) as error:
            caught.append(type(error))
    assert caught == [mm.InputError, mm.SampleError]


def main(folder):
    errors()
    results = estimators(folder) | models(folder)
    assert all(result.converged for result in results.values())
    return {
        f"{run}: {name}": [estimate.mean, estimate.rmse]
        for run, result in results.items()
        for name, estimate in result.quantities.items()
    }
