"""Steady flow through an uncertain medium.

    −∇·(exp(Z)∇u) = f + wells,   with u, the inflow g, or an outflow c (u − h) given on boundaries.

In weak form, ∫ exp(Z) ∇u·∇v − f v dx − ∫ g v ds + ∫ c (u − h) v ds = Σ rate v(well), for all v
that vanish where u is given.
"""

from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np
import ufl
from dolfinx import fem

from matern_mlmc.errors import InputError, about
from matern_mlmc.fem.boundary import Boundary
from matern_mlmc.fem.discretisation import Discretisation
from matern_mlmc.fem.equation import Discrete, Equation
from matern_mlmc.fem.level import Level
from matern_mlmc.fem.model import FieldModel, ModelOptions
from matern_mlmc.fem.outputs import point_weights
from matern_mlmc.fields.matern import Matern
from matern_mlmc.flow import Flow
from matern_mlmc.geometry.hierarchy import MeshHierarchy
from matern_mlmc.quantities import Flux, Quantity, Robin, Well
from matern_mlmc.spatial import ByPosition, ByRegion


class Diffusion(FieldModel):
    """The model of −∇·(exp(Z)∇u) = source. There is no flow where nothing is said.

    Data is a number, an expression such as "1 - x", or a function of an array (dimension, points).

    Args:
        meshes: the domain.
        field: Z, the logarithm of the conductivity.
        quantities: what to estimate, by name.
        dirichlet: u by boundary, or one value for all of the outline that has no other condition.
        neumann: the flow in through a unit of area, by boundary.
        robin: a `Robin` by boundary.
        source: f, or a dict of it by region.
        wells: point sources.
        degree: of the Lagrange elements, for both u and Z. The default is 1.
        refinement: "h" (the default) refines the mesh with each level, and "p" raises the degree.
        solver: "batched", or "petsc" for the plain loop that is its reference. By default, the
            batched path if the equation allows.
        sampler: of the field: "spde" (the default), "circulant", "kl" or a `KarhunenLoeve`.
        padding: the width of the box around the domain in which the field is made. By default it
            follows the correlation length.
        graded_padding: whether cells grow away from the domain, as they do by default.
    """

    _always_definite = True

    def __init__(
        self,
        meshes: MeshHierarchy,
        field: Matern,
        *,
        quantities: Mapping[str, Quantity],
        dirichlet: ByPosition | Mapping[str | int, ByPosition] | None = None,
        neumann: Mapping[str | int, ByPosition] | None = None,
        robin: Mapping[str | int, Robin] | None = None,
        source: ByRegion = 0.0,
        wells: Sequence[Well] = (),
        **options: Unpack[ModelOptions],
    ) -> None:
        if not isinstance(field, Matern):
            raise InputError(f"the field must be a Matern, not {field!r}")
        if not isinstance(meshes, MeshHierarchy):
            raise InputError(f"meshes must be a MeshHierarchy, not {meshes!r}")
        self._flow = Flow(meshes.dimension, quantities, dirichlet, neumann, robin, source, wells)
        super().__init__(meshes, field, **options)

    def _data(self) -> dict[str, object]:
        return self._flow.data()

    def _discrete(self, level: Discretisation) -> Discrete:
        u, v = fem.Function(level.space), ufl.TestFunction(level.space)
        boundary = Boundary(level, self._flow.conditions(), u)
        residual = ufl.exp(level.field) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        residual = sum(
            boundary.terms(v),
            residual - Level(level).data(self._flow.source, "source") * v * ufl.dx,
        )

        load = np.zeros(len(u.x.array))
        with about("a well"):
            for well in self._flow.wells:
                load += well.rate * point_weights(level, well.at)
        quantities = {}
        for name, each in self._flow.quantities.items():
            with about(f"the quantity {name!r}"):
                quantities[name] = boundary.flux(each.boundary) if isinstance(each, Flux) else each
        return Discrete.of(Equation(residual, u, boundary.bcs, quantities), level, load)
