"""The plain path, which serves any form and is the reference: DOLFINx and PETSc, once a sample."""

from collections.abc import Sequence
from typing import Any

from matern_mlmc.libraries import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from matern_mlmc.arrays import Floats, Ints
from matern_mlmc.assembly import petsc_solvers
from matern_mlmc.assembly.forms import compile_form
from matern_mlmc.assembly.petsc_solvers import PetscOptions, Solver, destroy_with
from matern_mlmc.batched.lanes import from_batch
from matern_mlmc.errors import SampleError
from matern_mlmc.fem.equation import Discrete
from matern_mlmc.sampling.draws import Draws, RandomDraws

_STEPS = 16  # from the typical field to a sample that defeats the solver


class PlainPath:
    """Forms, matrix and solver are made once.

    A `definite` problem, linear and positive definite, takes one solve of J δ = −F(u₀). Any other
    takes Newton's method, which also shows whether the equation has been solved.
    """

    def __init__(
        self, problem: Discrete, *, definite: bool, options: PetscOptions | None = None
    ) -> None:
        self._problem, self._definite = problem, definite
        self._field, self._u = problem.field.x.array, problem.solution.x.array
        self._random = [array for array, _ in problem.draw(RandomDraws(2))]
        self.failure = ""  # why a solve first failed
        self._fixed = np.setdiff1d(np.arange(len(self._u)), problem.free)
        # The equation's own conditions may be on another space like the solution's, which assembly
        # would ignore.
        space, fixed = problem.solution.function_space, self._fixed.astype(np.int32)
        self._bcs = [fem.dirichletbc(fem.Function(space), [fixed, fixed], space)]
        self._residual = compile_form(problem.residual)
        self._jacobian = compile_form(ufl.derivative(problem.residual, problem.solution))
        self._outputs = list(problem.outputs.values())
        self._forms = [compile_form(q.form) if q.form else None for q in self._outputs]
        self._matrix = petsc.create_matrix(self._jacobian)
        self._x, self._f = self._matrix.createVecs()
        self._work = np.zeros(len(self._u))
        destroy_with(self, self._matrix, self._x, self._f)
        if definite:
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
            dimension = problem.field.function_space.mesh.topology.dim
            options = options or petsc_solvers.for_definite(dimension, len(self._u), fixed=False)
            self._solver = Solver.linear(self._matrix, {**options, **problem.petsc_options})
        else:
            options = options or petsc_solvers.for_any(problem.petsc_options)
            self._solver = Solver.newton(self._matrix, self._f, self._update, options)

    def draw(self, draws: Draws) -> list[Floats]:
        """The equation's own random coefficients."""
        return [values for _, values in self._problem.draw(draws)]

    def __call__(
        self, fields: Floats, samples: int, own: Sequence[Floats] = (), nodes: Ints | None = None
    ) -> Floats:
        """The quantities (samples, quantities) for a batch of the field, and rows of the equation's
        `own` random coefficients; NaN if a solve fails. With `nodes`, u there instead."""
        values = np.full((samples, len(self._outputs if nodes is None else nodes)), np.nan)
        for row, field, *others in zip(values, from_batch(fields, samples), *own, strict=True):
            self._begin(others)
            try:
                self._solve(field)
                row[:] = self._quantities(nodes)
            except SampleError as error:
                self.failure = self.failure or str(error).splitlines()[-1].removeprefix("[0] ")
        return values

    def persist(
        self, field: Floats, typical: Floats, own: Sequence[Floats], nodes: Ints | None
    ) -> Floats:
        """One sample's quantities, or `SampleError`. If the solver fails from the first guess, it
        is led there in steps from the `typical` field."""
        self._begin(own)
        try:
            self._solve(field)
        except SampleError:
            self._begin(own)
            for share in np.linspace(0, 1, _STEPS + 1):
                self._solve(typical + share * (field - typical))
        if not np.isfinite(values := np.array(self._quantities(nodes))).all():
            raise SampleError("a quantity is not finite")
        return values

    def _begin(self, own: Sequence[Floats]) -> None:
        self._u[:] = self._problem.start
        for array, values in zip(self._random, own, strict=True):
            array[...] = values
        for bc in self._problem.bcs if self._random else ():  # whose values may be among those
            bc.set(self._u)

    def _solve(self, field: Floats) -> None:
        self._field[:] = field
        if self._definite:
            self._assemble_matrix()
            self._assemble_residual(self._f)
            self._solver.solve(self._f, self._x)
            self._u -= self._x.array_r
        else:
            self._x.setArray(self._u)
            self._solver.solve(None, self._x)
            self._u[:] = self._x.array_r

    def _quantities(self, nodes: Ints | None) -> Any:
        if nodes is not None:
            return self._u[nodes]
        if any(output.reaction is not None for output in self._outputs):
            self._assemble_residual()
        return [
            (0.0 if form is None else fem.assemble_scalar(form))
            + (0.0 if output.weights is None else output.weights @ self._u)
            + (0.0 if output.reaction is None else output.reaction @ self._work)
            for output, form in zip(self._outputs, self._forms, strict=True)
        ]

    def _update(self, x: PETSc.Vec, residual: PETSc.Vec | None) -> None:
        """For Newton's method: at x, fill the residual if one is given, and else the matrix."""
        self._u[:] = x.array_r
        if residual is None:
            self._assemble_matrix()
        else:
            self._assemble_residual(residual)

    def _assemble_matrix(self) -> None:
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._jacobian, bcs=self._bcs)
        self._matrix.assemble()

    def _assemble_residual(self, free_part: PETSc.Vec | None = None) -> None:
        np.negative(self._problem.load, out=self._work)
        fem.assemble_vector(self._work, self._residual)
        if free_part is not None:
            self._work[self._fixed] = 0.0
            free_part.setArray(self._work)
