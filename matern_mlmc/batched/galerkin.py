"""Multigrid's coarse spaces, and the matrices Pᵀ A P on them."""

import numpy as np
import scipy.sparse as sp

from matern_mlmc.batched.lanes import empty, kernel, load, store, zero, zeros
from matern_mlmc.batched.sparse import Pattern
from matern_mlmc.batched.sweeps import CsrArrays
from matern_mlmc.support.arrays import Floats, Ints

_WEAK = 0.2  # of the strongest link of a row


def smoothed_aggregation(
    matrix: sp.csr_array, components: Ints | None
) -> tuple[sp.csr_array, Ints | None]:
    """Return a smoothed-aggregation prolongation, and the component of each coarse unknown.

    The coarse space holds each component's constants. No random numbers are used, so runs repeat
    exactly.
    """
    from pyamg.aggregation import standard_aggregation  # slow to import; only fine levels need it

    strong = _strong_part(matrix, components)
    groups, roots = standard_aggregation(strong)
    aggregates = sp.csr_array(groups, dtype=np.float64)
    # One Jacobi step, damped by each row's Gershgorin bound in place of an estimated eigenvalue.
    smoother = strong if components is None else matrix
    weights = 1.7 / np.maximum(abs(smoother).sum(axis=1), matrix.diagonal())
    prolongation = sp.csr_array(aggregates - sp.diags_array(weights) @ (smoother @ aggregates))
    return prolongation, None if components is None else components[roots]


def _strong_part(matrix: sp.csr_array, components: Ints | None) -> sp.csr_array:
    """Return the links along which the error is smooth after a sweep. Others join the diagonal.

    Between flat cells those are the links across the beds, so only that direction is coarsened.
    """
    pattern = Pattern.of(matrix)
    rows, columns = pattern.rows(), pattern.columns
    if components is not None:
        is_strong = components[rows] == components[columns]
    else:
        pulls = np.where(rows == columns, 0.0, -matrix.data)
        largest = np.maximum.reduceat(pulls, pattern.starts[:-1])
        is_strong = pulls >= _WEAK * np.minimum(largest[rows], largest[columns])
        is_strong |= rows == columns
    values = matrix.data * is_strong
    values[rows == columns] += np.bincount(rows, matrix.data - values, pattern.size)
    strong = sp.csr_array((values, columns.copy(), pattern.starts.copy()), matrix.shape)
    strong.eliminate_zeros()
    return strong


class Coarsening:
    """Maps the lower triangle of any A with the pattern of `matrix` to that of Pᵀ A P.

    Attributes:
        lower: the pattern of A's lower triangle.
        transfer: P, in single precision.
    """

    def __init__(self, matrix: sp.csr_array, prolongation: sp.csr_array) -> None:
        pattern, ones = Pattern.of(matrix), _ones(prolongation)
        self._middle, self.lower = (*pattern, pattern.folded()), pattern.lower()
        # Products of ones cannot cancel, so this pattern holds every sample's entries.
        self.coarse = Pattern.of(sp.csr_array(ones.T @ (_ones(matrix) @ ones)))
        self._result = self.coarse.lower()
        self.transfer, self._restriction = map(_single, (prolongation, prolongation.T))

    def __call__(self, values: Floats) -> Floats:
        lanes = values.shape[1:]
        result = empty(len(self._result.columns), *lanes)
        rows = zeros(self.lower.size, *lanes), zeros(self.coarse.size, *lanes)
        factors = self._restriction, self._middle, values, self.transfer
        _triple_product(*factors, (*self._result, result), *rows)
        return result


def _ones(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)


def _single(matrix: sp.sparray) -> CsrArrays:
    matrix = sp.csr_array(matrix, dtype=np.float32, copy=True)
    return *Pattern.of(matrix), matrix.data


@kernel
def _triple_product(
    left: CsrArrays,
    middle: tuple[Ints, Ints, Ints],
    values: Floats,
    right: CsrArrays,
    result: CsrArrays,
    fine_row: Floats,
    coarse_row: Floats,
) -> None:
    left_starts, left_columns, left_values = left
    starts, columns, places = middle
    right_starts, right_columns, right_values = right
    result_starts, result_columns, result_values = result
    touched = np.empty(len(fine_row) + 1, np.int32)
    seen = np.zeros(len(fine_row), np.int32)
    for row in range(len(coarse_row)):
        count = 0
        for outer in range(load(left_starts, row), load(left_starts, row + 1)):
            weight, fine = load(left_values, outer), load(left_columns, outer)
            for entry in range(load(starts, fine), load(starts, fine + 1)):
                column, value = load(columns, entry), load(values, load(places, entry))
                store(fine_row, column, load(fine_row, column) + weight * value)
                store(touched, count, column)  # and kept if it is new, without a branch
                count += load(seen, column) <= row
                store(seen, column, row + 1)
        for position in range(count):
            fine = load(touched, position)
            value = load(fine_row, fine)
            store(fine_row, fine, zero(fine_row))
            for entry in range(load(right_starts, fine), load(right_starts, fine + 1)):
                column = load(right_columns, entry)
                if column > row:
                    break
                total = load(coarse_row, column) + value * load(right_values, entry)
                store(coarse_row, column, total)
        for entry in range(load(result_starts, row), load(result_starts, row + 1)):
            column = load(result_columns, entry)
            store(result_values, entry, load(coarse_row, column))
            store(coarse_row, column, zero(coarse_row))
