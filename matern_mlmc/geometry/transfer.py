"""Linear interpolation from a mesh to the points of another."""

import itertools

import numpy as np
import scipy.sparse as sp

from matern_mlmc.geometry.locating import locate_all
from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.support.arrays import Floats


def interpolation(mesh: Mesh, points: Floats) -> sp.csr_array:
    """Return the matrix that interpolates linearly from the mesh's nodes to `points`.

    A point outside the mesh, as beyond a curve's chord, is extrapolated from a cell nearby.
    """
    cells, weights = locate_all(mesh, points)
    places = np.arange(len(points)).repeat(mesh.dimension + 1), mesh.cells[cells].ravel()
    return sp.csr_array((weights.ravel(), places), shape=(len(points), len(mesh.points)))


def regular_mesh(points: Floats, cells: tuple[int, ...]) -> Mesh:
    """Return a mesh of a grid's vertices, each box cut into simplices around its diagonal."""
    numbers = np.arange(len(points), dtype=np.int32).reshape([n + 1 for n in cells])
    steps = [stride // numbers.itemsize for stride in numbers.strides]
    paths = np.cumsum([(0, *each) for each in itertools.permutations(steps)], 1, np.int32)
    lowest = numbers[(slice(-1),) * len(cells)].reshape(-1, 1, 1)
    return Mesh(points, (lowest + paths).reshape(-1, len(cells) + 1))
