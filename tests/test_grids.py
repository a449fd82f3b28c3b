"""Finite differences and finite volumes: their solvers, their order and their fields."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import matern_mlmc as mm
from matern_mlmc.batched.lanes import to_batch
from matern_mlmc.fields.circulant.on_grids import ExactSampler
from matern_mlmc.fields.circulant.turned import TurnedSampler
from matern_mlmc.fields.kl.on_grids import ExpandedSampler
from matern_mlmc.fields.on_grids import vertices
from matern_mlmc.grids import iterative
from matern_mlmc.grids.direct import GridSystem
from matern_mlmc.grids.iterative import IterativeSolver
from matern_mlmc.sampling.built_model import engine_of

KINDS = ["finite-difference", "finite-volume"]
FIELD = mm.Matern(smoothness=0.5, length=0.4)
SIDES = {
    "fixed": {"dirichlet": "1000 + x * y", "source": 1},
    "flow cell": {"dirichlet": {"xmin": 1, "xmax": 0}},
    "leaky": {"robin": {"ymax": mm.Robin("1 + x", "x")}, "neumann": {"xmin": "y"}},
}


def model(extents=(1, 1), field=FIELD, **options):
    options.setdefault("quantities", {"mean": mm.Mean(), "flux": mm.Flux("xmax")})
    return mm.GridDiffusion([[0] * len(extents), extents], field, **options)


def rough_links(network, seed=0):
    """Independent at each vertex, which is the hardest for multigrid."""
    cells = [axis.cells for axis in network.axes]
    z = np.random.default_rng(seed).standard_normal((8, math.prod(n + 1 for n in cells)))
    return network.links(np.exp(to_batch(z) / 8), cells)


def assert_solves(network, links, heads):
    for lane in (0, 7):
        expected = spsolve(*GridSystem(network).system(links[0], lane))
        found = heads[0, network.unknowns, lane]
        assert found == pytest.approx(expected, abs=1e-7 * np.ptp(expected) + 1e-9)


@pytest.mark.parametrize("sides", SIDES)
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (KINDS[0], {"multiple": True}),
        (KINDS[0], {"multiple": True, "repeats": 2}),
        (KINDS[0], {"multiple": False}),
        (KINDS[1], {"multiple": True}),
        (KINDS[1], {"multiple": False, "repeats": 2}),
    ],
)
def test_the_full_cycle_agrees_with_a_sparse_direct_solve_on_every_grid(kind, options, sides):
    problem = model(discretisation=kind, **SIDES[sides])
    solver, solved = IterativeSolver(**options), {}
    for cells in itertools.product([2, 4, 8, 16], repeat=2):
        network = engine_of(problem).equations.grid(cells)[0]
        links = rough_links(network)
        solved[network.axes] = solver(network, links, solved)
        assert_solves(network, links, solved[network.axes])
        assert solver.iterations <= 18


@pytest.mark.parametrize("sides", SIDES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("extents", "cells"),
    [
        ((1, 1), (2, 1024)),
        ((1, 1, 1), (8, 8, 8)),
        ((1, 1, 1), (4, 64, 2)),
        ((300, 300, 1), (16, 8, 4)),
    ],
)
def test_multigrid_holds_on_stretched_cells(kind, extents, cells, sides):
    problem = model(extents, discretisation=kind, **SIDES[sides])
    network = engine_of(problem).equations.grid(cells)[0]
    solver, links = IterativeSolver(multiple=False), rough_links(network)
    heads = solver(network, links, {})
    assert solver.iterations <= 25
    assert heads == pytest.approx(GridSystem(network).factorised(links), rel=1e-5, abs=1e-6)
    assert_solves(network, links, GridSystem(network).factorised(links))


def test_coarser_solutions_save_iterations():
    problem = model(
        field=mm.Matern(smoothness=2.5, length=1), sampler="kl", solver="msg", **SIDES["fixed"]
    )
    counts = []
    for indices in [[(3, 3)], [(3, 3), (3, 2), (2, 3)]]:
        problem.evaluate(indices, mm.RandomDraws(8))
        counts.append(engine_of(problem).equations.grid_solver.iterations)
    assert counts[1] < counts[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("natural", [False, True])
def test_every_quantity_converges_at_second_order(kind, dimension, natural):
    """With k = exp(x) and u = exp(s), where s is the sum of the coordinates."""
    u = f"exp({' + '.join('xyz'[:dimension])})"
    sides = {"dirichlet": u}
    if natural:  # the flow out of xmax is −k u, which is 2 (u − head)
        sides |= {"robin": {"xmax": mm.Robin(2, f"{u} * (1 + e / 2)")}}
        sides |= {"neumann": {"ymin": f"-exp(x) * {u}"}} if dimension > 1 else {}
    e, others = math.e, (math.e - 1) ** (dimension - 1)
    part = (math.exp(0.75) - math.exp(0.25)) / 0.5
    exact = [
        (mm.Flux("xmin"), others),
        (mm.Flux("xmax"), -(e**2) * others),
        (mm.Point([0.3] * dimension), math.exp(0.3 * dimension)),
        (mm.Mean([[0.25] * dimension, [0.75] * dimension]), part**dimension),
        (mm.SquaredL2(), ((e**2 - 1) / 2) ** dimension),
    ]
    problem = model(
        [1] * dimension,
        mm.Matern(length=0.1, mean="x", variance=0),
        discretisation=kind,
        source=f"-{dimension + 1} * exp(x) * {u}",
        quantities={str(i): each for i, (each, _) in enumerate(exact)},
        sampler=mm.KarhunenLoeve(terms=1),
        **sides,
    )
    values = problem.evaluate([(2,) * dimension, (3,) * dimension], mm.RandomDraws(1))[0]
    errors = np.abs(values / [x for _, x in exact] - 1)
    assert (errors[1] < 2e-3).all()
    assert (errors[1] < errors[0] / 3).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("extents", [(2, 1), (2, 1, 1)])
def test_every_sample_conserves_water(kind, extents):
    sides = [axis + end for axis in "xyz"[: len(extents)] for end in ("min", "max")]
    problem = model(
        extents,
        discretisation=kind,
        dirichlet="x - y",
        neumann={"xmin": 0.5},
        robin={"ymax": mm.Robin(3, "x")},
        source="x",
        wells=[mm.Well([1.95, 0.5, 0.01][: len(extents)], -0.7)],
        quantities={side: mm.Flux(side) for side in sides},
    )
    values = problem.evaluate([(1, 0, 1)[: len(extents)]], mm.RandomDraws(9))[:, 0]
    assert values.sum(axis=1) == pytest.approx(2 - 0.7, abs=1e-10)
    assert values[:, 0] == pytest.approx(-0.5)
    assert values[:, 1].std() > 0.1


def test_elements_differences_and_volumes_agree(square):
    field = mm.Matern(smoothness=1, length=0.6, variance=0.5)
    problem = {"dirichlet": {"xmin": 1}, "robin": {"xmax": mm.Robin(2, 0)}, "source": 1}
    problem["quantities"] = {"flux": mm.Flux("xmax"), "head": mm.Point([0.4, 0.7])}
    results = [
        mm.mlmc(mm.Diffusion(square, field, **problem), relative_rmse=0.003),
        mm.miqmc(model(field=field, discretisation=KINDS[0], **problem), relative_rmse=0.002),
        mm.unbiased(model(field=field, discretisation=KINDS[1], **problem), relative_rmse=0.003),
    ]
    for a, b in itertools.combinations(results, 2):
        for name in problem["quantities"]:
            assert abs(a[name].mean - b[name].mean) < 3 * math.hypot(a[name].rmse, b[name].rmse)


@pytest.mark.parametrize("method", [mm.mimc, mm.unbiased])
def test_differences_that_are_only_rounding_ask_for_no_fine_grids(method):
    problem = model((20, 1), mm.Matern(length=1, variance=0), **SIDES["flow cell"])
    result = method(problem, rmse=1e-3)
    assert result["flux"].mean == pytest.approx(0.05)
    assert max(sum(level.index) for level in result.levels) < 8


def test_a_sample_that_does_not_converge_is_solved_again(monkeypatch):
    def sample():
        problem = model(solver="msg", **SIDES["flow cell"])
        return problem.evaluate([(2, 1), (1, 1)], mm.RandomDraws(11)), problem.hints.warnings

    good, none = sample()
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 2)
    again, warnings = sample()
    assert again == pytest.approx(good, rel=1e-7)
    assert not none
    assert "robust solver" in warnings[0]


@pytest.mark.parametrize("mean", [-150, 150])
def test_single_precision_does_not_limit_the_unit(mean):
    def sample(mean):
        field = mm.Matern(length=0.4, mean=mean)
        problem = model(field=field, solver="multigrid", **SIDES["flow cell"])
        values = problem.evaluate([(2, 2)], mm.RandomDraws(8))
        assert not problem.hints.warnings
        return values / [1, math.exp(mean)]

    assert sample(mean) == pytest.approx(sample(0), rel=1e-7)


def covariance(values, inputs):
    rows = values(np.eye(inputs))
    return rows.T @ rows


@pytest.mark.parametrize("cells", [(4, 8), (32, 32)])
def test_the_field_is_exact_at_the_vertices(cells):
    field, extents = mm.Matern(smoothness=1, length=[0.2, 0.4], angle=20), np.array([1, 2.0])
    inputs, values = ExactSampler(field, extents).linear_map(cells)
    points = vertices(cells, extents)
    error = covariance(values, inputs) - field.correlation(points[:, None] - points)
    assert np.abs(error).max() < 1e-9


@pytest.mark.parametrize("cells", [(4, 8), (16, 16)])
def test_a_turned_field_has_each_samples_own_covariance(cells):
    field, extents = mm.Matern(length=0.5, angle=10), np.ones(2)
    turned = TurnedSampler(field, extents, ([0.1, 0.5], [-30, 30]), pytest.fail)
    inputs, values = turned.linear_map(cells)
    inverses = turned._inverses(np.tile([0.25, 17], (inputs, 1)))
    points, own = vertices(cells, extents), mm.Matern(length=[0.25, 0.5], angle=27)
    error = covariance(lambda z: values(inverses, z), inputs) - own.correlation(
        points[:, None] - points
    )
    assert np.abs(error).max() < 1e-9


def test_a_separable_expansion_by_axis_is_the_whole_sum():
    field, extents = mm.Matern(length=[0.3, 0.5, 1], separable=True), np.array([1, 2.0, 3])
    expanded, cells = ExpandedSampler(field, extents, mm.KarhunenLoeve(terms=400)), (16, 8, 16)
    assert not expanded._is_dense(cells)
    normals = mm.RandomDraws(3).normal(400)
    whole = normals @ expanded._expansion.basis(400).at(vertices(cells, extents), 400).T
    assert np.abs(expanded.linear_map(cells)[1](normals) - whole).max() < 1e-12


def test_a_copy_for_a_worker_gives_the_same_samples():
    problem = model(random_angle=[0, 45], **SIDES["leaky"])
    values = [
        each.evaluate([(2, 2), (1, 2)], mm.RandomDraws(20))
        for each in (problem, pickle.loads(pickle.dumps(problem)))
    ]
    assert np.array_equal(*values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dirichlet": None}, "not unique"),
        ({"dirichlet": {"left": 1}}, "unknown boundary 'left'"),
        ({"dirichlet": {"xmin": 1}, "neumann": {"xmin": 1}}, "two conditions"),
        ({"quantities": {"q": mm.Point([2, 0])}}, "'q': the point .* is outside"),
        ({"quantities": {"q": mm.Mean("sand")}}, "no region 'sand'"),
        ({"sampler": "spde"}, "Valid: circulant, kl"),
        ({"sampler": "kl", "random_angle": [0, 1]}, "needs the circulant"),
        ({"random_anisotropy": [1, 0.5]}, "must be a range"),
        ({"extents": (1, 1, 1), "solver": "msg"}, "not for 3D"),
        ({"coarsest_size": 1e-9}, "level 0 would have"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mm.InputError, match=message):
        model(**{"dirichlet": 0} | options)


FILE = """
[domain]
{}
discretisation = "finite-volume"
[field]
smoothness = 1
length = 1
random_angle = [0, 30]
[equation]
dirichlet = 0
source = 1
{}
[quantities]
mean = {{ kind = "mean" }}
[estimator]
method = "mimc"
index_set = "total"
relative_rmse = 0.03
"""


def test_a_problem_file(command, tmp_path):
    (tmp_path / "p.toml").write_text(FILE.format("box = [[0, 0], [2, 1]]", ""))
    done = command("run", "p.toml", "--json", "--store", "s")
    assert (done.returncode, done.json["solver"]) == (0, "finite-volume")
    assert ([1, 0], 64) in [(x["index"], x["cells"]) for x in done.json["levels"]]
    assert (1, 1) in {levels[0] for levels in mm.Samples(tmp_path / "s").arrays()}
    problem = mm.Problem.load(tmp_path / "p.toml")
    for method in ["mc", "qmc", "mlmc", "mlqmc", "cmlmc", "miqmc", "unbiased"]:
        other, first = problem.run(method)["mean"], done.json["quantities"]["mean"]
        assert abs(other.mean - first["mean"]) < 4 * math.hypot(other.rmse, first["rmse"])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (('geometry = "site.geo"', ""), 'discretisation = "finite-volume" needs a box'),
        (("box = [[0, 0], [1, 1]]", "degree = 2"), "degree does not apply"),
    ],
)
def test_bad_problem_files(tmp_path, parts, message):
    (tmp_path / "p.toml").write_text(FILE.format(*parts))
    with pytest.raises(mm.InputError, match=message):
        mm.Problem.load(tmp_path / "p.toml")


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("stiff", [1e8, 1e15])
def test_a_very_stiff_leak_is_a_fixed_head(solver, stiff):
    leaks = {"xmin": mm.Robin(conductance=stiff, head=1), "xmax": mm.Robin(conductance=1, head=0)}
    quantities = {"h": mm.Point([0.3, 0.5]), "q": mm.Flux("xmin")}
    options = {"discretisation": "finite-difference", "solver": solver}
    grid = mm.GridDiffusion(
        [[0, 0], [1, 1]],
        mm.Matern(length=1, variance=0),
        robin=leaks,
        quantities=quantities,
        **options,
    )
    assert grid.evaluate([(4, 4)], mm.RandomDraws(1))[0, 0] == pytest.approx([0.85, -0.5], abs=2e-5)
