"""An equation's matrix and residual as sparse linear functions of its random coefficients.

They are read off the equation's own form. With its test and trial functions replaced by
discontinuous ones, DOLFINx's assembly keeps the cells apart. Setting the same quadrature point's
coefficient to one in every cell then gives all their contributions in one assembly.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import matern_mlmc.support.libraries  # noqa: F401

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from matern_mlmc.assembly.forms import assemble_matrix, assemble_vector, compile_form
from matern_mlmc.batched.lanes import to_batch
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.fem.discrete import Discrete
from matern_mlmc.fem.paths import analysis
from matern_mlmc.fem.paths.coefficients import Coefficients
from matern_mlmc.fem.paths.protocol import Unsuitable
from matern_mlmc.support.arrays import Floats, Ints

# The forms are linear in a change, so any step gives its slope. A long one keeps the digits of a
# slope that is far smaller than the rest of the form.
_STEP = 2.0**100


@dataclass(frozen=True)
class LinearSystem:
    """The system F(u₀ + δ) − load = residual + J δ.

    The residual and J are each a constant part plus a linear map of the coefficients k. Those
    are the `coefficients` of the field, followed by the changes of any parameters' factors.
    """

    coefficients: Coefficients
    rows: Ints  # of J's entries, sorted by row and then by column
    columns: Ints
    entries: sp.csr_array
    constant_entries: Floats
    residual: sp.csr_array
    constant_residual: Floats

    def at(self, field: Floats) -> Floats:
        """Return J's entries for one sample's Z, at the parameters' means."""
        k = self.coefficients(to_batch(field[None]))[0, :, 0]
        return self.entries @ np.pad(k, (0, self.entries.shape[1] - len(k))) + self.constant_entries

    def slopes(self, changes: int) -> Floats:
        """Return a row of J's entries for each of the factors' changes."""
        return self.entries[:, self.entries.shape[1] - changes :].toarray().T


def linear_system(problem: Discrete) -> LinearSystem:
    u, size = problem.solution, len(problem.start)
    if problem.random:
        raise Unsuitable("it has random coefficients of its own")
    broken = _broken(u.function_space)
    if any(each.integral_type() == "interior_facet" for each in problem.residual.integrals()):
        raise Unsuitable("it has integrals over interior facets")
    if analysis.degree_in(problem.residual, [u]) > 1:
        raise Unsuitable("it is not linear in the solution")
    points, at_points = _sample_points(problem)
    constants = [*problem.constants.values()]
    form, parts = analysis.separate(
        problem.residual, problem.fields, lambda: fem.Function(points), constants
    )
    if analysis.degree_in(form, parts.values()) > 1:
        raise Unsuitable("it is not linear in functions of the field alone, such as exp(Z)")
    if constants and analysis.degree_in(form, [*parts.values(), *constants]) > 1:
        raise Unsuitable(
            "it is not linear in its data with parameters, or has them times the field"
        )

    residual = ufl.replace(form, {form.arguments()[0]: ufl.TestFunction(broken)})
    vector_form = compile_form(residual)
    matrix_form = compile_form(ufl.derivative(residual, u, ufl.TrialFunction(broken)))
    u.x.array[:] = problem.start
    matrix, vector = assemble_matrix(matrix_form).tocoo(), assemble_vector(vector_form)

    # For each discontinuous unknown: the continuous one that it is part of, and its cell.
    joined, owner = np.empty((2, len(vector)), np.int32)
    joined[_unrolled(broken)] = _unrolled(u.function_space)
    owner[_unrolled(broken)] = np.arange(len(broken.dofmap.list))[:, None]
    keys = joined[matrix.row].astype(np.int64) * size + joined[matrix.col]
    links = [(place, link.tocoo()) for place, link in problem.links]
    linked = [link.row.astype(np.int64) * size + link.col for _, link in links]
    keys, places = np.unique(np.concatenate([keys, *linked]), return_inverse=True)
    places = places[: matrix.nnz]
    count = points.dofmap.list.size
    entries, loads = [sp.csr_array((len(keys), 0))], [sp.csr_array((size, 0))]
    for coefficient in parts.values():
        entries.append(sp.csr_array((len(keys), count)))
        loads.append(sp.csr_array((size, count)))
        for dofs in points.dofmap.list.T:
            coefficient.x.array[dofs] = 1.0
            slope = assemble_matrix(matrix_form).data - matrix.data
            entries[-1] += _sparse(slope, places, dofs[owner[matrix.row]], entries[-1].shape)
            slope = assemble_vector(vector_form) - vector
            loads[-1] += _sparse(slope, joined, dofs[owner], loads[-1].shape)
            coefficient.x.array[dofs] = 0.0
    for size_of_step, load in zip(each_change(problem), problem.loads, strict=True):
        slope = np.bincount(places, assemble_matrix(matrix_form).data - matrix.data, len(keys))
        entries.append(sp.csr_array(slope[:, None] / size_of_step))
        slope = np.bincount(joined, assemble_vector(vector_form) - vector, size)
        loads.append(sp.csr_array((slope / size_of_step - load)[:, None]))

    constant_entries = np.bincount(places, matrix.data, len(keys))
    constant_residual = np.bincount(joined, vector, size) - problem.load
    for (place, link), own in zip(links, linked, strict=True):
        more = np.bincount(np.searchsorted(keys, own), link.data, len(keys)), link @ problem.start
        if place is None:
            constant_entries, constant_residual = (
                constant_entries + more[0],
                constant_residual + more[1],
            )
        else:
            for each, values in zip((entries, loads), more, strict=True):
                each[place - len(constants)] += sp.csr_array(values[:, None])

    rows, columns = (each.astype(np.int32) for each in np.divmod(keys, size))
    return LinearSystem(
        Coefficients(
            [analysis.pointwise(x, problem.fields) for x in parts], at_points, len(problem.fields)
        ),
        rows,
        columns,
        sp.hstack(entries, format="csr"),
        constant_entries,
        sp.hstack(loads, format="csr"),
        constant_residual,
    )


