"""Finds the cells that hold many points at once."""

import numpy as np

from matern_mlmc.geometry.mesh import Mesh
from matern_mlmc.support.arrays import Floats, Ints

ON_A_FACET = 1e-9  # a barycentric coordinate down to minus this is rounding
_NEAREST = (8, 64, 512)  # cells to try, for the points that fewer did not hold
_PAIRS = 1 << 18  # of a point and a cell, that are tested at once


def locate_all(mesh: Mesh, points: Floats) -> tuple[Ints, Floats]:
    """Return the cell that holds each point, or one near it, and its barycentric coordinates."""
    from scipy.spatial import cKDTree

    # Distances are measured in typical cells, which may be flat.
    edges = np.diff(mesh.points[mesh.cells[:: len(mesh.cells) // 1000 + 1]], axis=1)
    edges = edges.reshape(-1, mesh.dimension)
    unscale, origin = np.linalg.inv(np.linalg.cholesky(edges.T @ edges)).T, mesh.bounds[0]
    tree = cKDTree((mesh.centroids() - origin) @ unscale)
    cells, coordinates = np.zeros(len(points), int), np.zeros((len(points), mesh.dimension + 1))
    left = np.arange(len(points))
    for count in _NEAREST:
        ranks = np.arange(1, min(count, len(mesh.cells)) + 1)
        for some in np.array_split(left, len(left) * len(ranks) // _PAIRS + 1):
            near = tree.query((points[some] - origin) @ unscale, ranks)[1]
            found = mesh.barycentric(near.ravel(), points[some].repeat(len(ranks), axis=0)[:, None])
            found = found.reshape(*near.shape, mesh.dimension + 1)
            best = np.arange(len(some)), found.min(axis=2).argmax(axis=1)
            cells[some], coordinates[some] = near[best], found[best]
        in_bounds = (points[left] == points[left].clip(*mesh.bounds)).all(axis=1)
        if not len(left := left[(coordinates[left].min(axis=1) < -ON_A_FACET) & in_bounds]):
            break
    return cells, coordinates
