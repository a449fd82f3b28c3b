"""A mesh of ours as a DOLFINx mesh, and the numbering between the two."""

from matern_mlmc.libraries import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from matern_mlmc.arrays import Ints
from matern_mlmc.assembly.space import CELL_TYPES, Space
from matern_mlmc.geometry.mesh import Mesh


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
        """The nodes of `space` in each of our cells, in the order of its reference element."""
        return space.dofmap.list[self.cell_numbers]

    def lagrange(self, degree: int) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", degree))

    def like(self, ours: Space) -> tuple[fem.FunctionSpace, Ints]:
        """The same space here, and the number in it of each of our unknowns."""
        space, dofs = self.lagrange(ours.degree), np.empty(ours.size, np.int32)
        dofs[ours.cell_dofs] = self.cell_dofs(space)
        return space, dofs
