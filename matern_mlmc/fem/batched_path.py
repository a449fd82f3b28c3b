"""The batched path: the equation's system is formed and solved for eight samples at once."""

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.assembly.forms import assemble_matrix, assemble_vector, compile_form
from matern_mlmc.batched.solvers import VaryingSolver
from matern_mlmc.batched.sparse import BilinearForm, LinearMap
from matern_mlmc.fem.level import Equation, Level, Output, starting_point
from matern_mlmc.fem.linear_system import LinearSystem, linear_system


class BatchedPath:
    """Solves J(k) δ = −F(u₀; k) for the free unknowns. It is tuned on a `typical` k."""

    def __init__(self, level: Level, equation: Equation, typical: Floats) -> None:
        u = equation.solution
        u.x.array[:], free = starting_point(equation)
        system = linear_system(level, equation)
        number = np.full(len(u.x.array), -1, np.int32)
        number[free] = np.arange(len(free))
        rows, columns = number[system.rows], number[system.columns]
        inner = np.flatnonzero((rows >= 0) & (columns >= 0))

        entries, constant = system.entries[inner], system.constant_entries[inner]
        self._entries = LinearMap(entries, constant)
        self._load = LinearMap(-system.residual[free], -system.constant_residual[free])
        starts = np.searchsorted(rows[inner], np.arange(len(free) + 1)).astype(np.int32)
        matrix = (entries @ typical + constant, columns[inner], starts)
        self._solve = VaryingSolver(sp.csr_array(matrix, shape=(len(free), len(free))))
        self._outputs = [_Quadratic(q, u, system, free) for q in equation.quantities.values()]

    def __call__(self, conductivities: Floats, samples: int) -> Floats:
        """The quantities, of shape (samples, quantities), for a batch of conductivities."""
        steps = self._solve(self._entries(conductivities), self._load(conductivities))
        values = [output(conductivities, steps).ravel()[:samples] for output in self._outputs]
        return np.column_stack(values)


class _Quadratic:
    """A quantity as c + g·δ + δᵀ Q δ + h·k + kᵀ B δ, with δ on the free unknowns."""

    def __init__(self, output: Output, u: fem.Function, system: LinearSystem, free: Ints) -> None:
        size = len(u.x.array)
        constant, gradient = 0.0, np.zeros(size)
        self._square = self._mixed = self._of_conductivity = None
        if output.weights is not None:
            constant += float(output.weights @ u.x.array)
            gradient += output.weights
        if output.form is not None:
            first = expand_derivatives(ufl.derivative(output.form, u))
            second = expand_derivatives(ufl.derivative(first, u))
            constant += fem.assemble_scalar(compile_form(output.form))
            gradient += assemble_vector(compile_form(first))
            if not second.empty():
                half = assemble_matrix(compile_form(second))[free][:, free] / 2
                self._square = BilinearForm(sp.tril(half) + sp.triu(half, 1).T)
        if output.reaction is not None:
            weights = output.reaction[system.rows]
            used = np.flatnonzero(weights)
            # Sums the entries of J into wᵀJ.
            gather = sp.csr_array(
                (weights[used], (used, system.columns[used])), (len(weights), size)
            )
            constant += float(output.reaction @ system.constant_residual)
            gradient += system.constant_entries @ gather
            self._of_conductivity = LinearMap(sp.csr_array([output.reaction @ system.residual]))
            self._mixed = BilinearForm((gather.T @ system.entries)[free].T)
        self._linear = LinearMap(sp.csr_array(gradient[None, free]), np.array([constant]))

    def __call__(self, conductivities: Floats, steps: Floats) -> Floats:
        total = self._linear(steps)[:, 0]
        if self._square:
            total += self._square(steps, steps)
        if self._mixed and self._of_conductivity:
            total += (
                self._mixed(conductivities, steps) + self._of_conductivity(conductivities)[:, 0]
            )
        return total
