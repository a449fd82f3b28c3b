"""The directions among a field's inputs along which a term of the telescoping sum varies most.

They are the leading singular vectors of the term's gradients at a few random fields. A level's
difference depends on other directions than its value does, and than the field's own modes.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from matern_mlmc.assembly.space import Space
from matern_mlmc.batched.lanes import LANES
from matern_mlmc.fields.coupling import Coupling
from matern_mlmc.support.arrays import Floats

# From a pack of the field on each level, and a quantity's number, to its gradient on each.
type Gradients = Callable[[list[Floats], int], list[Floats]]

_MOST = 128
_ENTRIES = 1 << 20  # the most entries in all the directions, though one pack is always allowed


def directions(coupling: Coupling, gradients: Gradients | None) -> Floats:
    """Return orthonormal rows, the most important first. Several quantities take turns."""
    inputs = coupling.inputs
    count = min(max(_ENTRIES // inputs // LANES, 1) * LANES, _MOST)
    rng, rows = np.random.default_rng(0), []
    for turn in range((2 * count if count > LANES else count) // LANES):
        normals = rng.standard_normal((LANES, inputs))
        if gradients:
            pack = in_inputs(coupling, gradients, normals, turn)
        else:
            assert coupling.stand_in
            pack = coupling.stand_in(normals)
        rows.append(pack / (np.linalg.norm(pack) or 1.0))  # so that units do not matter
    vectors = np.concatenate(rows)
    if not vectors.any():
        return np.eye(1, inputs)
    # From the small Gram matrix, which is many times faster than an SVD but loses half the digits.
    squares, mixes = np.linalg.eigh(vectors @ vectors.T)
    kept = np.flatnonzero(squares > 1e-12 * squares[-1])[::-1][:count]
    vectors = (mixes[:, kept] / np.sqrt(squares[kept])).T @ vectors
    vectors = np.linalg.inv(np.linalg.cholesky(vectors @ vectors.T)) @ vectors  # which regains them
    # A vector's sign is arbitrary: fix it, so that every machine finds the same.
    return vectors * np.where(vectors @ rng.standard_normal(inputs) < 0, -1.0, 1.0)[:, None]


def in_inputs(
    coupling: Coupling, gradients: Gradients, normals: Floats, quantity: int = 0
) -> Floats:
    """Return the gradient in the inputs of a quantity's correction, for one pack of inputs."""
    assert coupling.transposed
    parts = gradients(coupling.fields(normals), quantity)
    signed = [np.nan_to_num(x, posinf=0, neginf=0) * (-1) ** i for i, x in enumerate(parts)]
    return coupling.transposed(signed)


def with_stand_in(coupling: Coupling, spaces: Sequence[Space]) -> Coupling:
    """Return a coupling of these spaces whose `stand_in` is the mean conductivity's gradient."""
    gradients = functools.partial(_of_mean_conductivity, spaces)
    return replace(coupling, stand_in=lambda normals: in_inputs(coupling, gradients, normals))


def _of_mean_conductivity(
    spaces: Sequence[Space], fields: list[Floats], quantity: int
) -> list[Floats]:
    """Return the gradients of ∫ exp(Z), which stands in for quantities that have none."""
    weights = (
        np.bincount(s.cell_dofs.ravel(), s.mesh.volumes.repeat(s.cell_dofs.shape[1]))[:, None]
        / s.cell_dofs.shape[1]
        for s in spaces
    )
    return [w * np.exp(z) for w, z in zip(weights, fields, strict=True)]
