"""Fields on coarse meshes as one dense matrix, which needs only a normal variate for each node."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from matern_mlmc.batched.lanes import from_batch, to_batch
from matern_mlmc.support.arrays import Floats

MAX_NODES = 1500  # beyond this, solving the SPDE is faster than multiplying by the matrix
_MAX_OPERATIONS = 1.5e10  # to factorise: about a second
_MAX_INPUTS = 20_000  # each costs a sample to find the matrix
_CHUNK = 256


def pays(nodes: int, inputs: int) -> bool:
    return nodes <= MAX_NODES and inputs <= _MAX_INPUTS and inputs * nodes**2 <= _MAX_OPERATIONS


def responses(sample: Callable[[Floats], list[Floats]], inputs: int) -> Floats:
    """Return Gᵀ, where the linear map `sample` is z ↦ G z with its outputs concatenated."""
    rows = []
    for start in range(0, inputs, _CHUNK):
        units = np.eye(min(_CHUNK, inputs - start), inputs, start)
        rows.append(from_batch(np.concatenate(sample(to_batch(units)), axis=1), len(units)))
    # Rows of zeros keep it tall where nested levels have more outputs than there are inputs.
    return np.concatenate([*rows, np.zeros((max(rows[0].shape[1] - inputs, 0), rows[0].shape[1]))])


def triangular_factor(transposed: Floats) -> Floats:
    """Return R in Gᵀ = Q R. Then Rᵀ y has the law of G z, and equals it for z = Q y.

    Unlike a Cholesky factor of G Gᵀ, this exists however smooth the field is.
    """
    factor = scipy.linalg.qr(transposed, mode="raw", check_finite=False)[1]
    return np.asfortranarray(factor * _signs(factor)[:, None])


def orthonormal_factor(transposed: Floats) -> Floats:
    """Return Q in Gᵀ = Q R."""
    basis, factor = scipy.linalg.qr(transposed, mode="economic", check_finite=False)
    return basis * _signs(factor)


def multiply(normals: Floats, factor: Floats) -> Floats:
    """Return Rᵀ y for each row y of `normals`, which is overwritten."""
    return scipy.linalg.blas.dtrmm(1.0, factor, normals.T, trans_a=True, overwrite_b=True).T


def _signs(factor: Floats) -> Floats:
    """Return the signs that make R's diagonal positive, and so the QR factors unique."""
    return np.where(factor.diagonal() < 0, -1.0, 1.0)
