"""A PETSc solver that is kept from sample to sample, and never fails silently."""

import itertools
import weakref
from collections.abc import Mapping
from typing import Any

from matern_mlmc.libraries import PETSc

from matern_mlmc.errors import SampleError

type PetscOptions = Mapping[str, object]

CHOLESKY: PetscOptions = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_ordering_type": "nd",
}
MULTIGRID: PetscOptions = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11}

_numbers = itertools.count()


def default_options(dimension: int, unknowns: int, *, fixed: bool) -> PetscOptions:
    """For a positive definite matrix. A `fixed` one is factorised once, so a larger one pays."""
    largest = (600_000 if fixed else 30_000) if dimension < 3 else (30_000 if fixed else 3_000)
    return CHOLESKY if unknowns <= largest else MULTIGRID


def destroy_with(owner: object, *objects: Any) -> None:
    """Free PETSc objects along with `owner`. Left to themselves they hold on to communicators."""
    for each in objects:
        weakref.finalize(owner, each.destroy).atexit = False


class LinearSolver:
    """Solves with whatever `matrix` holds at the time. An unchanged one is not factorised again."""

    def __init__(self, matrix: PETSc.Mat, options: PetscOptions) -> None:
        self._ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self._ksp.setOperators(matrix)
        prefix = f"matern_mlmc_{next(_numbers)}_"
        self._ksp.setOptionsPrefix(prefix)
        self._database, self._unread = PETSc.Options(prefix), dict(options)
        destroy_with(self, self._ksp)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        try:
            if self._unread:
                self._solve_first(b, x)
            else:
                self._ksp.solve(b, x)
        except PETSc.Error as error:
            raise SampleError(f"PETSc failed: {error}") from error
        if (code := self._ksp.getConvergedReason()) <= 0:
            reasons = vars(PETSc.KSP.ConvergedReason)
            name = next((name for name, value in reasons.items() if value == code), code)
            raise SampleError(f"PETSc's solver did not converge ({name})")

    def _solve_first(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Some options are read only now. PETSc's global table is left as it was found."""
        for name, value in self._unread.items():
            self._database[name] = value
        try:
            self._ksp.setFromOptions()
            self._ksp.solve(b, x)
        finally:
            for name in self._unread:
                del self._database[name]
        self._unread = {}
