"""Steady flow through an uncertain medium.

    −∇·(exp(Z)∇u) = f,   u given on Dirichlet boundaries,   no flow through the others.

In weak form, ∫ exp(Z) ∇u·∇v − f v = 0 for all v that vanish on the Dirichlet boundaries.
"""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.errors import InputError, about, number
from matern_mlmc.fem.boundary import Dirichlet, Heads, check_heads
from matern_mlmc.fem.level import Equation, Level, Output
from matern_mlmc.fem.model import FormModel, ModelOptions
from matern_mlmc.fem.weights import box_weights, point_weights
from matern_mlmc.fields.matern import Matern
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.geometry.validation import where
from matern_mlmc.quantities import Flux, Mean, Point, Quantity, SquaredL2

_CURVED_SLACK = 0.3  # how far outside a level-0 cell a point of a curved domain may lie, in cells


class Diffusion(FormModel):
    """The model of −∇·(exp(Z)∇u) = source, with linear elements.

    Args:
        meshes: the domain.
        field: Z, the logarithm of the conductivity.
        quantities: what to estimate, by name.
        dirichlet: the value of u on the whole boundary, or a dict of values by boundary.
        source: f.
        solver: "batched" (the default), or "petsc" for the plain loop that is its reference.
        padding: the width of the box around the domain in which the field is made. By default it
            follows the correlation length.
        graded_padding: whether cells grow away from the domain, as they do by default.
    """

    def __init__(
        self,
        meshes: MeshHierarchy,
        field: Matern,
        *,
        quantities: Mapping[str, Quantity],
        dirichlet: Heads | None = None,
        source: float = 0.0,
        **options: Unpack[ModelOptions],
    ) -> None:
        if not isinstance(quantities, Mapping) or not quantities:
            raise InputError("quantities must name at least one quantity to estimate")
        self._quantities = dict(quantities)
        self._heads = check_heads(dirichlet, meshes[0])
        self._source = number("source", source)
        super().__init__(meshes, field, self._equation, **options)

    def _equation(self, level: Level) -> Equation:
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        f = fem.Constant(level.mesh, self._source)
        residual = (level.conductivity * ufl.dot(ufl.grad(u), ufl.grad(v)) - f * v) * ufl.dx
        dirichlet = Dirichlet(level, self._heads)
        outputs = {}
        for name, quantity in self._quantities.items():
            with about(f"the quantity {name!r}"):
                outputs[name] = self._output(quantity, level, u, dirichlet)
        return Equation(residual, u, [dirichlet.bc], outputs)

    def _output(
        self, quantity: Quantity, level: Level, u: fem.Function, dirichlet: Dirichlet
    ) -> Output:
        mesh = level.source
        match quantity:
            case Flux(boundary):
                shares = dirichlet.shares(mesh.boundary(boundary))
                if not shares.any():
                    level.warn(f"No head is set on {boundary!r}, so the flux there is zero.")
                return Output(reaction=-shares)
            case Point(at):
                return Output(weights=point_weights(level, self._inside(at, level.number)))
            case Mean(None | str() | int() as region):
                volumes = mesh.volumes if region is None else mesh.volumes[mesh.region(region)]
                return Output(fem.Constant(level.mesh, 1 / volumes.sum()) * u * level.dx(region))
            case Mean((lower, upper)):
                return Output(weights=box_weights(level, *map(self._coordinates, (lower, upper))))
            case SquaredL2():
                return Output(u * u * ufl.dx)
        raise InputError(f"it must be a Flux, Point, Mean or SquaredL2, not {quantity!r}")

    def _inside(self, at: object, level: int) -> np.ndarray:
        """A point of a curved domain may lie outside a mesh of it, but less so on each level."""
        point = self._coordinates(at)
        for finer in range(level, max(level, 2) + 1):
            depth = self.meshes[finer].locate(point)[1].min() + 1e-7
            if depth >= 0:
                break
            if depth < -_CURVED_SLACK / 2**finer * self.meshes.curved:
                raise InputError(f"the point {where(point)} is outside the domain")
        return point

    def _coordinates(self, point: object) -> np.ndarray:
        coordinates = np.asarray(point)
        if len(coordinates) != self.meshes.dimension:
            raise InputError(
                f"{point} must have {self.meshes.dimension} coordinates, as the domain"
            )
        return coordinates
