"""Checks that a mesh can be computed on, with messages in the user's terms."""

import numpy as np
import scipy  # which loads scipy.spatial only if it is used

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError
from matern_mlmc.geometry.mesh import Mesh, label_facets


def where(point: Floats) -> str:
    return "(" + ", ".join(f"{x:.10g}" for x in point) + ")"


def flatten(points: Floats, dimension: int) -> Floats:
    """Drop the coordinates beyond `dimension`, which must be constant."""
    extents = np.ptp(points, axis=0)
    if extents[dimension:].max(initial=0) > 1e-9 * extents.max() + 1e-14 * np.abs(points).max():
        raise InputError(
            "it has only lines, which do not lie along x. If they bound a surface, that was not "
            "saved: Gmsh omits what is in no physical group"
            if dimension == 1
            else "it is a surface that does not lie in a plane of constant z. Turn it into one or, "
            "if it bounds a volume, mesh that and put it in a physical group"
        )
    return points[:, :dimension].copy()


def validate(mesh: Mesh) -> None:
    extent = np.ptp(mesh.points, axis=0).max()
    if not 1e-30 < extent < 1e30:
        raise InputError(f"it is {extent:.2g} across; choose a unit nearer to its size")
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    flat = mesh.volumes <= 1e-14 * np.abs(edges).max(axis=(1, 2)) ** mesh.dimension
    if flat.any():
        raise InputError(f"it has a cell of no volume at {where(mesh.centroids()[flat][0])}")
    _require_no_folds(mesh)
    _require_joined(mesh)


def _require_no_folds(mesh: Mesh) -> None:
    """A facet has one cell on each side at most."""
    corners = mesh.dimension + 1
    ordered = Mesh(mesh.points, np.sort(mesh.cells, axis=1))
    sides = (ordered.signed_volumes[:, None] > 0) != (np.arange(corners) % 2 == 1)
    keys = 2 * label_facets(ordered.facets()) + sides.ravel()
    for place in np.flatnonzero(np.bincount(keys)[keys] > 1)[:1]:
        raise InputError(f"its cells overlap at {where(ordered.centroids()[place // corners])}")


def _require_joined(mesh: Mesh) -> None:
    """No facet of the outline lies on another, which would be a wall that nobody meant."""
    corners = mesh.points[mesh.outline]
    middles = corners.mean(axis=1)
    for others in scipy.spatial.cKDTree(middles).query(middles, k=min(8, len(middles)))[1].T:
        edges = corners[others, 1:] - corners[others, :1]
        offsets = (middles - corners[others, 0])[..., None]
        shares = np.linalg.solve(edges @ edges.mT, edges @ offsets)
        gaps = np.abs(offsets - edges.mT @ shares).max(axis=(1, 2))
        touching = gaps <= 1e-7 * np.abs(edges).max(axis=(1, 2), initial=0)
        touching &= (shares >= -1e-9).all(axis=(1, 2)) & (shares.sum(axis=(1, 2)) <= 1 + 1e-9)
        for facet in np.flatnonzero(touching & (others != np.arange(len(others))))[:1]:
            raise InputError(
                f"two of its parts touch at {where(middles[facet])} without being joined. Their "
                "meshes must match there; in Gmsh, use BooleanFragments or Coherence"
            )