def each_change(problem: Discrete) -> Iterator[float]:
    """Set one factor's change after another to a step, and yield the step's size."""
    for step in _STEP * np.eye(len(problem.constants)):
        problem.set_changes(step)
        yield _STEP
        problem.set_changes(0 * step)


def _broken(space: fem.FunctionSpace) -> fem.FunctionSpace:
    element = space.ufl_element()
    if element.is_mixed or element.family_name != "P" or element.is_symmetric:
        raise Unsuitable("its elements are not plain Lagrange ones")
    broken = basix.ufl.element(
        "Lagrange",
        element.cell_type,
        element.degree,
        element.lagrange_variant,
        discontinuous=True,
        shape=element.reference_value_shape or None,
    )
    return fem.functionspace(space.mesh, broken)


def _sample_points(problem: Discrete) -> tuple[fem.FunctionSpace, LinearMap | None]:
    """Return the space of the points where the form reads Z, and the map to them, if any."""
    space = problem.fields[0].function_space
    rules = {
        (each.integral_type(), *each.metadata().items())
        for each in problem.residual.integrals()
        if problem.has_field(each)
    }
    if space.ufl_element().degree == 0 or not rules:
        return space, None
    match list(rules):
        case [("cell", ("quadrature_degree", degree))]:
            element = basix.ufl.quadrature_element(space.mesh.basix_cell(), degree=degree)
        case _:
            raise Unsuitable("the field is in a boundary integral, or under two quadrature rules")
    points = fem.functionspace(space.mesh, element)
    table = space.ufl_element().tabulate(0, element.custom_quadrature()[0])[0]
    rows, columns, values = np.broadcast_arrays(
        points.dofmap.list[:, :, None], space.dofmap.list[:, None, :], table
    )
    return points, LinearMap(sp.csr_array((values.ravel(), (rows.ravel(), columns.ravel()))))


def _unrolled(space: fem.FunctionSpace) -> Ints:
    """Return each cell's unknowns, counting each component of a node separately."""
    block, nodes = space.dofmap.bs, space.dofmap.list
    return (block * nodes[..., None] + np.arange(block)).reshape(len(nodes), -1)


def _sparse(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((values, (rows.astype(np.int32), columns)), shape=shape)
