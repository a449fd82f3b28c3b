"""What a user's Python does around a model: changing its data, subclassing, threads, imports."""

import json
import os
import pickle
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from matern_mlmc.support.libraries import MPI

import cloudpickle
import dolfinx
import gmsh
import numba
import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem

import matern_mlmc as mm
from matern_mlmc.fem.level_solver import LevelSolver
from matern_mlmc.fields.kl import eigenpairs
from matern_mlmc.grids.solving import GridSolver
from matern_mlmc.sampling import points

FIELD = mm.Matern(smoothness=1, length=0.5)
FLOW = {"dirichlet": {"xmin": 1, "xmax": 0}, "quantities": {"q": mm.Flux("xmax")}}


@pytest.fixture(params=["elements", "grids"])
def kind(request, square):
    """A model's class, and the first argument that makes it one of the unit square."""
    if request.param == "elements":
        return mm.Diffusion, square
    return mm.GridDiffusion, [[0, 0], [1, 1]]


def finer(model):
    indices = [(level,) * model.directions for level in (2, 1)]
    return model.evaluate(indices, mm.RandomDraws(3))


def test_a_model_keeps_its_data_when_the_callers_dicts_change(square):
    def data():
        field = {"mean": {1: 0.5}, "variance": {"*": 1}}
        flow = {"dirichlet": {"xmin": 1}, "neumann": {"ymin": 1}, "source": {1: 2}}
        return field, flow | {"robin": {"xmax": mm.Robin(1, 0)}, "quantities": {"q": mm.Mean()}}

    def build(field, flow):
        return mm.Diffusion(square, mm.Matern(smoothness=1, length=0.5, **field), **flow)

    field, flow = data()
    model = build(field, flow)
    for table in [*field.values(), *flow.values()]:
        table.update(dict.fromkeys(table, 3))
    assert np.array_equal(finer(model), finer(build(*data())))


def test_a_grid_keeps_its_data_too():
    heads, sizes = {"xmin": 1, "xmax": 0}, [0.25, 0.25]
    flow = FLOW | {"dirichlet": heads}
    model = mm.GridDiffusion([[0, 0], [1, 1]], FIELD, coarsest_size=sizes, **flow)
    heads["xmin"], sizes[0] = 2, 0.1
    expected = finer(mm.GridDiffusion([[0, 0], [1, 1]], FIELD, **FLOW))
    assert np.array_equal(finer(pickle.loads(pickle.dumps(model))), expected)


def test_a_function_whose_variables_have_changed_is_refused(kind):
    calls, rate = [], 1

    def source(x):
        calls.append(len(x))
        return rate * x[0]

    first, second = (kind[0](kind[1], FIELD, source=source, **FLOW) for _ in "ab")
    assert finer(first) == pytest.approx(finer(kind[0](kind[1], FIELD, source="x", **FLOW)))
    rate = 2
    with pytest.raises(mm.InputError, match="other values than when the model was made"):
        finer(second)
    with pytest.raises(mm.InputError, match="other values than when the model was made"):
        mm.mlmc(second, rmse=1, workers=2)


def test_a_geometrys_function_keeps_the_values_that_it_had():
    size = {"width": 2}
    meshes = mm.MeshHierarchy.from_geometry(
        lambda: gmsh.model.occ.addRectangle(0, 0, 0, size["width"], 1)
    )
    size["width"] = 3
    assert meshes[1].volumes.sum() == pytest.approx(2)


def test_a_subclass_reaches_workers_with_all_its_attributes(kind):
    class Scaled(kind[0]):
        factor = 1

        def __init__(self, factor):
            super().__init__(kind[1], FIELD, **FLOW)
            self.factor = factor

        def evaluate(self, indices, draws):
            return self.factor * super().evaluate(indices, draws)

    assert finer(pickle.loads(cloudpickle.dumps(Scaled(3)))) == pytest.approx(3 * finer(Scaled(1)))


def test_the_cache_does_not_take_one_callable_dataclass_for_another(square):
    def build(power):
        @dataclass(frozen=True)
        class Source:
            size: float

            def __call__(self, x):
                return self.size * x[0] ** power

        return mm.Diffusion(square, FIELD, source=Source(2), **FLOW)

    for power in (1, 2):
        expected = finer(mm.Diffusion(square, FIELD, source=f"2 * x^{power}", **FLOW))
        assert finer(build(power)) == pytest.approx(expected)


def test_a_model_on_a_dolfinx_mesh_can_be_pickled():
    meshes = mm.MeshHierarchy.from_meshes(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3))
    model = mm.Diffusion(meshes, FIELD, **FLOW)
    assert np.array_equal(finer(pickle.loads(pickle.dumps(model))), finer(model))


def test_a_sampler_that_has_been_used_can_be_pickled(square):
    sampler = mm.FieldSampler(square, FIELD, sampler="circulant")
    (values,) = sampler.values([1], mm.RandomDraws(2))
    assert np.array_equal(
        *pickle.loads(pickle.dumps(sampler)).values([1], mm.RandomDraws(2)), values
    )


def test_threads_share_one_scramble(monkeypatch):
    """A thread that is adding a digit lets the others run."""

    def slow_column(*arguments):
        time.sleep(0.01)
        return column(*arguments)

    def scrambled():
        return mm.Sobol(4)._randomised(2, np.random.default_rng(0))

    place = np.arange(64, dtype=np.uint64), np.zeros(64, np.uint64), slice(0, 4)
    expected, column = scrambled()(*place), points._sobol_column
    monkeypatch.setattr(points, "_sobol_column", slow_column)
    coordinates = scrambled()
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: coordinates(*place), range(4)):
            assert np.array_equal(found, expected)


def test_eigenvectors_are_settled_whichever_lapack_returns():
    rng = np.random.default_rng(0)
    values, vectors = np.array([3, 2, 2, 2, 1.0]), np.linalg.qr(rng.standard_normal((9, 5)))[0]
    turn = np.diag([-1.0, 1, 1, 1, -1])
    turn[1:4, 1:4] = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    settled = eigenpairs.settled(values, vectors)
    assert eigenpairs.settled(values, vectors @ turn) == pytest.approx(settled)
    assert settled * values @ settled.T == pytest.approx(vectors * values @ vectors.T)


def python(folder, code, **variables):
    line, variables = [sys.executable, "-c", textwrap.dedent(code)], os.environ | variables
    return subprocess.run(
        line, cwd=folder, env=variables, capture_output=True, text=True, timeout=200
    )


def test_one_seed_gives_one_result_on_any_blas_kernel(tmp_path):
    code = """
        import json, threadpoolctl, matern_mlmc as mm
        values, flow = [], {"dirichlet": "x", "quantities": {"q": mm.Point([0.3, 0.6])}}
        for smoothness, sampler in [(0.5, "circulant"), (4, "circulant"), (2, "kl")]:
            field = mm.Matern(smoothness=smoothness, length=1)
            model = mm.GridDiffusion([[0, 0], [1, 1]], field, sampler=sampler, **flow)
            values += model.evaluate([(2, 2)], mm.RandomDraws(3)).ravel().tolist()
        print(json.dumps([values, threadpoolctl.threadpool_info()[0].get("architecture")]))
    """
    (first, kernel), (second, other) = (
        json.loads(
            python(tmp_path, code, OPENBLAS_CORETYPE=x, MATERN_MLMC_CACHE=str(tmp_path / x)).stdout
        )
        for x in ("Nehalem", "Haswell")
    )
    if kernel == other:
        pytest.skip("this BLAS has one kernel")
    assert first == pytest.approx(second, rel=1e-6)


def test_a_module_may_mesh_and_sample_as_it_is_imported(tmp_path):
    (tmp_path / "aquifer_site.py").write_text(
        textwrap.dedent("""
        import gmsh, matern_mlmc as mm
        print("imported", file=open("imports", "a"))
        def plan():
            gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        def value(level, draws):
            return draws.normal(1) + 4.0**-level
        meshes = mm.MeshHierarchy.from_geometry(plan)
        result = mm.mlmc(value, rmse=0.2, workers=2)
        """)
    )
    done = python(
        tmp_path, "from aquifer_site import *; print(meshes[1].volumes.sum(), result.workers)"
    )
    assert [*map(float, done.stdout.split())] == pytest.approx([2, 2]), done.stderr
    assert (tmp_path / "imports").read_text() == "imported\n"


def test_processes_that_would_start_each_other_without_end_are_stopped(tmp_path):
    (tmp_path / "again.py").write_text(
        "import matern_mlmc as mm\nmm.MeshHierarchy.from_geometry(lambda: __import__('again'))\n"
    )
    assert "imports a module that starts another" in python(tmp_path, "import again").stderr


