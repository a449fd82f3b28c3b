"""Lagrange spaces in a numbering of our own, which does not depend on DOLFINx's reordering.

Linear ones need neither DOLFINx nor Basix, so those are imported late.
"""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from matern_mlmc.geometry.mesh import CELL_TYPES, Mesh, by_first_appearance
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats, Ints


def barycentric(reference_points: np.ndarray) -> Floats:
    return np.column_stack([1 - reference_points.sum(axis=1), reference_points])


@functools.cache
def quadrature(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Return a quadrature rule as barycentric points, and weights that add up to one."""
    import basix

    points, weights = basix.make_quadrature(basix.CellType[CELL_TYPES[dimension]], degree)
    return barycentric(np.asarray(points)), weights / np.sum(weights)


@functools.cache
def _element(dimension: int, degree: int) -> Any:
    """Return the Basix element that DOLFINx uses for ("Lagrange", degree)."""
    import basix

    cell, variant = basix.CellType[CELL_TYPES[dimension]], basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


@dataclass(frozen=True, eq=False)
class Space:
    """Continuous polynomials on a mesh. The unknowns of a mesh's first cells come first."""

    mesh: Mesh
    degree: int = 1

    @cached_property
    def cell_dofs(self) -> Ints:
        if self.degree == 1:
            return self.mesh.cells
        from matern_mlmc.assembly.domain import Domain

        domain = Domain(self.mesh)
        return by_first_appearance(domain.cell_dofs(domain.lagrange(self.degree)))

    @cached_property
    def size(self) -> int:
        return int(self.cell_dofs.max()) + 1

    @property
    def digest(self) -> str:
        return cache.digest(self.mesh.digest, self.degree)

    @property
    def nodes(self) -> Floats:
        """Return the barycentric coordinates of a cell's Lagrange nodes."""
        return barycentric(_element(self.mesh.dimension, self.degree).points)

    def points(self) -> Floats:
        """Return the coordinates of each unknown's node."""
        points = np.empty((self.size, self.mesh.dimension))
        points[self.cell_dofs] = self.nodes @ self.mesh.points[self.mesh.cells]
        return points

    def tabulate(self, coordinates: Floats) -> Floats:
        """Return a cell's basis functions at barycentric coordinates (..., dimension + 1)."""
        if self.degree == 1:
            return coordinates
        element = _element(self.mesh.dimension, self.degree)
        points = np.ascontiguousarray(coordinates[..., 1:].reshape(-1, self.mesh.dimension))
        return element.tabulate(0, points)[0].reshape(*coordinates.shape[:-1], element.dim)

    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        return quadrature(self.mesh.dimension, degree)

    def evaluation(self, cells: Ints, coordinates: Floats) -> sp.csr_array:
        """Return the matrix from unknowns to values at points, given by cell and coordinates."""
        values = self.tabulate(coordinates)
        rows = np.arange(len(cells), dtype=np.int32).repeat(values.shape[1])
        entries = values.ravel(), (rows, self.cell_dofs[cells].ravel())
        matrix = sp.csr_array(entries, shape=(len(cells), self.size))
        matrix.data[np.abs(matrix.data) < 1e-13] = 0.0
        matrix.eliminate_zeros()
        return matrix
