import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

from matern_mlmc.batched import multigrid, ordering
from matern_mlmc.batched.cholesky import Cholesky
from matern_mlmc.batched.exponential import exp
from matern_mlmc.batched.lanes import LANES, from_batch, to_batch
from matern_mlmc.batched.sparse import BilinearForm, LinearMap, Pattern, lower_entries


def grid_matrices(side, count, variance=1.0):
    """Five-point matrices with a random conductance on each edge."""
    step, eye = (
        sp.eye_array(side + 1, side) - sp.eye_array(side + 1, side, k=-1),
        sp.eye_array(side),
    )
    gradient = sp.vstack([sp.kron(step, eye), sp.kron(eye, step)]).tocsr()
    gradient.eliminate_zeros()
    weights = np.random.default_rng(0).lognormal(0, variance**0.5, (count, gradient.shape[0]))
    return [
        sp.csr_array(gradient.T @ sp.diags_array(w) @ gradient).sorted_indices() for w in weights
    ]


def test_maps_and_forms_equal_scipy():
    rng = np.random.default_rng(0)
    matrix = sp.random_array((30, 20), density=0.05, random_state=rng)
    x, y, offset = rng.normal(size=(11, 30)), rng.normal(size=(11, 20)), rng.normal(size=30)
    mapped = from_batch(LinearMap(matrix, offset)(to_batch(y)), 11)
    assert mapped == pytest.approx(y @ matrix.T + offset)
    values = BilinearForm(matrix)(to_batch(x), to_batch(y)).ravel()[:11]
    assert values == pytest.approx(np.vecdot(x, y @ matrix.T))
    with pytest.raises(ValueError, match="cannot multiply"):
        LinearMap(matrix)(to_batch(x))


@given(st.integers(1, 60), st.floats(0, 0.5))
def test_cholesky_on_any_pattern(size, density):
    rng = np.random.default_rng(size)
    root = sp.random_array((size, size), density=density, random_state=rng)
    matrix = sp.csr_array(root @ root.T + sp.eye_array(size))
    cholesky, loads = Cholesky(Pattern.of(matrix)), rng.normal(size=(3, size))
    solutions = cholesky.substitute(cholesky.factorise(lower_entries(matrix)), to_batch(loads))
    assert from_batch(solutions, 3) @ matrix == pytest.approx(loads, abs=1e-10)


@pytest.mark.parametrize("metis", [True, False])
def test_cholesky_solves_each_sample_with_its_own_matrix(metis, monkeypatch):
    if not metis:
        monkeypatch.setattr(ordering, "_nested_dissection", lambda pattern: None)
    matrices = grid_matrices(40, 11)
    loads = np.random.default_rng(1).normal(size=(11, 1600))
    cholesky = Cholesky(Pattern.of(matrices[0]))
    solutions = cholesky.solve(to_batch(np.array([*map(lower_entries, matrices)])), to_batch(loads))
    expected = [spsolve(a, b) for a, b in zip(matrices, loads, strict=True)]
    assert from_batch(solutions, 11) == pytest.approx(np.array(expected), abs=1e-10)
    assert cholesky.entries < 40 * 1600 / 2  # half of the band


def test_an_indefinite_matrix_spoils_its_own_sample_only():
    (matrix,) = grid_matrices(5, 1)
    values = to_batch(np.outer([1, -1], lower_entries(matrix)))
    solutions = from_batch(
        Cholesky(Pattern.of(matrix)).solve(values, to_batch(np.ones((2, 25)))), 2
    )
    assert np.isfinite(solutions[0]).all()
    assert np.isnan(solutions[1]).all()


def solve_by_multigrid(matrices, loads):
    solver = multigrid.AlgebraicMultigrid(
        grid_matrices(round(loads.shape[1] ** 0.5), 1, variance=0)[0]
    )
    operators = solver.operators(to_batch(np.array([*map(lower_entries, matrices)]))[0])
    solutions = np.zeros((loads.shape[1], LANES))
    return solver.solve(operators, to_batch(loads)[0], solutions), solutions.T


@pytest.mark.parametrize("side", [40, 120])
def test_multigrid_converges_in_few_iterations_on_any_size(side):
    matrices, loads = grid_matrices(side, LANES), np.ones((LANES, side**2))
    loads[3] = 0
    iterations, solutions = solve_by_multigrid(matrices, loads)
    expected = np.array([spsolve(a, b) for a, b in zip(matrices, loads, strict=True)])
    assert np.abs(solutions - expected).max() < 1e-9 * expected.max()
    assert iterations < 30


@pytest.mark.parametrize(("unit", "variance"), [(1e-80, 1), (1e80, 1), (1, 9)])
def test_multigrid_holds_beyond_the_range_and_digits_of_single_precision(unit, variance):
    matrices = [unit * each for each in grid_matrices(90, LANES, variance)]
    loads = np.random.default_rng(0).normal(size=(LANES, 90**2)) / unit
    _, solutions = solve_by_multigrid(matrices, loads)
    expected = np.array([spsolve(a, b) for a, b in zip(matrices, loads, strict=True)])
    assert np.abs(solutions - expected).max() < 1e-8 * np.abs(expected).max()


def test_exp_equals_numpy():
    values = to_batch(np.random.default_rng(0).uniform(-699, 699, (LANES, 5000)))
    for each in (values, values / 700, 0 * values):
        assert np.abs(exp(each) / np.exp(each) - 1).max() < 5e-16
    extremes = to_batch(np.array([[-800.0, np.nan, np.inf, -np.inf]]))
    np.testing.assert_array_equal(exp(extremes), np.exp(extremes))


def test_multigrid_never_returns_a_bad_solution_silently(monkeypatch):
    matrices, loads = grid_matrices(40, 2), np.ones((2, 1600))
    _, solutions = solve_by_multigrid([matrices[0], -matrices[1]], loads)
    assert np.isnan(solutions[1]).all()
    monkeypatch.setattr(multigrid, "MAX_ITERATIONS", 2)
    assert np.isnan(solve_by_multigrid(matrices, loads)[1]).all()
