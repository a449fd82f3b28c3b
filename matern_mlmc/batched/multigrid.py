"""Conjugate gradients with algebraic multigrid, for a pack of systems with one pattern.

The prolongations come once from a typical matrix, by smoothed aggregation. Each sample gets its own
Galerkin coarse matrices, which is what keeps the iteration count low at a high variance. Memory
bounds the speed, so the W cycle smooths in single precision. Residuals are always in double.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from matern_mlmc.batched import sweeps
from matern_mlmc.batched.cholesky import Cholesky
from matern_mlmc.batched.galerkin import Coarsening, smoothed_aggregation
from matern_mlmc.batched.lanes import LANES, empty, zeros
from matern_mlmc.batched.sparse import Pattern, lower_entries
from matern_mlmc.support.arrays import Floats, Ints

TOLERANCE = 1e-10  # on the error's energy norm, relative to that of the solution
MAX_ITERATIONS = 500
_COARSEST = 600
_NO_TURN = np.zeros((1, LANES))


@dataclass(frozen=True)
class Operators:
    """One matrix, or a pack of them, on every level of a hierarchy."""

    exact: list[Floats]
    rounded: list[Floats]  # times `scale`, which brings them into the range of single precision
    scale: Floats
    coarsest_factor: Floats


class _Vectors:
    """Holds the work vectors of one multigrid level, each a pack."""

    def __init__(self, size: int) -> None:
        self.residual, self.product = zeros(2, size, LANES)
        self.correction, self.direction, self.spare = zeros(3, size, LANES, dtype=np.float32)


class AlgebraicMultigrid:
    """Solves symmetric positive definite systems that have the sparsity pattern of `typical`."""

    def __init__(self, typical: sp.csr_array, components: Ints | None = None) -> None:
        self._steps: list[Coarsening] = []
        matrix = typical
        while matrix.shape[0] > _COARSEST:
            prolongation, components = smoothed_aggregation(matrix, components)
            if not 0 < prolongation.shape[1] < 0.8 * matrix.shape[0]:
                break
            self._steps.append(step := Coarsening(matrix, prolongation))
            matrix = step.coarse.symmetric(step(lower_entries(matrix)))
        self._coarsest = Cholesky(Pattern.of(matrix))
        self._coarsest.analyse()

    @cached_property
    def _vectors(self) -> list[_Vectors]:
        """Return the work vectors, reused since allocating them costs as much as filling them."""
        sizes = [*(step.lower.size for step in self._steps), self._coarsest.size]
        return [*map(_Vectors, sizes)]

    def operators(self, values: Floats) -> Operators:
        """Carry a lower triangle (entries,), or a pack of them (entries, LANES), to every level."""
        exact, scale = [values], 1 / values[0]
        for step in self._steps:
            exact.append(step(exact[-1]))
        rounded = [empty(*each.shape, dtype=np.float32) for each in exact[:-1]]
        for source, target in zip(exact, rounded, strict=False):
            np.multiply(source, scale, out=target, casting="same_kind")
        return Operators(exact, rounded, scale, self._coarsest.factorise(exact[-1]))

    def solve(self, operators: Operators, b: Floats, x: Floats) -> int:
        """Fill the pack `x` with the solution of A x = b. Return the iterations.

        A sample that does not converge gets NaN, for the caller to solve another way.
        """
        if not self._steps:
            x[:] = self._coarsest.substitute(operators.coarsest_factor, b[None])[0]
            return 0
        own, matrix = self._vectors[0], (*self._steps[0].lower, operators.exact[0])
        size = np.abs(b).max(axis=0)
        np.divide(b, np.where(size > 0, size, 1.0), out=own.residual)
        x[:], own.direction[:] = 0.0, 0.0
        previous = target = np.zeros(LANES)
        for iteration in range(MAX_ITERATIONS):
            energy = self._cycle(operators, 0)
            if iteration == 0:
                target = TOLERANCE**2 * energy
            # A lane rests once it is done or NaN, so a sample does not depend on its neighbours.
            active = energy > target
            if not active.any():
                x[:, ~((np.abs(energy) < target) & np.isfinite(target) | (size == 0))] = np.nan
                return iteration
            weight = _ratio(energy, previous, active & (previous > 0))
            curvature = sweeps.turn(
                matrix, weight[None], own.correction, own.direction, own.product
            )[0]
            step = _ratio(energy, curvature, active)
            step[active & ~(curvature > 0)] = np.nan  # the matrix is not definite
            steps = np.array([step, step * size])
            sweeps.advance(steps, own.direction, own.product, x, own.residual)
            previous = energy
        x[:, active] = np.nan
        return MAX_ITERATIONS

    def _cycle(self, operators: Operators, depth: int) -> Floats:
        """Compute a level's correction from its residual by a W cycle. Return their dot product."""
        own, coarse, step = *self._vectors[depth : depth + 2], self._steps[depth]
        matrix = (*step.lower, operators.rounded[depth])
        sweeps.forwards(matrix, own.residual, own.correction, own.spare)
        sweeps.restrict(step.transfer, own.spare, coarse.residual)
        if depth + 1 == len(self._steps):
            solved = self._coarsest.substitute(operators.coarsest_factor, coarse.residual[None])
            np.divide(solved[0], operators.scale, out=coarse.correction, casting="same_kind")
        else:
            self._cycle(operators, depth + 1)
            coarser = (*self._steps[depth + 1].lower, operators.exact[depth + 1])
            coarse.direction[:] = 0.0
            sweeps.turn(coarser, _NO_TURN, coarse.correction, coarse.direction, coarse.product)
            coarse.product *= operators.scale
            coarse.residual -= coarse.product
            self._cycle(operators, depth + 1)
            coarse.correction += coarse.direction
        sweeps.prolong(step.transfer, coarse.correction, own.correction)
        return sweeps.backwards(matrix, own.residual, own.correction, own.spare)[0]


def _ratio(numerator: Floats, denominator: Floats, where: np.ndarray) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros(LANES), where=where)
