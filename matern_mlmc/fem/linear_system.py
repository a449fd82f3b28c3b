"""An equation's matrix and residual as sparse linear functions of the conductivity.

They are read off the equation's own form. With its test and trial functions replaced by
discontinuous ones, DOLFINx's assembly keeps the cells apart. One assembly with a conductivity of
one then gives every cell's contribution at once.
"""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.assembly.forms import assemble_matrix, assemble_vector, compile_form
from matern_mlmc.fem.level import Equation, Level


@dataclass(frozen=True)
class LinearSystem:
    """F(u₀ + δ) = residual + J δ. Each is a constant part plus a map of the conductivity k."""

    rows: Ints  # of J's entries, sorted by row and then by column
    columns: Ints
    entries: sp.csr_array
    constant_entries: Floats
    residual: sp.csr_array
    constant_residual: Floats


def linear_system(level: Level, equation: Equation) -> LinearSystem:
    """The system about the present value u₀ of the equation's solution."""
    u, k = equation.solution, level.conductivity
    space, size = u.function_space, len(u.x.array)
    element = space.ufl_element()
    broken = fem.functionspace(
        level.mesh,
        basix.ufl.element("Lagrange", element.cell_type, element.degree, discontinuous=True),
    )
    (test,) = equation.residual.arguments()
    residual = ufl.replace(equation.residual, {test: ufl.TestFunction(broken)})
    vector_form = compile_form(residual)
    matrix_form = compile_form(ufl.derivative(residual, u, ufl.TrialFunction(broken)))

    # For each discontinuous unknown: the continuous one that it is part of, and its cell's k.
    joined, owner = np.empty((2, broken.dofmap.list.size), np.int32)
    joined[broken.dofmap.list] = space.dofmap.list
    owner[broken.dofmap.list] = k.function_space.dofmap.list

    k.x.array[:] = 0.0
    matrix, vector = assemble_matrix(matrix_form).tocoo(), assemble_vector(vector_form)
    k.x.array[:] = 1.0
    matrix_slope = assemble_matrix(matrix_form).data - matrix.data
    vector_slope = assemble_vector(vector_form) - vector

    keys = joined[matrix.row].astype(np.int64) * size + joined[matrix.col]
    keys, places = np.unique(keys, return_inverse=True)
    rows, columns = (each.astype(np.int32) for each in np.divmod(keys, size))
    count = len(k.x.array)
    return LinearSystem(
        rows,
        columns,
        _sparse(matrix_slope, places, owner[matrix.row], (len(keys), count)),
        np.bincount(places, matrix.data, len(keys)),
        _sparse(vector_slope, joined, owner, (size, count)),
        np.bincount(joined, vector, size),
    )


def _sparse(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> sp.csr_array:
    matrix = sp.csr_array((values, (rows.astype(np.int32), columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix
