"""The batched path: the equation's system is formed and solved for eight samples at once."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.assembly.forms import assemble_matrix, assemble_vector, compile_form
from matern_mlmc.batched.lanes import from_batch, to_batch
from matern_mlmc.batched.solvers import VaryingSolver, is_positive_definite
from matern_mlmc.batched.sparse import BilinearForm, LinearMap, Pattern
from matern_mlmc.fem.analysis import degree_in
from matern_mlmc.fem.equation import Discrete
from matern_mlmc.fem.linear_system import LinearSystem, NotBatchable, linear_system
from matern_mlmc.fem.outputs import Output


class BatchedPath:
    """Solves J(k) δ = −F(u₀; k) for the free unknowns. It is tuned on a `typical` field.

    Unless the equation is known to be `definite`, that is tested at the typical field.
    """

    def __init__(self, problem: Discrete, typical: Floats, *, definite: bool) -> None:
        system, free = linear_system(problem), problem.free
        number = np.full(len(problem.start), -1, np.int32)
        number[free] = np.arange(len(free))
        rows, columns = number[system.rows], number[system.columns]
        inner = np.flatnonzero((rows >= 0) & (columns >= 0))
        starts = np.searchsorted(rows[inner], np.arange(len(free) + 1)).astype(np.int32)
        self._coefficients, self._start, self._free = system.coefficients, problem.start, free
        self._entries = LinearMap(system.entries[inner], system.constant_entries[inner])
        self._load = LinearMap(-system.residual[free], -system.constant_residual[free])

        def matrix(field: Floats) -> sp.csr_array:
            values = self._entries(self._coefficients(to_batch(field[None])))[0, :, 0].copy()
            return sp.csr_array((values, columns[inner], starts), shape=(len(free), len(free)))

        if not definite:
            uneven = matrix(typical + np.sin(np.arange(len(typical))))
            if np.abs((uneven - uneven.T).data).max(initial=0) > 1e-12 * abs(uneven).max():
                raise NotBatchable("its matrix is not symmetric")
            if not is_positive_definite(matrix(typical)):
                raise NotBatchable("its matrix is not positive definite")
        block = problem.solution.function_space.dofmap.bs
        self._solve = VaryingSolver(matrix(typical), free % block if block > 1 else None)

        self._outputs, awkward = [], {}
        for place, output in enumerate(problem.outputs.values()):
            if output.form and not _is_quadratic(output.form, problem):
                awkward[place], output = output.form, replace(output, form=None)
            self._outputs.append(_Quadratic(output, problem, system))
        self._one_by_one = _OneByOne(awkward, problem) if awkward else None
        self.has_gradients, self._pattern = not awkward, Pattern(starts, columns[inner])

    def __call__(self, fields: Floats, samples: int, nodes: Ints | None = None) -> Floats:
        """The quantities (samples, quantities) for a batch of the field, or u at some `nodes`."""
        k = self._coefficients(fields)
        steps = self._solve(self._entries(k), self._load(k))
        if nodes is not None:
            solutions = np.tile(self._start, (samples, 1))
            solutions[:, self._free] += from_batch(steps, samples)
            return solutions[:, nodes]
        values = np.column_stack([output(k, steps).ravel()[:samples] for output in self._outputs])
        if self._one_by_one:
            self._one_by_one.add(values, from_batch(fields, samples), from_batch(steps, samples))
        return values

    def gradient(self, fields: Floats, quantity: int) -> Floats:
        """Of a quantity in the field, for a batch of one pack, by solving the adjoint problem."""
        k = self._coefficients(fields)
        entries = self._entries(k)
        step = self._solve(entries, self._load(k))[0]
        in_k, in_step = self._outputs[quantity % len(self._outputs)].gradients(k[0], step)
        adjoint = self._solve(entries, np.ascontiguousarray(in_step[None]))[0]
        products = adjoint[self._pattern.rows()] * step[self._pattern.columns]
        in_k += self._load.matrix.T @ adjoint - self._entries.matrix.T @ products
        return self._coefficients.pull_back(fields, in_k)


def _is_quadratic(form: ufl.Form, problem: Discrete) -> bool:
    return problem.field not in form.coefficients() and degree_in(form, [problem.solution]) <= 2


class _Quadratic:
    """A quantity as c + g·δ + δᵀ Q δ + h·k + kᵀ B δ, with δ on the free unknowns."""

    def __init__(self, output: Output, problem: Discrete, system: LinearSystem) -> None:
        u, free, size = problem.solution, problem.free, len(problem.start)
        constant, gradient = 0.0, np.zeros(size)
        self._square = self._mixed = self._of_coefficients = None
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
                self._square = BilinearForm(sp.tril(half) + sp.triu(half, 1).T)
        if output.reaction is not None:
            weights = output.reaction[system.rows]
            used = np.flatnonzero(weights)
            # Sums the entries of J into wᵀJ.
            places = used, system.columns[used]
            gather = sp.csr_array((weights[used], places), shape=(len(weights), size))
            constant += float(output.reaction @ system.constant_residual)
            gradient += system.constant_entries @ gather
            self._of_coefficients = LinearMap(sp.csr_array([output.reaction @ system.residual]))
            self._mixed = BilinearForm((gather.T @ system.entries)[free].T)
        self._linear = LinearMap(sp.csr_array(gradient[None, free]), np.array([constant]))

    def __call__(self, k: Floats, steps: Floats) -> Floats:
        total = self._linear(steps)[:, 0]
        if self._square:
            total += self._square(steps, steps)
        if self._mixed and self._of_coefficients:
            total += self._mixed(k, steps) + self._of_coefficients(k)[:, 0]
        return total

    def gradients(self, k: Floats, step: Floats) -> tuple[Floats, Floats]:
        """In k and in δ, for one pack."""
        in_k, in_step = np.zeros_like(k), self._linear.matrix.toarray().T + np.zeros_like(step)
        if self._square:
            in_step += self._square.matrix @ step + self._square.matrix.T @ step
        if self._mixed and self._of_coefficients:
            in_k += self._of_coefficients.matrix.toarray().T + self._mixed.matrix @ step
            in_step += self._mixed.matrix.T @ k
        return in_k, in_step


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
