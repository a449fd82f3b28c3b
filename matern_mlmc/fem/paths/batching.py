"""Derives the batched path from an equation's forms."""

import functools
from dataclasses import replace

import matern_mlmc.support.libraries  # noqa: F401

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from matern_mlmc.assembly.forms import assemble_matrix, assemble_vector, compile_form
from matern_mlmc.batched.lanes import to_batch
from matern_mlmc.batched.solvers import VaryingSolver, is_positive_definite
from matern_mlmc.batched.sparse import BilinearForm, LinearMap, Pattern
from matern_mlmc.fem.equation import Discrete
from matern_mlmc.fem.paths.analysis import degree_in
from matern_mlmc.fem.paths.assembled import added, assembled
from matern_mlmc.fem.paths.batched import BatchedPath, Quadratic
from matern_mlmc.fem.paths.linear_system import LinearSystem, linear_system
from matern_mlmc.fem.paths.protocol import Functional, Prepared, Unsuitable
from matern_mlmc.physics.readings import Reading
from matern_mlmc.support.arrays import Floats


def batched_path(problem: Discrete, typical: Floats, *, definite: bool) -> Prepared:
    """Derive the batched path, and tune its solver on a `typical` field.

    Unless the equation is known to be symmetric and positive `definite`, that is tested.
    """
    system, free = linear_system(problem), problem.free
    number = np.full(len(problem.start), -1, np.int32)
    number[free] = np.arange(len(free))
    rows, columns = number[system.rows], number[system.columns]
    inner = np.flatnonzero((rows >= 0) & (columns >= 0))
    starts = np.searchsorted(rows[inner], np.arange(len(free) + 1)).astype(np.int32)
    pattern = Pattern(starts, columns[inner])

    def matrix(field: Floats) -> sp.csr_array:
        k = system.coefficients(to_batch(field[None]))[0, :, 0]
        values = (system.entries @ k + system.constant_entries)[inner]
        return sp.csr_array((values, *pattern[::-1]), shape=(len(free), len(free)))

    if not definite and len(free):
        uneven = matrix(typical + np.sin(np.arange(len(typical))))
        if np.abs((uneven - uneven.T).data).max(initial=0) > 1e-12 * abs(uneven).max():
            raise Unsuitable("its matrix is not symmetric")
        if not is_positive_definite(matrix(typical)):
            raise Unsuitable("its matrix is not positive definite")

    lower, block = inner[pattern.in_lower()], problem.solution.function_space.dofmap.bs
    path = BatchedPath(
        system.coefficients,
        LinearMap(system.entries[lower], system.constant_entries[lower]),
        pattern.lower(),
        LinearMap(-system.residual[free], -system.constant_residual[free]),
        VaryingSolver(matrix(typical), free % block if block > 1 else None),
        problem.start,
        free,
    )
    return path, functools.partial(_reading, problem, system)


def _reading(problem: Discrete, system: LinearSystem, functional: Functional) -> Reading:
    """Return the batched path's reading of a functional.

    A form that contains the field, or is more than quadratic in u, is assembled by DOLFINx.
    """
    form = functional.form
    if form is None or (not problem.has_field(form) and degree_in(form, [problem.solution]) <= 2):
        return _quadratic(functional, problem, system)
    rest = _quadratic(replace(functional, form=None), problem, system)
    return added([rest, assembled(form, problem)])


def _quadratic(functional: Functional, problem: Discrete, system: LinearSystem) -> Quadratic:
    u, free, size = problem.solution, problem.free, len(problem.start)
    constant, gradient, square, reaction = 0.0, np.zeros(size), None, None
    if functional.weights is not None:
        constant += float(functional.weights @ problem.start)
        gradient += functional.weights
    if functional.form is not None:
        constant += fem.assemble_scalar(compile_form(functional.form))
        degree = degree_in(functional.form, [u])
        first = ufl.derivative(functional.form, u)
        if degree >= 1:
            gradient += assemble_vector(compile_form(expand_derivatives(first)))
        if degree == 2:
            second = expand_derivatives(ufl.derivative(first, u))
            half = assemble_matrix(compile_form(second))[free][:, free] / 2
            square = BilinearForm(sp.tril(half) + sp.triu(half, 1).T)
    if functional.reaction is not None:
        weights = functional.reaction[system.rows]
        used = np.flatnonzero(weights)
        # Sums the entries of J into wᵀJ.
        gather = sp.csr_array((weights[used], (used, system.columns[used])), (len(weights), size))
        constant += float(functional.reaction @ system.constant_residual)
        gradient += system.constant_entries @ gather
        reaction = (
            LinearMap(sp.csr_array([functional.reaction @ system.residual])),
            BilinearForm((gather.T @ system.entries)[free].T),
        )
    linear = LinearMap(sp.csr_array(gradient[None, free]), np.array([constant]))
    return Quadratic(linear, square, reaction)
