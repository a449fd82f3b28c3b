"""One level of a hierarchy, as an equation is written on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.assembly.domain import Domain
from matern_mlmc.geometry.mesh import DomainMesh


@dataclass(frozen=True, eq=False)
class Output:
    """A quantity of the solution u: the sum of the parts that are given."""

    form: ufl.Form | None = None
    weights: Floats | None = None  # w · u
    reaction: Floats | None = None  # w · F(u), the residual before boundary values are imposed


@dataclass(frozen=True, eq=False)
class Equation:
    """Find `solution` such that `residual` vanishes for all test functions, given `bcs`."""

    residual: ufl.Form
    solution: fem.Function
    bcs: Sequence[fem.DirichletBC]
    quantities: Mapping[str, Output]


class Level:
    """A mesh of the domain, and the random conductivity on it."""

    def __init__(self, number: int, source: DomainMesh, warn: Callable[[str], None]) -> None:
        self.number, self.source, self.warn = number, source, warn
        self.domain = Domain(source)
        self.mesh = self.domain.mesh
        # One value a cell, at its centroid: a quadrature as accurate as linear elements are.
        self.conductivity = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        self._regions: list[tuple[int, Ints]] = []

    @cached_property
    def space(self) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", 1))

    @cached_property
    def cell_dofs(self) -> Ints:
        return self.domain.cell_dofs(self.space)

    def facet_dofs(self, facets: Ints) -> Ints:
        """The unknowns of `space` on each of these facets, which are given by their nodes."""
        dofs = np.empty(len(self.source.points), np.int32)
        dofs[self.source.cells] = self.cell_dofs
        return dofs[facets]

    def dx(self, region: str | int | None = None) -> ufl.Measure:
        """The measure of a region, or of the whole domain."""
        if region is None:
            return ufl.Measure("dx", domain=self.mesh)
        cells = np.sort(self.domain.cell_numbers[self.source.region(region)])
        self._regions.append((len(self._regions) + 1, cells))
        return ufl.Measure("dx", self.mesh, len(self._regions), subdomain_data=self._regions)

    def field_at_points(self) -> sp.csr_array:
        """The matrix from a field at the mesh's nodes to its values at the conductivity's."""
        cells = self.source.cells
        rows = self.domain.cell_dofs(self.conductivity.function_space).repeat(cells.shape[1])
        weights = np.full(cells.size, 1 / cells.shape[1])
        return sp.csr_array((weights, (rows, cells.ravel())))


def starting_point(equation: Equation) -> tuple[Floats, Ints]:
    """A first guess that has the boundary values, and the unknowns that these leave free.

    Elsewhere the guess is the mean boundary value. An iterative solver's tolerance is then relative
    to what varies, and not to a large constant such as the datum of the heads.
    """
    values = np.full(len(equation.solution.x.array), np.nan)
    for bc in equation.bcs:
        bc.set(values)
    free = np.flatnonzero(np.isnan(values)).astype(np.int32)
    values[free] = np.nanmean(values) if len(free) < len(values) else 0.0
    return values, free
