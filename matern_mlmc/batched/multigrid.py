"""Conjugate gradients with algebraic multigrid, for a pack of systems with one pattern.

The prolongations come once from a typical matrix, by smoothed aggregation. Each sample gets its own
Galerkin coarse matrices, which is what keeps the iteration count low at a high variance.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.batched.cholesky import Cholesky
from matern_mlmc.batched.lanes import LANES, empty, kernel, load, store, zero
from matern_mlmc.batched.sparse import LinearMap, Pattern, dot, multiply

TOLERANCE = 1e-10  # on the error's energy norm, relative to that of the first guess
MAX_ITERATIONS = 500
_COARSEST = 600


@dataclass(frozen=True)
class _Level:
    pattern: Pattern
    diagonal: Ints  # where each row's diagonal entry is
    prolongation: LinearMap
    restriction: LinearMap
    coarse: Pattern


@dataclass(frozen=True)
class Operators:
    """One matrix, or a pack of them, on every level of a hierarchy."""

    values: list[Floats]
    coarsest_factor: Floats


class Multigrid:
    """The hierarchy for symmetric positive definite matrices with the pattern of `typical`."""

    def __init__(self, typical: sp.csr_array, components: Ints | None = None) -> None:
        self._pattern = pattern = Pattern.of(typical)
        self._levels: list[_Level] = []
        matrix = typical
        while pattern.size > _COARSEST:
            prolongation, components = _smoothed_aggregation(matrix, components)
            if not 0 < prolongation.shape[1] < 0.8 * pattern.size:
                break
            # Products of ones cannot cancel, so this pattern holds every sample's entries.
            ones = _ones(prolongation)
            coarse = sp.csr_array(ones.T @ (_ones(matrix) @ ones))
            diagonal = np.flatnonzero(pattern.columns == pattern.rows()).astype(np.int32)
            transfers = LinearMap(prolongation), LinearMap(prolongation.T)
            level = _Level(pattern, diagonal, *transfers, Pattern.of(coarse))
            self._levels.append(level)
            coarse.data = _coarsen(level, matrix.data)
            matrix, pattern = coarse, level.coarse
        self._coarsest = Cholesky(pattern)

    def operators(self, values: Floats) -> Operators:
        """Carry one matrix (entries,), or a pack of them (entries, LANES), to every level."""
        matrices = [values]
        for level in self._levels:
            matrices.append(_coarsen(level, matrices[-1]))
        return Operators(matrices, self._coarsest.factorise(matrices[-1]))

    def solve(self, operators: Operators, b: Floats, x: Floats) -> int:
        """Improve the guess in the pack `x` until it solves A x = b. Return the iterations.

        A sample that does not converge gets NaN, for the caller to solve another way.
        """
        matrix = (*self._pattern, operators.values[0])
        residual, direction, product = (empty(*b.shape) for _ in range(3))
        work = [[empty(each.pattern.size, LANES) for _ in range(2)] for each in self._levels]
        multiply(*matrix, x, product)
        np.subtract(b, product, out=residual)
        direction[:] = 0.0
        previous = target = np.zeros((1, LANES))
        for iteration in range(MAX_ITERATIONS):
            correction = self._cycle(operators, work, 0, residual)
            energy = dot(residual[None], correction[None])
            if iteration == 0:
                target = TOLERANCE**2 * energy
            # A lane rests once it is done or NaN, so a sample does not depend on its neighbours.
            active = energy > target
            if not active.any():
                x[:, ~(np.isfinite(energy[0]) & (energy[0] >= 0))] = np.nan
                return iteration
            _turn(_ratio(energy, previous, active & (previous > 0)), correction, direction)
            multiply(*matrix, direction, product)
            step = _ratio(energy, dot(direction[None], product[None]), active)
            _advance(step, direction, product, x, residual)
            previous = energy
        x[:, active[0]] = np.nan
        return MAX_ITERATIONS

    def _cycle(
        self, operators: Operators, work: list[list[Floats]], depth: int, b: Floats
    ) -> Floats:
        """One symmetric V-cycle from zero."""
        if depth == len(self._levels):
            return self._coarsest.substitute(operators.coarsest_factor, b[None])[0]
        level, (x, residual) = self._levels[depth], work[depth]
        matrix = (*level.pattern, level.diagonal, operators.values[depth])
        _sweep_forwards(*matrix, b, x, residual)
        coarse = self._cycle(operators, work, depth + 1, level.restriction(residual[None])[0])
        _add_product(*level.prolongation.pattern, level.prolongation.values, coarse, x)
        _sweep_backwards(*matrix, b, x)
        return x


def _ratio(numerator: Floats, denominator: Floats, where: np.ndarray) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros((1, LANES)), where=where)


def _ones(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)


def _smoothed_aggregation(
    matrix: sp.csr_array, components: Ints | None
) -> tuple[sp.csr_array, Ints | None]:
    """A prolongation that holds each component's constants, and the coarse unknowns' components.

    It uses no random numbers, so runs repeat exactly.
    """
    from pyamg.aggregation import standard_aggregation  # slow to import; only fine levels need it

    graph = matrix
    if components is not None:
        graph = _ones(matrix).copy()
        graph.data *= components[Pattern.of(matrix).rows()] == components[matrix.indices]
        graph.eliminate_zeros()
    groups, roots = standard_aggregation(graph)
    aggregates = sp.csr_array(groups, dtype=np.float64)
    # One Jacobi step, damped by each row's Gershgorin bound in place of an estimated eigenvalue.
    weights = 1.7 / abs(matrix).sum(axis=1)
    prolongation = sp.csr_array(aggregates - sp.diags_array(weights) @ (matrix @ aggregates))
    return prolongation, None if components is None else components[roots]


def _coarsen(level: _Level, values: Floats) -> Floats:
    """The entries of Pᵀ A P."""
    up, down, lanes = level.prolongation, level.restriction, values.shape[1:]
    result = empty(len(level.coarse.columns), *lanes)
    fine_row, coarse_row = empty(level.pattern.size, *lanes), empty(level.coarse.size, *lanes)
    fine_row[:] = coarse_row[:] = 0.0
    matrices = (*down.pattern, down.values), (*level.pattern, values), (*up.pattern, up.values)
    _triple_product(*matrices, (*level.coarse, result), fine_row, coarse_row)
    return result


type _Matrix = tuple[Ints, Ints, Floats]


@kernel
def _triple_product(
    left: _Matrix,
    middle: _Matrix,
    right: _Matrix,
    result: _Matrix,
    fine_row: Floats,
    coarse_row: Floats,
) -> None:
    left_starts, left_columns, left_values = left
    starts, columns, values = middle
    right_starts, right_columns, right_values = right
    result_starts, result_columns, result_values = result
    touched = np.empty(len(fine_row), np.int32)
    seen = np.zeros(len(fine_row), np.int32)
    for row in range(len(coarse_row)):
        count = 0
        for outer in range(load(left_starts, row), load(left_starts, row + 1)):
            weight, fine = load(left_values, outer), load(left_columns, outer)
            for entry in range(load(starts, fine), load(starts, fine + 1)):
                column = load(columns, entry)
                store(fine_row, column, load(fine_row, column) + weight * load(values, entry))
                if load(seen, column) <= row:
                    store(seen, column, row + 1)
                    store(touched, count, column)
                    count += 1
        for position in range(count):
            fine = load(touched, position)
            value = load(fine_row, fine)
            store(fine_row, fine, zero(fine_row))
            for entry in range(load(right_starts, fine), load(right_starts, fine + 1)):
                column = load(right_columns, entry)
                total = load(coarse_row, column) + value * load(right_values, entry)
                store(coarse_row, column, total)
        for entry in range(load(result_starts, row), load(result_starts, row + 1)):
            column = load(result_columns, entry)
            store(result_values, entry, load(coarse_row, column))
            store(coarse_row, column, zero(coarse_row))


@kernel
def _sweep_forwards(
    starts: Ints,
    columns: Ints,
    diagonal: Ints,
    values: Floats,
    b: Floats,
    x: Floats,
    residual: Floats,
) -> None:
    """Gauss-Seidel from zero. Symmetry gives its residual, −U x, in the same pass."""
    for row in range(len(b)):
        first, middle = load(starts, row), load(diagonal, row)
        total = load(b, row)
        for entry in range(first, middle):
            total -= load(values, entry) * load(x, load(columns, entry))
        value = total * (1.0 / load(values, middle))
        store(x, row, value)
        store(residual, row, zero(residual))
        for entry in range(first, middle):
            column = load(columns, entry)
            store(residual, column, load(residual, column) - load(values, entry) * value)


@kernel
def _sweep_backwards(
    starts: Ints, columns: Ints, diagonal: Ints, values: Floats, b: Floats, x: Floats
) -> None:
    for row in range(len(b) - 1, -1, -1):
        middle = load(diagonal, row)
        total = load(b, row)
        for entry in range(load(starts, row), middle):
            total -= load(values, entry) * load(x, load(columns, entry))
        for entry in range(load(starts, row + 1) - 1, middle, -1):
            total -= load(values, entry) * load(x, load(columns, entry))
        store(x, row, total * (1.0 / load(values, middle)))


@kernel
def _add_product(starts: Ints, columns: Ints, values: Floats, coarse: Floats, x: Floats) -> None:
    for row in range(len(x)):
        total = load(x, row)
        for entry in range(load(starts, row), load(starts, row + 1)):
            total += load(values, entry) * load(coarse, load(columns, entry))
        store(x, row, total)


@kernel
def _turn(weight: Floats, correction: Floats, direction: Floats) -> None:
    beta = load(weight, 0)
    for row in range(len(direction)):
        store(direction, row, load(correction, row) + beta * load(direction, row))


@kernel
def _advance(step: Floats, direction: Floats, product: Floats, x: Floats, residual: Floats) -> None:
    alpha = load(step, 0)
    for row in range(len(x)):
        store(x, row, load(x, row) + alpha * load(direction, row))
        store(residual, row, load(residual, row) - alpha * load(product, row))
