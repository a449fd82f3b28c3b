"""Plane waves on a periodic mesh, from which the statistics of a discrete field follow.

The mesh repeats one parallelepiped, which is cut into simplices around its diagonal. Any simplex is
a cell of such a mesh: its edges from each vertex to the next span the parallelepiped.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from matern_mlmc.fields.matern import Matern, principal_axes
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.support.arrays import Floats, Ints

_LONGEST, _SHORTEST = 0.05, 60.0  # wavenumbers, in cells and in the field's lengths alike


def spectrum(field: Matern, cell: Floats, count: int) -> tuple[Floats, Floats]:
    """Return wavevectors (count, dimension), and the share of the field's variance that each has.

    They are densest at the scale of a cell, whose edges are the columns of `cell`.
    """
    dimension = len(cell)
    inverse = np.linalg.inv(principal_axes(field, dimension))
    sizes = np.linalg.svd(inverse @ cell, compute_uv=False)
    radii = np.geomspace(_LONGEST / max(sizes[0], 1), _SHORTEST / min(sizes[-1], 1), 2 * count + 1)
    beyond = special.betainc(field.smoothness, dimension / 2, 1 / (1 + radii[2:-1:2] ** 2))
    turns = evenly(count, dimension - 1)
    if dimension == 1:
        directions = np.ones((count, 1))
    else:
        directions = np.column_stack([f(2 * np.pi * turns[:, 0]) for f in (np.cos, np.sin)])
    if dimension == 3:
        directions = np.column_stack([directions * np.sqrt(1 - turns[:, 1:] ** 2), turns[:, 1]])
    return radii[1::2, None] * directions @ inverse, -np.diff([1, *beyond, 0])


def evenly(count: int, dimension: int, skip: int = 0) -> Floats:
    """Return points of the unit cube, of which any run of consecutive ones is evenly spread."""
    steps = np.array([(math.sqrt(5) - 1) / 2, math.sqrt(2), math.sqrt(7), math.sqrt(11), math.e])
    return (np.arange(count)[:, None] + 0.5) * steps[skip : skip + dimension] % 1


@dataclass(frozen=True)
class Waves:
    """Waves exp(i k·x), each on a mesh of its own, as linear elements interpolate them.

    Attributes:
        vectors: each wave's k, (waves, dimension).
        edges: its mesh's parallelepiped, with the edges as rows, (waves, dimension, dimension).
    """

    vectors: Floats
    edges: Floats

    @functools.cached_property
    def angles(self) -> Floats:
        """The change of phase along each edge."""
        return np.vecdot(self.edges, self.vectors[:, None])

    @functools.cached_property
    def _orders(self) -> np.ndarray:
        return np.array([*itertools.permutations(range(self.vectors.shape[1]))])

    @functools.cached_property
    def _at_vertices(self) -> np.ndarray:
        steps = np.exp(1j * self.angles)[:, self._orders]
        return np.concatenate([np.ones_like(steps[..., :1]), steps.cumprod(axis=2)], axis=2)

    @property
    def at_centroids(self) -> np.ndarray:
        """The values in each simplex, (waves, simplices)."""
        return self._at_vertices.mean(axis=2)

    @functools.cached_property
    def gradients(self) -> np.ndarray:
        """The gradients in each simplex, (waves, simplices, dimension)."""
        rises = np.take_along_axis(np.diff(self._at_vertices), self._orders.argsort()[None], axis=2)
        return rises @ np.linalg.inv(self.edges).mT

    @property
    def mean_square(self) -> Floats:
        """The mean of the interpolated wave's squared size, which is 1 for the wave itself."""
        corners = self.vectors.shape[1] + 1
        return (1 + corners * np.mean(np.abs(self.at_centroids) ** 2, axis=1)) / (corners + 1)


def waves_in(mesh: Mesh, cells: Ints, field: Matern, count: int) -> tuple[Waves, Floats]:
    """Return a field's waves and their shares of its variance. Each wave meets one of these cells.

    The cells are picked in proportion to their volumes.
    """
    ends = np.abs(mesh.signed_volumes[cells]).cumsum()
    picks = cells[np.searchsorted(ends, evenly(count, 1, skip=2)[:, 0] * ends[-1])]
    edges = _paths(mesh, picks, principal_axes(field, mesh.dimension))
    vectors, shares = spectrum(field, edges[0].T, count)
    return Waves(vectors, edges), shares


def _paths(mesh: Mesh, cells: Ints, axes: Floats) -> Floats:
    """Return the edges of a path through each cell's vertices, (cells, dimension, dimension).

    The path is the shortest, both in space and in the field's lengths. Its edges are then nearest
    to right angles, and span the periodic mesh that is most like the real one.
    """
    cells, places = np.unique(cells, return_inverse=True)
    orders = [x for x in itertools.permutations(range(mesh.dimension + 1)) if x[0] < x[-1]]
    edges = np.diff(mesh.points[mesh.cells[cells][:, orders]], axis=2)
    scaled = edges @ np.linalg.inv(axes).T
    lengths = np.log(np.vecdot(edges, edges) * np.vecdot(scaled, scaled)).sum(axis=2)
    return edges[np.arange(len(cells)), lengths.round(9).argmin(axis=1)][places]
