"""One level in DOLFINx, and the numbering between it and our meshes."""

from collections.abc import Callable

import matern_mlmc.libraries  # noqa: F401

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.assembly.domain import Domain
from matern_mlmc.assembly.space import CELL_TYPES, barycentric
from matern_mlmc.fields.matern import Matern
from matern_mlmc.fields.resolution import Resolutions


class Discretisation:
    """`source` and `basis` are in our numbering; `mesh`, `space` and `field` are DOLFINx's."""

    def __init__(self, number: int, resolutions: Resolutions, warn: Callable[..., None]) -> None:
        self.number, self.warn, self.resolutions = number, warn, resolutions
        self.source, self.basis = resolutions.mesh(number), resolutions.space(number)
        self.domain = Domain(self.source)
        self.mesh, self.degree = self.domain.mesh, self.basis.degree
        self.space, self.dofs = self.domain.like(self.basis)
        # Beside linear elements, one value at each centroid is as accurate as they are.
        self.field = fem.Function(self.broken(self.degree if self.degree > 1 else 0), name="Z")
        self._subdomains: dict[str, list[tuple[int, Ints]]] = {"dx": [], "ds": []}
        self.branching: dict[tuple[str, int], str | int | None] = {}  # boundaries, by their measure

    def facets(self, boundary: str | int | None) -> Ints:
        return self.source.outline if boundary is None else self.source.boundary(boundary)

    def in_dolfinx(self, cells: Ints, sides: Ints) -> tuple[Ints, Ints]:
        """DOLFINx's numbers of some of our cells, and of one facet within each."""
        # An interval's facets are numbered as its vertices, and not as those opposite.
        return self.domain.cell_numbers[cells], 1 - sides if self.source.dimension == 1 else sides

    def facet_dofs(self, facets: Ints) -> Ints:
        """The unknowns of `space` on each of these facets, which are given by their nodes."""
        cells, sides = self.source.facet_cells(facets)
        on_side = np.array([np.flatnonzero(np.abs(x) < 1e-12) for x in self.basis.nodes.T])
        return self.dofs[self.basis.cell_dofs[cells[:, None], on_side[sides]]]

    def facet_measure(self, facets: Ints) -> ufl.Measure:
        """For integrands that are the same on both sides of a facet."""
        return self.side_measure(*self.source.facet_cells(facets))

    def side_measure(self, cells: Ints, sides: Ints) -> ufl.Measure:
        return self.measure("ds", np.column_stack(self.in_dolfinx(cells, sides)).ravel())

    def measure(self, kind: str, entities: Ints) -> ufl.Measure:
        known = self._subdomains[kind]
        known.append((len(known) + 1, entities.astype(np.int32)))
        return ufl.Measure(kind, self.mesh, len(known), subdomain_data=known)

    def broken(self, degree: int) -> fem.FunctionSpace:
        """Discontinuous elements with their nodes inside the cells, where data is unambiguous."""
        cell, variant = CELL_TYPES[self.source.dimension], basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element("Lagrange", cell, degree, variant, discontinuous=True)
        return fem.functionspace(self.mesh, element)

    def vertices(self, u: fem.Function) -> Ints | None:
        """The unknown of u at each of our points, if it lies in `space`."""
        if u.ufl_element() != self.space.ufl_element():
            return None
        cells, unknowns = self.source.cells, np.empty(len(self.source.points), np.int32)
        unknowns[cells] = self.dofs[self.basis.cell_dofs[:, : cells.shape[1]]]
        return unknowns

    def field_map(self, field: Matern) -> tuple[sp.csr_array, Floats]:
        """Z = matrix @ z + mean, for a field z of variance 1 on our numbering of `space`."""
        nodes, dofs = nodes_of(self.field), self.domain.cell_dofs(self.field.function_space)
        order = np.argsort(dofs, axis=None)
        cells, places = np.divmod(order, dofs.shape[1])
        mean, deviation = (each.ravel()[order] for each in field._moments(self.source, nodes))
        return sp.diags_array(deviation) @ self.basis.evaluation(cells, nodes[places]), mean


def nodes_of(function: fem.Function) -> Floats:
    return barycentric(function.function_space.ufl_element().basix_element.points)
