"""A mesh of ours as a DOLFINx mesh, and the numbering between the two."""

from matern_mlmc.support.libraries import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from matern_mlmc.geometry.mesh import CELL_TYPES, Mesh
from matern_mlmc.support.arrays import Ints


class Domain:
    """A DOLFINx mesh on one process. Its cells are reordered, and keep their order of vertices."""

    def __init__(self, source: Mesh) -> None:
        self.source = source
        cell = CELL_TYPES[source.dimension]
        element = basix.ufl.element("Lagrange", cell, 1, shape=(source.dimension,))
        cells = source.cells.astype(np.int64)
        self.mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells=cells, e=element, x=source.points)
        # DOLFINx's number for each of our cells.
        self.cell_numbers = np.argsort(self.mesh.topology.original_cell_index).astype(np.int32)

    def cell_dofs(self, space: fem.FunctionSpace) -> Ints:
        """Return the nodes of `space` in each of our cells, in its reference element's order."""
        return space.dofmap.list[self.cell_numbers]

    def lagrange(self, degree: int) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", degree))

    def matching(self, degree: int, cell_dofs: Ints) -> tuple[fem.FunctionSpace, Ints]:
        """Return the DOLFINx space that equals ours, and its number for each of our unknowns.

        Ours has this `degree`, and the unknowns `cell_dofs` in each cell.
        """
        space, dofs = self.lagrange(degree), np.empty(cell_dofs.max() + 1, np.int32)
        dofs[cell_dofs] = self.cell_dofs(space)
        return space, dofs
