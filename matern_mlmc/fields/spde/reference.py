"""The plain way to solve the field's equations: PETSc, one sample after another."""

from matern_mlmc.support.libraries import PETSc

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from matern_mlmc.assembly.petsc_solvers import PetscOptions, PetscSolver, destroy_with
from matern_mlmc.batched.lanes import LANES, from_batch, to_batch
from matern_mlmc.errors import SampleError
from matern_mlmc.support.arrays import Floats


class ReferenceSolver:
    """Solves with one matrix, which is factorised or given its preconditioner once."""

    def __init__(self, matrix: sp.csr_array, options: PetscOptions) -> None:
        matrix.sort_indices()
        self._matrix = matrix
        pattern = (each.astype(PETSc.IntType) for each in (matrix.indptr, matrix.indices))
        operator = PETSc.Mat().createAIJ(
            matrix.shape, csr=(*pattern, matrix.data), comm=PETSc.COMM_SELF
        )
        operator.setOption(PETSc.Mat.Option.SPD, True)
        self._solver = PetscSolver.linear(operator, options)
        self._x, self._b = operator.createVecs()
        destroy_with(self, operator, self._x, self._b)

    def __call__(self, loads: Floats) -> Floats:
        samples = np.array(from_batch(loads, len(loads) * LANES), order="C")
        for sample in samples:
            self._b.setArray(sample)
            try:
                self._solver.solve(self._b, self._x)
                sample[:] = self._x.array_r
            except SampleError:
                sample[:] = splu(self._matrix.tocsc()).solve(sample)
        return to_batch(samples)
