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
from matern_mlmc.batched.solvers import VaryingSolver, is_positive_definite
from matern_mlmc.batched.sparse import BilinearForm, LinearMap, Pattern
from matern_mlmc.fem.discrete import Discrete
from matern_mlmc.fem.paths.analysis import degree_in
from matern_mlmc.fem.paths.assembled import assembled
from matern_mlmc.fem.paths.batched import BatchedPath, Quadratic
from matern_mlmc.fem.paths.linear_system import LinearSystem, each_change, linear_system
from matern_mlmc.fem.paths.moving import MovingHeads
from matern_mlmc.fem.paths.protocol import Functional, Prepared, Unsuitable
from matern_mlmc.physics.readings import Reading, added
from matern_mlmc.support.arrays import Floats, Ints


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

    def on_pattern(entries: Floats) -> sp.csr_array:
        return sp.csr_array((entries[inner], *pattern[::-1]), shape=(len(free), len(free)))

    def matrix(field: Floats) -> sp.csr_array:
        return on_pattern(system.at(field))

    if not definite and len(free):
        uneven = matrix(typical + np.sin(np.arange(len(typical))))
        for each in [uneven, *map(on_pattern, system.slopes(len(problem.constants)))]:
            require_symmetric(each)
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
        len(problem.constants),
        _moving_heads(problem, system, rows) if problem.lifts.any() else None,
    )
    return path, functools.partial(batched_reading, problem, system)


def require_symmetric(matrix: sp.csr_array) -> None:
    if np.abs((matrix - matrix.T).data).max(initial=0) > 1e-12 * abs(matrix).max():
        raise Unsuitable("its matrix is not symmetric")


def _moving_heads(problem: Discrete, system: LinearSystem, rows: Ints) -> MovingHeads:
    """`rows` has the place among the free unknowns of each entry's row, or −1."""
    lifts, count = sp.csr_array(problem.lifts.T), len(problem.constants)
    inside = np.flatnonzero(rows >= 0)
    pairs = lifts[system.columns[inside]].tocoo()
    entries = inside[pairs.row]
    keys, places = np.unique(
        rows[entries].astype(np.int64) * count + pairs.col, return_inverse=True
    )
    sums = sp.csr_array((pairs.data, (places, entries)), (len(keys), len(rows)))
    neighbours, owners = np.unique(keys // count, return_inverse=True)
    gather = (np.ones(len(keys)), (owners, np.arange(len(keys))))
    return MovingHeads(
        lifts,
        LinearMap(sums @ system.entries, sums @ system.constant_entries),
        keys % count,
        neighbours,
        LinearMap(sp.csr_array(gather, (len(neighbours), len(keys)))),
    )


def batched_reading(problem: Discrete, system: LinearSystem, functional: Functional) -> Reading:
    """Return the batched path's reading of a functional.

    A form that contains the field, or is more than quadratic in u, is assembled by DOLFINx. So is
    one with parameters, unless it is linear in them and in u.
    """
    form = functional.form
    if form is None or (not problem.has_field(form) and _is_simple(form, problem)):
        return _quadratic(functional, problem, system)
    rest = _quadratic(replace(functional, form=None), problem, system)
    return added([rest, assembled(form, problem)])


def _is_simple(form: ufl.Form, problem: Discrete) -> bool:
    in_changes = degree_in(form, [*problem.constants.values()]) if problem.constants else 0
    return in_changes <= 1 and degree_in(form, [problem.solution]) <= 2 - in_changes


def _quadratic(functional: Functional, problem: Discrete, system: LinearSystem) -> Quadratic:
    u, free, size = problem.solution, problem.free, len(problem.start)
    constant, gradient, square = functional.constant, np.zeros(size), None
    in_k, mixed = np.zeros(count := system.entries.shape[1]), sp.csr_array((size, count))
    steps = sp.eye_array(size, format="csr")[free]  # the change in u for a unit of each step
    if problem.lifts.any():
        steps = sp.vstack([steps, sp.csr_array(problem.lifts)], format="csr")
    if functional.weights is not None:
        constant += float(functional.weights @ problem.start)
        gradient += functional.weights
    for place, offset, weights in functional.varying:
        place += count - len(problem.constants)
        in_k[place] += offset + (0 if weights is None else weights @ problem.start)
        if weights is not None:
            used = np.flatnonzero(weights)
            mixed += sp.csr_array((weights[used], (used, np.full(len(used), place))), mixed.shape)
    if functional.form is not None:
        value = fem.assemble_scalar(whole := compile_form(functional.form))
        degree = degree_in(functional.form, [u])
        first = ufl.derivative(functional.form, u)
        linear = compile_form(expand_derivatives(first)) if degree >= 1 else None
        slopes = assemble_vector(linear) if linear else np.zeros(size)
        constant, gradient = constant + value, gradient + slopes
        for place, step in enumerate(each_change(problem), count - len(problem.constants)):
            in_k[place] += (fem.assemble_scalar(whole) - value) / step
            more = (assemble_vector(linear) - slopes) / step if linear else slopes
            used = np.flatnonzero(more)
            mixed += sp.csr_array((more[used], (used, np.full(len(used), place))), mixed.shape)
        if degree == 2:
            second = expand_derivatives(ufl.derivative(first, u))
            half = steps @ assemble_matrix(compile_form(second)) @ steps.T / 2
            square = BilinearForm(sp.tril(half) + sp.triu(half, 1).T)
    if functional.reaction is not None:
        weights = functional.reaction[system.rows]
        used = np.flatnonzero(weights)
        # Sums the entries of J into wᵀJ.
        gather = sp.csr_array((weights[used], (used, system.columns[used])), (len(weights), size))
        constant += float(functional.reaction @ system.constant_residual)
        gradient += system.constant_entries @ gather
        in_k += functional.reaction @ system.residual
        mixed += gather.T @ system.entries
    reaction = None
    if in_k.any() or mixed.nnz:
        reaction = LinearMap(sp.csr_array(in_k[None])), BilinearForm((steps @ mixed).T)
    in_steps = LinearMap(sp.csr_array((steps @ gradient)[None]), np.array([constant]))
    return Quadratic(in_steps, square, reaction)
