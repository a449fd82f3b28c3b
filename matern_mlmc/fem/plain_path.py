"""The plain path, which is the reference: DOLFINx assembles and PETSc solves, once a sample."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from matern_mlmc.arrays import Floats
from matern_mlmc.assembly.forms import compile_form
from matern_mlmc.assembly.linear_solver import (
    LinearSolver,
    PETSc,
    PetscOptions,
    default_options,
    destroy_with,
)
from matern_mlmc.batched.lanes import from_batch
from matern_mlmc.fem.level import Equation, Level, starting_point


class PlainPath:
    """Solves J δ = −F(u₀) from a first guess u₀, with forms, matrix and solver made once."""

    def __init__(
        self, level: Level, equation: Equation, options: PetscOptions | None = None
    ) -> None:
        self._conductivity, self._u = level.conductivity.x.array, equation.solution.x.array
        self._bcs = list(equation.bcs)
        self._start, free = starting_point(equation)
        self._fixed = np.setdiff1d(np.arange(len(self._u)), free)
        self._residual = compile_form(equation.residual)
        self._jacobian = compile_form(ufl.derivative(equation.residual, equation.solution))
        self._outputs = list(equation.quantities.values())
        self._forms = [compile_form(q.form) if q.form else None for q in self._outputs]
        self._matrix = petsc.create_matrix(self._jacobian)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._load, self._step = np.zeros((2, len(self._u)))
        self._vectors = [
            PETSc.Vec().createWithArray(x, comm=PETSc.COMM_SELF) for x in (self._load, self._step)
        ]
        destroy_with(self, self._matrix, *self._vectors)
        options = options or default_options(level.source.dimension, len(free), fixed=False)
        self._solver = LinearSolver(self._matrix, options)

    def __call__(self, conductivities: Floats, samples: int) -> Floats:
        """The quantities, of shape (samples, quantities), for a batch of conductivities."""
        return np.array([self._sample(each) for each in from_batch(conductivities, samples)])

    def _sample(self, conductivity: Floats) -> list[Any]:
        self._conductivity[:], self._u[:] = conductivity, self._start
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._jacobian, bcs=self._bcs)
        self._matrix.assemble()
        self._assemble_residual()[self._fixed] = 0.0
        self._vectors[0].stateIncrease()  # or PETSc would trust the norm that it has cached
        self._solver.solve(*self._vectors)
        self._u -= self._step

        if any(output.reaction is not None for output in self._outputs):
            self._assemble_residual()
        return [
            (0.0 if form is None else fem.assemble_scalar(form))
            + (0.0 if output.weights is None else output.weights @ self._u)
            + (0.0 if output.reaction is None else output.reaction @ self._load)
            for output, form in zip(self._outputs, self._forms, strict=True)
        ]

    def _assemble_residual(self) -> Floats:
        self._load[:] = 0.0
        return fem.assemble_vector(self._load, self._residual)