@pytest.mark.parametrize("early", [False, True], ids=["while it works", "as it starts"])
def test_no_process_goes_on_meshing_after_its_parent_is_killed(tmp_path, early):
    """The function never lets go of Python's lock, as some of Gmsh's and PETSc's calls do not."""
    code = (
        "import matern_mlmc as mm\n"
        "mm.MeshHierarchy.from_geometry(lambda: (open('begun', 'w'), sum(range(10**15))))"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as process:
        parent = psutil.Process(process.pid)
        while not (parent.children() if early else (tmp_path / "begun").exists()):
            assert process.poll() is None
            time.sleep(0.01)
        descendants = parent.children(recursive=True)
        process.kill()
    deadline = time.monotonic() + 60
    while (left := [*filter(is_alive, descendants)]) and time.monotonic() < deadline:
        time.sleep(0.05)
    for each in left:
        each.kill()
    assert descendants
    assert not left


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_second_field_that_is_not_coupled_is_warned_of(square):
    second = mm.FieldSampler(square, FIELD)

    def equation(level):
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        source = fem.Function(level.space)
        return mm.Equation(
            (ufl.dot(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx,
            u,
            [level.dirichlet(0)],
            {"q": mm.Mean()},
            random=lambda draws: {source: second.values([level.number], draws)[0]},
        )

    model = mm.FormModel(square, None, equation)
    assert "does not fall with the level" in "".join(
        mm.check(model, max_level=3, samples=200).warnings
    )


@pytest.mark.parametrize("estimator", [mm.mlmc, mm.cmlmc, mm.mimc, mm.unbiased])
@pytest.mark.parametrize("fall", [1, 2])
def test_corrections_whose_variance_does_not_fall_are_warned_of(estimator, fall):
    def value(index, draws):
        level = int(np.sum(index))
        return draws.normal(1)[:, 0] + draws.normal(level + 1)[:, level] / fall**level

    model = mm.FunctionModel(value, directions=2 if estimator is mm.mimc else 1)
    warnings = "".join(estimator(model, rmse=0.1, max_level=4).warnings)
    assert ("does not fall with the level" in warnings) == (fall == 1)


@pytest.mark.parametrize("estimator", [mm.mlmc, mm.mlqmc])
def test_two_models_can_share_their_draws(square, estimator):
    models = [
        mm.Diffusion(square, FIELD, dirichlet={"xmin": head, "xmax": 0}, quantities={name: x})
        for head, name, x in [(1, "out", mm.Flux("xmax")), (2, "in", mm.Flux("xmin"))]
    ]

    class Ratio:
        directions, work = 1, models[0].work

        def evaluate(self, indices, draws):
            first, second = mm.shared_draws(draws, 2)
            return models[1].evaluate(indices, second) / models[0].evaluate(indices, first)

    ratio = estimator(Ratio(), rmse=0.01, max_level=2)["q"]
    assert (ratio.mean, ratio.standard_error) == pytest.approx((-2, 0), abs=1e-9)


def test_with_nothing_random_each_level_is_solved_once(kind, monkeypatch):
    solver = LevelSolver if kind[0] is mm.Diffusion else GridSolver
    solve, solves = solver.__call__, []
    monkeypatch.setattr(solver, "__call__", lambda *a, **k: solves.append(1) or solve(*a, **k))
    flow = {"dirichlet": {"xmin": 0, "xmax": 0}, "source": 12, "quantities": {"q": mm.Mean()}}
    result = mm.mlmc(kind[0](kind[1], mm.Matern(length=1, variance=0), **flow), rmse=0.005)
    assert result["q"].mean == pytest.approx(1, abs=0.005)
    assert len(solves) == result.levels[-1].index[0] + 1


def test_compiling_a_kernel_counts_as_set_up(monkeypatch):
    """On a clock that moves only while Numba compiles."""

    class Ticking(numba.core.event.Listener):
        on_start = staticmethod(lambda event: None)

        def on_end(self, event):
            clock[0] += 100

    clock, double = [0.0], numba.njit(lambda x: 2 * x)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(numba.core.event, "timer", lambda: clock[0])
    with numba.core.event.install_listener("numba:compile", Ticking()):
        result = mm.mlmc(lambda level, draws: double(draws.normal(1)), rmse=0.5)
    assert result.setup_seconds == result.seconds >= 100
    assert [level.seconds for level in result.levels] == [0] * len(result.levels)


def test_a_known_order_may_be_a_whole_number():
    class Known:
        directions, hints = 1, mm.Hints(order=1)
        work = staticmethod(lambda indices: 2.0 ** indices[0][0])

        def evaluate(self, indices, draws):
            z = draws.normal(1)
            return np.stack([(1 + z) * (1 + 4.0**-level) for (level,) in indices], axis=1)

    estimate = mm.mlmc(Known(), rmse=0.02)["q"]
    assert abs(estimate.mean - 1) < 3 * estimate.rmse
