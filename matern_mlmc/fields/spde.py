"""The SPDE whose solution is a Matérn field, on one mesh.

    (1 − ∇·H∇)^k u = η Ẇ,   k = ν/2 + d/4,   H = diag(1/κ²) along the field's axes.

Croci, Giles, Rognes and Farrell, "Efficient white noise sampling and coupling for multilevel Monte
Carlo with nonnested meshes", section 3. With A the matrix of (u, v) + (H∇u, ∇v), M the mass matrix
and b the white noise's load vector, u = η (A⁻¹M)^(k−1) A⁻¹ b.
"""

import math
from collections.abc import Callable

import matern_mlmc.libraries  # noqa: F401

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from matern_mlmc.arrays import Floats
from matern_mlmc.assembly.domain import Domain
from matern_mlmc.assembly.forms import assemble_matrix, compile_form
from matern_mlmc.batched.sparse import LinearMap
from matern_mlmc.errors import InputError
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.mesh import Mesh

type Solver = Callable[[Floats], Floats]  # from a batch of loads to a batch of solutions
type SolverFactory = Callable[[sp.csr_array], Solver]


def exponent(field: Matern, dimension: int) -> int:
    """The power k of the operator."""
    power = field.smoothness / 2 + dimension / 4
    if abs(power - round(power)) > 1e-9:
        valid = ", ".join(f"{2 * k - dimension / 2:g}" for k in (1, 2, 3))
        raise InputError(
            f"in {dimension}D the smoothness must be one of {valid}, ..., not {field.smoothness:g}"
        )
    return round(power)


class Spde:
    """Turns white noise on a padded mesh into a field of variance 1 at its first nodes."""

    def __init__(self, mesh: Mesh, kept: int, field: Matern, solver: SolverFactory) -> None:
        nu, dimension = field.smoothness, mesh.dimension
        self._power, self._kept = exponent(field, dimension), kept
        mass, operator = _matrices(mesh, field.axes(dimension))
        self._solve = solver(operator)
        self._mass = LinearMap(mass) if self._power > 1 else None
        # With η = 1 the variance would be Γ(ν) κ₁⋯κ_d / (Γ(ν + d/2) (4π)^(d/2)).
        ratio = math.exp(math.lgamma(nu + dimension / 2) - math.lgamma(nu))
        self._eta = math.sqrt(
            ratio * (4 * math.pi) ** (dimension / 2) * field.scales(dimension).prod()
        )

    def __call__(self, noise: Floats) -> Floats:
        u = self._solve(noise)
        for _ in range(self._power - 1):
            assert self._mass is not None
            u = self._solve(self._mass(u))
        return self._eta * u[:, : self._kept]


def _matrices(mesh: Mesh, axes: Floats) -> tuple[sp.csr_array, sp.csr_array]:
    """M and A, numbered as the mesh's nodes."""
    domain = Domain(mesh)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    tensor = fem.Constant(domain.mesh, np.zeros_like(axes))
    form = compile_form((u * v + ufl.dot(tensor * ufl.grad(u), ufl.grad(v))) * ufl.dx)
    dofs = np.empty(len(mesh.points), np.int32)
    dofs[mesh.cells] = domain.cell_dofs(space)
    mass = assemble_matrix(form)[dofs][:, dofs]
    tensor.value = axes @ axes.T
    return mass, assemble_matrix(form)[dofs][:, dofs]
