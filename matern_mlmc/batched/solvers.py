"""Solvers of symmetric positive definite systems on batches: direct where that is faster.

The choice depends on the pattern alone, never on a clock, so a seed always gives the same result.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.batched.cholesky import Cholesky
from matern_mlmc.batched.lanes import zeros
from matern_mlmc.batched.multigrid import Multigrid, Operators
from matern_mlmc.batched.sparse import Pattern


def _analyse(matrix: sp.csr_array, max_entries: int, operations_an_entry: int) -> Cholesky | None:
    """The Cholesky analysis, unless the matrix or the work to factorise it is too large."""
    if matrix.nnz > max_entries:
        return None
    analysis = Cholesky(Pattern.of(matrix))
    return analysis if analysis.operations <= operations_an_entry * matrix.nnz else None


def fixed_solvers(matrices: Sequence[sp.csr_array]) -> list[Callable[[Floats], Floats]]:
    """For matrices on one pattern, functions that solve A x = b for batches of right-hand sides."""
    # One factorisation serves every sample, so it may cost as much as hundreds of them.
    if direct := _analyse(matrices[0], max_entries=2_500_000, operations_an_entry=6000):
        return [partial(direct.substitute, direct.factorise(each.data)) for each in matrices]
    # Multigrid suits the least shifted matrix, and is quicker still on the others.
    multigrid = Multigrid(min(matrices, key=lambda each: each.diagonal().sum()))

    def solve(matrix: sp.csr_array, operators: Operators, loads: Floats) -> Floats:
        solutions = zeros(*loads.shape)
        for b, x in zip(loads, solutions, strict=True):
            multigrid.solve(operators, b, x)
            if (failed := np.isnan(x[0])).any():
                x[:, failed] = splu(matrix.tocsc()).solve(b[:, failed])
        return solutions

    return [partial(solve, each, multigrid.operators(each.data)) for each in matrices]


class VaryingSolver:
    """Solves A x = b where each sample has its own entries on the pattern of `typical`.

    For a system of equations, `components` says which one each unknown belongs to.
    """

    def __init__(self, typical: sp.csr_array, components: Ints | None = None) -> None:
        self._direct = _analyse(typical, max_entries=700_000, operations_an_entry=400)
        if not self._direct:
            self._multigrid = Multigrid(typical, components)

    def __call__(self, values: Floats, loads: Floats) -> Floats:
        if self._direct:
            return self._direct.solve(values, loads)
        solutions = zeros(*loads.shape)
        for entries, b, x in zip(values, loads, solutions, strict=True):
            self._multigrid.solve(self._multigrid.operators(entries), b, x)
        return solutions


def is_positive_definite(matrix: sp.csr_array) -> bool:
    """Of a symmetric matrix: whether it is so by more than rounding."""
    factor = Cholesky(Pattern.of(matrix))
    return bool((factor.pivots(matrix.data) > 1e-11 * np.abs(matrix.diagonal())).all())
