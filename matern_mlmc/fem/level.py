"""One level of a hierarchy, as an equation is written on it."""

import matern_mlmc.libraries  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.arrays import Ints
from matern_mlmc.errors import InputError
from matern_mlmc.fem.discretisation import Discretisation, nodes_of
from matern_mlmc.spatial import ByPosition, ByRegion, Datum


class Level:
    """What an equation is built from on one level.

    Attributes:
        number: the level. With `cmlmc` it need not be whole.
        mesh: the DOLFINx mesh, in the user's coordinates.
        degree: of the elements.
        space: continuous Lagrange elements of that degree.
        field: Z, a coefficient that is filled for each sample.
        conductivity: exp(Z).
    """

    def __init__(self, inner: Discretisation) -> None:
        self._inner = inner
        self.number, self.mesh, self.degree = inner.number, inner.mesh, inner.degree
        self.space, self.field = inner.space, inner.field
        self.conductivity = ufl.exp(self.field)

    def dx(self, region: str | int | None = None) -> ufl.Measure:
        """The measure of a region, or of the whole domain."""
        if region is None:
            return ufl.Measure("dx", domain=self.mesh)
        return self._inner.measure(
            "dx", np.sort(self._inner.domain.cell_numbers[self._inner.source.region(region)])
        )

    def ds(self, boundary: str | int | None = None) -> ufl.Measure:
        """The measure of a boundary, or of the whole outline."""
        return self._inner.facet_measure(self._inner.facets(boundary))

    def data(self, value: ByRegion, name: str = "the data") -> fem.Constant | fem.Function:
        """A coefficient from a number, an expression or function of position, or a dict by region.

        It is zero in regions that a dict omits.
        """
        datum = Datum(name, value)
        self._inner.warn(*datum.doubts())
        if datum.constant is not None:
            return fem.Constant(self.mesh, datum.constant)
        function = fem.Function(self._inner.broken(self.degree))
        points = nodes_of(function) @ self._inner.source.points[self._inner.source.cells]
        dofs = self._inner.domain.cell_dofs(function.function_space)
        function.x.array[dofs] = datum.in_cells(self._inner.source, points, default=0.0)
        return function

    def dirichlet(
        self,
        value: ByPosition | fem.Function,
        boundary: str | int | None = None,
        space: fem.FunctionSpace | None = None,
    ) -> fem.DirichletBC:
        """Fix the solution on a boundary, or on the whole outline.

        `space` is the solution's, if that is not `level.space`. A vector takes a list.
        """
        if not isinstance(value, fem.Function):
            function = fem.Function(space or self.space)
            nodes = self._boundary_dofs(function.function_space, boundary)
            points = function.function_space.tabulate_dof_coordinates()[nodes]
            columns = function.x.array.reshape(-1, function.function_space.dofmap.index_map_bs)
            parts = list(value) if isinstance(value, list | tuple) else [value] * columns.shape[1]
            if len(parts) != columns.shape[1]:
                raise InputError(f"a Dirichlet value needs {columns.shape[1]} components")
            for i, part in enumerate(parts):
                datum = Datum("a Dirichlet value", part)
                columns[nodes, i] = datum.at(points[:, : self._inner.source.dimension])
            value = function
        return fem.dirichletbc(value, self._boundary_dofs(value.function_space, boundary))

    def facets(self, boundary: str | int | None = None) -> Ints:
        """DOLFINx's numbers of a boundary's facets, for `locate_dofs_topological`."""
        top = self.mesh.topology.dim
        self.mesh.topology.create_connectivity(top, top - 1)
        self.mesh.topology.create_connectivity(top - 1, top)
        cells, sides = self._inner.cells_and_sides(self._inner.facets(boundary))
        numbers = self.mesh.topology.connectivity(top, top - 1).array.reshape(-1, top + 1)
        return np.unique(numbers[cells, sides])

    def _boundary_dofs(self, space: fem.FunctionSpace, boundary: str | int | None) -> Ints:
        return fem.locate_dofs_topological(space, self.mesh.topology.dim - 1, self.facets(boundary))
