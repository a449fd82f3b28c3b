"""Linear interpolation from a mesh to the points of another."""

import itertools

import numpy as np
import scipy  # which loads scipy.spatial only if it is used
import scipy.sparse as sp

from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.support.arrays import Floats, Ints

_CANDIDATES = 4, 32, 256  # the nearest cells that are tried, for the points not yet found inside
_PAIRS = 1 << 18  # the number of (point, cell) pairs that are tested at once


def interpolation(mesh: Mesh, points: Floats) -> sp.csr_array:
    """Return the matrix that interpolates linearly from the mesh's nodes to `points`.

    A point outside the mesh, as beyond a curve's chord, is extrapolated from a cell nearby.
    """
    cells, weights = nearest_cells(mesh, points)
    places = np.arange(len(points)).repeat(mesh.dimension + 1), mesh.cells[cells].ravel()
    return sp.csr_array((weights.ravel(), places), shape=(len(points), len(mesh.points)))


def nearest_cells(mesh: Mesh, points: Floats) -> tuple[Ints, Floats]:
    """Return the cell holding or nearest to each point, and the barycentric coordinates."""
    tree = scipy.spatial.cKDTree(mesh.centroids())
    cells, weights = np.zeros(len(points), int), np.full((len(points), mesh.dimension + 1), -np.inf)
    for count in np.minimum(_CANDIDATES, len(mesh.cells)).tolist():
        outside = np.flatnonzero(weights.min(axis=1) < -1e-9)
        for some in np.array_split(outside, len(outside) * count // _PAIRS + 1):
            near = tree.query(points[some], [*range(1, count + 1)])[1]
            found = mesh.barycentric(near.ravel(), points[some].repeat(count, axis=0)[:, None])
            found = found.reshape(*near.shape, mesh.dimension + 1)
            best = np.arange(len(some)), found.min(axis=2).argmax(axis=1)
            cells[some], weights[some] = near[best], found[best]
    return cells, weights


def regular_mesh(points: Floats, cells: tuple[int, ...]) -> Mesh:
    """Return a mesh of a grid's vertices, each box cut into simplices around its diagonal."""
    numbers = np.arange(len(points), dtype=np.int32).reshape([n + 1 for n in cells])
    steps = [stride // numbers.itemsize for stride in numbers.strides]
    paths = np.cumsum([(0, *each) for each in itertools.permutations(steps)], 1, np.int32)
    lowest = numbers[(slice(-1),) * len(cells)].reshape(-1, 1, 1)
    return Mesh(points, (lowest + paths).reshape(-1, len(cells) + 1))
