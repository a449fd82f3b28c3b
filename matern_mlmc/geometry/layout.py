"""The directions and the sizes of flat cells."""

import math
from dataclasses import dataclass

import numpy as np

from matern_mlmc.geometry.polyhedron import PARALLEL, Polyhedron, normals_of
from matern_mlmc.support.arrays import Floats

STEEP = 0.7  # the cosine of the largest angle between the columns and the beds' normal
_MOST_WALLS = 0.6  # the columns follow a direction that this share of the walls has
_FEWEST_BOXES, _MOST_BOXES = {2: 12, 3: 48}, 20_000  # on level 0, each of 2 or 6 cells


@dataclass(frozen=True)
class Layout:
    """The directions and the sizes of level 0's cells.

    Attributes:
        basis: orthonormal columns, which are the plan's axes and then the columns' direction.
        sizes: the most that a cell may measure along each of those.
        normal: the unit normal of the beds, or of a thin domain.
        has_beds: whether cells follow the beds, and not the domain's floor and ceiling.
    """

    basis: Floats
    sizes: Floats
    normal: Floats
    has_beds: bool

    @property
    def axes(self) -> Floats:
        """The edges of a cell, as columns. Those over the plan's axes lie in a bed."""
        up, across = self.basis[:, -1:], self.normal @ self.basis
        edges = self.basis.copy()
        edges[:, :-1] -= up * across[:-1] / across[-1]
        return edges * self.sizes


def is_rectilinear(edges: Floats) -> bool:
    """Return whether each of these edges in a plan lies along one of its axes."""
    vectors = np.abs(edges[:, 1] - edges[:, 0])
    return edges.shape[-1] == 1 or bool((vectors.min(axis=1) <= PARALLEL * vectors.max()).all())


def basis_around(up: Floats) -> Floats:
    """Return any two axes of a plan, and then this direction of the columns."""
    basis = np.roll(np.linalg.svd((up := _snapped(up))[None])[2].T, -1, axis=1)
    basis[:, 2] = up
    return basis


def column_basis(shape: Polyhedron, normal: Floats, longest: Floats) -> Floats:
    """Return the plan's axes and the columns' direction, which follows the walls if they agree."""
    points, faces = shape.mesh.points, shape.faces
    normals, areas = normals_of(points, faces), shape.mesh.facet_areas(faces)
    ends = points[faces] if len(normal) == 2 else shape.edges
    vectors = ends[:, 1] - ends[:, 0]
    tangents = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    candidates = np.vstack([normal, tangents[np.abs(tangents @ normal) >= STEEP]])
    walls = areas * (np.abs(normals @ normal) <= math.sqrt(1 - STEEP**2))
    along = (np.abs(candidates @ normals.T) <= PARALLEL) @ walls
    up = _snapped(candidates[along.argmax() if along.max() > _MOST_WALLS * walls.sum() else 0])
    if len(up) == 2:
        return np.column_stack([_snapped(up[::-1] * [1, -1]), up])
    flattened = vectors - np.outer(vectors @ up, up)
    for first in (flattened[np.linalg.norm(flattened, axis=1).argmax()], longest):
        if np.linalg.norm(second := np.cross(up, first)) > 1e-3 * np.linalg.norm(first):
            second = _snapped(second)
            basis = np.column_stack([_snapped(np.cross(second, up)), second, up])
            if is_rectilinear((shape.edges @ basis)[..., :2]):
                break
    return basis


def _snapped(vector: Floats) -> Floats:
    """Return a unit vector whose largest entry is positive, with rounding errors set to 0."""
    vector = np.where(np.abs(vector) > 1e-13 * np.abs(vector).max(), vector, 0.0)
    return vector / np.linalg.norm(vector) * np.sign(vector[np.abs(vector).argmax()])


def cell_sizes(scaled: Floats, extents: Floats, largest: float | None) -> Floats:
    """Return the sizes of level 0's cells along some axes, over which the domain has `extents`.

    The columns of `scaled` are a unit step along each axis, in the field's lengths. Unless the
    `largest` size is given, the cells are a power of two times those that just resolve the field.
    """
    rates = np.linalg.norm(scaled, axis=0)
    half = extents.max() / 2  # the flow itself needs cells, however long the field is
    sizes = np.minimum(1 / rates / np.linalg.norm(scaled / rates, 2), half)
    if largest:
        sizes *= largest / sizes.max()
    else:
        power = math.floor(math.log2(half / sizes.max()))
        while np.maximum(extents / sizes / 2.0 ** (power - 1), 1).prod() <= _MOST_BOXES:
            counts = extents / sizes / 2.0**power
            # A thin axis would have cells to spare on every level, so a run then begins finer.
            is_wasteful = power > 1 and counts.min() < 0.5
            if np.maximum(counts, 1).prod() >= _FEWEST_BOXES[len(extents)] and not is_wasteful:
                break
            power -= 1
        sizes *= 2.0**power
    return extents / np.ceil(extents / sizes - 1e-6).clip(1)
