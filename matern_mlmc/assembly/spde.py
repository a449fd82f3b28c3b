"""The matrices of the field's SPDE."""

import matern_mlmc.support.libraries  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.assembly.domain import Domain
from matern_mlmc.assembly.forms import assemble_matrix, compile_form
from matern_mlmc.assembly.space import Space
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats


def assemble(space: Space, axes: Floats) -> cache.Entry:
    """Return the matrices of (u, v) and (u, v) + (H∇u, ∇v) on one pattern, with H = axes axesᵀ."""
    domain = Domain(space.mesh)
    functions, dofs = domain.matching(space.degree, space.cell_dofs)
    u, v = ufl.TrialFunction(functions), ufl.TestFunction(functions)
    tensor = fem.Constant(domain.mesh, np.zeros_like(axes))
    form = compile_form((u * v + ufl.dot(tensor * ufl.grad(u), ufl.grad(v))) * ufl.dx)
    mass = assemble_matrix(form)[dofs][:, dofs].sorted_indices()
    tensor.value = axes @ axes.T
    operator = assemble_matrix(form)[dofs][:, dofs].sorted_indices()
    pattern = {"columns": mass.indices, "starts": mass.indptr}
    return {"mass": mass.data, "operator": operator.data, **pattern}
