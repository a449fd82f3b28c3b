"""Derives the batched path from an equation's forms."""

from dataclasses import replace

import matern_mlmc.libraries  # noqa: F401

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from matern_mlmc.arrays import Floats
from matern_mlmc.assembly.forms import assemble_matrix, assemble_vector, compile_form
from matern_mlmc.batched.lanes import to_batch
from matern_mlmc.batched.solvers import VaryingSolver, is_positive_definite
from matern_mlmc.batched.sparse import BilinearForm, LinearMap, Pattern
from matern_mlmc.fem.analysis import degree_in
from matern_mlmc.fem.batched_path import BatchedPath, Quadratic
from matern_mlmc.fem.equation import Discrete
from matern_mlmc.fem.linear_system import LinearSystem, NotBatchable, linear_system
from matern_mlmc.fem.outputs import Output


def batched_path(problem: Discrete, typical: Floats, *, definite: bool) -> BatchedPath:
    """Tuned on a `typical` field. Unless the equation is known to be `definite`, that is tested."""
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
            raise NotBatchable("its matrix is not symmetric")
        if not is_positive_definite(matrix(typical)):
            raise NotBatchable("its matrix is not positive definite")

    outputs, awkward = [], {}
    for place, output in enumerate(problem.outputs.values()):
        if output.form and not _is_quadratic(output.form, problem):
            awkward[place], output = output.form, replace(output, form=None)
        outputs.append(_quadratic(output, problem, system))
    lower, block = inner[pattern.in_lower()], problem.solution.function_space.dofmap.bs
    return BatchedPath(
        system.coefficients,
        LinearMap(system.entries[lower], system.constant_entries[lower]),
        pattern.lower(),
        LinearMap(-system.residual[free], -system.constant_residual[free]),
        VaryingSolver(matrix(typical), free % block if block > 1 else None),
        problem.start,
        free,
        outputs,
        _OneByOne(awkward, problem).add if awkward else None,
    )


def _is_quadratic(form: ufl.Form, problem: Discrete) -> bool:
    return problem.field not in form.coefficients() and degree_in(form, [problem.solution]) <= 2


def _quadratic(output: Output, problem: Discrete, system: LinearSystem) -> Quadratic:
    u, free, size = problem.solution, problem.free, len(problem.start)
    constant, gradient, square, reaction = 0.0, np.zeros(size), None, None
    if output.weights is not None:
        constant += float(output.weights @ problem.start)
        gradient += output.weights
    if output.form is not None:
        constant += fem.assemble_scalar(compile_form(output.form))
        degree = degree_in(output.form, [u])
        first = ufl.derivative(output.form, u)
        if degree >= 1:
            gradient += assemble_vector(compile_form(expand_derivatives(first)))
        if degree == 2:
            second = expand_derivatives(ufl.derivative(first, u))
            half = assemble_matrix(compile_form(second))[free][:, free] / 2
            square = BilinearForm(sp.tril(half) + sp.triu(half, 1).T)
    if output.reaction is not None:
        weights = output.reaction[system.rows]
        used = np.flatnonzero(weights)
        # Sums the entries of J into wᵀJ.
        gather = sp.csr_array((weights[used], (used, system.columns[used])), (len(weights), size))
        constant += float(output.reaction @ system.constant_residual)
        gradient += system.constant_entries @ gather
        reaction = (
            LinearMap(sp.csr_array([output.reaction @ system.residual])),
            BilinearForm((gather.T @ system.entries)[free].T),
        )
    linear = LinearMap(sp.csr_array(gradient[None, free]), np.array([constant]))
    return Quadratic(linear, square, reaction)


class _OneByOne:
    """Any other quantities, by their place: DOLFINx assembles them for each sample."""

    def __init__(self, forms: dict[int, ufl.Form], problem: Discrete) -> None:
        self._forms = {place: compile_form(form) for place, form in forms.items()}
        self._problem = problem

    def add(self, values: Floats, fields: Floats, steps: Floats) -> None:
        problem = self._problem
        for row, field, step in zip(values, fields, steps, strict=True):
            problem.field.x.array[:] = field
            problem.solution.x.array[problem.free] = problem.start[problem.free] + step
            for place, form in self._forms.items():
                row[place] += fem.assemble_scalar(form)
