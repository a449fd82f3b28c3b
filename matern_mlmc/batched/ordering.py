"""Orders of elimination that keep a Cholesky factor sparse.

METIS is reached through PETSc. A second copy of it, such as PyMetis's, binds to the symbols of the
one that DOLFINx loads, with another integer size, and corrupts memory.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from matern_mlmc.batched.sparse import Pattern
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Ints

_DISSECT_FROM = 600  # unknowns; below this, minimum degree does as well
_CACHE_FROM = 10_000


def elimination_order(pattern: Pattern) -> Ints:
    """Return the unknowns in a fill-reducing order, for a symmetric pattern with full diagonal."""
    if len(pattern.columns) == pattern.size:
        return np.arange(pattern.size, dtype=np.int32)
    if pattern.size >= _CACHE_FROM:
        entry = cache.cached_arrays(
            "order", cache.digest(*pattern), lambda: {"order": _order(pattern)}
        )
        return entry["order"]
    return _order(pattern)


def _order(pattern: Pattern) -> Ints:
    order = _nested_dissection(pattern) if pattern.size >= _DISSECT_FROM else None
    return (_minimum_degree(pattern) if order is None else order).astype(np.int32)


def _nested_dissection(pattern: Pattern) -> Ints | None:
    from matern_mlmc.support.libraries import PETSc  # slow to load, and small systems do without

    if not PETSc.Sys.hasExternalPackage("metis"):
        return None
    csr = (*(each.astype(PETSc.IntType) for each in pattern), np.ones(len(pattern.columns)))
    matrix = PETSc.Mat().createAIJ(pattern.size, csr=csr, comm=PETSc.COMM_SELF)
    rows, columns = matrix.getOrdering("metisnd")
    order = np.array(rows.getIndices())
    for each in (matrix, rows, columns):
        each.destroy()
    return order


def _minimum_degree(pattern: Pattern) -> Ints:
    """Return SuperLU's minimum degree order, from an incomplete LU that drops everything."""
    values = np.where(pattern.columns == pattern.rows(), 1.0, 1e-9)
    factor = spilu(
        sp.csc_array((values, pattern.columns, pattern.starts)),
        drop_tol=0.5,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)
