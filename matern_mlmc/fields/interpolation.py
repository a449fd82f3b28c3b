"""Multilinear interpolation from the vertices of a regular grid."""

import itertools

import numpy as np
import scipy.sparse as sp

from matern_mlmc.support.arrays import Floats, Ints


def from_grid(places: Floats, cells: Ints, strides: Ints | int = 1) -> sp.csr_array:
    """Return the matrix from a grid's vertices to some `places`, given in units of its cells.

    With `strides`, the vertices are picked from those of a grid with that many times the cells.
    """
    corners = np.clip(places.astype(int), 0, cells - 1)
    shares, shape = places - corners, cells * strides + 1
    sides = np.array([*itertools.product([0, 1], repeat=len(cells))])
    steps = np.append(np.cumprod(shape[:0:-1])[::-1], 1) * strides
    weights = np.ones((len(places), len(sides)))
    for side, share in zip(sides.T, shares.T, strict=True):
        weights *= np.where(side, share[:, None], 1 - share[:, None])
    weights[np.abs(weights) < 1e-10] = 0.0
    columns = (corners @ steps)[:, None] + sides @ steps
    starts = np.arange(0, weights.size + 1, len(sides))
    matrix = sp.csr_array((weights.ravel(), columns.ravel(), starts), (len(places), shape.prod()))
    matrix.eliminate_zeros()
    return matrix


def betweenness(places: Floats) -> Floats:
    """Return each axis's mean of t (1 − t), where a place is the share t across its cell."""
    return np.mean(places % 1 * (1 - places % 1), axis=0)


def damping(between: Floats, angles: Floats) -> Floats:
    """Return the share of each wave's variance that interpolation leaves.

    Args:
        between: the `betweenness` of the places.
        angles: each wave's change of phase along each edge of the grid's cells.
    """
    return (1 - 2 * between * (1 - np.cos(angles))).prod(axis=1)
