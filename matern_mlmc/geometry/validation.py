"""Checks that a mesh can be computed on, with messages in the user's terms."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from matern_mlmc.arrays import Floats
from matern_mlmc.errors import InputError
from matern_mlmc.geometry.mesh import DomainMesh, tidy


def where(point: Floats) -> str:
    return "(" + ", ".join(f"{x:.10g}" for x in point) + ")"


def prepare(raw: DomainMesh) -> DomainMesh:
    """Check a mesh as Gmsh gives it, with three coordinates a point, and put it in order."""
    mesh = tidy(raw)
    dimension = mesh.cells.shape[1] - 1
    extents = np.ptp(mesh.points, axis=0)
    if extents[dimension:].max(initial=0) > 1e-9 * extents.max():
        raise InputError("it is a surface that does not lie in a plane of constant z")
    # A group may also hold facets of parts that are left out of the domain.
    boundaries = [replace(g, members=g.members[(g.members >= 0).all(1)]) for g in mesh.boundaries]
    mesh = replace(mesh, points=mesh.points[:, :dimension].copy(), boundaries=tuple(boundaries))

    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    flat = mesh.volumes <= 1e-14 * np.abs(edges).max(axis=(1, 2)) ** dimension
    if flat.any():
        raise InputError(f"its mesh has a cell of no volume at {where(mesh.centroids()[flat][0])}")
    outer = mesh.points[np.unique(mesh.outline)]
    twins = cKDTree(outer).query_pairs(1e-10 * extents.max(), output_type="ndarray")
    if len(twins):
        raise InputError(
            f"two of its parts touch at {where(outer[twins[0, 0]])} without being joined; "
            "join them with BooleanFragments or Coherence"
        )
    return mesh
