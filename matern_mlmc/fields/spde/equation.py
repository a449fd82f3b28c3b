"""The SPDE whose solution is a Matérn field, on one mesh.

    (1 − ∇·H∇)^k u = η Ẇ,   k = ν/2 + d/4,   H = diag(1/κ²) along the field's axes.

Croci, Giles, Rognes and Farrell, "Efficient white noise sampling and coupling for multilevel Monte
Carlo with nonnested meshes", section 3. With A the matrix of (u, v) + (H∇u, ∇v), M the mass matrix
and b the white noise's load vector, u = η (A⁻¹M)^(k−1) A⁻¹ b. If k is not whole, the first solve is
a sum Σ cⱼ (A + sⱼ M)⁻¹ b that stands for its fractional part.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from matern_mlmc.assembly.space import Space
from matern_mlmc.batched.solvers import Solve
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.fields.matern import Matern, decay_lengths, principal_axes
from matern_mlmc.supermesh.factors import reference_mass
from matern_mlmc.support import cache
from matern_mlmc.support.arrays import Floats

type SolverFactory = Callable[[Sequence[sp.csr_array]], Sequence[Solve]]  # they share a pattern


def exponent(field: Matern, dimension: int) -> tuple[int, float]:
    """Return the whole and the fractional part of the SPDE's power k."""
    whole, fraction = divmod(round(field.smoothness / 2 + dimension / 4, 9), 1)
    return int(whole), fraction


class Spde:
    """Turns white noise on a padded mesh into a field of variance 1 at its first unknowns."""

    def __init__(self, space: Space, kept: int, field: Matern, solvers: SolverFactory) -> None:
        nu, dimension = field.smoothness, space.mesh.dimension
        whole, fraction = exponent(field, dimension)
        mass, operator = matrices(space, principal_axes(field, dimension))
        weights, shifts = np.ones(1), np.zeros(1)
        if fraction:
            from matern_mlmc.fields.spde.rational import partial_fractions  # slow to import

            largest = _largest_eigenvalue(space, mass, operator)
            weights, shifts = partial_fractions(fraction, largest, nu, space.degree)
            shifts = np.append(shifts, [0.0] * (whole > 0))
        pattern = operator.indices, operator.indptr
        self._solvers = solvers(
            [sp.csr_array((operator.data + shift * mass.data, *pattern)) for shift in shifts]
        )
        self._size, self._kept, self._repeats = space.size, kept, whole - (not fraction)
        self._mass = LinearMap(mass) if self._repeats else None
        # With η = 1 the variance would be Γ(ν) κ₁⋯κ_d / (Γ(ν + d/2) (4π)^(d/2)).
        ratio = math.exp(math.lgamma(nu + dimension / 2) - math.lgamma(nu))
        volume = (4 * math.pi) ** (dimension / 2) * decay_lengths(field, dimension).prod()
        self._weights = weights * math.sqrt(ratio * volume)

    def __call__(self, noise: Floats) -> Floats:
        return self._apply(noise, self._kept)

    def transposed(self, weights: Floats) -> Floats:
        """Apply the transpose: pad `weights` with zeros and solve, as the SPDE is symmetric."""
        return self._apply(np.pad(weights, [(0, 0), (0, self._size - self._kept), (0, 0)]), None)

    def _apply(self, noise: Floats, kept: int | None) -> Floats:
        rows = slice(None if self._mass else kept)
        u = self._weights[0] * self._solvers[0](noise)[:, rows]
        for weight, solve in zip(self._weights[1:], self._solvers[1:], strict=False):
            term = solve(noise)[:, rows]
            term *= weight
            u += term
        if self._mass:
            for _ in range(self._repeats):
                u = self._solvers[-1](self._mass(u))
        return np.ascontiguousarray(u[:, :kept])


def matrices(space: Space, axes: Floats) -> tuple[sp.csr_array, sp.csr_array]:
    """Return M and A on one pattern. They are cached, since making a DOLFINx mesh is slow."""

    def make() -> cache.Entry:
        from matern_mlmc.assembly.spde import assemble  # loads DOLFINx

        return assemble(space, axes)

    entry = cache.cached_arrays("spde", cache.digest(space.digest, axes), make)
    pattern = entry["columns"], entry["starts"]
    return sp.csr_array((entry["mass"], *pattern)), sp.csr_array((entry["operator"], *pattern))


def _largest_eigenvalue(space: Space, mass: sp.csr_array, operator: sp.csr_array) -> float:
    """Return an upper bound on the eigenvalues of A x = λ M x.

    It uses Gershgorin's bound for A, and bounds M below by its diagonal on one cell.
    """
    local = reference_mass(space)
    least = np.linalg.eigvalsh(local / np.sqrt(np.outer(local.diagonal(), local.diagonal())))[0]
    return float((abs(operator).sum(axis=1) / mass.diagonal()).max() / least)
