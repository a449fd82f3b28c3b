"""Solvers of symmetric positive definite systems on batches: direct where that is faster.

The choice depends on the pattern alone, never on a clock, so a seed always gives the same result.
"""

import scipy.sparse as sp

from matern_mlmc.arrays import Floats
from matern_mlmc.batched.cholesky import Cholesky
from matern_mlmc.batched.lanes import empty
from matern_mlmc.batched.multigrid import Multigrid
from matern_mlmc.batched.sparse import Pattern


def _analyse(matrix: sp.csr_array, max_entries: int, operations_an_entry: int) -> Cholesky | None:
    """The Cholesky analysis, unless the matrix or the work to factorise it is too large."""
    if matrix.nnz > max_entries:
        return None
    analysis = Cholesky(Pattern.of(matrix))
    return analysis if analysis.operations <= operations_an_entry * matrix.nnz else None


class FixedSolver:
    """Solves A x = b for one matrix and batches of right-hand sides."""

    def __init__(self, matrix: sp.csr_array) -> None:
        # One factorisation serves every sample, so it may cost as much as hundreds of them.
        self._direct = _analyse(matrix, max_entries=2_500_000, operations_an_entry=6000)
        if self._direct:
            self._factor = self._direct.factorise(matrix.data)
        else:
            self._multigrid = Multigrid(matrix)
            self._operators = self._multigrid.operators(matrix.data)

    def __call__(self, loads: Floats) -> Floats:
        if self._direct:
            return self._direct.substitute(self._factor, loads)
        solutions = empty(*loads.shape)
        solutions[:] = 0.0
        for b, x in zip(loads, solutions, strict=True):
            self._multigrid.solve(self._operators, b, x)
        return solutions


class VaryingSolver:
    """Solves A x = b where each sample has its own entries on the pattern of `typical`."""

    def __init__(self, typical: sp.csr_array) -> None:
        self._direct = _analyse(typical, max_entries=400_000, operations_an_entry=250)
        if not self._direct:
            self._multigrid = Multigrid(typical)

    def __call__(self, values: Floats, loads: Floats) -> Floats:
        if self._direct:
            return self._direct.solve(values, loads)
        solutions = empty(*loads.shape)
        solutions[:] = 0.0
        for entries, b, x in zip(values, loads, solutions, strict=True):
            self._multigrid.solve(self._multigrid.operators(entries), b, x)
        return solutions
